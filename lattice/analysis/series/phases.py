"""Synchrony of phases: given ones, or those that rise evenly by 2 pi from each onset to the next."""

import warnings
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.samples import as_samples, own_times
from lattice.core import checks
from lattice.core.arrays import Array, library_of
from lattice.core.precision import widest
from lattice.core.result import Result
from lattice.recorders.events import WORD, Events

_SAMPLES = 200  # times at which phases are compared, unless the user chooses them
_BLOCK = 2**20  # phases that are held at once
_FEWEST_PHASES = 16  # in a list's arrays, for them to be taken for series of phases
_AMBIGUOUS = (
    "as unwrapped phases do; for phases pass phases=np.stack(series, axis=1), and for onsets add phases=False"
)

_Trains = Events | list[np.ndarray]  # the onset times of each cell, or the `Events` if they are traced


class KuramotoOrder(Result):
    """How alike the phases are: 1 if all are equal, and about 1 / sqrt(N) if N cells are independent.

    Attributes:
        mean: The mean of `values` where they are defined, or NaN.
        values: R(t), the modulus of the mean of exp(i phase) over the active cells. It is NaN before all of
            them have had their first onset and after one has had its last, and if fewer than two are active.
        times: Those of `values`.
        active: How many cells had at least two onsets. The others have no phase, and are left out.
    """

    mean: Array
    values: Array
    times: Array
    active: Array


