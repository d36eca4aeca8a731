"""How the `xla` back end sums over the neighbours on a grid."""

import functools
from collections.abc import Callable, Iterator
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from lattice.core import platform
from lattice.core.arrays import Parameter, State, Tree
from lattice.core.correlation import Correlate, correlation, padded
from lattice.core.operators import Offsets, Sum
from lattice.core.protocol import Setting
from lattice.core.shares import Shares

_MOST_UNROLLED = 9  # copies of the function of an edge in a step


def grid_sum(operator: Offsets, setting: Setting) -> Sum:
    """The `Summation` for grids."""
    return _Nearest(operator, setting) if operator.nearest else _Correlation(operator, setting)


class _GridSum(Sum):
    """What all methods share: the exchange of rows between devices, and functions of an edge."""

    def __init__(self, operator: Offsets, setting: Setting) -> None:
        self.operator, self.shares, self.dtype = operator, setting.shares, setting.dtype
        self.reach, self.periodic = operator.kernel.reach, operator.periodic

    @property
    def strength(self) -> Parameter:
        return self.operator.strength

    def over_edges(self, function: Callable[[State, State], State], source: State, target: State) -> State:
        kernel = self.operator.kernel
        starts = kernel.offsets + self.reach
        places = jnp.asarray(starts), jnp.asarray(kernel.weights, self.dtype)[tuple(starts.T)]
        return self._on_each_device(functools.partial(self._over_edges, function), (source, target), places)

    def _over_edges(
        self,
        function: Callable[[State, State], State],
        cells: tuple[State, State],
        starts_and_weights: tuple[jax.Array, jax.Array],
    ) -> State:
        (source, target), (starts, weights) = cells, starts_and_weights
        example = next(iter(source.values()))
        # The function meets only values that cells have, also where there is no edge: at 0 it may be
        # singular.
        wide = {name: self._padded(values, (True,) * values.ndim) for name, values in source.items()}
        target = jax.tree.map(self._with_real_cells, target)
        exists = None if all(self.periodic) else self._padded(self._real_cells(example), self.periodic)

        def term(start: jax.Array, weight: jax.Array) -> State:
            shifted, there = jax.tree.map(
                lambda values: jax.lax.dynamic_slice(values, list(start), example.shape), (wide, exists)
            )
            parts = {}
            for name, value in function(shifted, target).items():
                # A weight of 0 is no edge, but it keeps its derivative where there is one.
                counts = (weight != 0) | jnp.isfinite(value)
                parts[name] = weight * jnp.where(counts if there is None else counts & (there > 0), value, 0)
            return parts

        def add(total: State, place: tuple[jax.Array, jax.Array]) -> tuple[State, None]:
            return jax.tree.map(jnp.add, total, term(*place)), None

        first, rest = term(starts[0], weights[0]), (starts[1:], weights[1:])
        # With the checkpoint, a gradient keeps values for each cell, not for each edge.
        return jax.lax.scan(jax.checkpoint(add), first, rest, unroll=len(starts) <= _MOST_UNROLLED)[0]

    def _on_each_device(self, function: Callable[..., Tree], split: object, *whole: object) -> Tree:
        """Call a function with each device's rows of the arrays in `split`, and all of the others."""
        if (shares := self.shares) is None:
            return function(split, *whole)
        rows = PartitionSpec(shares.mesh.axis_names)
        specs = (rows, *[PartitionSpec()] * len(whole))
        on_each = jax.shard_map(function, mesh=shares.mesh, in_specs=specs, out_specs=rows)
        return jax.tree.map(shares.unpadded, on_each(jax.tree.map(shares.padded, split), *whole))

    def _real_cells(self, values: jax.Array) -> jax.Array:
        """Ones in place of a device's values, but zeros in its spare rows."""
        ones = jnp.ones_like(values)
        if self.shares is None or not self.shares.spare_rows:
            return ones
        real = _first_row(self.shares) + jnp.arange(len(values)) < self.shares.shape[0]
        return jnp.where(jnp.expand_dims(real, range(1, values.ndim)), ones, 0)

    def _with_real_cells(self, values: jax.Array) -> jax.Array:
        """A device's values. In its spare rows the grid begins again, as in a periodic halo."""
        if self.shares is None or not self.shares.spare_rows:
            return values
        return values + _wrapped_rows(values, self.shares, 0)

    def _padded(self, values: jax.Array, periodic: tuple[bool, ...]) -> jax.Array:
        return padded(self._with_halo(values, periodic[0]), (0, *self.reach[1:]), periodic)

    def _with_halo(self, values: jax.Array, periodic: bool) -> jax.Array:
        """As many more rows at each end as the kernel reaches. With a mesh, they come from other devices."""
        shares, reach, rows = self.shares, self.reach[0], len(values)
        if periodic and shares is not None and shares.spare_rows:  # which lie between the two ends
            return self._with_halo(values, False) + _wrapped_rows(values, shares, reach)
        mesh = None if shares is None else shares.mesh
        if mesh is None and reach > rows:
            return padded(values, [reach], [periodic])
        pieces = [values]
        for hop, covered in enumerate(range(0, reach, rows), start=1):
            width = min(rows, reach - covered)
            above, below = values[-width:], values[:width]
            if not periodic and hop >= (1 if mesh is None else mesh.size):
                above = below = jnp.zeros_like(above)
            elif mesh is not None:  # a device that is sent nothing gets zeros
                down = [(i, (i + hop) % mesh.size) for i in range(mesh.size - hop * (not periodic))]
                above = jax.lax.ppermute(above, mesh.axis_names, down)
                below = jax.lax.ppermute(below, mesh.axis_names, [(b, a) for a, b in down])
            pieces = [above, *pieces, below]
        return jnp.concatenate(pieces)


