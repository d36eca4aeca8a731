"""A graph in the form that each back end reads: `Buckets` for xla, and `Rows` for fused.

A dense graph is a `Matrix` for xla and `Panels` for fused. Spikes take `Outputs` on fused. `form_of` chooses.
Each is made in one of two ways. `as_constants` works within a trace, and has derivatives. `as_arguments`
works before a compiled loop is called, and pads to rounded sizes: see graph_arguments.py.
"""

import functools
import weakref
from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from lattice_kernels import Fanout, Sparse, panels

from lattice.backends.sums.gathers import Groups, Lookup
from lattice.backends.sums.padding import rounded_edges, shared_buckets
from lattice.core.arrays import Array
from lattice.core.operators import Edges, Operator, Wiring

# A matrix is the faster form from this share of all pairs on: see benchmarks/dense.py. A small graph stays a
# list, which lets the fused back end fill its vectors with the members of an ensemble.
DENSE_FROM = 0.25
_FEWEST_DENSE_CELLS = 64
SURVEY = "survey"  # in place of a back end, for estimates of work


class Tables:
    """What follows from a wiring alone. Each table is made when it is first needed."""

    def __init__(self, wiring: Wiring) -> None:
        self.n, self.in_degree = wiring.n, wiring.in_degree
        self.sources, self.targets = wiring.edges.T

    @functools.cached_property
    def inputs(self) -> Groups:
        """The edges, grouped by their target."""
        return Groups(self.targets, self.n)

    @functools.cached_property
    def input_sources(self) -> list[Lookup]:
        """The source of each of the `inputs`."""
        return self.inputs.lookups(self.sources, self.n)

    @functools.cached_property
    def shared_inputs(self) -> Groups:
        """The `inputs`, in buckets whose shapes other graphs of this size have too."""
        return Groups(self.targets, self.n, shared_buckets(self.in_degree))

    @functools.cached_property
    def shared_lookups(self) -> tuple[list[Lookup], Lookup | None, list[Lookup] | None]:
        """The source of each of the `shared_inputs`, their `restore` and their targets, on the device."""
        inputs = self.shared_inputs
        return jax.device_put((inputs.lookups(self.sources, self.n), inputs.restore, inputs.owners_of_rows))

    @functools.cached_property
    def by_target(self) -> Lookup:
        """Sorts the edges by their target."""
        return Lookup.of(np.argsort(self.targets, kind="stable"), len(self.targets))

    @functools.cached_property
    def pattern(self) -> Sparse:
        """The edges in the order of `by_target`."""
        return Sparse(self._offsets(), self.sources[self.by_target.index[:, 0]])

    @functools.cached_property
    def shared_pattern(self) -> Sparse:
        """The `pattern` with rounded room, on the device."""
        return jax.device_put(Sparse(self._offsets(), self.in_rounded_rows(self.sources)))

    @functools.cached_property
    def by_source(self) -> Lookup:
        """Sorts the edges by their source, and then by their target."""
        return Lookup.of(np.argsort(self._pairs(), kind="stable"), len(self.targets))

    @functools.cached_property
    def fanout(self) -> Fanout:
        """The edges in the order of `by_source`."""
        return self._fanout(len(self.targets))

    @functools.cached_property
    def shared_fanout(self) -> Fanout:
        """The `fanout` with rounded room, on the device."""
        return jax.device_put(self._fanout(rounded_edges(len(self.targets))))

    @functools.cached_property
    def places(self) -> Lookup | None:
        """The edge at each place of a matrix with a row per target, or None if two edges share a place."""
        count = len(self.targets)
        edges = np.full((self.n, self.n), count, np.int32)
        edges[self.targets, self.sources] = np.arange(count, dtype=np.int32)
        return Lookup.of(edges, count) if np.count_nonzero(edges < count) == count else None

    @property
    def present(self) -> np.ndarray:
        """Which of the `places` hold an edge."""
        assert self.places is not None
        return np.asarray(self.places.index[..., 0] < self.places.length)

    def known_matrix(self, weights: np.ndarray | None) -> np.ndarray:
        """The weights in their `places`."""
        assert self.places is not None
        if weights is None:
            return self.present.astype(float)
        return np.append(weights, weights.dtype.type(0))[self.places.index[..., 0]]

    def traced_matrix(self, weights: jax.Array | None, dtype: np.dtype) -> jax.Array:
        """The same, with a derivative."""
        assert self.places is not None
        if weights is None:  # the barrier keeps XLA from folding a large constant while it compiles
            return jax.lax.optimization_barrier(self.present).astype(dtype)
        return self.places.taker()(weights)

    def in_rounded_rows(self, values: np.ndarray) -> np.ndarray:
        """One value per edge, in the order of `by_target`, and then zeros that no offset reaches."""
        return np.pad(values[self.by_target.index[:, 0]], (0, rounded_edges(len(values)) - len(values)))

    def known_strength(self, weights: np.ndarray | None) -> np.ndarray:
        """The sum of the weights of each cell's inputs."""
        return self.in_degree if weights is None else np.bincount(self.targets, weights, self.n)

    def traced_strength(self, weights: jax.Array | None) -> Array:
        """The same, with a derivative."""
        return self.in_degree if weights is None else self.inputs.total(weights)

    def _pairs(self) -> np.ndarray:
        """One number for each edge, in as few bytes as will do: source * n + target."""
        pairs = self.sources.astype(np.int32 if self.n**2 < 2**31 else np.int64)
        pairs *= self.n
        pairs += self.targets
        return pairs

    def _fanout(self, room: int) -> Fanout:
        pairs, targets = self._pairs(), np.zeros(room, np.int32)
        pairs.sort()  # many times faster than finding the order
        offsets = np.searchsorted(pairs, np.arange(self.n + 1, dtype=pairs.dtype) * self.n)
        np.remainder(pairs, self.n, out=targets[: len(pairs)], casting="unsafe")
        return Fanout(offsets.astype(np.int32), targets)

    def _offsets(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.in_degree)).astype(np.int32)


