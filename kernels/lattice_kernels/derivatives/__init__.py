"""The tangent and the adjoint of a body, as bodies again."""
