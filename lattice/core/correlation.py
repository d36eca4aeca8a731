"""Weighted sums over a kernel of offsets, as `scipy.ndimage.correlate` forms them, in plain JAX.

An axis is periodic, or has zeros beyond its ends. A kernel has odd sides, and may be larger than the cells.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Array, Parameter, Shape

Offset = tuple[int, ...]
Correlate = Callable[[jax.Array], jax.Array]
MOST_TERMS = 49  # of a sum that is written out term by term
_MOST_EVEN_TERMS = 32  # the same for an even window
_TERMS_AT_ONCE = 8  # in a loop over more
_ROUNDING = 16  # of a Fourier transform, in units of epsilon: see `_ByFourier`


class Window(NamedTuple):
    """A box of equal weights, from `before` cells below a cell to `after` cells above it on each axis."""

    before: tuple[int, ...]
    after: tuple[int, ...]
    weight: float
    centre: float  # the weight of the cell itself


@dataclass(frozen=True, eq=False)
class Kernel:
    """Weights by offset from the centre.

    Attributes:
        weights: An array with odd sides, and as many axes as the cells.
        static: Whether they are structure, in a NumPy array. Otherwise they are a run-time value, and no
            method may rely on their zeros or their evenness.
    """

    weights: Array
    static: bool

    @property
    def reach(self) -> tuple[int, ...]:
        """The largest offset on each axis."""
        return tuple(side // 2 for side in self.weights.shape)

    @property
    def support(self) -> np.ndarray:
        """Where a weight may be other than 0: everywhere, for run-time weights."""
        return np.asarray(self.weights) != 0 if self.static else np.ones(self.weights.shape, bool)

    @property
    def offsets(self) -> np.ndarray:
        """A row for each place in the support. The last axis comes first, which sets the rounding."""
        offsets = np.argwhere(self.support) - self.reach
        return offsets[np.argsort(-np.argmax(offsets != 0, axis=1), kind="stable")]

    def terms(self) -> list[tuple[Offset, Parameter]]:
        """Each of the `offsets` with its weight, which is a Python number if static."""
        weights = ((tuple(row.tolist()), self.weights[tuple(row + self.reach)]) for row in self.offsets)
        return [(offset, float(weight) if self.static else weight) for offset, weight in weights]

    @property
    def window(self) -> Window | None:
        """The kernel as an even window, if it is static and is one."""
        if not self.static or not (around := self.offsets[self.offsets.any(axis=1)]).size:
            return None
        before, after = np.maximum(-around.min(axis=0), 0), np.maximum(around.max(axis=0), 0)
        weights = np.asarray(self.weights)[tuple((around + self.reach).T)]
        if len(around) != np.prod(before + after + 1) - 1 or np.ptp(weights):
            return None
        centre = float(self.weights[self.reach])
        return Window(tuple(before.tolist()), tuple(after.tolist()), float(weights[0]), centre)


def correlation(
    kernel: Kernel, shape: Shape, periodic: Sequence[bool], dtype: np.dtype, direct: bool
) -> Correlate:
    """The cheapest way to the sums, made ready for arrays of this shape and type.

    If the weights are static or equal, or `direct` is set, only a cell's own inputs enter its sum.
    """
    terms = np.count_nonzero(kernel.support)
    if terms > _MOST_EVEN_TERMS and (window := kernel.window):
        return _ByBlocks(window, periodic)
    if terms <= MOST_TERMS:
        return _ByTerms(kernel, periodic, dtype)
    if kernel.static:
        return _ByColumns(np.asarray(kernel.weights, dtype), periodic)
    return _ByLoop(kernel, periodic, dtype) if direct else _ByFourier(kernel, shape, periodic, dtype)


def padded(values: jax.Array, reach: Sequence[int], periodic: Sequence[bool]) -> jax.Array:
    """The values with `reach` more cells at both ends of each axis."""
    for axis, (width, wraps) in enumerate(zip(reach, periodic)):
        if width:
            values = _padded_along(values, axis, width, width, wraps)
    return values


def _padded_along(values: jax.Array, axis: int, before: int, after: int, wraps: bool) -> jax.Array:
    widths = [(before, after) if other == axis else (0, 0) for other in range(values.ndim)]
    return jnp.pad(values, widths, "wrap" if wraps else "constant")


class _ByTerms:
    """One shifted copy for each weight."""

    def __init__(self, kernel: Kernel, periodic: Sequence[bool], dtype: np.dtype) -> None:
        if not kernel.static:
            kernel = Kernel(jnp.asarray(kernel.weights, dtype), static=False)
        self.terms, self.reach, self.periodic = kernel.terms(), kernel.reach, periodic

    def __call__(self, values: jax.Array) -> jax.Array:
        # Without the barrier, XLA works out the padding, and what the cells emit, anew for each term.
        wide = jax.lax.optimization_barrier(padded(values, self.reach, self.periodic))
        total = jnp.zeros_like(values)
        for offset, weight in self.terms:
            start = np.add(self.reach, offset)
            total += weight * jax.lax.slice(wide, start.tolist(), (start + values.shape).tolist())
        return total


class _ByLoop:
    """One shifted copy for each weight, in a loop whose code does not grow with their number."""

    def __init__(self, kernel: Kernel, periodic: Sequence[bool], dtype: np.dtype) -> None:
        self.terms = np.argwhere(kernel.support), jnp.asarray(kernel.weights, dtype).ravel()
        self.reach, self.periodic = kernel.reach, periodic

    def __call__(self, values: jax.Array) -> jax.Array:
        wide = padded(values, self.reach, self.periodic)

        @functools.partial(
            jax.checkpoint, prevent_cse=False
        )  # so that a gradient keeps no copy for each term
        def add(total: jax.Array, term: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            start, weight = term
            return total + weight * jax.lax.dynamic_slice(wide, list(start), values.shape), None

        return jax.lax.scan(add, jnp.zeros_like(values), self.terms, unroll=_TERMS_AT_ONCE)[0]


class _ByColumns:
    """A column of the kernel is its weights at one offset along the last axis.

    One that holds all the weights of another is that one's sum and a few more terms. So a disc costs as much
    as its rim, and nothing is subtracted. Weights that are traced set the length of a loop, which then has no
    reverse derivative.
    """

    def __init__(self, weights: Array, periodic: Sequence[bool]) -> None:
        xp, sides = np if isinstance(weights, np.ndarray) else jnp, weights.shape
        self.reach, self.periodic = [side // 2 for side in sides], periodic
        order = xp.argsort((weights != 0).reshape(-1, sides[-1]).sum(0), stable=True)
        columns = weights.reshape(-1, sides[-1]).T[order]
        before = xp.pad(columns[:-1], ((1, 0), (0, 0)))
        extends = ((before == 0) | (before == columns)).all(1)
        added = xp.where(extends[:, None], columns - before, columns)
        # Each turn of the loop adds one term. A column that needs none still has a turn, to join the total.
        idle = columns.any(1) & ~added.any(1)
        turns = (added != 0) | (idle[:, None] & (xp.arange(added.shape[1]) == 0))
        self.count, height = turns.sum(), turns.shape[1]
        # Unlike `nonzero`, a sort compiles quickly. It puts the turns first, and the loop stops after them.
        places = xp.argsort(~turns.ravel(), stable=True)[: self.count if xp is np else None]
        column, row = xp.asarray(np.indices(turns.shape).reshape(2, -1))[:, places]
        starts = np.stack(np.unravel_index(np.arange(height) * sides[-1], sides), axis=1)
        self.turns = _Turn(
            xp.asarray(starts)[row],
            added.ravel()[places],
            (xp.diff(column, prepend=-1) != 0) & ~extends[column],
            (xp.diff(column, append=-1) != 0) | (xp.arange(len(places)) == self.count - 1),
            order[column],
        )

    def __call__(self, values: jax.Array) -> jax.Array:
        wide, turns = padded(values, self.reach, self.periodic), jax.tree.map(jnp.asarray, self.turns)
        rows = (*values.shape[:-1], wide.shape[-1])

        def add(index: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            (column, total), turn = sums, _Turn(*(field[index] for field in turns))
            term = turn.weight * jax.lax.dynamic_slice(wide, list(turn.start), rows)
            column = jnp.where(turn.begins, 0, column) + jnp.where(turn.weight == 0, 0, term)
            shifted = jax.lax.dynamic_slice_in_dim(column, turn.shift, values.shape[-1], -1)
            return column, total + jnp.where(turn.ends, shifted, 0)

        zeros = jnp.zeros_like(wide[tuple(map(slice, rows))]), jnp.zeros_like(values)
        return jax.lax.fori_loop(0, self.count, jax.checkpoint(add, prevent_cse=False), zeros)[1]


class _Turn(NamedTuple):
    """A term of `_ByColumns`, or arrays of them."""

    start: Array  # of its rows among the padded values
    weight: Array
    begins: Array  # whether the sum of its column starts from 0
    ends: Array  # whether that sum is then whole
    shift: Array  # of the column


class _ByBlocks:
    """An even window at a cost that is independent of its width. Only cells within it enter a sum."""

    def __init__(self, window: Window, periodic: Sequence[bool]) -> None:
        self.window, self.periodic = window, periodic

    def __call__(self, values: jax.Array) -> jax.Array:
        # The cell itself is never added and taken away again, which would lose digits.
        box, parts = values, []
        for axis in range(values.ndim):
            parts.append(self._either_side(box, axis))
            box = box + parts[-1]
        total = self.window.weight * functools.reduce(operator.add, parts)
        return total + self.window.centre * values if self.window.centre else total

    def _either_side(self, values: jax.Array, axis: int) -> jax.Array:
        before, after, n = self.window.before[axis], self.window.after[axis], values.shape[axis]
        line = jnp.moveaxis(_padded_along(values, axis, before, after, self.periodic[axis]), axis, 0)
        runs = {width: _runs(line, width) for width in {before, after} - {0}}
        total = jnp.zeros_like(line[:n])
        for width, start in (before, 0), (after, before + 1):
            if width:
                total += runs[width][start : start + n]
        return jnp.moveaxis(total, 0, axis)


def _runs(line: jax.Array, width: int) -> jax.Array:
    """The sum of `width` rows from each row on: the rest of its block of `width`, and a start of the next."""
    count, others = len(line) // width + 1, line.shape[1:]
    blocks = _padded_along(line, 0, 0, count * width - len(line), False).reshape(count, width, *others)
    rests = jax.lax.cumsum(blocks[:-1], axis=1, reverse=True)
    starts = jax.lax.cumsum(_padded_along(blocks[1:, :-1], 1, 1, 0, False), axis=1)
    return (rests + starts).reshape(-1, *others)


class _ByFourier:
    """A product of spectra, unless all weights but the zeros turn out to be equal.

    Its rounding errors are relative to the largest sum anywhere and, where terms cancel, to the largest value
    times the norm of the weights. A sum within them of 0 is 0. Derivatives are those of the product alone.
    """

    def __init__(self, kernel: Kernel, shape: Shape, periodic: Sequence[bool], dtype: np.dtype) -> None:
        from scipy.fft import next_fast_len

        self.sides = tuple(
            n if wraps else next_fast_len(n + reach, real=True)
            for n, reach, wraps in zip(shape, kernel.reach, periodic)
        )
        folded = jnp.asarray(kernel.weights, dtype)
        weights = jax.lax.stop_gradient(folded)
        self.norm, self.by_columns = jnp.linalg.norm(weights.ravel()), _ByColumns(weights, periodic)
        self.equal = ((weights == 0) | (weights == weights.ravel()[jnp.argmax(weights != 0)])).all()
        for axis, (side, reach) in enumerate(zip(self.sides, kernel.reach)):
            turns = _padded_along(folded, axis, 0, -folded.shape[axis] % side, False)
            turns = turns.reshape(*turns.shape[:axis], -1, side, *turns.shape[axis + 1 :])
            folded = jnp.roll(turns.sum(axis), -reach, axis)
        # The barrier keeps XLA from working out a large constant as it compiles, which is slow.
        self.spectrum = jnp.conj(jnp.fft.rfftn(jax.lax.optimization_barrier(folded)))

    def __call__(self, values: jax.Array) -> jax.Array:
        axes = range(values.ndim)
        total = jnp.fft.irfftn(jnp.fft.rfftn(values, self.sides, axes) * self.spectrum, self.sides, axes)
        fixed, whole = jax.lax.stop_gradient((values, total))
        cells = tuple(map(slice, values.shape))

        def cleaned() -> jax.Array:
            unit = _ROUNDING * np.finfo(values.dtype).eps
            rounding = unit * jnp.abs(whole).max() + unit * self.norm * jnp.abs(fixed).max()
            return jnp.where(jnp.abs(whole[cells]) < rounding, 0, whole[cells])

        return jax.lax.cond(self.equal, lambda: self.by_columns(fixed), cleaned) + (total - whole)[cells]
