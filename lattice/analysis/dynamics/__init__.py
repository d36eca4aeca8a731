"""Fixed points, bifurcations, attractors and orbits."""
