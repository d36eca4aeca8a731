"""The correlation dimension of Grassberger and Procaccia."""

import warnings
from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.correlation_sums import count_pairs
from lattice.analysis.series.embedding import attractor_points, theiler_window
from lattice.analysis.series.samples import resolution
from lattice.core import checks
from lattice.core.result import Result

_OCTAVES, _PER_OCTAVE = 24, 4  # of radii, below the size of the attractor

# What a range that is chosen automatically must meet.
_FEWEST_PAIRS = 500  # within its smallest radius
_LARGEST_SUM = 0.1  # beyond this, the edges of the attractor bend the curve
_NARROWEST = 3.0  # its largest radius over its smallest
_STRAIGHTNESS = 0.05  # the most that ln C may stray from the fitted line


class CorrelationDimension(Result):
    """The power law C(r) ~ r^dimension, where C is the share of pairs of points within r of each other.

    Attributes:
        dimension: The slope of ln C against ln r, or NaN if no range is straight.
        spread: The standard deviation of `slopes` within the fitted range: a guide to the error.
        fit_range: The smallest and the largest radius of the fit, or None.
        theiler: The Theiler window, in samples.
        radii: In the unit of the series. Those that hold no pair are left out.
        sums: C at each radius.
        slopes: The slope of ln C at each radius, over about a factor of 2.
    """

    dimension: float
    spread: float
    fit_range: tuple[float, float] | None
    theiler: int = field(metadata={"static": True})
    radii: np.ndarray
    sums: np.ndarray
    slopes: np.ndarray


def correlation_dimension(
    series: ArrayLike,
    *,
    dimension: int | None = None,
    delay: int | None = None,
    theiler: int | None = None,
    fit_range: tuple[float, float] | None = None,
) -> CorrelationDimension:
    """The slope of the correlation sum, in the maximum norm. Look at it with `lt.plot.correlation_sum`.

    Args:
        series: Samples of one variable, or points (time, coordinates).
        dimension: In how many dimensions to embed one variable. The result cannot exceed it, so raise it
            until the result stops growing.
        delay: Of the embedding, in samples.
        theiler: Pairs at most so many samples apart are not counted. By default three times the lag at which
            the autocorrelation falls to 1/e, and at most a tenth of the length.
        fit_range: The smallest and the largest radius to fit. By default the widest range in which the curve
            is straight. If there is none, the result is NaN, with a warning.
    """
    points = attractor_points("correlation_dimension", series, dimension, delay)
    theiler = theiler_window(points, theiler)
    extent, step = np.ptp(points, axis=0).max(), max(map(resolution, points.T))
    radii = extent * 2.0 ** np.linspace(-_OCTAVES, 0, _OCTAVES * _PER_OCTAVE + 1)
    # In a digitised series all distances are whole steps, so C is a staircase. Radii halfway between two
    # steps give the C of the signal before it was digitised.
    radii = np.unique((radii // step + 0.5) * step) if step > radii[0] else radii
    if fit_range is not None:
        if np.shape(checks.positive("fit_range", fit_range)) != (2,) or fit_range[0] >= fit_range[1]:
            raise ValueError(f"fit_range must be two radii (low, high) with low below high, got {fit_range}")
        if fit_range[1] > extent:
            raise ValueError(
                f"fit_range must end below {extent:g}, the size of the attractor, got {fit_range}"
            )
        if step < 1e-3 * fit_range[0]:
            radii = np.union1d(radii, fit_range)

    pairs, total = count_pairs(points, radii, theiler)
    repeats = pairs[0] / total[0]
    radii, sums, pairs = (array[pairs > 0] for array in (radii, pairs / total, pairs))
    x, y = np.log(radii), np.log(sums)
    low, high = np.maximum(x - np.log(2) / 2, x[0]), np.minimum(x + np.log(2) / 2, x[-1])
    slopes = (np.interp(high, x, y) - np.interp(low, x, y)) / (high - low)

    if fit_range is None:
        usable = (
            (pairs >= _FEWEST_PAIRS) & (sums <= _LARGEST_SUM) & (sums >= 10 * repeats) & (radii > 2 * step)
        )
        fitted = _straightest(x, y, np.flatnonzero(usable))
    else:
        fitted = np.flatnonzero((radii >= fit_range[0]) & (radii <= fit_range[1]))
        if len(fitted) < 2:
            raise ValueError(
                f"fit_range={fit_range} holds too few of the radii that have pairs, which run from "
                f"{radii[0]:.3g} to {radii[-1]:.3g}; move or widen it"
            )
    if not fitted.size:
        cause = (
            f"{repeats:.1%} of all pairs coincide, as on a periodic orbit or in a coarsely digitised series"
            if repeats > 1e-4
            else "the series may be too short or too noisy"
        )
        advice = "look at lt.plot.correlation_sum, and pass fit_range="
        warnings.warn(f"the correlation sum has no straight range: {cause}; {advice}", stacklevel=2)
        return CorrelationDimension(np.nan, np.nan, None, theiler, radii, sums, slopes)
    slope, ends = np.polyfit(x[fitted], y[fitted], 1)[0], (float(radii[fitted[0]]), float(radii[fitted[-1]]))
    return CorrelationDimension(slope, slopes[fitted].std(), ends, theiler, radii, sums, slopes)


def _straightest(x: np.ndarray, y: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The widest stretch of the usable indices along which y(x) is straight, or none."""
    best, best_score = usable[:0], (0.0, 0.0)
    for start in range(len(usable)):
        for end in range(len(usable), start + 3, -1):
            stretch = usable[start:end]
            width = round(x[stretch[-1]] - x[stretch[0]], 2)
            if width < max(np.log(_NARROWEST), best_score[0]):
                break
            stray = abs(np.polyval(np.polyfit(x[stretch], y[stretch], 1), x[stretch]) - y[stretch]).max()
            if stray <= _STRAIGHTNESS and (width, -stray) > best_score:
                best, best_score = stretch, (width, -stray)
    return best
