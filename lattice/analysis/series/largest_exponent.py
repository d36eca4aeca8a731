"""The largest Lyapunov exponent of a measured series, by the method of Rosenstein, Collins and De Luca."""

import warnings
from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.divergence import Divergence, NeighborPairs
from lattice.analysis.series.embedding import attractor_points, correlation_time, theiler_window
from lattice.analysis.series.samples import sampling_interval
from lattice.core import checks
from lattice.core.result import Result

# What a straight part must meet. Heights are in natural logarithms of the distance.
_BELOW_NOISE = 0.8  # how far it stays below the noise level
_FEWEST_STEPS = 2.2  # of the resolution, in its smallest distance. Closer pairs seem to part too slowly
_LEAST_RISE = 1.0
_LEAST_SPAN = 1.5  # its last lag over its first. Over less, a power of the time looks straight too
_STRAIGHTNESS = 0.04  # the most that it strays from the fitted line, as a share of its rise
_MOST_BEND = 0.07  # the quadratic term of a parabola through it, over the linear one, at its ends
_QUARTILE_RATES = (0.6, 1.5)  # the slopes of the near and the far pairs, over that of the typical ones
_USELESS_ERROR = 0.15  # the standard error of its slope, as a share of that

# Beyond these limits, an exponent comes with a warning.
_SAFE_SPAN = 2
_SAFE_HEIGHT = 8  # the distance in the middle of the fit, over the scatter of the closest pairs
_SAFE_ERROR = 0.06
_SAFE_CHANGE = 0.12  # in a larger embedding, as a share of the exponent


class LargestExponent(Result):
    """The rate at which neighbouring points of a series move apart, and the curve that it was read from.

    Attributes:
        exponent: The slope of the straight part of the curve, in natural logarithms per unit of time. It is
            NaN if no part is straight.
        standard_error: From the slopes of eight parts of the series. It does not include the bias
            of a poor embedding or of noise.
        fit_range: The first and the last time of the fit, or None.
        theiler: The Theiler window, in samples.
        times: How long the pairs of neighbours have been followed, from 0.
        divergence: At each time, the logarithm of the distance between neighbours, averaged over the middle
            half of the pairs. A distance is the root mean square over the coordinates, in the unit of the
            series.
        noise_level: The least that `divergence` would be for Gaussian noise with the same spectrum.
    """

    exponent: float
    standard_error: float
    fit_range: tuple[float, float] | None
    theiler: int = field(metadata={"static": True})
    times: np.ndarray
    divergence: np.ndarray
    noise_level: np.ndarray


