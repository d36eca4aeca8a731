"""Regular lattices with nearest neighbours."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from lattice_kernels import Stencil, neighbour_sum

from lattice.core import checks, platform
from lattice.core.component import STATIC
from lattice.core.system import Setting
from lattice.network.topology import Topology


class Grid(Topology):
    """Made by `grid`, `chain` and `ring`."""

    sides: tuple[int, ...] = field(metadata=STATIC)
    periodic: bool = True
    directed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sides

    @property
    def edges(self) -> np.ndarray:
        cells = np.arange(self.n).reshape(self.shape)
        padded = np.pad(cells, 1, mode="wrap") if self.periodic else np.pad(cells, 1, constant_values=-1)
        pairs = np.concatenate(
            [np.stack([side.ravel(), cells.ravel()], 1) for side in self._sides_of(padded)]
        )
        return pairs[pairs[:, 0] >= 0]

    def _shifts(self) -> Iterator[tuple[int, int]]:
        """The axis and the offset of each neighbour."""
        for axis in reversed(range(len(self.sides))):
            yield from [(axis, -1)] if self.directed else [(axis, -1), (axis, 1)]

    def _sides_of(self, padded: Any) -> Iterator[Any]:
        """Each neighbour's value, from an array with a border of one cell."""
        for axis, offset in self._shifts():
            starts = [1 + offset * (other == axis) for other in range(padded.ndim)]
            yield padded[tuple(slice(start, start + n - 2) for start, n in zip(starts, padded.shape))]

    def _in_degree(self) -> Any:
        if self.periodic:
            return len(list(self._shifts()))
        return sum(self._sides_of(np.pad(np.ones(self.shape, np.int8), 1)))

    def _summation(self, setting: Setting) -> Callable[[jax.Array], jax.Array]:
        if setting.fused:
            return lambda values: neighbour_sum(values, Stencil(self.periodic, self.directed))
        neighbours = self._flat_neighbours if platform.on_cpu() else self._padded_neighbours
        mesh = setting.mesh

        def total(values: jax.Array) -> jax.Array:
            return functools.reduce(operator.add, neighbours(values, mesh))

        if mesh is None:
            return total
        rows = PartitionSpec(*mesh.axis_names)
        return jax.shard_map(total, mesh=mesh, in_specs=rows, out_specs=rows)

    def _with_halo(self, values: jax.Array, mesh: Mesh | None) -> jax.Array:
        """A row more at each end. With a mesh, these come from the devices above and below this one."""
        if mesh is None:
            ends = (values[-1:], values[:1]) if self.periodic else (jnp.zeros_like(values[:1]),) * 2
        else:
            down = [(i, (i + 1) % mesh.size) for i in range(mesh.size - (not self.periodic))]
            ends = (  # a device that is sent nothing gets zeros
                jax.lax.ppermute(values[-1:], mesh.axis_names, down),
                jax.lax.ppermute(values[:1], mesh.axis_names, [(b, a) for a, b in down]),
            )
        return jnp.concatenate([ends[0], values, ends[1]])

    def _padded_neighbours(self, values: jax.Array, mesh: Mesh | None) -> Iterator[jax.Array]:
        mode = "wrap" if self.periodic else "constant"
        if mesh is None:
            return self._sides_of(jnp.pad(values, 1, mode))
        widths = [(0, 0)] + [(1, 1)] * (values.ndim - 1)
        return self._sides_of(jnp.pad(self._with_halo(values, mesh), widths, mode))

    def _flat_neighbours(self, values: jax.Array, mesh: Mesh | None) -> Iterator[jax.Array]:
        """The same for the CPU, where XLA vectorises only plain shifts of one contiguous copy."""
        line = jax.lax.optimization_barrier(self._with_halo(values, mesh)).ravel()
        sides, first = values.shape, values.size // len(values)

        def shifted(cells: int) -> jax.Array:
            return line[first + cells : first + cells + values.size].reshape(sides)

        for axis, offset in self._shifts():
            side, stride = sides[axis], prod(sides[axis + 1 :])
            neighbour = shifted(offset * stride)
            if axis:
                at_edge = jax.lax.broadcasted_iota(np.int32, sides, axis) == (side - 1) * (offset > 0)
                beyond = shifted(-offset * stride * (side - 1)) if self.periodic else 0
                neighbour = jnp.where(at_edge, beyond, neighbour)
            yield neighbour

    def __repr__(self) -> str:
        if self.directed:
            return f"{'ring' if self.periodic else 'chain'}({self.n}, directed=True)"
        return f"grid({self.sides}, boundary={'periodic' if self.periodic else 'no-flux'!r})"


def grid(shape: int | Sequence[int], boundary: str = "periodic") -> Topology:
    """A lattice of one, two or three dimensions in which each cell hears its nearest neighbours.

    Args:
        shape: The length of each side.
        boundary: "periodic" joins opposite edges, so every cell has two inputs per axis: on a side of 2 both
            are the other cell, and on a side of 1 both are the cell itself. With "no-flux", cells at an edge
            have fewer inputs.
    """
    sides: Any = shape if np.ndim(shape) else (shape,)
    if not 1 <= len(sides) <= 3:
        raise ValueError(f"the shape of a grid must have 1, 2 or 3 sides, got {shape}")
    sides = tuple(checks.whole("each side of a grid's shape", side, 1) for side in sides)
    return Grid(sides, checks.one_of("boundary", boundary, ("periodic", "no-flux")) == "periodic")


def chain(n: int, directed: bool = False) -> Topology:
    """`n` cells in a line with open ends. If `directed`, cell i feeds cell i + 1 only."""
    return Grid((checks.whole("n", n, 1),), False, bool(directed))


def ring(n: int, directed: bool = False) -> Topology:
    """`n` cells in a circle. If `directed`, cell i feeds cell i + 1 only."""
    return Grid((checks.whole("n", n, 1),), True, bool(directed))
