"""`Map`, `Flow` and `ResetFlow`, how each takes a step, and the identity of a user's equations."""
