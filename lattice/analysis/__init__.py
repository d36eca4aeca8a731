"""Measures and methods of nonlinear dynamics, for any system or series."""