def largest_exponent(
    series: ArrayLike,
    *,
    dimension: int | None = None,
    delay: int | None = None,
    dt: float | None = None,
    theiler: int | None = None,
    fit_range: tuple[float, float] | None = None,
) -> LargestExponent:
    """The largest Lyapunov exponent of a series whose equations are unknown (Rosenstein and others, 1993).

    Each point is paired with its nearest neighbour, and both are followed in time. In a chaotic series the
    logarithm of their distance rises along a straight line, whose slope is the exponent. Look at that curve
    with `lt.plot.divergence`. Where the equations are known, `lt.lyapunov` is far more accurate.

    Args:
        series: Evenly spaced samples of one variable, or points (time, coordinates).
        dimension: In how many dimensions to embed one variable, as from `false_nearest_neighbors`.
        delay: Of the embedding, in samples, as from `mutual_information`. Take 1 for a map.
        dt: The time between samples. By default that of a pandas or xarray series' own times, or else 1.
        theiler: Points at most so many samples apart are no neighbours. By default three times the lag at
            which the autocorrelation falls to 1/e, and at most a tenth of the length.
        fit_range: The first and the last time to fit, in the unit of `dt`. By default the straight part that
            rises furthest. The slope over a given range is always returned, with a warning if the range
            shows no exponential growth.

    Returns:
        The `exponent` and its `standard_error`, with the curve and the range that was fitted.

    Warns:
        UserWarning: If the curve has no straight part, as for noise and for periodic or quasiperiodic
            series. The exponent is then NaN. Also if the straight part is short or near the noise, if the
            exponent differs much between the parts of the series, or if it changes in a larger embedding.
    """
    points = attractor_points("largest_exponent", series, dimension, delay)
    interval, theiler = float(sampling_interval(series, dt)), theiler_window(points, theiler)
    # Until this lag, a point still has coordinates for whose closeness its neighbour was chosen.
    window = max(((dimension or 1) - 1) * (delay or 1), 1)
    wanted = None if fit_range is None else _lags_of(fit_range, interval, len(points))

    curve = NeighborPairs(points, theiler).divergence(0 if wanted is None else wanted[1])
    times = curve.lags * interval
    fitted = _straight_part(curve, window) if wanted is None else _given_part(curve, wanted, interval)
    if fitted is None:
        warnings.warn(
            f"the curve of divergence has no straight part, so the exponent is NaN: {_cause(curve, window)}; "
            "look at lt.plot.divergence",
            stacklevel=2,
        )
        return LargestExponent(np.nan, np.nan, None, theiler, times, curve.values, curve.noise_level)

    slope, error = float(_slope(curve, curve.values, fitted)), _error(curve, fitted)
    doubt: str | None
    if wanted is not None and (fault := _fault(curve, fitted)):
        doubt = f"in fit_range={fit_range} the curve {fault}, so its slope may be no Lyapunov exponent"
    elif error > _SAFE_ERROR * slope:
        doubt = f"its standard error is {error / interval:.2g}, so the series is too short or not stationary"
    elif np.exp(np.median(curve.values[fitted])) < _SAFE_HEIGHT * curve.scatter:
        doubt = "no neighbours stay really close, so noise or a lack of data may have lowered it"
    elif not _is_long(curve, fitted):
        doubt = "the straight part is short, as when noise or rounding hides its beginning"
    else:
        doubt = _doubt_of_embedding(points, theiler, window, slope)
    if doubt:
        warnings.warn(
            f"the exponent of {slope / interval:.3g} is in doubt: {doubt}; look at lt.plot.divergence",
            stacklevel=2,
        )
    ends = float(times[fitted][0]), float(times[fitted][-1])
    return LargestExponent(
        slope / interval, error / interval, ends, theiler, times, curve.values, curve.noise_level
    )


