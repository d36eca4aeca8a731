"""How the `xla` back end sums over a graph whose cells are split over several devices.

The code says where each array lies, and the compiler adds the communication. That is one gather of what the
cells emit or, with a delay per edge, one sum over the devices of what each sends to each cell.
"""

import functools
import itertools

import jax
import jax.numpy as jnp

from lattice.backends.sums.edge_functions import EdgeFunction, Ends, sum_rows
from lattice.backends.sums.gathers import adder
from lattice.backends.sums.graph_tables import Buckets, Matrix
from lattice.backends.sums.split_tables import OutgoingLags, incoming_constants, split_tables_of
from lattice.backends.sums.xla_lags import EdgeLags
from lattice.core.arrays import Array, Parameter, State, Tree
from lattice.core.operators import Edges, Everyone, Lagged, Operator, Sum
from lattice.core.shares import Shares, split


def split_sum(operator: Operator, shares: Shares, dtype: jnp.dtype) -> Sum:
    """The `Summation` on several devices, for all but grids."""
    match operator:
        case Everyone():
            return _Total(operator, shares)
        case Edges():
            return split_sum(incoming_constants(operator, shares, dtype), shares, dtype)
        case Buckets():
            return _Gathers(operator, shares, dtype)
        case Matrix():
            return _Product(operator, shares, dtype)
        case Lagged():
            weights = None if operator.weights is None else jnp.asarray(operator.weights, dtype)
            tables = split_tables_of(operator.wiring, shares).outgoing(weights)
            lags = OutgoingLags(
                tables, operator.lags, operator.points, operator.present, short=operator.short
            )
            return _Lags(lags, shares, dtype)
        case OutgoingLags():
            return _Lags(operator, shares, dtype)
    raise NotImplementedError(f"several devices cannot apply {type(operator).__name__}")


def _entry(lines: Tree, place: Array | int) -> Tree:
    """One value of each line. To index a line that is split, the compiler would gather it."""
    return jax.tree.map(lambda line: jnp.where(jnp.arange(len(line)) == place, line, 0).sum(), lines)


def _sum_pairs(
    function: EdgeFunction, cells: Ends, shares: Shares, present: Array, weights: Array | None, edge: Array
) -> State:
    """`sum_rows` for a table with a column for each source. `edge` has a source and a target of it."""

    def sums(cells: Ends) -> State:
        source, target = jax.tree.map(shares.gathered, cells.source), jax.tree.map(shares.own, cells.target)
        spare = Ends(_entry(source, edge[0]), _entry(target, edge[1]))
        ends = Ends({k: line[None] for k, line in source.items()}, {k: x[:, None] for k, x in target.items()})
        return sum_rows(function, ends, split(present, shares.mesh), weights, spare)

    # A gradient then keeps a value per cell for each step, not one per edge.
    return jax.tree.map(shares.unpadded, jax.checkpoint(sums, prevent_cse=False)(cells))


class _Total(Sum):
    def __init__(self, operator: Everyone, shares: Shares) -> None:
        self.n, self.shares = operator.n, shares

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return emitted.sum() - emitted

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        targets = jnp.arange(self.shares.room)[:, None]
        present = (targets != jnp.arange(self.n)) & (targets < self.n)
        return _sum_pairs(function, Ends(source, target), self.shares, present, None, jnp.arange(2))

    @property
    def strength(self) -> Parameter:
        return self.n - 1


class _Product(Sum):
    def __init__(self, matrix: Matrix, shares: Shares, dtype: jnp.dtype) -> None:
        self.matrix, self.shares = matrix, shares
        # The barrier keeps XLA from folding a large constant while it compiles.
        weights, self.present = split(
            jax.lax.optimization_barrier((matrix.weights, matrix.present)), shares.mesh
        )
        self.weights = jnp.asarray(weights, dtype)

    def __call__(self, emitted: jax.Array) -> jax.Array:
        # By default a GPU would round float32 to 10 bits.
        sums = jnp.matmul(self.weights, self.shares.gathered(emitted), precision="highest")
        return self.shares.unpadded(sums)

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        cells = Ends(source, target)
        return _sum_pairs(function, cells, self.shares, self.present, self.weights, self.matrix.first_edge)

    @property
    def strength(self) -> Parameter:
        return self.matrix.strength


