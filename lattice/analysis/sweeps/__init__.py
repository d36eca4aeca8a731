"""Any function of a system over a grid of parameters, or along a path."""
