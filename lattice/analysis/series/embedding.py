"""Delay coordinates, and the points and Theiler window of the methods that measure an attractor."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.correlations import autocorrelation
from lattice.analysis.series.samples import as_samples, as_scalar_series, require_variation
from lattice.core import checks
from lattice.core.arrays import Array, library_of
from lattice.core.memory import require_memory

_FEWEST_POINTS = 50
_UNEQUAL = 100  # the ratio of two coordinates' ranges at which the smaller stops counting


def delay_embedding(series: ArrayLike, *, dimension: int, delay: int) -> Array:
    """The points (x(t), x(t + delay), x(t + 2 delay), ...), as an array (time, dimension). It is traceable.

    Args:
        series: Evenly spaced samples of one variable.
        dimension: The number of coordinates, as from `false_nearest_neighbors`.
        delay: In samples, as from `mutual_information`.
    """
    values = as_scalar_series("series", series)
    dimension, delay = checks.whole("dimension", dimension, 1), checked_delay(delay)
    count = len(values) - (dimension - 1) * delay
    if count < 1:
        raise ValueError(
            f"{dimension} coordinates with delay={delay} span {len(values) - count + 1} samples, but the "
            f"series has {len(values)}; lower the dimension or the delay"
        )
    require_memory(
        f"{count:,} points of {dimension:,} coordinates", 8 * count * dimension, "lower the dimension"
    )
    return library_of(values).stack([values[k * delay :][:count] for k in range(dimension)], axis=1)


def checked_delay(delay: int | None) -> int:
    """A delay in samples. It is None where the mutual information had no minimum."""
    if delay is None:
        raise ValueError(
            "delay must be a number of samples, got None; take the first minimum of the mutual information "
            "or, if it has none, 1 for a map and the lag at which the autocorrelation falls to 1/e for a flow"
        )
    return checks.whole("delay", delay, 1)


def attractor_points(method: str, series: ArrayLike, dimension: int | None, delay: int | None) -> np.ndarray:
    """The points (time, coordinates) that `method` works on: those given, or one variable embedded."""
    points = require_variation(method, as_samples("series", series, _FEWEST_POINTS))
    if points.size > len(points) and dimension is None and delay is None:
        points = points.reshape(len(points), -1)
        ranges = np.ptp(points, axis=0)
        if ranges.max() > _UNEQUAL * (least := ranges[ranges > 0].min()):
            warnings.warn(
                f"the coordinates have ranges from {least:.3g} to {ranges.max():.3g}, so distances miss the "
                "small ones and the result may be wrong; divide each by its standard deviation",
                stacklevel=3,
            )
        return points
    if dimension is None:
        raise ValueError(
            "pass dimension= and delay= to embed one variable, or points (time, coordinates) alone"
        )
    embedded = delay_embedding(
        points, dimension=dimension, delay=1 if dimension == 1 else checked_delay(delay)
    )
    return np.asarray(as_samples("the embedded series", embedded, _FEWEST_POINTS))


def theiler_window(points: np.ndarray, theiler: int | None) -> int:
    """The checked window, or by default three correlation times and at most a tenth of the length."""
    if theiler is None:
        return min(3 * correlation_time(points), len(points) // 10)
    if checks.whole("theiler", theiler) > len(points) // 2:
        raise ValueError(f"theiler must be at most half of the {len(points)} points, got {theiler}")
    return int(theiler)


def correlation_time(points: np.ndarray) -> int:
    """The 1/e time of the coordinate that varies most, in samples, and at most a tenth of the length."""
    longest = len(points) // 10
    fallen = autocorrelation(points[:, points.std(axis=0).argmax()], max_lag=longest).values < np.exp(-1)
    return int(fallen.argmax()) if fallen.any() else longest
