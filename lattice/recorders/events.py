"""Onsets of spikes and bursts, and the phases that follow from them."""

from dataclasses import field
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, library_of
from lattice.core.precision import widest
from lattice.core.protocol import Step, anatomy
from lattice.core.result import Result
from lattice.recorders.backlog import Backlog, RowsOnDemand
from lattice.recorders.base import Notes, View
from lattice.recorders.crossings import NO_SLOPE, Crossings
from lattice.recorders.derivatives import warn_if_differentiated, with_derivative_of

WORD = 32  # each cell shifts one bit per step into a word, which is sampled when it is full
_BITS_OF_OCTET = np.array([128, 64, 32, 16, 8, 4, 2, 1], np.uint8)
_NO_ONSET = -1.0  # in place of the share of a step that follows an onset


class Events(Result):
    """The onsets of each chosen cell. Times count from the end of the transient.

    They are rounded up to the end of their step, unless they were recorded with `precise=True`. Cells outside
    the mask of a grid have none.

    Attributes:
        count: The number of onsets of each cell.
        first: The time of each cell's first onset, or NaN.
        last: The time of its last one, or NaN.
        duration: The time recorded.
    """

    count: Array
    first: Array
    last: Array
    duration: Parameter
    _dt: Parameter
    _log: Array | None  # rows (step, cell), or words of bits if `_packed`; None if times were not kept
    _packed: bool = field(metadata={"static": True})
    # Whether `_log` has, for each step and cell, the share of the step that follows an onset. Once they are
    # rows, such onsets have steps with a fraction.
    _dense: bool = field(default=False, metadata={"static": True})

    @property
    def rate(self) -> Array:
        """The onsets of each cell per unit of time."""
        rate = self.count / self._per_run(self.duration)
        return warn_if_differentiated(rate, NO_SLOPE.format("A rate"), self.first, Warning)

    @property
    def phase_velocity(self) -> Array:
        """The mean phase velocity of each cell, with a turn for each onset: 2 pi `rate`."""
        return 2 * np.pi * self.rate

    @property
    def period(self) -> Array:
        """The mean interval between each cell's onsets, or NaN if it has fewer than two."""
        xp = self._library
        return xp.where(self.count > 1, (self.last - self.first) / xp.maximum(self.count - 1, 1), np.nan)

    @property
    def mean_period(self) -> Array:
        """T: the mean of all intervals of all cells, or NaN if there are none."""
        xp = self._library
        cells = tuple(range(np.ndim(self.duration), np.ndim(self.count)))
        intervals, span = xp.maximum(self.count - 1, 0).sum(cells), xp.nansum(self.last - self.first, cells)
        return xp.where(intervals > 0, span / xp.maximum(intervals, 1), np.nan)[()]

    @property
    def phases(self) -> Array:
        """2 pi `first` / T for each cell, folded into [0, 2 pi), or NaN if it has no onset."""
        xp, silent = self._library, self.count == 0
        turns = xp.where(silent, 0, self.first) / self._per_run(self.mean_period)  # no NaN for the gradient
        return xp.where(silent, np.nan, 2 * np.pi * (turns % 1))[()]

    def phase_distribution(self, bins: int = 36) -> tuple[np.ndarray, Array]:
        """P(phi): the centres of the bins, and the density of `phases` in each."""
        if np.ndim(self.duration):
            raise TypeError("phase_distribution is for one run; call it inside the function given to vmap")
        xp, bins = self._library, checks.whole("bins", bins, 1)
        edges = np.linspace(0, 2 * np.pi, bins + 1)
        counts, _ = xp.histogram(xp.nan_to_num(xp.ravel(self.phases), nan=-1), edges)
        return (edges[1:] + edges[:-1]) / 2, counts / (xp.maximum(counts.sum(), 1) * edges[1])

    @property
    def times(self) -> np.ndarray:
        """The time of every onset, in rising order."""
        return self._rows()[:, 0] * float(self._dt)

    @property
    def cells(self) -> np.ndarray:
        """The cell of each entry of `times`, as a flat index into the chosen cells."""
        return self._rows()[:, 1].astype(int, copy=False)

    def times_of(self, cell: int = 0) -> np.ndarray:
        """The times of one cell, given as a flat index into the chosen cells."""
        if checks.whole("cell", cell) >= np.size(self.count):
            raise ValueError(f"cell must be below {np.size(self.count)}, the number recorded, got {cell}")
        rows = self._rows()
        return rows[rows[:, 1] == cell, 0] * float(self._dt)

    def first_times(self, count: int) -> Array:
        """The first `count` times of each cell, as an array (*cells, count) that ends in NaN if it had fewer.

        If recorded with `precise=True`, it works under `jit`, `vmap` and `grad`.
        """
        count, shape = checks.whole("count", count, 1), np.shape(self.count)
        if self._dense:
            steps = _first_steps(jnp.moveaxis(self._kept_log(), np.ndim(self._dt), -1), count)
            dt = jnp.asarray(self._per_run(self._dt))[..., None]
            return jnp.where(jnp.arange(count) < self.count[..., None], steps * dt, np.nan)
        times = np.full((np.size(self.count), count), np.nan)
        for row, train in zip(times, self._trains()):
            row[: len(train)] = train[:count]
        return times.reshape(*shape, count)

    def intervals(self, cell: int | None = None) -> np.ndarray:
        """The intervals between successive onsets of one cell, or of all cells one after the other."""
        if cell is not None:
            return np.diff(self.times_of(cell))
        gaps = np.diff(self._rows_by_cell(), axis=0)
        return gaps[gaps[:, 1] == 0, 0] * float(self._dt)

    @property
    def _library(self) -> ModuleType:
        """It does not look at `_log`, which would work out its rows."""
        return library_of((self.count, self.first, self.last, self.duration, self._dt))

    def _trains(self) -> list[np.ndarray]:
        """The times of each cell."""
        return np.split(self._rows_by_cell()[:, 0] * float(self._dt), np.cumsum(np.asarray(self.count))[:-1])

    def _rows_by_cell(self) -> np.ndarray:
        rows = self._rows()
        return rows[np.argsort(rows[:, 1], kind="stable")]

    def _per_run(self, value: Parameter) -> Array:
        """Line up one value per run with the cells, for the batch of runs that `vmap` returns."""
        padding = (1,) * (np.ndim(self.count) - np.ndim(value))
        return library_of(value).reshape(value, np.shape(value) + padding)

    def _kept_log(self) -> Array:
        if self._log is None:
            raise ValueError("the times were not kept; record with times=True")
        return self._log

    def _rows(self) -> np.ndarray:
        log = self._kept_log()
        if checks.is_traced(self) or np.ndim(self._dt):
            raise TypeError(
                "the number of times varies, so they can be read only outside jit, for one run; elsewhere "
                "record with precise=True and use first_times(count)"
            )
        if self._dense:
            return _located(np.asarray(log), 0)
        return _unpack(np.asarray(log), 0) if self._packed else np.asarray(log)


