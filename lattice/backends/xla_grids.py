"""How the `xla` back end sums over the neighbours on a grid."""

import functools
from collections.abc import Iterator
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from lattice.core import platform
from lattice.core.arrays import Array, Parameter
from lattice.core.operators import Offsets, Sum
from lattice.core.protocol import Setting


def grid_sum(operator: Offsets, setting: Setting) -> Sum:
    """The `Summation` for grids."""
    return _Shifts(operator, setting)


class _Shifts(Sum):
    def __init__(self, operator: Offsets, setting: Setting) -> None:
        self.operator, self.mesh = operator, setting.mesh
        self.neighbours = self._flat_neighbours if platform.on_cpu() else self._padded_neighbours

    def __call__(self, emitted: jax.Array) -> jax.Array:
        if self.mesh is None:
            return self._total(emitted)
        rows = PartitionSpec(*self.mesh.axis_names)
        return jax.shard_map(self._total, mesh=self.mesh, in_specs=rows, out_specs=rows)(emitted)

    @property
    def strength(self) -> Parameter:
        return self.operator.in_degree

    def _total(self, values: jax.Array) -> jax.Array:
        return jnp.asarray(functools.reduce(jax.lax.add, self.neighbours(values)))

    def _with_halo(self, values: jax.Array) -> jax.Array:
        """A row more at each end. With a mesh, these come from the devices above and below this one."""
        mesh, periodic = self.mesh, self.operator.periodic
        if mesh is None:
            ends = (values[-1:], values[:1]) if periodic else (jnp.zeros_like(values[:1]),) * 2
        else:
            down = [(i, (i + 1) % mesh.size) for i in range(mesh.size - (not periodic))]
            ends = (  # a device that is sent nothing gets zeros
                jax.lax.ppermute(values[-1:], mesh.axis_names, down),
                jax.lax.ppermute(values[:1], mesh.axis_names, [(b, a) for a, b in down]),
            )
        return jnp.concatenate([ends[0], values, ends[1]])

    def _padded_neighbours(self, values: jax.Array) -> Iterator[Array]:
        mode = "wrap" if self.operator.periodic else "constant"
        if self.mesh is None:
            return self.operator.neighbours_in(jnp.pad(values, 1, mode))
        widths = [(0, 0)] + [(1, 1)] * (values.ndim - 1)
        return self.operator.neighbours_in(jnp.pad(self._with_halo(values), widths, mode))

    def _flat_neighbours(self, values: jax.Array) -> Iterator[Array]:
        """The same for the CPU, where XLA vectorises only plain shifts of one contiguous copy."""
        line = jax.lax.optimization_barrier(self._with_halo(values)).ravel()
        sides, first = values.shape, values.size // len(values)

        def shifted(cells: int) -> jax.Array:
            return line[first + cells : first + cells + values.size].reshape(sides)

        for axis, offset in self.operator.shifts():
            side, stride = sides[axis], prod(sides[axis + 1 :])
            neighbour = shifted(offset * stride)
            if axis:
                at_edge = jax.lax.broadcasted_iota(np.int32, sides, axis) == (side - 1) * (offset > 0)
                beyond = shifted(-offset * stride * (side - 1)) if self.operator.periodic else 0
                neighbour = jnp.where(at_edge, beyond, neighbour)
            yield neighbour
