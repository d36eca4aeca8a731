"""How the `fused` back end applies each kind of operator: as a marker that `lattice_kernels` compiles."""

import jax
import jax.numpy as jnp
import lattice_kernels as kernels

from lattice.backends.fused_grids import grid_sum
from lattice.backends.graph_tables import Rows
from lattice.backends.xla_sums import NoInputs
from lattice.core.arrays import Parameter
from lattice.core.operators import Edges, Everyone, Offsets, Operator, Sum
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
        case Edges():
            return _Sparse(Rows.as_constants(operator, setting.dtype), setting)
        case Rows():
            return _Sparse(operator, setting)
    raise kernels.CannotFuse(f"it has no sum over {type(operator).__name__}")


class _Total(Sum):
    def __init__(self, operator: Everyone) -> None:
        self.operator = operator

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return kernels.neighbour_sum(emitted, kernels.Everyone()) - emitted

    @property
    def strength(self) -> Parameter:
        return self.operator.in_degree


class _Sparse(Sum):
    def __init__(self, rows: Rows, setting: Setting) -> None:
        self.rows = rows
        self.weights = None if rows.weights is None else jnp.asarray(rows.weights, setting.dtype)

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return kernels.neighbour_sum(emitted, self.rows.pattern, self.weights)

    @property
    def strength(self) -> Parameter:
        return self.rows.strength