# Set after the dataclass is made, which would take it for a default.
Events._log = RowsOnDemand("_log")  # type: ignore[assignment, misc]


def events_at(onsets: Array, dt: Parameter) -> Events:
    """The `Events` for booleans (sample, *cells), where sample k has the time (k + 1) dt."""
    xp, length = library_of((onsets, dt)), len(onsets)
    onsets = xp.asarray(onsets)
    count = onsets.sum(0)
    first, last = (
        xp.where(count > 0, step * dt, np.nan)[()]
        for step in (onsets.argmax(0) + 1, length - onsets[::-1].argmax(0))
    )
    if xp is np:
        rows = np.argwhere(onsets.reshape(length, -1)) + np.array([1, 0])
        return Events(count, first, last, length * dt, dt, rows, False)
    bits = jnp.pad(onsets, [(0, -length % WORD)] + [(0, 0)] * count.ndim).reshape(-1, WORD, *count.shape)
    shifts = np.arange(WORD, dtype=np.uint32)[::-1]
    words = (jnp.moveaxis(bits, 1, -1).astype(np.uint32) << shifts).sum(-1, dtype=np.uint32)
    return Events(count, first, last, length * dt, dt, words, True)


def _first_steps(rests: jax.Array, count: int) -> jax.Array:
    """The located steps of the first onsets in rests (..., step). Those beyond the last mean nothing."""
    rests = jnp.pad(rests, [(0, 0)] * (rests.ndim - 1) + [(0, 1)], constant_values=_NO_ONSET)
    search = jnp.vectorize(jnp.searchsorted, signature="(n),(k)->(k)")
    index = search(jnp.cumsum(rests != _NO_ONSET, -1), jnp.arange(1, count + 1))
    return index + 1 - jnp.take_along_axis(rests, index, -1, mode="clip")


def _located(rests: np.ndarray, first: int) -> np.ndarray:
    """Rows (step with a fraction, cell) for the onsets in rests (step, *cells)."""
    rests = rests.reshape(len(rests), np.prod(rests.shape[1:], dtype=int))
    sample, cell = np.nonzero(rests != _NO_ONSET)
    step = first + sample + 1 - rests[sample, cell].astype(float)
    return np.stack([step, cell], axis=1)[np.argsort(step, kind="stable")]


def _unpack(words: np.ndarray, first: int) -> np.ndarray:
    """Rows (step, cell) for the set bits of words (sample, *cells), whose highest bit is the oldest."""
    words = words.reshape(len(words), np.prod(words.shape[1:], dtype=int))
    active = np.flatnonzero((words != 0).any(axis=0))
    # The bits are laid out as (step, active cell), so that they are found in the order of the rows.
    octets = words.take(active, axis=1).astype(">u4").view(np.uint8).reshape(len(words), len(active), 4)
    bits = (np.ascontiguousarray(octets.transpose(0, 2, 1))[:, :, None] & _BITS_OF_OCTET[:, None]) != 0
    found, steps = np.flatnonzero(bits), np.arange(len(words) * WORD + 1)
    counts = np.diff(np.searchsorted(found, steps * len(active)))
    found -= np.repeat(steps[:-1] * len(active), counts)
    return np.stack([np.repeat(first * WORD + steps[1:], counts), active.take(found)], axis=1)


