"""Onsets of spikes and bursts, and the phases that follow from them."""

from dataclasses import KW_ONLY, field

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, library_of
from lattice.core.component import cast
from lattice.core.precision import widest
from lattice.core.protocol import anatomy
from lattice.core.result import Result
from lattice.recorders.base import Notes, Recorder, View

WORD = 32  # each cell shifts one bit per step into a word, which is sampled when it is full


class Events(Result):
    """The onsets of each chosen cell. Times count from the end of the transient, to the end of their step.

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

    @property
    def rate(self) -> Array:
        """The onsets of each cell per unit of time."""
        return self.count / self._per_run(self.duration)

    @property
    def period(self) -> Array:
        """The mean interval between each cell's onsets, or NaN if it has fewer than two."""
        xp = library_of(self)
        return xp.where(self.count > 1, (self.last - self.first) / xp.maximum(self.count - 1, 1), np.nan)

    @property
    def mean_period(self) -> Array:
        """T: the mean of all intervals of all cells, or NaN if there are none."""
        xp = library_of(self)
        cells = tuple(range(np.ndim(self.duration), np.ndim(self.count)))
        intervals, span = xp.maximum(self.count - 1, 0).sum(cells), xp.nansum(self.last - self.first, cells)
        return xp.where(intervals > 0, span / xp.maximum(intervals, 1), np.nan)[()]

    @property
    def phases(self) -> Array:
        """2 pi `first` / T for each cell, folded into [0, 2 pi), or NaN if it has no onset."""
        return 2 * np.pi * (self.first / self._per_run(self.mean_period) % 1)

    def phase_distribution(self, bins: int = 36) -> tuple[np.ndarray, Array]:
        """P(phi): the centres of the bins, and the density of `phases` in each."""
        if np.ndim(self.duration):
            raise TypeError("phase_distribution is for one run; call it inside the function given to vmap")
        xp, bins = library_of(self), checks.whole("bins", bins, 1)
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
        return self._rows()[:, 1]

    def times_of(self, cell: int = 0) -> np.ndarray:
        """The times of one cell, given as a flat index into the chosen cells."""
        if checks.whole("cell", cell) >= np.size(self.count):
            raise ValueError(f"cell must be below {np.size(self.count)}, the number recorded, got {cell}")
        rows = self._rows()
        return rows[rows[:, 1] == cell, 0] * float(self._dt)

    def intervals(self, cell: int | None = None) -> np.ndarray:
        """The intervals between successive onsets of one cell, or of all cells one after the other."""
        if cell is not None:
            return np.diff(self.times_of(cell))
        gaps = np.diff(self._rows_by_cell(), axis=0)
        return gaps[gaps[:, 1] == 0, 0] * float(self._dt)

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
            raise TypeError("the number of times varies, so they can be read only outside jit, for one run")
        return _unpack(np.asarray(log), 0) if self._packed else np.asarray(log)


def _unpack(words: np.ndarray, first: int) -> np.ndarray:
    """Rows (step, cell) for the set bits of words (sample, *cells), whose highest bit is the oldest."""
    words = words.reshape(len(words), np.prod(words.shape[1:], dtype=int))
    sample, cell = np.nonzero(words)
    which, bit = np.nonzero(np.unpackbits(words[sample, cell].astype(">u4").view(np.uint8)).reshape(-1, WORD))
    step = (first + sample[which]) * WORD + bit + 1
    return np.stack([step, cell[which]], axis=1)[np.argsort(step, kind="stable")]


