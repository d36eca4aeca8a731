"""The period after which a series repeats."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lattice.core import checks
from lattice.core.arrays import Parameter

_UNDERFLOW = 1e-30  # a sequence below this has decayed to zero, in any units that are in use


def period(
    series: ArrayLike, *, dt: float | None = None, tolerance: float | None = None, max_period: int = 300
) -> int | float | jax.Array:
    """The shortest period with which the whole series repeats its beginning. Drop the transient first.

    The series must hold at least two periods.

    Args:
        series: Samples along the first axis. Without `dt` they are a sequence, such as the iterates of a map
            or intervals between spikes; they may then be arrays, and the function works under `jit`.
        dt: The time between samples of a smooth signal, whose period need not be a whole number of them.
        tolerance: The largest mismatch, in the units of the series. By default 1e-6 of the largest magnitude
            in each column of a sequence, and 1e-3 of the range of a signal.
        max_period: The most samples in a period of a sequence, or oscillations in that of a signal.

    Returns:
        For a sequence, a number of samples: 1 if it is constant, and 0 if it does not repeat. For a signal,
        a time: NaN if it is constant or does not repeat.
    """
    values = checks.finite("series", series)
    if not np.ndim(values) or len(values) < 2 or not np.size(values):
        raise ValueError(f"series must have at least 2 samples along its first axis, got {np.shape(values)}")
    longest = checks.whole("max_period", max_period, 1)
    if tolerance is not None:
        tolerance = checks.positive("tolerance", checks.single("tolerance", tolerance), or_zero=True)
    if dt is None:
        found = _of_sequence(values, tolerance, min(longest, len(values) // 2))
        return found if checks.is_traced(found) else int(found)
    if checks.is_traced((values, dt, tolerance)):
        raise TypeError("period with dt= cannot be traced; in a sweep use the period that lt.Spikes records")
    if values.ndim != 1:
        raise ValueError(f"with dt, series must be one signal, got shape {values.shape}; choose one cell")
    dt = checks.positive("dt", checks.single("dt", dt))
    return dt * _of_signal(np.asarray(values, float), tolerance, longest)


@functools.partial(jax.jit, static_argnames="longest")
def _of_sequence(series: jax.Array, tolerance: Parameter | None, longest: int) -> jax.Array:
    if tolerance is None:
        tolerance = jnp.maximum(1e-6 * jnp.abs(series).max(axis=0), _UNDERFLOW)
        tolerance = jnp.where(_has_died_out(series), jnp.inf, tolerance)

    def repeats(length: jax.Array) -> jax.Array:
        return (jnp.abs(series - series[jnp.arange(len(series)) % length]) <= tolerance).all()

    fits = jax.lax.map(repeats, jnp.arange(1, longest + 1))
    return jnp.where(fits.any(), fits.argmax() + 1, 0)


def _has_died_out(series: jax.Array) -> jax.Array:
    """For each column, whether it is the tail of an orbit that settles at zero, and never quite gets there.

    Such a tail is tiny, and shrinks by the same factor at every step. A ramp or a relaxation to another value
    does not, however small its units are.
    """
    sizes = jnp.abs(series)
    rates = jnp.log(sizes[1:] / sizes[:-1])
    steady = (jnp.abs(rates - rates[0]) <= 0.01 * jnp.abs(rates[0])) | (sizes[1:] <= _UNDERFLOW)
    return (sizes[0] < 1e-12) & (sizes[-1] < sizes[0] / 2) & steady.all(axis=0)


def _of_signal(series: np.ndarray, tolerance: float | None, longest: int) -> float:
    """Try the time from a rise through the middle of the range to the next rise, to the next but one, ..."""
    from scipy.interpolate import CubicSpline

    if np.ptp(series) <= max(tolerance or 0, 1e-12 * np.abs(series).max()):
        return np.nan
    tolerance = 1e-3 * np.ptp(series) if tolerance is None else tolerance
    times, centred = np.arange(len(series), dtype=float), series - (series.max() + series.min()) / 2
    spline = CubicSpline(times, centred)
    # Noise within the tolerance must not split one rise into several.
    clear = np.flatnonzero(np.abs(centred) > min(tolerance, np.ptp(series) / 4))
    rising = np.diff(np.sign(centred[clear])) > 0
    low, high = times[clear[:-1][rising]], times[clear[1:][rising]]
    for _ in range(50):
        middle = (low + high) / 2
        low, high = np.where(spline(middle) < 0, (middle, high), (low, middle))
    for count in range(1, min(longest, len(low) - 1) + 1):
        length = (low[::count][-1] - low[0]) / (len(low[::count]) - 1)
        if 2 * length <= len(series) and np.abs(spline(times % length) - centred).max() <= tolerance:
            return float(length)
    return np.nan
