"""Sparse sums as padded gathers.

A scatter needs float atomics on a GPU, whose result differs from run to run. Here the sums and their
gradients are both gathers.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# Padding may make a bucket this much bigger. The allowance keeps a small graph in one bucket.
_GROWTH, _ALLOWANCE = 1.2, 1024


class Groups:
    """Entries sorted into `count` groups, which are bucketed by size so that a hub pads no other group.

    Args:
        owners: The group of each entry. An entry whose group is `count` belongs to none.
        count: The number of groups.
    """

    def __init__(self, owners: np.ndarray, count: int) -> None:
        self.owners = owners
        self.sizes = np.bincount(owners, minlength=count + 1)[:count]
        self.buckets = _bucket(self.sizes)
        places = np.argsort(np.concatenate(self.buckets))
        self.restore = Lookup(places, count) if len(self.buckets) > 1 else None

    def lookups(self, values: np.ndarray, length: int) -> list["Lookup"]:
        """For each bucket, the entries' `values` with a row per group, padded with `length`."""
        ordered = np.append(values[np.argsort(self.owners, kind="stable")], np.int32(length))
        starts = (np.cumsum(self.sizes) - self.sizes).astype(np.int32)
        tables = []
        for members in self.buckets:
            sizes = self.sizes[members, None]
            slots = np.arange(max(sizes.max(), 1), dtype=np.int32)
            tables.append(ordered[np.where(slots < sizes, starts[members, None] + slots, -1)])
        return [Lookup(table, length) for table in tables]

    @functools.cached_property
    def entries(self) -> list["Lookup"]:
        """The lookups of an array with one value per entry."""
        return self.lookups(np.arange(len(self.owners), dtype=np.int32), len(self.owners))

    def adder(self) -> Callable[[list[jax.Array]], jax.Array]:
        """From the padded terms of each bucket to the sum of each group."""
        restore = self.restore.taker() if self.restore else lambda sums: sums
        return lambda terms: restore(jnp.concatenate([bucket.sum(1) for bucket in terms]))

    def total(self, values: jax.Array) -> jax.Array:
        """The sum of each group, given one value per entry."""
        return self.adder()([lookup.taker()(values) for lookup in self.entries])


def _bucket(sizes: np.ndarray) -> list[np.ndarray]:
    """The members of each bucket. The widths fall geometrically, so there are few."""
    rest, buckets = np.argsort(-sizes, kind="stable"), []
    while len(rest):
        needed = np.maximum(sizes[rest], 1)
        fits = needed[0] * np.arange(1, len(rest) + 1) <= _GROWTH * np.cumsum(needed) + _ALLOWANCE
        members, rest = np.split(rest, [np.count_nonzero(fits)])
        buckets.append(np.sort(members))
    return buckets


class Lookup:
    """The linear map `values[index]` for `length` values. The index `length` gives zero."""

    def __init__(self, index: np.ndarray, length: int) -> None:
        self.index, self.length = index.astype(np.int32, copy=False)[..., None], length

    def taker(self) -> Callable[[jax.Array], jax.Array]:
        """The map as a function. Make it outside a loop, so that a program holds the index once."""
        # The barrier keeps XLA from folding and copying a large constant while it compiles.
        index = jax.lax.optimization_barrier(self.index)
        return lambda values: _take_p.bind(values, index, lookup=self)

    @functools.cached_property
    def readers(self) -> Groups:
        """The places that read each value."""
        return Groups(self.index.ravel(), self.length)

    def __repr__(self) -> str:
        return f"Lookup({self.index.shape[:-1]} of {self.length})"


def _take(values: jax.Array, index: jax.Array, *, lookup: Lookup) -> jax.Array:
    rest, first = values.shape[1:], index.ndim - 1
    padded = jnp.concatenate([values, jnp.zeros((1, *rest), values.dtype)])
    axes = jax.lax.GatherDimensionNumbers(tuple(range(first, first + len(rest))), (0,), (0,))
    return jax.lax.gather(padded, index, axes, (1, *rest), mode="promise_in_bounds")


def _shape(values: Any, index: Any, *, lookup: Lookup) -> Any:
    return jax.core.ShapedArray(index.shape[:-1] + values.shape[1:], values.dtype)


def _transpose(cotangent: Any, values: Any, index: Any, *, lookup: Lookup) -> list[Any]:
    flat = ad.instantiate_zeros(cotangent).reshape(lookup.index.size, *values.aval.shape[1:])
    return [lookup.readers.total(flat), None]


def _batch(arguments: Any, axes: Any, *, lookup: Lookup) -> tuple[jax.Array, int | None]:
    values, index = arguments
    if axes[1] is not None:  # a batched `cond` repeats even constants
        index = jax.lax.index_in_dim(index, 0, axes[1], keepdims=False)
    if axes[0] is None:
        return _take_p.bind(values, index, lookup=lookup), None
    taken = _take_p.bind(jnp.moveaxis(values, axes[0], -1), index, lookup=lookup)
    return taken, taken.ndim - 1


_take_p = Primitive("take")
_take_p.def_impl(_take)
_take_p.def_abstract_eval(_shape)
mlir.register_lowering(_take_p, mlir.lower_fun(_take, multiple_results=False))
ad.defjvp(_take_p, lambda tangent, _, index, *, lookup: _take_p.bind(tangent, index, lookup=lookup), None)
ad.primitive_transposes[_take_p] = _transpose
batching.primitive_batchers[_take_p] = _batch
