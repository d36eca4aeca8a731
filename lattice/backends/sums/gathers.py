"""Sparse sums as padded gathers.

A scatter needs float atomics on a GPU, whose result differs from run to run. Here the sums and their
gradients are both gathers.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lattice.backends.sums.padding import Bucket, tight_buckets
from lattice.core.arrays import Array


class Groups:
    """Entries sorted into `count` groups, which are bucketed by size so that a hub pads no other group.

    Args:
        owners: The group of each entry. An entry whose group is `count` belongs to none.
        count: The number of groups.
        buckets: Their shapes, the widest first. By default they fit tightly.
    """

    def __init__(self, owners: np.ndarray, count: int, buckets: list[Bucket] | None = None) -> None:
        self.owners = owners
        self.sizes = np.bincount(owners, minlength=count + 1)[:count]
        self.buckets = buckets or tight_buckets(self.sizes)
        ends = np.cumsum([bucket.rows for bucket in self.buckets])
        self.members = [np.sort(part) for part in np.split(np.argsort(-self.sizes, kind="stable"), ends[:-1])]
        places = np.argsort(np.concatenate(self.members))
        self.restore = Lookup.of(places, count) if len(self.buckets) > 1 else None

    def padded(self, values: np.ndarray, fill: int) -> list[np.ndarray]:
        """For each bucket, the entries' `values` with a row per group, padded with `fill`."""
        ordered = np.append(values[np.argsort(self.owners, kind="stable")], values.dtype.type(fill))
        starts = (np.cumsum(self.sizes) - self.sizes).astype(np.int32)
        tables = []
        for members, bucket in zip(self.members, self.buckets):
            slots = np.arange(bucket.width, dtype=np.int32)
            used = slots < self.sizes[members, None]
            tables.append(ordered[np.where(used, starts[members, None] + slots, -1)])
        return tables

    def lookups(self, indices: np.ndarray, length: int) -> list["Lookup"]:
        """For each bucket, a lookup of the entries' `indices` into `length` values."""
        return [Lookup.of(table, length) for table in self.padded(indices, length)]

    @functools.cached_property
    def entries(self) -> list["Lookup"]:
        """The lookups of an array with one value per entry."""
        return self.lookups(np.arange(len(self.owners), dtype=np.int32), len(self.owners))

    @functools.cached_property
    def owners_of_rows(self) -> list["Lookup"] | None:
        """For each bucket, the lookup of an array with one value per group. A lone bucket needs none."""
        return [Lookup.of(members, len(self.sizes)) for members in self.members] if self.restore else None

    def total(self, values: jax.Array) -> jax.Array:
        """The sum of each group, given one value per entry."""
        return adder(self.restore)([lookup.taker()(values) for lookup in self.entries])


def adder(restore: "Lookup | None") -> Callable[[list[jax.Array]], jax.Array]:
    """From the padded terms of each bucket to the sum of each group, given the `restore` of the groups."""
    in_order = restore.taker() if restore else lambda sums: sums
    return lambda terms: in_order(jnp.concatenate([bucket.sum(1) for bucket in terms]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Lookup:
    """The linear map `values[index]` for `length` values. The index `length` gives zero."""

    index: Array  # with a last axis of length 1, as `lax.gather` wants it
    length: int = field(metadata={"static": True})

    @classmethod
    def of(cls, index: np.ndarray, length: int) -> "Lookup":
        return cls(index.astype(np.int32, copy=False)[..., None], length)

    def taker(self) -> Callable[[jax.Array], jax.Array]:
        """The map as a function. Make it outside a loop, so that a program holds the index once."""
        if not isinstance(self.index, np.ndarray):  # an argument of the program
            return lambda values: _take_p.bind(values, self.index, transpose=None)
        # The barrier keeps XLA from folding and copying a large constant while it compiles.
        index = jax.lax.optimization_barrier(self.index)
        return lambda values: _take_p.bind(values, index, transpose=self.transposed)

    @functools.cached_property
    def readers(self) -> Groups:
        """The places that read each value."""
        return Groups(np.ravel(self.index), self.length)

    def transposed(self, cotangent: jax.Array) -> jax.Array:
        """For each value, the sum over the places that read it. Trailing axes, as of a batch, stay."""
        return self.readers.total(cotangent.reshape(self.index.size, *cotangent.shape[self.index.ndim - 1 :]))

    def __repr__(self) -> str:
        return f"Lookup({self.index.shape[:-1]} of {self.length})"


# The primitive is given a method and not the `Lookup`: JAX's cache of shapes keeps the parameters of
# thousands of past operations alive, unless they are callable.
Transpose = Callable[[jax.Array], jax.Array] | None


def _take(values: jax.Array, index: jax.Array, *, transpose: Transpose) -> jax.Array:
    rest, first = values.shape[1:], index.ndim - 1
    padded = jnp.concatenate([values, jnp.zeros((1, *rest), values.dtype)])
    axes = jax.lax.GatherDimensionNumbers(tuple(range(first, first + len(rest))), (0,), (0,))
    return jax.lax.gather(padded, index, axes, (1, *rest), mode="promise_in_bounds")


def _shape(values: ShapedArray, index: ShapedArray, *, transpose: Transpose) -> ShapedArray:
    return ShapedArray(index.shape[:-1] + values.shape[1:], values.dtype)


def _transpose(
    cotangent: jax.Array, values: ad.UndefinedPrimal, index: jax.Array, *, transpose: Transpose
) -> list[jax.Array | None]:
    if transpose is None:
        raise NotImplementedError("a sum over a graph has a reverse mode only if its tables are constants")
    return [transpose(ad.instantiate_zeros(cotangent)), None]


def _batch(
    arguments: Sequence[jax.Array], axes: Sequence[int | None], *, transpose: Transpose
) -> tuple[jax.Array, int | None]:
    values, index = arguments
    if axes[1] is not None:  # a batched `cond` repeats even constants
        index = jax.lax.index_in_dim(index, 0, axes[1], keepdims=False)
    if axes[0] is None:
        return _take_p.bind(values, index, transpose=transpose), None
    taken = _take_p.bind(jnp.moveaxis(values, axes[0], -1), index, transpose=transpose)
    return taken, taken.ndim - 1


_take_p = Primitive("take")
_take_p.def_impl(_take)
_take_p.def_abstract_eval(_shape)
mlir.register_lowering(_take_p, mlir.lower_fun(_take, multiple_results=False))
ad.defjvp(
    _take_p, lambda tangent, _, index, *, transpose: _take_p.bind(tangent, index, transpose=transpose), None
)
ad.primitive_transposes[_take_p] = _transpose
batching.primitive_batchers[_take_p] = _batch
