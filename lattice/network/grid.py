"""Regular lattices with nearest neighbours."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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
        return self._sum

    def _sum(self, values: jax.Array) -> jax.Array:
        if not self.periodic:
            padded = jnp.pad(values, 1)
        else:
            padded = jnp.pad(values, 1, mode="wrap")
        if platform.on_cpu():
            # Fused into its users, the border's index arithmetic keeps them from being vectorised.
            padded = jax.lax.optimization_barrier(padded)
        return functools.reduce(operator.add, self._sides_of(padded))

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
