"""Covariance of two series, and of a series with itself later."""

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.samples import as_samples
from lattice.core import checks
from lattice.core.arrays import Array, library_of
from lattice.core.result import Result


def covariance(first: ArrayLike, second: ArrayLike) -> Array:
    """The covariance over time of two series (time, ...), normalised by their length. It is traceable."""
    x, y = as_samples("first", first), as_samples("second", second)
    if x.shape != y.shape:
        raise ValueError(f"first and second must have one shape, got {x.shape} and {y.shape}")
    return ((x - x.mean(0)) * (y - y.mean(0))).mean(0)


class Autocorrelation(Result):
    """How a series resembles itself later.

    Attributes:
        lags: 0, 1, 2, ... samples.
        values: The correlation at each lag, as an array (lag, ...). It is NaN for a constant series.
    """

    lags: Array
    values: Array


def autocorrelation(series: ArrayLike, *, max_lag: int | None = None) -> Autocorrelation:
    """The sum over t of d(t) d(t + lag), over the sum of d(t)^2, where d is the series less its mean.

    This is the usual estimator, which stays within [-1, 1] and fades like 1 - lag / length. It is traceable.

    Args:
        series: Evenly spaced samples (time, ...).
        max_lag: In samples: by default a quarter of the length.
    """
    values = as_samples("series", series)
    xp, length = library_of(values), len(values)
    last = max(length // 4, 1) if max_lag is None else checks.whole("max_lag", max_lag, 1)
    if last >= length:
        raise ValueError(f"max_lag must be below the length of the series, {length}, got {max_lag}")
    values = values - values[0]  # exactly zero if it is constant, whatever the rounding of its mean
    padded = 1 << (length + last).bit_length()
    transform = xp.fft.rfft(values - values.mean(0), padded, axis=0)
    sums = xp.fft.irfft(transform.real**2 + transform.imag**2, padded, axis=0)[: last + 1]
    return Autocorrelation(np.arange(last + 1), sums / xp.where(sums[0] > 0, sums[0], np.nan))