def _lags_of(fit_range: tuple[float, float], interval: float, length: int) -> tuple[int, int]:
    """The first and the last whole lag within a range of times."""
    ends = checks.positive("fit_range", fit_range, or_zero=True)
    if np.shape(ends) != (2,) or fit_range[0] >= fit_range[1]:
        raise ValueError(f"fit_range must be two times (first, last) in rising order, got {fit_range}")
    if fit_range[1] > (latest := length // 2 * interval):
        raise ValueError(f"fit_range must end by {latest:g}, half the length of the series, got {fit_range}")
    return int(np.ceil(fit_range[0] / interval - 1e-6)), int(fit_range[1] / interval + 1e-6)


def _given_part(curve: Divergence, wanted: tuple[int, int], interval: float) -> slice:
    inside = np.flatnonzero((curve.lags >= wanted[0]) & (curve.lags <= wanted[1]))
    if len(inside) < 2:
        raise ValueError(
            f"fit_range holds {len(inside)} of the curve's times, which are {curve.lags[1] * interval:g} "
            "apart in the unit of dt; widen it"
        )
    return slice(inside[0], inside[-1] + 1)


def _straight_part(curve: Divergence, window: int) -> slice | None:
    """Of the stretches that show exponential growth, the one that rises furthest. Long ones come first."""
    usable = np.flatnonzero(_usable(curve, window))
    stretches = [
        slice(first, last + 1)
        for start, first in enumerate(usable)
        for length, last in enumerate(usable[start:])
        if length >= 2
        and last - first == length  # it has no gap
        and curve.lags[last] >= _LEAST_SPAN * curve.lags[first]
        and curve.values[last] - curve.values[first] >= _LEAST_RISE
    ]
    stretches.sort(key=lambda part: (_is_long(curve, part), np.ptp(curve.values[part])), reverse=True)
    return next((part for part in stretches if not _fault(curve, part)), None)


def _is_long(curve: Divergence, part: slice) -> bool:
    """Whether a part lasts as long as the time before it, give or take the sample by which a map jumps."""
    return bool(curve.lags[part][-1] >= _SAFE_SPAN * (curve.lags[part][0] - 1))


def _usable(curve: Divergence, window: int) -> np.ndarray:
    """The lags at which the distance is resolved, and smaller than in noise."""
    resolved = curve.values > np.log(_FEWEST_STEPS * curve.resolution)
    return (curve.lags >= window) & resolved & (curve.values < curve.noise_level - _BELOW_NOISE)


def _fault(curve: Divergence, part: slice) -> str | None:
    """Why a part of the curve does not show exponential growth, or None if it does."""
    values, slope = curve.values[part], _slope(curve, curve.values, part)
    lags = curve.lags[part] - curve.lags[part].mean()
    rise = slope * np.ptp(lags)
    if rise < _LEAST_RISE:
        return "rises by less than 1"
    if np.median(curve.noise_level[part] - values) < _BELOW_NOISE:
        return "is not clearly below that of noise"
    if np.median(values) < np.log(_FEWEST_STEPS * curve.resolution):
        return "is blurred by rounding or noise"
    if abs(values - values.mean() - slope * lags).max() > _STRAIGHTNESS * rise:
        return "is not straight"
    if len(lags) > 2 and abs(np.polyfit(lags, values, 2)[0]) * lags[-1] > _MOST_BEND * slope:
        return "is not straight"
    # Between the spikes of a regular train, all points look alike. Such false neighbours jump apart one
    # pair after another, which can lift the average along a line, but not the near and the far pairs with it.
    rates = _slope(curve, curve.quartiles, part) / slope
    if rates.min() < _QUARTILE_RATES[0] or rates.max() > _QUARTILE_RATES[1]:
        return "averages pairs that move apart at very different rates"
    if _error(curve, part) > _USELESS_ERROR * slope:
        return "differs greatly between the parts of the series"
    return None


def _slope(curve: Divergence, values: np.ndarray, part: slice) -> np.ndarray:
    """The least-squares slope per sample, of each row of `values`."""
    lags = curve.lags[part] - curve.lags[part].mean()
    return values[..., part] @ lags / (lags @ lags)


def _error(curve: Divergence, part: slice) -> float:
    """The standard error of the slope."""
    slopes = _slope(curve, curve.parts, part)
    return float(slopes.std(ddof=1) / np.sqrt(len(slopes)))


def _cause(curve: Divergence, window: int) -> str:
    """What a curve without a straight part says about the series."""
    if np.ptp(curve.values) < _LEAST_RISE:
        return "neighbours hardly move apart, as in a periodic or quasiperiodic series, or under strong noise"
    if not (curve.values < curve.noise_level - _BELOW_NOISE)[curve.lags >= window].any():
        return "neighbours move apart as fast as in noise with the same spectrum"
    return "the series may be regular, too short or too noisy, or need a larger dimension or delay"


def _doubt_of_embedding(points: np.ndarray, theiler: int, window: int, slope: float) -> str | None:
    """A true exponent stays the same if neighbours must also share more of their past."""
    past = min(max(window, correlation_time(points)), len(points) // 10)
    curve = NeighborPairs(points, theiler, past).divergence()
    part = _straight_part(curve, window)
    if part is None:
        return (
            "the straight part vanishes in a larger embedding, so take a longer series or another embedding"
        )
    change = _slope(curve, curve.values, part) / slope - 1
    if abs(change) > _SAFE_CHANGE:
        return f"it changes by {change:+.0%} in a larger embedding, so raise the dimension"
    return None
