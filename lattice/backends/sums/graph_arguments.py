"""Hand graphs to compiled functions as arguments, so that graphs of one size share a compilation.

In a user's pytree the wiring is structure, since `jax.grad` wants float leaves alone. At the boundary of a
compiled function each graph is swapped for a `StandIn`, whose tables are arrays of rounded sizes.

Under a user's `jit`, `vmap` or `grad` the graphs stay as they are. Their tables are then constants, and those
that only a derivative needs are made when one is taken.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import jax
import numpy as np

from lattice.backends.devices import to_devices, to_host
from lattice.backends.sums.graph_tables import Tabulated, form_of, tables_of
from lattice.backends.sums.split_tables import Outgoing, OutgoingLags, split_tables_of
from lattice.core import checks, platform
from lattice.core.arrays import Shape, Tree
from lattice.core.component import PART, STATIC, Component, Part, with_fields
from lattice.core.operators import Operator, Wiring
from lattice.core.protocol import Setting
from lattice.core.shares import Shares
from lattice.inputs.coupling import Coupling
from lattice.inputs.spikes import OnSpike
from lattice.topologies.base import Topology
from lattice.topologies.graph import Graph
from lattice.tracing.compile_cache import Answer, Arguments, Compilations, Jit, Statics, learn

_WIRED_STRUCTURES = 8  # fewer than of other structures, since each keeps its graphs alive


class StandIn(Topology):
    """A graph without its edges. Until it is given `tables`, it serves only code that takes no sum."""

    sides: Shape = field(metadata=STATIC)
    cell_names: tuple[str, ...] | None = field(metadata=STATIC)
    slot: int | None = field(default=None, metadata=STATIC)  # of its tables in a `_Packed`
    tables: Operator | None = field(default=None, metadata=PART)

    @property
    def shape(self) -> Shape:
        return self.sides

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.cell_names

    @property
    def edges(self) -> np.ndarray:
        raise TypeError("the edges of a graph cannot be read inside a compiled loop; read them before it")

    def _operator(self) -> Operator:
        return self.tables or _Unwired()

    def _lagged(self, lags: jax.Array, points: int) -> OutgoingLags:  # type: ignore[override]
        assert isinstance(self.tables, Outgoing)
        return OutgoingLags(self.tables, lags, points)


class _Unwired(Operator):
    """No back end applies it."""

    @property
    def in_degree(self) -> int:
        return 0


def without_edges(tree: Tree) -> Tree:
    """For code that takes no sum over neighbours, and so is the same for all graphs with these cells."""
    return _replace(tree, Graph, lambda graph: StandIn(graph.shape, graph.names))


def with_weights_on_device(tree: Tree) -> Tree:
    """`jnp.asarray` would compile a copy for each new number of edges, and keep it."""

    def move(graph: Graph) -> Graph:
        if isinstance(graph.weights, np.ndarray) and not checks.is_transformed(graph):
            return with_fields(graph, weights=_on_device(graph.weights))
        return graph

    return _replace(tree, Graph, move)


def _on_device(weights: np.ndarray) -> jax.Array:
    """Weights that cannot change get the same copy each time, so that their tables are made only once."""
    if weights.flags.writeable or not weights.flags.owndata:
        return jax.device_put(np.asarray(weights, float))
    key = id(weights), jax.dtypes.canonicalize_dtype(float), platform.current_device()
    if key not in _copies:
        _copies[key] = jax.device_put(np.array(weights, float))  # which must not keep the original alive
        weakref.finalize(weights, _copies.pop, key, None)
    return _copies[key]


# By the identity of the weights, their type in JAX, and the device.
_copies: dict[tuple[int, object, jax.Device], jax.Array] = {}


class _Packed(NamedTuple, Generic[Tree]):
    """A pytree with stand-ins, and their tables. Couplings on one unweighted graph share theirs."""

    tree: Tree
    tables: list[Operator]

    def unpack(self) -> Tree:
        return _replace(self.tree, StandIn, self._with_tables, lagged_too=True)

    def _with_tables(self, graph: StandIn) -> StandIn:
        return graph if graph.slot is None else with_fields(graph, slot=None, tables=self.tables[graph.slot])


def _pack(tree: Tree, backend: object) -> _Packed[Tree]:
    tables: list[Operator] = []
    shares = _shares_in(tree)

    def stand_in(graph: Graph, rare: bool = False, lagged: bool = False) -> Topology:
        if not graph.n_edges:
            return graph
        wiring = graph._wiring
        own = _tabulate(graph, _Split(shares, lagged) if shares else _Whole(form_of(wiring, backend, rare)))
        if own not in tables:
            tables.append(own)
        return StandIn(graph.shape, graph.names, tables.index(own))

    def for_spikes(synapse: OnSpike) -> OnSpike:
        return _replace(synapse, Graph, functools.partial(stand_in, rare=True))

    def for_devices(coupling: Coupling) -> Coupling:
        swap = functools.partial(stand_in, lagged=_keeps_edges(coupling))
        return _replace(coupling, Graph, swap, lagged_too=True)

    tree = _replace(tree, Coupling, for_devices) if shares else _replace(tree, OnSpike, for_spikes)
    return _Packed(_replace(tree, Graph, stand_in), tables)


@dataclass(frozen=True)
class _Whole:
    """Tables for one device."""

    form: type[Tabulated]

    def make(self, wiring: Wiring, weights: np.ndarray | None) -> Operator:
        return jax.device_put(self.form.as_arguments(tables_of(wiring), weights))


@dataclass(frozen=True)
class _Split:
    """Tables of which each device holds its own block."""

    shares: Shares
    lagged: bool

    def make(self, wiring: Wiring, weights: np.ndarray | None) -> Operator:
        tables, mesh = split_tables_of(wiring, self.shares), self.shares.mesh
        made = tables.outgoing(weights) if self.lagged else tables.incoming(weights)
        return jax.tree.map(lambda table: to_devices(table, mesh, split=len(table) % mesh.size == 0), made)


def _tabulate(graph: Graph, form: _Whole | _Split) -> Operator:
    """The tables on the device. They are made once for all the chunks of a run."""
    weights = graph.weights
    if isinstance(weights, np.ndarray):  # which may change in place
        return form.make(graph._wiring, weights)
    owner = tables_of(graph._wiring) if weights is None else weights
    made = _made.setdefault(graph._wiring, {})
    for key in [key for key, (alive, _) in list(made.items()) if alive() is None]:
        made.pop(key, None)
    if (key := (form, id(owner), platform.current_device())) not in made:
        known = None if weights is None else np.asarray(to_host(weights))
        made[key] = weakref.ref(owner), form.make(graph._wiring, known)
    return made[key][1]


# By form, identity of the weights, and device.
_Made = dict[tuple[Hashable, int, jax.Device], tuple[Callable[[], object], Operator]]
_made: weakref.WeakKeyDictionary[Wiring, _Made] = weakref.WeakKeyDictionary()


def _replace(
    tree: Tree, kind: type[Part], change: Callable[[Part], object], lagged_too: bool = False
) -> Tree:
    leaves, structure = jax.tree.flatten(
        tree, is_leaf=lambda node: isinstance(node, kind) or (not lagged_too and _keeps_edges(node))
    )
    if not any(isinstance(leaf, kind) for leaf in leaves):
        return tree
    return jax.tree.unflatten(
        structure, [change(leaf) if isinstance(leaf, kind) else leaf for leaf in leaves]
    )


def _keeps_edges(node: object) -> bool:
    """A delay per edge goes with the list of the edges, so on one device that graph stays structure."""
    return isinstance(node, Coupling) and bool(getattr(node.delay, "ndim", 0))


def _has_graphs(tree: object) -> bool:
    """Whether there are any that `_pack` would swap."""
    if without_edges(tree) is not tree:
        return True
    return _shares_in(tree) is not None and _replace(tree, Graph, id, lagged_too=True) is not tree


def _shares_in(tree: object) -> Shares | None:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Setting | Component))
    return next((node.shares for node in nodes if isinstance(node, Setting)), None)


class LoopJit(Jit[Answer]):
    """A bounded `jit` of a function that sums over neighbours.

    If it runs `choice.advance`, its static arguments must include `steps`, `backend` and `traced`. Without
    them it is taken to sum as `xla` does.
    """

    def __init__(self, function: Callable[..., Answer], static_argnames: Sequence[str] = ()) -> None:
        super().__init__(function, static_argnames)
        self.packed = Compilations(self._run_packed, function.__name__)
        self.wired = Compilations(self._run, function.__name__, _WIRED_STRUCTURES)

    def _find(self, arguments: Arguments, statics: Statics) -> tuple[jax.stages.Wrapped, list[object]]:
        if not _has_graphs(arguments):
            return super()._find(arguments, statics)
        static = dict(statics)
        if static.get("traced") or checks.is_transformed(arguments):
            return self.wired.find(arguments, statics)
        backend = static["backend"] if static.get("steps") else "xla"  # as in `choice.advance`
        return self.packed.find(_pack(arguments, backend), statics)

    def _run_packed(self, packed: _Packed[Arguments], **statics: Hashable) -> Answer:
        return self._run(packed.unpack(), **statics)


class UnwiredJit(Jit[Answer]):
    """A bounded `jit` of a function that takes no sum over neighbours, and returns no graph."""

    def _find(self, arguments: Arguments, statics: Statics) -> tuple[jax.stages.Wrapped, list[object]]:
        return super()._find(without_edges(arguments), statics)


def learn_of_loop(function: Callable[..., Answer], backend: str, *arguments: object) -> Answer:
    """`learn`, of a function that sums over neighbours as this back end does."""
    if _has_graphs(arguments) and not checks.is_transformed(arguments):
        return learn(_Unpacking(function), _pack(arguments, backend))
    return learn(function, *arguments)


@dataclass(frozen=True)
class _Unpacking(Generic[Answer]):
    """Equal for equal functions, so that `learn` knows it again."""

    function: Callable[..., Answer]

    def __call__(self, packed: _Packed[tuple[object, ...]]) -> Answer:
        return self.function(*packed.unpack())