class Crossings(Recorder):
    """Detects rises through a level. After one, a cell must fall below `rearm` before it counts again."""

    variable: str | None = None
    _: KW_ONLY
    level: Parameter | None = None
    rearm: Parameter | None = None

    def _levels(self, view: View) -> tuple[Parameter, Parameter]:
        """`level` and `rearm`, with the model's values for those not given."""
        own = cast(self, view.setting.dtype)
        if own.level is None and view.variable != anatomy(view.system).variables[0]:
            raise ValueError(f'{type(self).__name__} needs level= to watch the variable "{view.variable}"')
        level, rearm = self._defaults(view) if own.level is None else (own.level, own.level)
        return level, jnp.minimum(level, rearm if own.rearm is None else own.rearm)

    def _defaults(self, view: View) -> tuple[Parameter, Parameter]:
        return view.model.spike_level(), view.model.spike_level()

    def _call_user_code(self, view: View, state: State) -> object:
        return self._defaults(view) if self.level is None else ()

    def _armed(self, view: View, state: State) -> jax.Array:
        return (state[view.variable] <= self._levels(view)[1]).astype(view.setting.dtype)

    def _detect(
        self, view: View, armed: jax.Array, state: State, fired: jax.Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """Which cells have an onset at this step, and the new `armed`."""
        if fired is not None and self.level is None:
            return fired, armed
        (level, rearm), value = self._levels(view), state[view.variable]
        above = value > level
        return above & (armed > 0), jnp.where(above, 0, jnp.where(value <= rearm, 1, armed))


class _Onsets(Crossings):
    times: bool = field(default=True, kw_only=True)

    _ragged = True

    @property
    def _every(self) -> int | None:
        return WORD if self.times else None

    def _begin(self, view: View, state: State) -> Notes:
        # Counts are floats as wide as the clock: exact, and in the same vector lanes as the state.
        counts = dict.fromkeys(["count", "first", "last"], jnp.zeros(view.setting.shape, widest()))
        word = {"word": jnp.zeros(view.setting.shape, np.uint32)} if self.times else {}
        return Notes({"armed": self._armed(view, state), **counts, **word}, {})

    def _track(
        self, view: View, notes: Notes, state: State, fired: jax.Array | None, taken: jax.Array
    ) -> State:
        old, now = notes.cells, taken.astype(widest())
        onset, armed = self._detect(view, old["armed"], state, fired)
        new = {
            "armed": armed,
            "count": old["count"] + onset,
            "first": jnp.where(onset & (old["count"] == 0), now, old["first"]),
            "last": jnp.where(onset, now, old["last"]),
        }
        return new | {"word": (old["word"] << np.uint32(1)) | onset.astype(np.uint32)} if self.times else new

    def _measure(self, view: View, notes: Notes, state: State) -> jax.Array:
        return notes.cells["word"]

    def _condense(self, samples: np.ndarray, first: int) -> np.ndarray:
        return _unpack(samples, first)

    def _finish(self, view: View, notes: Notes, samples: Array | None, steps: int) -> Events:
        xp, dt = library_of((notes, samples, view.setting)), view.setting.dt
        cells, log = jax.tree.map(xp.asarray, notes.cells), samples
        packed = self.times and not isinstance(samples, np.ndarray)
        if self.times and steps % WORD:
            word = (cells["word"] << np.uint32(-steps % WORD))[None]
            log = xp.concatenate([log, word if packed else _unpack(word, steps // WORD)])
        first, last = (
            xp.where(cells["count"] > 0, cells[name] * dt, np.nan)[()] for name in ("first", "last")
        )
        return Events(cells["count"].astype(widest(int))[()], first, last, steps * dt, dt, log, packed)


class Spikes(_Onsets):
    """Spike onsets, as `Events`: the steps in which a variable rises through a level, or a cell is reset.

    Args:
        variable: By default the first.
        level: By default the model's `spike_level()`.
        rearm: The value that the variable must fall to before it can spike again: by default `level`. A
            lower one keeps noise from counting twice.
        times: Whether to keep every onset. Without, memory is constant, and counts, rates, periods and
            phases remain.
        cells: Which cells to keep.
    """


class Bursts(_Onsets):
    """Burst onsets, as `Events`: rises through a level between the silent phase and the spikes' troughs.

    The arguments are those of `Spikes`. `level` and `rearm` default to the model's `burst_levels()`.
    """

    def _defaults(self, view: View) -> tuple[Parameter, Parameter]:
        levels = view.model.burst_levels()
        if levels is None:
            raise ValueError(f"{type(view.model).__name__} names no burst level; pass Bursts(level=...)")
        return levels

    def _detect(
        self, view: View, armed: jax.Array, state: State, fired: jax.Array | None
    ) -> tuple[jax.Array, jax.Array]:
        return super()._detect(view, armed, state, None)
