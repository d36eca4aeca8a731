"""How the `fused` back end applies each kind of operator: as a marker that `lattice_kernels` compiles."""

import jax
import jax.numpy as jnp
import lattice_kernels as kernels

from lattice.backends.sums.edge_functions import EdgeFunction, Ends
from lattice.backends.sums.fused_grids import grid_sum
from lattice.backends.sums.fused_lags import MarkedLags
from lattice.backends.sums.graph_tables import Outputs, Panels, Rows, form_of
from lattice.backends.sums.xla_sums import NoInputs
from lattice.core.arrays import Parameter, State
from lattice.core.operators import Edges, Everyone, Lagged, Offsets, Operator, Sum
from lattice.core.protocol import Setting


def fused_sum(operator: Operator, setting: Setting) -> Sum:
    """The `Summation` of the fused back end. Its results have no value outside a kernel."""
    match operator:
        case Offsets():
            return grid_sum(operator, setting)
        case Everyone():
            return _Total(operator)
        case Edges() if not len(operator.wiring.edges):
            return NoInputs()
        case Lagged():
            return MarkedLags(operator, setting)
        case Edges():
            return _Untabulated(operator, setting)
        case Rows() | Outputs():
            return _Tabulated(operator, operator.pattern, setting)
        case Panels():
            return _Tabulated(operator, kernels.Dense(), setting)
    raise kernels.CannotFuse(f"it has no sum over {type(operator).__name__}")


def _over_edges(
    function: EdgeFunction,
    cells: Ends,
    pattern: kernels.Sparse | kernels.Dense | kernels.Everyone,
    weights: jax.Array | None,
) -> State:
    def sums(cells: Ends) -> State:
        terms = function(jax.tree.map(kernels.at_source, cells.source), cells.target)
        return {key: kernels.edge_sum(values, pattern, weights) for key, values in terms.items()}

    # As one operation, like that of xla, so that equations/resets.py never takes a value per edge for a
    # cell's own.
    return jax.checkpoint(sums, prevent_cse=False)(cells)


class _Total(Sum):
    def __init__(self, operator: Everyone) -> None:
        self.operator = operator

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return kernels.neighbour_sum(emitted, kernels.Everyone()) - emitted

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        return _over_edges(function, Ends(source, target), kernels.Everyone(), None)

    @property
    def strength(self) -> Parameter:
        return self.operator.in_degree


class _Untabulated(Sum):
    """A graph whose tables are constants of the trace."""

    def __init__(self, edges: Edges, setting: Setting) -> None:
        self.edges, self.setting = edges, setting
        self.usual = fused_sum(form_of(edges.wiring, "fused").as_constants(edges, setting.dtype), setting)

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return self.usual(emitted)

    def of_rare(self, emitted: jax.Array) -> jax.Array:
        return fused_sum(Outputs.as_constants(self.edges, self.setting.dtype), self.setting)(emitted)

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        return self.usual.over_edges(function, source, target)

    @property
    def strength(self) -> Parameter:
        return self.usual.strength


class _Tabulated(Sum):
    def __init__(
        self,
        tables: Rows | Outputs | Panels,
        pattern: kernels.Sparse | kernels.Fanout | kernels.Dense,
        setting: Setting,
    ) -> None:
        self.tables, self.pattern = tables, pattern
        self.weights = None if tables.weights is None else jnp.asarray(tables.weights, setting.dtype)

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return kernels.neighbour_sum(emitted, self.pattern, self.weights)

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        assert not isinstance(self.pattern, kernels.Fanout)
        return _over_edges(function, Ends(source, target), self.pattern, self.weights)

    @property
    def strength(self) -> Parameter:
        return self.tables.strength
