"""A graph in the forms that several devices read. Each table has an equal block of rows for each device.

A device has the edges that end in its cells. If each edge has its own delay, it has those that start there
instead, so that it reads only the past of its own cells.

Weights in a NumPy array give tables that can be arguments. Weights in JAX give tables with derivatives.
"""

import functools
import weakref
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends.sums.gathers import Groups, Lookup
from lattice.backends.sums.graph_tables import Buckets, Matrix, form_of, tables_of
from lattice.core.arrays import Array
from lattice.core.operators import Edges, Operator, Wiring
from lattice.core.shares import Shares


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Outgoing(Operator):
    """The edges by the device of their source. Each device has as many places for them as the fullest."""

    degrees: Array
    strength: Array
    edges: Lookup  # the edge in each place
    sources: Lookup  # its source, among the cells of the device
    targets: Lookup  # its target, among all cells
    weights: Array | None
    terms: list[Lookup]  # the places that each device adds up for each target, in buckets
    restore: Lookup | None  # from the order of the buckets to that of the cells

    @property
    def in_degree(self) -> Array:
        return self.degrees


@dataclass(frozen=True, eq=False)
class OutgoingLags(Operator):
    """A `Lagged` with its edges as `Outgoing`. `lags` and `present` keep the order of the wiring."""

    tables: Outgoing
    lags: jax.Array
    points: int
    present: jax.Array | None = None
    rare: bool = False
    short: bool = False

    @property
    def in_degree(self) -> Array:
        return self.tables.degrees


class SplitTables:
    """What follows from a wiring and its devices. Each table is made when it is first needed."""

    def __init__(self, wiring: Wiring, shares: Shares) -> None:
        self.whole, self.shares = tables_of(wiring), shares
        self.dense = form_of(wiring, "xla") is Matrix

    def incoming(self, weights: Array | None) -> Buckets | Matrix:
        """The edges by the device of their target."""
        whole, inputs = self.whole, self._inputs
        if self.dense:
            return self._matrix(weights)
        rows = None if weights is None else [_in_places(edges, weights) for edges in self._input_edges]
        strength, sources = self._strength(weights), self._input_sources
        return Buckets(whole.in_degree, strength, sources, inputs.restore, rows, inputs.owners_of_rows)

    def outgoing(self, weights: Array | None) -> Outgoing:
        """The edges by the device of their source."""
        edges, sources, targets, sums = self._by_source
        placed = None if weights is None else _in_places(edges, weights)
        degrees, strength = self.whole.in_degree, self._strength(weights)
        return Outgoing(degrees, strength, edges, sources, targets, placed, sums.entries, sums.restore)

    def _strength(self, weights: Array | None) -> Array:
        if isinstance(weights, jax.Array):
            return self.whole.traced_strength(weights)
        return self.whole.known_strength(weights)

    def _matrix(self, weights: Array | None) -> Matrix:
        whole, spare = self.whole, [(0, self.shares.room - self.whole.n), (0, 0)]
        present, first_edge = np.pad(whole.present, spare), np.array([whole.sources[0], whole.targets[0]])
        matrix: Array = present
        if isinstance(weights, jax.Array):
            matrix = jnp.pad(whole.traced_matrix(weights, weights.dtype), spare)
        elif weights is not None:
            matrix = np.pad(whole.known_matrix(weights), spare)
        return Matrix(whole.in_degree, matrix.sum(1)[: whole.n], matrix, present, first_edge)

    @functools.cached_property
    def _inputs(self) -> Groups:
        return Groups(self.whole.targets, self.shares.room, mesh=self.shares.mesh)

    @functools.cached_property
    def _input_sources(self) -> list[Lookup]:
        return self._inputs.lookups(self.whole.sources, self.whole.n)

    @functools.cached_property
    def _input_edges(self) -> list[Lookup]:
        count = len(self.whole.targets)
        tables = self._inputs.padded(np.arange(count, dtype=np.int32), count)
        return [Lookup.of(table, count) for table in tables]

    @functools.cached_property
    def _by_source(self) -> tuple[Lookup, Lookup, Lookup, Groups]:
        """The `edges`, `sources` and `targets` of an `Outgoing`, and its places by device and target."""
        whole, shares, count = self.whole, self.shares, len(self.whole.targets)
        owners = whole.sources // shares.cells
        edges = np.full((shares.devices, np.bincount(owners).max()), count, np.int32)
        for device, places in enumerate(edges):
            own = np.flatnonzero(owners == device)
            places[: len(own)] = own
        sources = np.append(whole.sources % shares.cells, shares.cells)[edges]
        targets = np.append(whole.targets, whole.n)[edges]
        groups = np.arange(shares.devices)[:, None] * shares.room + targets
        everything = shares.devices * shares.room
        return (
            Lookup.of(edges.ravel(), count),
            Lookup.of(sources.ravel(), shares.cells, shares.mesh),
            Lookup.of(targets.ravel(), whole.n, shares.mesh),
            Groups(np.where(edges < count, groups, everything).ravel(), everything, mesh=shares.mesh),
        )


_tables: weakref.WeakKeyDictionary[Wiring, SplitTables] = weakref.WeakKeyDictionary()


def split_tables_of(wiring: Wiring, shares: Shares) -> SplitTables:
    """Those for its latest devices are kept for as long as the wiring is."""
    if wiring not in _tables or _tables[wiring].shares != shares:
        _tables[wiring] = SplitTables(wiring, shares)
    return _tables[wiring]


def incoming_constants(edges: Edges, shares: Shares, dtype: np.dtype) -> Buckets | Matrix:
    """Within a trace, with derivatives by the weights."""
    weights = None if edges.weights is None else jnp.asarray(edges.weights, dtype)
    return split_tables_of(edges.wiring, shares).incoming(weights)


def _in_places(edges: Lookup, weights: Array) -> Array:
    if isinstance(weights, jax.Array):
        return edges.taker()(weights)
    return np.append(weights, weights.dtype.type(0))[edges.index[..., 0]]
