"""Mutual information between a series and itself later, for the choice of a delay."""

from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.samples import as_scalar_series, require_variation
from lattice.core import checks
from lattice.core.result import Result

_SUBDIVISIONS = 4  # of a bin, over which the histogram is smoothed
_MOST_BINS = 256


class MutualInformation(Result):
    """What a sample tells of a later one.

    Attributes:
        first_minimum: The lag of the first minimum that stands out of the estimate's noise, or None.
        lags: 0, 1, 2, ... samples.
        values: The information at each lag, in bits.
    """

    first_minimum: int | None = field(metadata={"static": True})
    lags: np.ndarray
    values: np.ndarray


def mutual_information(
    series: ArrayLike, *, max_lag: int | None = None, bins: int | None = None
) -> MutualInformation:
    """The mutual information of x(t) and x(t + lag). Its first minimum is a good delay for an embedding.

    The joint density is a histogram smoothed by a Gaussian whose standard deviation is half a bin, because
    the edges of plain bins put false minima into the curve of a periodic series.

    Args:
        series: Evenly spaced samples of one variable.
        max_lag: In samples: by default a tenth of the length, and at most 500.
        bins: How many span the range of the series: by default the cube root of its length, kept
            between 8 and 40.
    """
    from scipy import ndimage, signal, special

    values = require_variation("mutual_information", as_scalar_series("series", series, 20))
    length = len(values)
    last = min(length // 10, 500) if max_lag is None else checks.whole("max_lag", max_lag, 1)
    if last > length // 2:
        raise ValueError(f"max_lag must be at most half the length of the series, {length // 2}, got {last}")
    bins = min(max(round(length ** (1 / 3)), 8), 40) if bins is None else checks.whole("bins", bins, 2)
    if bins > _MOST_BINS:
        raise ValueError(f"bins must be at most {_MOST_BINS}, got {bins}")

    # Two empty bins at either end hold the tails of the Gaussian.
    side = (bins + 4) * _SUBDIVISIONS + 1
    levels = np.rint(_SUBDIVISIONS * (2 + bins * (values - values.min()) / np.ptp(values))).astype(int)

    def information(now: np.ndarray, later: np.ndarray) -> float:
        counts = np.bincount(now * side + later, minlength=side**2).reshape(side, side)
        joint = ndimage.gaussian_filter(counts / len(now), _SUBDIVISIONS / 2, mode="constant")
        first, second, both = (special.entr(p).sum() for p in (joint.sum(0), joint.sum(1), joint))
        return max(first + second - both, 0) / np.log(2)

    curve = np.array([information(levels[: length - lag], levels[lag:]) for lag in range(last + 1)])
    by_chance = information(levels, np.random.default_rng(0).permutation(levels))
    # A curve that has died away still wiggles. After a true minimum it rises well above that level.
    minima, found = signal.find_peaks(-curve, prominence=max(0.005 * curve[0], by_chance))
    minima = minima[curve[minima] + found["prominences"] > 2 * by_chance + 0.02 * curve[0]]
    return MutualInformation(int(minima[0]) if minima.size else None, np.arange(last + 1), curve)
