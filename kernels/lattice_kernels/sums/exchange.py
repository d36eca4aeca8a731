"""Sums over neighbours: the only operations of a body in which cells see each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad

from lattice_kernels.sums.dense import Dense
from lattice_kernels.sums.grids import Correlation, Window

Arrays = Sequence[jax.Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse:
    """Cell i sums the cells `sources[offsets[i]:offsets[i + 1]]`, numbered in C order.

    Both may be traced where the `Loop` is made and called. `sources` may be longer than the offsets reach.
    """

    offsets: np.ndarray | jax.Array
    sources: np.ndarray | jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Fanout:
    """Cell i adds to the sums of the cells `targets[offsets[i]:offsets[i + 1]]`, which must be in order.

    A cell whose value is 0 costs next to nothing. The arrays are otherwise as those of `Sparse`.
    """

    offsets: np.ndarray | jax.Array
    targets: np.ndarray | jax.Array


@dataclass(frozen=True)
class Everyone:
    """Each cell gets the sum of all cells, itself included."""


Pattern = Window | Correlation | Sparse | Fanout | Dense | Everyone


@dataclass(frozen=True)
class _Held:
    """A pattern as a parameter. JAX keeps those of thousands of past operations alive, unless callable."""

    pattern: Pattern

    def __call__(self) -> Pattern:
        return self.pattern


neighbour_sum_p = Primitive("neighbour_sum")
neighbour_sum_p.def_abstract_eval(lambda values, *weights, pattern: values)


def neighbour_sum(values: jax.Array, pattern: Pattern, weights: jax.Array | None = None) -> jax.Array:
    """Mark a sum over neighbours in a body. It has no value outside a `Loop`.

    Args:
        values: What each cell offers.
        pattern: Who sums whom.
        weights: For `Sparse`, one factor per entry of `sources`, and for `Fanout` of `targets`.
            For `Dense`, the `panels` of a matrix.
            For `Correlation`, its array.
    """
    return neighbour_sum_p.bind(values, *([] if weights is None else [weights]), pattern=_Held(pattern))


def define_bilinear(primitive: Primitive) -> None:
    """Give a sum its tangent. It is linear in its values, and in its weights if it has any."""

    def jvp(primals: Arrays, tangents: Arrays, *, pattern: _Held) -> tuple[jax.Array, jax.Array]:
        terms = [
            primitive.bind(*primals[:i], tangent, *primals[i + 1 :], pattern=pattern)
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, ad.Zero)
        ]
        total = primitive.bind(*primals, pattern=pattern)
        return total, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(total)

    ad.primitive_jvps[primitive] = jvp


define_bilinear(neighbour_sum_p)
