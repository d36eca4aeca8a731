"""Lyapunov exponents, and the stability of synchrony."""
