"""(exp(x) - 1) / x, which the rates of ion channels need where they are 0 / 0."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter


def exprel(x: Parameter) -> jax.Array:
    """(exp(x) - 1) / x, with the right value and slope at 0. It is `scipy.special.exprel` for a model.

    Example:
        alpha_m = 1 / lt.exprel((25 - V) / 10)  # 0.1 (25 - V) / (exp((25 - V) / 10) - 1)
    """
    numerator, denominator = _fraction(x)
    return numerator / denominator


def over_exprel(x: Parameter) -> jax.Array:
    """1 / exprel(x), with one division."""
    numerator, denominator = _fraction(x)
    return denominator / numerator


def _fraction(x: Parameter) -> tuple[jax.Array, jax.Array]:
    near = jnp.abs(x) < 0.01
    far = jnp.where(near, 1, x)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))))
    return jnp.where(near, series, jnp.expm1(far)), far
