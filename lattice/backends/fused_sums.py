"""How the `fused` back end applies each kind of operator: as a marker that `lattice_kernels` compiles."""

import jax
import jax.numpy as jnp
import lattice_kernels as kernels

from lattice.backends.graph_tables import tables_of
from lattice.backends.xla_sums import strength_of
from lattice.core.arrays import Parameter
from lattice.core.operators import Edges, Everyone, Offsets, Operator, Sum
from lattice.core.protocol import Setting


class FusedSum(Sum):
    """The `Summation` of the fused back end. Its results have no value outside a kernel."""

    def __init__(self, operator: Operator, setting: Setting) -> None:
        self.operator, self.setting, self.weights = operator, setting, None
        if isinstance(operator, Edges) and operator.weights is not None and len(operator.weights):
            in_order = tables_of(operator.wiring).by_target.taker()
            self.weights = in_order(jnp.asarray(operator.weights, setting.dtype))

    def __call__(self, emitted: jax.Array) -> jax.Array:
        match self.operator:
            case Offsets(periodic=periodic, directed=directed):
                return kernels.neighbour_sum(emitted, kernels.Stencil(periodic, directed))
            case Everyone():
                return kernels.neighbour_sum(emitted, kernels.Everyone()) - emitted
            case Edges(wiring=wiring):
                if not len(wiring.edges):
                    return jnp.zeros_like(emitted)
                return kernels.neighbour_sum(emitted, tables_of(wiring).pattern, self.weights)
        raise kernels.CannotFuse(f"it has no sum over {type(self.operator).__name__}")

    @property
    def strength(self) -> Parameter:
        return strength_of(self.operator, self.setting)