class _Onsets(Crossings):
    times: bool = field(default=True, kw_only=True)
    precise: bool = field(default=False, kw_only=True)

    _ragged = True

    @property
    def _every(self) -> int | None:
        return (1 if self.precise else WORD) if self.times else None

    def _begin(self, view: View, state: State) -> Notes:
        # Counts are floats as wide as the clock: exact, and in the same vector lanes as the state.
        notes = dict.fromkeys(["count", "first", "last"], jnp.zeros(view.setting.shape, widest()))
        if self.times and self.precise:
            notes["rest"] = jnp.full(view.setting.shape, _NO_ONSET, view.setting.dtype)
        elif self.times:
            notes["word"] = jnp.zeros(view.setting.shape, np.uint32)
        return Notes({"armed": self._armed(view, state), **notes}, {})

    def _observe(self, view: View, notes: Notes, before: State, step: Step, taken: jax.Array) -> State:
        old, now = notes.cells, taken.astype(widest())
        onset, armed = self._detect(view, old["armed"], step.state, step.fired)
        if view.mask is not None:
            onset &= view.mask
        rest = jnp.zeros((), view.setting.dtype)
        if anatomy(view.system).continuous:
            rest = self._rest(view, before, step)
            now = jnp.where(onset, now, 0)  # so that under `vmap` it has members, as its derivative does
            now = now - rest if self.precise else with_derivative_of(now, -rest.astype(widest()))
        new = {
            "armed": armed,
            "count": old["count"] + onset,
            "first": jnp.where(onset & (old["count"] == 0), now, old["first"]),
            "last": jnp.where(onset, now, old["last"]),
        }
        if self.times and self.precise:
            new["rest"] = jnp.where(onset, rest, _NO_ONSET)
        elif self.times:
            new["word"] = (old["word"] << np.uint32(1)) | onset.astype(np.uint32)
        return new

    def _measure(self, view: View, notes: Notes, state: State) -> jax.Array:
        return notes.cells["rest" if self.precise else "word"]

    def _condense(self, samples: np.ndarray, first: int) -> np.ndarray:
        return _located(samples, first) if self.precise else _unpack(samples, first)

    def _most_rows(self, samples: np.ndarray) -> int:
        if self.precise:
            return int(np.count_nonzero(samples != _NO_ONSET))
        words = np.ascontiguousarray(samples).ravel()
        return int(np.bitwise_count(words if words.size % 2 else words.view(np.uint64)).sum())

    def _finish(self, view: View, notes: Notes, samples: Array | Backlog | None, steps: int) -> Events:
        xp, dt = library_of((notes, samples, view.setting)), view.setting.dt
        cells, log = jax.tree.map(xp.asarray, notes.cells), samples
        raw = self.times and not isinstance(samples, np.ndarray | Backlog)
        packed, dense = raw and not self.precise, raw and self.precise
        if "word" in cells and steps % WORD:
            word = (cells["word"] << np.uint32(-steps % WORD))[None]
            rest = word if packed else _unpack(word, steps // WORD)
            log = log.followed_by(rest) if isinstance(log, Backlog) else xp.concatenate([log, rest])
        first, last = (
            xp.where(cells["count"] > 0, cells[name] * dt, np.nan)[()] for name in ("first", "last")
        )
        count = cells["count"].astype(widest(int))[()]
        return Events(count, first, last, steps * dt, dt, cast(Array | None, log), packed, dense)

    def _is_stepwise(self, view: View) -> bool:
        return not anatomy(view.system).continuous


class Spikes(_Onsets):
    """Spike onsets, as `Events`: the steps in which a variable rises through a level, or a cell is reset.

    For a `PhaseOscillator` they are its turns, in either direction: the phase passes `level`, modulo 2 pi.

    Args:
        variable: By default the first.
        level: By default the model's `spike_level()`.
        rearm: The value that the variable must fall to before it can spike again: by default `level`. A
            lower one keeps noise from counting twice, and under noise the built-in flows bring their own.
        times: Whether to keep every onset. Without, memory is constant, and counts, rates, periods and
            phases remain.
        precise: Whether to locate each onset of a flow within its step, to second order in dt. Derivatives
            are those of the located times either way. The onsets of a map are whole steps, and exact.
        cells: Which cells to keep.
    """


class Bursts(_Onsets):
    """Burst onsets, as `Events`: rises through a level between the silent phase and the spikes' troughs.

    Args:
        variable: By default the first.
        level: What the variable rises through at an onset: by default the first of the model's
            `burst_levels()`.
        rearm: What it must fall to before the next burst: by default the second of those levels.
        times: Whether to keep every onset, as in `Spikes`.
        precise: Whether to locate each onset of a flow within its step, as in `Spikes`.
        cells: Which cells to keep.
    """

    _of_spikes = False

    def _defaults(self, view: View) -> tuple[Parameter, Parameter]:
        levels = view.model.burst_levels()
        if levels is None:
            raise ValueError(f"{type(view.model).__name__} names no burst level; pass Bursts(level=...)")
        return levels