def kuramoto_order(
    onsets: Events | Sequence[ArrayLike] | None = None,
    *,
    times: ArrayLike | None = None,
    phases: ArrayLike | Literal[False] | None = None,
) -> KuramotoOrder:
    """The Kuramoto order parameter of the phases of bursts or spikes, or of given phases. It is traceable.

    Args:
        onsets: From `Bursts`, `Spikes` or `slow_maxima`, or a list with an array of times for each cell.
        times: When to compare the phases: by default at 200 times spread evenly over the recording. With
            `phases`, the time of each sample: by default those of a pandas or xarray object, or 0, 1, 2, ...
        phases: In place of `onsets`, angles in radians as an array (time, *cells), wrapped or not. False
            says that `onsets` holds onsets, although they look like series of phases.
    """
    if (angles := _given_phases(onsets, phases)) is not None:
        values = abs(library_of(angles).exp(1j * angles).mean(1))
        when = _sample_times(phases, times, len(angles))
        return KuramotoOrder(values.mean(), values, when, np.asarray(angles.shape[1])[()])
    trains, counts, when = _checked(onsets, times)
    traced, active = isinstance(trains, Events), counts > 1
    xp, count = jnp if traced else np, library_of(active).sum(active)
    blocks = np.array_split(np.arange(len(counts)), 1 if traced else 1 + len(counts) * len(when) // _BLOCK)
    total = sum(xp.where(active[cells], _phasors(trains, cells, when), 0).sum(1) for cells in blocks)
    values = xp.where(count > 1, abs(total) / xp.maximum(count, 1), np.nan)
    return KuramotoOrder(_mean_where_defined(values), values, when, count)


def phase_lag(
    onsets: Events | Sequence[ArrayLike] | None = None,
    pair: tuple[int, int] = (0, 1),
    *,
    times: ArrayLike | None = None,
    phases: ArrayLike | Literal[False] | None = None,
) -> Array:
    """The circular mean over time of the phase difference of two cells, folded into [0, pi]. It is traceable.

    It is NaN if the two never have a phase at once, and means little unless they share a period.

    Args:
        onsets: As in `kuramoto_order`.
        pair: The two cells, as flat indices into those recorded.
        times: As in `kuramoto_order`, like `phases`.
    """
    if np.shape(pair) != (2,):
        raise ValueError(f"pair must be the indices of two cells, such as (0, 1), got {pair!r}")
    if (angles := _given_phases(onsets, phases)) is not None:
        _sample_times(phases, times, len(angles))  # refuses times that are not those of the samples
        phasors = library_of(angles).exp(1j * angles[:, _indices(pair, angles.shape[1])])
    else:
        trains, counts, when = _checked(onsets, times)
        phasors = _phasors(trains, _indices(pair, len(counts)), when)
    return abs(library_of(phasors).angle(_mean_where_defined(phasors[:, 0] * phasors[:, 1].conj())))


def phasors_of(onsets: Events, times: ArrayLike | None) -> Array:
    """exp(i phase) as an array (time, cell): 0 for a cell that is not active, and NaN if it has no phase."""
    trains, counts, when = _checked(onsets, times)
    phasors = _phasors(trains, np.arange(len(counts)), when)
    return library_of((phasors, counts)).where(counts > 1, phasors, 0)


def _indices(pair: tuple[int, int], count: int) -> np.ndarray:
    cells = np.array([checks.whole("pair", cell) for cell in pair])
    if cells.max() >= count:
        raise ValueError(f"pair must hold indices below {count}, the number of cells, got {pair}")
    return cells


def _given_phases(
    onsets: Events | Sequence[ArrayLike] | None, phases: ArrayLike | Literal[False] | None
) -> Array | None:
    """The phases as an array (time, cell), or None if the input is onsets."""
    if phases is None and isinstance(onsets, list | tuple) and not checks.is_traced(onsets):
        return _phases_in_list(onsets)
    if phases is None or phases is False:
        return None
    if onsets is not None:
        raise ValueError("give either onsets or phases=, not both")
    if isinstance(phases, list | tuple) and any(hasattr(row, "shape") for row in phases):
        raise TypeError(
            "phases must be one array (time, *cells), got a list of arrays; if each is a cell's series, "
            "pass np.stack(series, axis=1)"
        )
    angles = as_samples("phases", phases, 1)
    if angles.size < 2 * len(angles):
        raise ValueError(f"phases must be an array (time, *cells) of at least two cells, got {angles.shape}")
    return angles.reshape(len(angles), -1)


def _phases_in_list(series: Sequence[ArrayLike]) -> np.ndarray | None:
    """The phases, if a list cannot hold onsets because they wrap. Unwrapped ones rise just as onsets do."""
    arrays = [np.asarray(checks.finite("onsets", each)) for each in series]
    shapes = {array.shape for array in arrays}
    if len(arrays) < 2 or len(shapes) > 1 or arrays[0].ndim != 1 or len(arrays[0]) < _FEWEST_PHASES:
        return None
    angles = np.stack(arrays, axis=1)
    steps = np.diff(angles, axis=0)
    if (steps <= 0).any():
        wraps = abs(angles).max() <= 2 * np.pi + 1e-6 and (steps[steps <= 0] < -np.pi).all()
        return angles if wraps else None
    # Cells seldom have equally many onsets, unless they fire together from the first to the last.
    step = np.median(steps)
    if step < 1 and np.ptp(angles, axis=1).max() > 2 * steps.max():
        raise ValueError(f"onsets holds arrays of one length that rise in small steps, {_AMBIGUOUS}")
    if step < 0.9 or (step < np.pi and np.ptp(angles, axis=1).max() > 2 * step and len(angles) >= 100):
        warnings.warn(f"the arrays are read as onsets, but rise in small steps, {_AMBIGUOUS}", stacklevel=4)
    return None


def _sample_times(phases: object, times: ArrayLike | None, count: int) -> Array:
    if times is None:
        return np.arange(count, dtype=float) if (own := own_times(phases)) is None else own
    if np.shape(when := checks.finite("times", times)) != (count,):
        raise ValueError(
            f"times must hold the time of each of the {count} phases, got shape {np.shape(when)}"
        )
    return when


def _mean_where_defined(values: Array) -> Array:
    xp = library_of(values)
    count = (~xp.isnan(values)).sum()
    return xp.where(count > 0, xp.nansum(values) / xp.maximum(count, 1), np.nan)[()]


def _checked(
    onsets: Events | Sequence[ArrayLike] | None, times: ArrayLike | None
) -> tuple[_Trains, Array, Array]:
    """The onsets as a list of arrays unless they are traced, their number for each cell, and the times."""
    trains: _Trains
    if isinstance(onsets, Events):
        if np.ndim(onsets.duration):
            raise TypeError("onsets must be of one run; call this inside the function given to vmap")
        trains, start, end, counts = onsets, 0, onsets.duration, onsets.count.reshape(-1)
        if checks.is_traced(onsets) and onsets._dense:
            raise TypeError(
                "under jit or in a sweep, phases need onsets that were recorded without precise=True"
            )
        if not (checks.is_traced(onsets) and onsets._packed):
            trains, end, counts = onsets._trains(), np.asarray(end), np.asarray(counts)
    else:
        trains = _measured(onsets)
        joined, counts = np.concatenate(trains), np.array([len(train) for train in trains])
        start, end = (joined.min(), joined.max()) if joined.size else (0, 0)
    if len(counts) < 2:
        raise ValueError("onsets must hold at least two cells, got one")
    if times is None:
        return trains, counts, start + (end - start) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    if np.ndim(when := checks.finite("times", times)) != 1:
        raise ValueError(f"times must be an array with one axis, got shape {np.shape(when)}")
    return trains, counts, when


def _phasors(onsets: _Trains, cells: np.ndarray, times: Array) -> Array:
    """exp(i phase) as an array (time, cell), with NaN where a cell has no phase."""
    before: Array
    after: Array
    if isinstance(onsets, Events):
        before, after = (steps * onsets._dt for steps in _around_in_words(onsets, cells, times))
    else:
        times = np.asarray(times)
        before, after = _around_in_trains(onsets, cells, times)
    phases = 2 * np.pi * (times[:, None] - before) / (after - before)
    return library_of(phases).exp(1j * phases)


def _measured(onsets: Sequence[ArrayLike] | None) -> list[np.ndarray]:
    listed = onsets if isinstance(onsets, list | tuple) else []
    trains = [np.asarray(checks.finite("onsets", train)) for train in listed]
    if not trains or any(train.ndim != 1 for train in trains):
        raise TypeError(
            "onsets must be what lt.Bursts or lt.Spikes recorded, or a list with an array of times for "
            f"each cell, got {type(onsets).__name__}; pass an array of phases (time, *cells) as phases="
        )
    for cell, train in enumerate(trains):
        if np.any(np.diff(train) <= 0):
            raise ValueError(
                f"the onset times of cell {cell} must rise; sort them and drop repeats, or if they are "
                "phases, pass phases=np.stack(series, axis=1)"
            )
    return trains


def _around_in_trains(
    trains: list[np.ndarray], cells: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times of the last onset up to each time and of the first after it, or NaN."""
    before, after = np.empty((2, len(times), len(cells)))
    for column, cell in enumerate(cells):
        padded = np.concatenate([[np.nan], trains[cell], [np.nan]])
        index = trains[cell].searchsorted(times, side="right")
        before[:, column], after[:, column] = padded[index], padded[index + 1]
    return before, after


def _around_in_words(events: Events, cells: np.ndarray, times: Array) -> tuple[jax.Array, jax.Array]:
    """The steps of the last onset up to each time and of the first after it, from a traced run's bits."""
    log = events._kept_log()
    words = jnp.pad(log.reshape(len(log), events.count.size)[:, cells], ((1, 2), (0, 0)))
    offsets = WORD * (jnp.arange(len(words), dtype=widest())[:, None] - 1)

    def earliest(words: jax.Array, offsets: jax.Array) -> jax.Array:
        return jnp.where(words > 0, offsets + jax.lax.clz(words) + 1, jnp.inf)

    def latest(words: jax.Array, offsets: jax.Array) -> jax.Array:
        return jnp.where(words > 0, offsets + jax.lax.clz(words & -words) + 1, -jnp.inf)

    steps = jnp.clip(times / events._dt, 0, WORD * (len(words) - 3)).astype(widest(int))
    row, ahead = steps // WORD + 1, ~np.uint32(0) >> (steps % WORD).astype(np.uint32)[:, None]
    before = jnp.maximum(
        latest(words[row] & ~ahead, offsets[row]), jax.lax.cummax(latest(words, offsets))[row - 1]
    )
    after = jnp.minimum(
        earliest(words[row] & ahead, offsets[row]),
        jax.lax.cummin(earliest(words, offsets), reverse=True)[row + 1],
    )
    return jnp.where(jnp.isfinite(after - before), before, jnp.nan), after
