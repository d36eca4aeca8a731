"""Sines and cosines that XLA can vectorise. Before JAX 0.12 it calls the C library for each float64."""

from math import factorial, pi

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

QUARTERS = {"sin": 0, "cos": 1}  # the quarter turns by which each is ahead of the sine

# Their sum is pi / 2. The first two have 33 bits, so that their multiples up to 2^20 are exact (Cody and
# Waite, 1980).
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST = 2.0**20
_TERMS = 9  # of Taylor's series, which are exact to rounding up to pi / 4


def sine(angle: jax.Array, quarters: int) -> jax.Array:
    """sin(angle + quarters pi / 2) of a float64 array, to rounding."""
    return _sine.bind(angle, quarters=quarters % 4)


def _series(square: jax.Array, first_power: int) -> jax.Array:
    terms = [(-1) ** k / factorial(2 * k + first_power) for k in reversed(range(_TERMS))]
    return jnp.polyval(np.array(terms), square)


def _by_series(angle: jax.Array, quarters: int) -> jax.Array:
    turned, rest = jnp.floor(angle * (2 / pi) + 0.5), angle
    for part in _HALF_PI:
        rest = rest - turned * part
    quadrant = turned.astype(np.int32) + quarters
    size = jnp.where(quadrant & 1, _series(rest * rest, 0), rest * _series(rest * rest, 1))
    return jnp.where(quadrant & 2, -size, size)


def _lowered(angle: jax.Array, *, quarters: int) -> jax.Array:
    def with_library() -> jax.Array:
        size = jnp.cos(angle) if quarters % 2 else jnp.sin(angle)
        return jnp.where(jnp.abs(angle) > _LARGEST, -size if quarters >= 2 else size, by_series())

    def by_series() -> jax.Array:
        return _by_series(angle, quarters)

    return jax.lax.cond(jnp.any(jnp.abs(angle) > _LARGEST), with_library, by_series)


_sine = Primitive("sine")
_sine.def_impl(_lowered)
_sine.def_abstract_eval(lambda angle, quarters: angle)
ad.defjvp(_sine, lambda tangent, angle, quarters: tangent * sine(angle, quarters + 1))
batching.defvectorized(_sine)
mlir.register_lowering(_sine, mlir.lower_fun(_lowered, multiple_results=False))