class _Gathers(Sum):
    def __init__(self, buckets: Buckets, shares: Shares, dtype: jnp.dtype) -> None:
        self.buckets, self.shares = buckets, shares
        self.add, self.takers = adder(buckets.restore), [lookup.taker() for lookup in buckets.sources]
        self.target_takers = [lookup.taker() for lookup in buckets.targets or ()] or [jnp.asarray]
        self.weights = [split(jnp.asarray(weights, dtype), shares.mesh) for weights in buckets.weights or ()]

    def __call__(self, emitted: jax.Array) -> jax.Array:
        # A gradient then keeps a value per cell for each step, not one per edge.
        return jax.checkpoint(self._total, prevent_cse=False)(emitted)

    def _total(self, emitted: jax.Array) -> jax.Array:
        heard = self.shares.copies(emitted)
        terms = [take(heard) for take in self.takers]
        return self.shares.unpadded(self.add([*map(jnp.multiply, self.weights, terms)] or terms))

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        sums = functools.partial(self._over_buckets, function)
        return jax.checkpoint(sums, prevent_cse=False)(Ends(source, target))

    def _over_buckets(self, function: EdgeFunction, cells: Ends) -> State:
        shares = self.shares
        source, target = jax.tree.map(shares.copies, cells.source), jax.tree.map(shares.own, cells.target)
        present = [take(jnp.ones(shares.devices * self.buckets.degrees.size, bool)) for take in self.takers]
        tables = [
            Ends(jax.tree.map(take, source), {key: take_own(line)[:, None] for key, line in target.items()})
            for take, take_own in zip(self.takers, self.target_takers)
        ]
        spare = _entry(jax.tree.map(lambda table: table[:, 0], tables[0]), jnp.argmax(present[0][:, 0]))
        parts = [
            sum_rows(function, ends, there, weights, spare)
            for ends, there, weights in itertools.zip_longest(tables, present, self.weights)
        ]
        return {key: shares.unpadded(self.add([part[key][:, None] for part in parts])) for key in parts[0]}

    @property
    def strength(self) -> Parameter:
        return self.buckets.strength


class _Lags(EdgeLags):
    """All values per edge are in the places of an `Outgoing`."""

    def __init__(self, operator: OutgoingLags, shares: Shares, dtype: jnp.dtype) -> None:
        self.tables, self.shares, self.short = (tables := operator.tables), shares, operator.short
        in_places = tables.edges.taker()
        self.lags, self.points = split(in_places(operator.lags), shares.mesh), operator.points
        self.filled = split(in_places(jnp.ones(tables.edges.length, bool)), shares.mesh)
        self.present = None if operator.present is None else split(in_places(operator.present), shares.mesh)
        self.weights = (
            None if tables.weights is None else split(jnp.asarray(tables.weights, dtype), shares.mesh)
        )
        sources = split(jax.lax.optimization_barrier(tables.sources.index), shares.mesh)
        self.sources = jnp.minimum(sources, shares.cells - 1).reshape(shares.devices, -1)
        self.at_source, self.at_target = tables.sources.taker(), tables.targets.taker()
        self.add, self.takers = adder(tables.restore), [lookup.taker() for lookup in tables.terms]

    @property
    def strength(self) -> Parameter:
        return self.tables.strength

    def _ends(self, heard: State, source: State, target: State) -> Ends:
        """An empty place takes the ends of some edge, since a function may be singular elsewhere."""
        ends = Ends(
            heard | {key: self._at_sources(values) for key, values in source.items()},
            {key: self.at_target(self.shares.copies(values)) for key, values in target.items()},
        )
        spare = jax.lax.stop_gradient(_entry(ends, jnp.argmax(self.filled)))
        return jax.tree.map(functools.partial(jnp.where, self.filled), ends, spare)

    def _at_sources(self, values: jax.Array) -> jax.Array:
        return self.at_source(self.shares.own(values))

    def _in_slots(self, ring: jax.Array, slots: jax.Array) -> jax.Array:
        def read(own: jax.Array, slots: jax.Array, sources: jax.Array) -> jax.Array:
            return own.at[slots, sources].get(mode="promise_in_bounds")

        rings = self.shares.padded(ring).reshape(len(ring), self.shares.devices, -1)
        values = jax.vmap(read, (1, 0, 0))(rings, slots.reshape(self.sources.shape), self.sources)
        return split(values.ravel(), self.shares.mesh)

    def _by_target(self, terms: jax.Array) -> jax.Array:
        sent = self.add([take(terms) for take in self.takers])
        return self.shares.unpadded(sent.reshape(self.shares.devices, -1).sum(0))
