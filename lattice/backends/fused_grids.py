"""How the `fused` back end sums over the neighbours on a grid."""

import jax
import lattice_kernels as kernels

from lattice.core.arrays import Parameter
from lattice.core.operators import Offsets, Sum
from lattice.core.protocol import Setting


def grid_sum(operator: Offsets, setting: Setting) -> Sum:
    """The `Summation` for grids."""
    if not operator.nearest or len(set(operator.periodic)) > 1:
        raise kernels.CannotFuse("it sums only over nearest neighbours, with one boundary for all axes")
    return _Stencil(operator)


class _Stencil(Sum):
    def __init__(self, operator: Offsets) -> None:
        self.operator = operator

    def __call__(self, emitted: jax.Array) -> jax.Array:
        stencil = kernels.Stencil(self.operator.periodic[0], self.operator.nearest == "before")
        return kernels.neighbour_sum(emitted, stencil)

    @property
    def strength(self) -> Parameter:
        return self.operator.strength