_tables: weakref.WeakKeyDictionary[Wiring, Tables] = weakref.WeakKeyDictionary()


def tables_of(wiring: Wiring) -> Tables:
    """They are kept for as long as the wiring is."""
    return _tables.setdefault(wiring, Tables(wiring))


@dataclass(frozen=True, eq=False)
class Tabulated(Operator):
    """`Edges` as a pytree of arrays, in the form for one back end."""

    degrees: Array
    strength: Array  # the sum of the weights of each cell's inputs

    @property
    def in_degree(self) -> Array:
        return self.degrees

    @classmethod
    @abstractmethod
    def as_constants(cls, edges: Edges, dtype: np.dtype) -> Self:
        """Within a trace, with derivatives by the weights."""

    @classmethod
    @abstractmethod
    def as_arguments(cls, tables: Tables, weights: np.ndarray | None) -> Self:
        """With known weights, and in shapes that other graphs of this size have too."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Buckets(Tabulated):
    """Cells of similar in-degree share a bucket, which has a padded row of inputs for each."""

    sources: list[Lookup]
    restore: Lookup | None  # from the order of the buckets to that of the cells
    weights: list[Array] | None
    targets: list[Lookup] | None  # the cell of each row, unless there is one bucket

    @classmethod
    def as_constants(cls, edges: Edges, dtype: np.dtype) -> Self:
        tables, weights = tables_of(edges.wiring), _cast_weights(edges, dtype)
        rows: list[Array] | None = None
        if weights is not None:
            rows = [lookup.taker()(weights) for lookup in tables.inputs.entries]
        strength = tables.traced_strength(weights)
        return cls(
            tables.in_degree,
            strength,
            tables.input_sources,
            tables.inputs.restore,
            rows,
            tables.inputs.owners_of_rows,
        )

    @classmethod
    def as_arguments(cls, tables: Tables, weights: np.ndarray | None) -> Self:
        rows: list[Array] | None = None if weights is None else [*tables.shared_inputs.padded(weights, 0)]
        sources, restore, targets = tables.shared_lookups
        return cls(tables.in_degree, tables.known_strength(weights), sources, restore, rows, targets)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Rows(Tabulated):
    """The inputs of one cell after those of another: compressed sparse rows."""

    pattern: Sparse
    weights: Array | None

    @classmethod
    def as_constants(cls, edges: Edges, dtype: np.dtype) -> Self:
        tables, weights = tables_of(edges.wiring), _cast_weights(edges, dtype)
        ordered = None if weights is None else tables.by_target.taker()(weights)
        return cls(tables.in_degree, tables.traced_strength(weights), tables.pattern, ordered)

    @classmethod
    def as_arguments(cls, tables: Tables, weights: np.ndarray | None) -> Self:
        ordered = None if weights is None else tables.in_rounded_rows(weights)
        return cls(tables.in_degree, tables.known_strength(weights), tables.shared_pattern, ordered)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Outputs(Tabulated):
    """The targets of one cell after those of another, for values that few cells send."""

    pattern: Fanout
    weights: Array | None

    @classmethod
    def as_constants(cls, edges: Edges, dtype: np.dtype) -> Self:
        tables, weights = tables_of(edges.wiring), _cast_weights(edges, dtype)
        ordered = None if weights is None else tables.by_source.taker()(weights)
        return cls(tables.in_degree, tables.traced_strength(weights), tables.fanout, ordered)

    @classmethod
    def as_arguments(cls, tables: Tables, weights: np.ndarray | None) -> Self:
        pattern, ordered = tables.shared_fanout, None
        if weights is not None:
            ordered = np.pad(weights[tables.by_source.index[:, 0]], (0, len(pattern.targets) - len(weights)))
        return cls(tables.in_degree, tables.known_strength(weights), pattern, ordered)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Matrix(Tabulated):
    """A row of weights for each target, with 0 where there is no edge."""

    weights: Array
    present: Array  # where there are edges; one of weight 0 still has a derivative
    first_edge: Array  # its source and its target

    @classmethod
    def as_constants(cls, edges: Edges, dtype: np.dtype) -> Self:
        tables = tables_of(edges.wiring)
        matrix = tables.traced_matrix(_cast_weights(edges, dtype), dtype)
        return cls(tables.in_degree, matrix.sum(1), matrix, tables.present, edges.wiring.edges[0])

    @classmethod
    def as_arguments(cls, tables: Tables, weights: np.ndarray | None) -> Self:
        matrix, first_edge = tables.known_matrix(weights), np.array([tables.sources[0], tables.targets[0]])
        return cls(tables.in_degree, matrix.sum(1), matrix, tables.present, first_edge)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Panels(Tabulated):
    """The weights of a `Matrix`, in the order in which a kernel reads them."""

    weights: Array

    @classmethod
    def as_constants(cls, edges: Edges, dtype: np.dtype) -> Self:
        matrix = Matrix.as_constants(edges, dtype)
        return cls(matrix.degrees, matrix.strength, panels(jnp.asarray(matrix.weights)))

    @classmethod
    def as_arguments(cls, tables: Tables, weights: np.ndarray | None) -> Self:
        matrix = tables.known_matrix(weights)
        return cls(tables.in_degree, matrix.sum(1), panels(matrix))


def form_of(wiring: Wiring, backend: object, rare: bool = False) -> type[Tabulated]:
    """The form in which a back end sums over this wiring fastest, if need be by `Sum.of_rare` alone.

    The back end `SURVEY` is xla, but with spikes as fused has them, whose tables are far smaller.
    """
    if rare and backend != "xla":
        return Outputs
    listed, full = (Buckets, Matrix) if backend in ("xla", SURVEY) else (Rows, Panels)
    dense = wiring.n >= _FEWEST_DENSE_CELLS and len(wiring.edges) >= DENSE_FROM * wiring.n**2
    return full if dense and tables_of(wiring).places is not None else listed


def _cast_weights(edges: Edges, dtype: np.dtype) -> jax.Array | None:
    return None if edges.weights is None else jnp.asarray(edges.weights, dtype)
