"""Sums over edges that each read the past of their source at their own age (templates/lags.h).

Each takes a past (pasts.py) and the slot of its newest row, from which ages count. That slot must rise by one
with each step, and a row must not change once it has been the newest. The ages and the other numbers of the
edges must not change during a run.

The *scaled* sums have no past. They read values of the present, with a factor for each edge.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad

from lattice_kernels.sums.edges import at_source
from lattice_kernels.sums.exchange import Sparse

# (a cell's value in each past, an edge's number) -> for each tap, its term of each sum
Terms = Callable[[Sequence[jax.Array], jax.Array], list[list[jax.Array]]]


@dataclass(frozen=True, eq=False)
class Lags:
    """Edges that read `taps` rows of a past: the row at their age, and those before it.

    Attributes:
        mode: "SUMMED" for `lagged_sum`, "EACH" for `lagged_at_source`, and "PUSHED" for `pushed_sums`.
        edges: Listed by target. If pushed, they are listed by source, and `sources` has their rising targets.
        taps: The number of rows.
        outputs: The number of sums.
        terms: If pushed, what a value of the source adds to them. It must be 0 for values that are 0.
    """

    mode: Literal["SUMMED", "EACH", "PUSHED"]
    edges: Sparse
    taps: int
    outputs: int = 2
    terms: Terms | None = None

    def held(self) -> "Lags":
        """This method is the parameter of the primitive, for the reason given at `_Held` in exchange.py."""
        return self

    @functools.cached_property
    def tangent(self) -> "Lags":
        """For pushed sums, their tangents. It takes the pasts and then the tangents of those."""
        return replace(self, terms=self._tangent_terms)

    def _tangent_terms(self, values: Sequence[jax.Array], number: jax.Array) -> list[list[jax.Array]]:
        half, terms = len(values) // 2, self.terms
        assert terms is not None
        return jax.jvp(lambda own: terms(own, number), (list(values[:half]),), (list(values[half:]),))[1]


# Its inputs are the newest row, the ages, the numbers, the slot and the pasts.
lagged_p = Primitive("lagged")
lagged_p.def_abstract_eval(lambda newest, *others, pattern, output: newest)


def lagged_sum(
    past: jax.Array, slot: jax.Array, lags: Lags, ages: jax.Array, factors: jax.Array, behind: bool = False
) -> jax.Array:
    """Mark the sum over edges e and taps k of factors[k, e] * (the source, ages[e] + k steps ago).

    With `behind` it is the sum of the step before, which costs nothing beside that of this step.
    """
    return _mark([past], slot, lags, ages, factors, int(behind))


def lagged_at_source(
    past: jax.Array, slot: jax.Array, lags: Lags, ages: jax.Array, factors: jax.Array
) -> jax.Array:
    """Mark the sum over the taps alone, as a value for each edge of an `edge_sum` over `lags.edges`."""
    return at_source(_mark([past], slot, lags, ages, factors, 0))


def pushed_sums(
    past: jax.Array, slot: jax.Array, lags: Lags, ages: jax.Array, numbers: jax.Array, weights: jax.Array
) -> list[jax.Array]:
    """Mark the weighted sums of `lags.terms`, whose work follows the values that are not 0.

    The newest row must have been written in an earlier step.
    """
    return [_mark([past], slot, lags, ages, jnp.stack([numbers, weights]), i) for i in range(lags.outputs)]


def scaled_sum(values: jax.Array, edges: Sparse, factors: jax.Array) -> jax.Array:
    """Mark the sum over edges e of factors[e] * (the value of its source)."""
    return _mark_present(values, Lags("SUMMED", edges, 1), factors)


def scaled_at_source(values: jax.Array, edges: Sparse, factors: jax.Array) -> jax.Array:
    """Mark its terms, as a value for each edge of an `edge_sum` over the same edges."""
    return at_source(_mark_present(values, Lags("EACH", edges, 1, 1), factors))


def _mark_present(values: jax.Array, lags: Lags, factors: jax.Array) -> jax.Array:
    ages, slot = jnp.zeros(len(factors), jnp.int32), jnp.zeros((), jnp.int32)
    return lagged_p.bind(values, ages, factors[None], slot, pattern=lags.held, output=0)


def _mark(
    pasts: Sequence[jax.Array], slot: jax.Array, lags: Lags, ages: jax.Array, numbers: jax.Array, output: int
) -> jax.Array:
    newest = jax.lax.dynamic_index_in_dim(pasts[0], slot, 0, keepdims=False)
    return lagged_p.bind(newest, ages, numbers, slot, *pasts, pattern=lags.held, output=output)


def _jvp(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array], *, pattern: Callable[[], Lags], output: int
) -> tuple[jax.Array, jax.Array]:
    # Bodies take tangents of the carry alone, so the numbers of the edges are constants here.
    lags, (_, ages, numbers, slot, *pasts) = pattern(), primals
    result, moved = lagged_p.bind(*primals, pattern=pattern, output=output), list(tangents[4:])
    if not pasts and not isinstance(tangents[0], ad.Zero):
        return result, lagged_p.bind(tangents[0], *primals[1:], pattern=pattern, output=output)
    if all(isinstance(tangent, ad.Zero) for tangent in moved):
        return result, jnp.zeros_like(result)
    if lags.mode == "PUSHED":
        return result, _mark([*pasts, *moved], slot, lags.tangent, ages, numbers, output)
    return result, _mark(moved, slot, lags, ages, numbers, output)


ad.primitive_jvps[lagged_p] = _jvp
