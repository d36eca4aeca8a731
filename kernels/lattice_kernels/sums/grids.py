"""How cells on a grid see each other: one neighbour at a time, through a window, or through a wide kernel.

Each axis is periodic, or has zeros beyond its ends. All three are linear, and the transpose of each is its
mirror image: the opposite offset, the window with its sides swapped, or the flipped weights.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad

_WIDEST_VECTOR = 64  # bytes


@dataclass(frozen=True)
class Window:
    """On a line, the sum of the `radius` cells on one or both sides, at a cost that no radius changes."""

    radius: int
    periodic: bool
    before: bool = True
    after: bool = True

    @staticmethod
    def least_radius(dtype: np.dtype) -> int:
        """A narrower window does not fill a vector. It is a sum of `shifted` values."""
        return _WIDEST_VECTOR // np.dtype(dtype).itemsize - 1


@dataclass(frozen=True)
class Correlation:
    """The sum with an array of weights that is centred on the cell, and has sides of 2 `reach` + 1.

    `neighbour_sum` forms it by Fourier transforms, unless it is `direct` or all weights but the zeros are
    equal. Their rounding is relative to the largest value anywhere, and a sum within that of 0 is 0.
    """

    reach: tuple[int, ...]
    periodic: tuple[bool, ...]
    direct: bool = False


shifted_p = Primitive("shifted")
shifted_p.def_abstract_eval(lambda values, *, offset, periodic: values)
ad.defjvp(shifted_p, lambda tangent, _, *, offset, periodic: shifted(tangent, offset, periodic))


def shifted(values: jax.Array, offset: tuple[int, ...], periodic: tuple[bool, ...]) -> jax.Array:
    """Mark the value of the cell at an offset, which may exceed the grid. It has no value outside a `Loop`.

    All shifts of the same values share a buffer, so a small stencil is plain arithmetic on them.
    """
    axes = list(zip(offset, values.shape, periodic, strict=True))
    if any(abs(steps) >= side and not wraps for steps, side, wraps in axes):
        return jnp.zeros_like(values)
    near = tuple(
        (steps + side // 2) % side - side // 2 if wraps and 2 * abs(steps) > side else steps
        for steps, side, wraps in axes
    )
    return shifted_p.bind(values, offset=near, periodic=periodic) if any(near) else values