def _first_row(shares: Shares) -> jax.Array:
    """That of the device on which this runs."""
    return jax.lax.axis_index(shares.mesh.axis_names) * shares.rows


def _wrapped_rows(values: jax.Array, shares: Shares, reach: int) -> jax.Array:
    """For a device's rows and halo, what a periodic grid has beyond its two ends, and zeros within them."""
    rows, first = shares.shape[0], _first_row(shares)
    beyond = {-reach: reach, rows: shares.spare_rows + reach}  # where each stretch starts, and its length
    total = jnp.zeros((len(values) + 2 * reach, *values.shape[1:]), values.dtype)
    for start, length in beyond.items():
        if count := min(length, rows):
            own = _rows_from(values, (rows - count) * (start < 0) - first, count)
            end = jax.lax.psum(own, shares.mesh.axis_names)
            repeated = jnp.concatenate([end] * -(-length // count))
            stretch = repeated[-length:] if start < 0 else repeated[:length]
            total += _rows_from(stretch, first - reach - start, len(total))
    return total


def _rows_from(values: jax.Array, start: jax.Array, count: int) -> jax.Array:
    """So many rows from `start` on, with zeros where the values have none."""
    wide = padded(values, [count], [False])
    return jax.lax.dynamic_slice_in_dim(wide, jnp.clip(start + count, 0, len(values) + count), count)


class _Correlation(_GridSum):
    """Any kernel. A device treats its rows and their halo as a grid with open ends."""

    def __init__(self, operator: Offsets, setting: Setting) -> None:
        super().__init__(operator, setting)
        shape, periodic = operator.shape, operator.periodic
        if self.shares is not None:
            shape = (self.shares.rows + 2 * self.reach[0], *shape[1:])
            periodic = (False, *periodic[1:])
        self.method = functools.partial(correlation, operator.kernel, shape, periodic, setting.dtype)
        self.usual = self.method(operator.direct)

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return self._by(self.usual, emitted)

    def of_rare(self, emitted: jax.Array) -> jax.Array:
        return self._by(self.method(direct=True), emitted)

    def _by(self, correlate: Correlate, emitted: jax.Array) -> jax.Array:
        if self.shares is None:
            return correlate(emitted)
        return self._on_each_device(functools.partial(self._share, correlate), emitted)

    def _share(self, correlate: Correlate, values: jax.Array) -> jax.Array:
        total = correlate(self._with_halo(values, self.periodic[0]))
        return total[self.reach[0] : self.reach[0] + len(values)]


class _Nearest(_GridSum):
    """The nearest neighbours, with weights of 1."""

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return self._on_each_device(self._total, emitted)

    def _total(self, values: jax.Array) -> jax.Array:
        neighbours = self._flat_neighbours if platform.on_cpu() else self._padded_neighbours
        return jnp.asarray(functools.reduce(jax.lax.add, neighbours(values)))

    def _padded_neighbours(self, values: jax.Array) -> Iterator[jax.Array]:
        wide = self._padded(values, self.periodic)
        for start in self.operator.kernel.offsets + 1:
            yield jax.lax.slice(wide, start.tolist(), (start + values.shape).tolist())

    def _flat_neighbours(self, values: jax.Array) -> Iterator[jax.Array]:
        """The same for the CPU, where XLA vectorises only plain shifts of one contiguous copy."""
        line = jax.lax.optimization_barrier(self._with_halo(values, self.periodic[0])).ravel()
        sides, first = values.shape, values.size // len(values)

        def shifted(cells: int) -> jax.Array:
            return line[first + cells : first + cells + values.size].reshape(sides)

        for row in self.operator.kernel.offsets:
            axis, offset = int(np.flatnonzero(row)[0]), int(row.sum())
            side, stride = sides[axis], prod(sides[axis + 1 :])
            neighbour = shifted(offset * stride)
            if axis:
                at_edge = jax.lax.broadcasted_iota(np.int32, sides, axis) == (side - 1) * (offset > 0)
                beyond = shifted(-offset * stride * (side - 1)) if self.periodic[axis] else 0
                neighbour = jnp.where(at_edge, beyond, neighbour)
            yield neighbour
