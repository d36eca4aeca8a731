"""How the `fused` back end sums over the neighbours on a grid."""

import jax
import lattice_kernels as kernels

from lattice.core.arrays import Parameter
from lattice.core.operators import Offsets, Sum
from lattice.core.protocol import Setting


def grid_sum(operator: Offsets, setting: Setting) -> Sum:
    """The `Summation` for grids."""
    return _Stencil(operator)


class _Stencil(Sum):
    def __init__(self, operator: Offsets) -> None:
        self.operator = operator

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return kernels.neighbour_sum(emitted, kernels.Stencil(self.operator.periodic, self.operator.directed))

    @property
    def strength(self) -> Parameter:
        return self.operator.in_degree
