"""Sparse sums as padded gathers.

A scatter needs float atomics on a GPU, whose result differs from run to run. Here the sums and their
gradients are both gathers.

With a `mesh`, each array is an equal block for each device, one after another, and no block reads another.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.sharding import Mesh

from lattice.backends.sums.padding import Bucket, tight_buckets
from lattice.core.arrays import Array
from lattice.core.shares import split
from lattice.tracing.primitives import define_batching


class Groups:
    """Entries sorted into `count` groups, which are bucketed by size so that a hub pads no other group.

    Args:
        owners: The group of each entry. An entry whose group is `count` belongs to none.
        count: The number of groups.
        buckets: Their shapes, the widest first. By default they fit tightly.
        mesh: The devices that share the groups. Each has these buckets for its own.
    """

    def __init__(
        self, owners: np.ndarray, count: int, buckets: list[Bucket] | None = None, mesh: Mesh | None = None
    ) -> None:
        self.owners, self.mesh = owners, mesh
        self.sizes = np.bincount(owners, minlength=count + 1)[:count]
        sizes = self.sizes.reshape(_blocks(mesh), -1)
        ranked, length = np.argsort(-sizes, kind="stable"), sizes.shape[1]
        self.buckets = buckets or tight_buckets(np.take_along_axis(sizes, ranked, 1).max(0))
        ends = np.cumsum([bucket.rows for bucket in self.buckets])
        members = [np.sort(part) for part in np.split(ranked, ends[:-1], axis=1)]
        self.members = [(part + length * np.arange(len(sizes))[:, None]).ravel() for part in members]
        places = np.argsort(np.concatenate(members, axis=1)).ravel()
        self.restore = Lookup.of(places, length, mesh) if len(self.buckets) > 1 else None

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
        return [Lookup.of(table, length, self.mesh) for table in self.padded(indices, length)]

    @functools.cached_property
    def entries(self) -> list["Lookup"]:
        """The lookups of an array with one value per entry."""
        length = len(self.owners) // _blocks(self.mesh)
        return self.lookups(np.tile(np.arange(length, dtype=np.int32), _blocks(self.mesh)), length)

    @functools.cached_property
    def owners_of_rows(self) -> list["Lookup"] | None:
        """For each bucket, the lookup of an array with one value per group. A lone bucket needs none."""
        if self.restore is None:
            return None
        return [
            Lookup.of(rows % self.restore.length, self.restore.length, self.mesh) for rows in self.members
        ]

    def total(self, values: jax.Array) -> jax.Array:
        """The sum of each group, given one value per entry."""
        return adder(self.restore)([lookup.taker()(values) for lookup in self.entries])


def adder(restore: "Lookup | None") -> Callable[[list[jax.Array]], jax.Array]:
    """From the padded terms of each bucket to the sum of each group, given the `restore` of the groups."""
    in_order = restore.taker() if restore else lambda sums: sums
    blocks = _blocks(restore.mesh if restore else None)
    return lambda terms: in_order(_joined([bucket.sum(1) for bucket in terms], blocks))


def _blocks(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def _joined(parts: list[jax.Array], blocks: int) -> jax.Array:
    """One part after another, within each block."""
    if blocks == 1:
        return jnp.concatenate(parts)
    rest = parts[0].shape[1:]
    return jnp.concatenate([part.reshape(blocks, -1, *rest) for part in parts], 1).reshape(-1, *rest)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Lookup:
    """The linear map `values[index]` for `length` values in a block. The index `length` gives zero."""

    index: Array  # with a last axis of length 1, as `lax.gather` wants it
    length: int = field(metadata={"static": True})
    mesh: Mesh | None = field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, index: np.ndarray, length: int, mesh: Mesh | None = None) -> "Lookup":
        return cls(index.astype(np.int32, copy=False)[..., None], length, mesh)

    def taker(self) -> Callable[[jax.Array], jax.Array]:
        """The map as a function. Make it outside a loop, so that a program holds the index once."""
        index, transpose, mesh = self.index, None, self.mesh
        if isinstance(index, np.ndarray):  # and not an argument of the program
            # The barrier keeps XLA from folding and copying a large constant while it compiles.
            index, transpose = jax.lax.optimization_barrier(index), self.transposed
        if mesh is None:
            return lambda values: _take_p.bind(values, index, transpose=transpose, blocks=1)
        own = split(index, mesh)
        return lambda values: split(
            _take_p.bind(split(values, mesh), own, transpose=transpose, blocks=mesh.size), mesh
        )

    @functools.cached_property
    def readers(self) -> Groups:
        """The places that read each value."""
        if self.mesh is None:
            return Groups(np.ravel(self.index), self.length)
        index, count = np.reshape(self.index, (self.mesh.size, -1)), self.mesh.size * self.length
        owners = np.where(index < self.length, index + np.arange(0, count, self.length)[:, None], count)
        return Groups(owners.ravel(), count, mesh=self.mesh)

    def transposed(self, cotangent: jax.Array) -> jax.Array:
        """For each value, the sum over the places that read it. Trailing axes, as of a batch, stay."""
        return self.readers.total(cotangent.reshape(self.index.size, *cotangent.shape[self.index.ndim - 1 :]))

    def __repr__(self) -> str:
        return f"Lookup({self.index.shape[:-1]} of {self.length})"


# The primitive is given a method and not the `Lookup`: JAX's cache of shapes keeps the parameters of
# thousands of past operations alive, unless they are callable.
Transpose = Callable[[jax.Array], jax.Array] | None


def _take(values: jax.Array, index: jax.Array, *, transpose: Transpose, blocks: int) -> jax.Array:
    if blocks == 1:
        return _gather(values, index)
    by_block = (array.reshape(blocks, -1, *array.shape[1:]) for array in (values, index))
    return jax.vmap(_gather)(*by_block).reshape(index.shape[:-1] + values.shape[1:])


def _gather(values: jax.Array, index: jax.Array) -> jax.Array:
    rest, first = values.shape[1:], index.ndim - 1
    padded = jnp.concatenate([values, jnp.zeros((1, *rest), values.dtype)])
    axes = jax.lax.GatherDimensionNumbers(tuple(range(first, first + len(rest))), (0,), (0,))
    return jax.lax.gather(padded, index, axes, (1, *rest), mode="promise_in_bounds")


def _shape(values: ShapedArray, index: ShapedArray, *, transpose: Transpose, blocks: int) -> ShapedArray:
    return ShapedArray(index.shape[:-1] + values.shape[1:], values.dtype)


def _tangent(
    tangent: jax.Array, values: jax.Array, index: jax.Array, *, transpose: Transpose, blocks: int
) -> jax.Array:
    return _take_p.bind(tangent, index, transpose=transpose, blocks=blocks)


def _transpose(
    cotangent: jax.Array, values: ad.UndefinedPrimal, index: jax.Array, *, transpose: Transpose, blocks: int
) -> list[jax.Array | None]:
    if transpose is None:
        raise NotImplementedError("a sum over a graph has a reverse mode only if its tables are constants")
    return [transpose(ad.instantiate_zeros(cotangent)), None]


def _batch(
    arguments: Sequence[jax.Array], axes: Sequence[int | None], *, transpose: Transpose, blocks: int
) -> tuple[jax.Array, int | None]:
    values, index = arguments
    if axes[1] is not None:  # a batched `cond` repeats even constants
        index = jax.lax.index_in_dim(index, 0, axes[1], keepdims=False)
    if axes[0] is None:
        return _take_p.bind(values, index, transpose=transpose, blocks=blocks), None
    taken = _take_p.bind(jnp.moveaxis(values, axes[0], -1), index, transpose=transpose, blocks=blocks)
    return taken, taken.ndim - 1


_take_p = Primitive("take")
_take_p.def_impl(_take)
_take_p.def_abstract_eval(_shape)
mlir.register_lowering(_take_p, mlir.lower_fun(_take, multiple_results=False))
ad.defjvp(_take_p, _tangent, None)
ad.primitive_transposes[_take_p] = _transpose
define_batching(_take_p, _batch)
