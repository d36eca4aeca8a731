"""Power spectra by Welch's method."""

from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.samples import as_samples, sampling_interval
from lattice.core import checks
from lattice.core.arrays import Array, Parameter, library_of
from lattice.core.result import Result

_OVERLAP_CORRELATION = 1 / 36  # of the periodograms of two Hann windows that share half their samples


class PowerSpectrum(Result):
    """A one-sided spectral density, whose integral over frequency is the variance.

    Attributes:
        frequencies: In cycles per unit of time, from 0 to half the sampling rate.
        power: The density, as an array (frequency, ...).
        lower: The lower edge of the confidence band.
        upper: Its upper edge.
        confidence: The probability with which the band holds the true density, at any one frequency.
        peak_frequency: The frequency above 0 with the most power, or NaN for a constant series.
    """

    frequencies: Array
    power: Array
    lower: Array
    upper: Array
    confidence: Parameter
    peak_frequency: Array


def power_spectrum(
    series: ArrayLike, *, dt: float | None = None, segments: int = 8, confidence: float = 0.95
) -> PowerSpectrum:
    """The mean periodogram of half-overlapping Hann windows, after removing the mean. It is traceable.

    The band is that of a chi-squared variable with Welch's equivalent degrees of freedom. It holds for the
    continuous part of a spectrum, and overstates the uncertainty of a sharp line.

    Args:
        series: Evenly spaced samples (time, ...).
        dt: The time between samples. By default that of a pandas or xarray series' own times, or else 1.
        segments: How many windows to average. More narrow the band, and fewer resolve finer.
        confidence: Of the band.
    """
    from scipy import special

    segments = checks.whole("segments", segments, 1)
    if not 0 < checks.single("confidence", confidence) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, got {confidence}")
    values = as_samples("series", series, 2 * (segments + 1))
    spacing = sampling_interval(series, dt)
    xp, hop = library_of((values, spacing)), len(values) // (segments + 1)
    welch = import_module("jax.scipy.signal" if checks.is_traced(values) else "scipy.signal").welch
    values = values[: (segments + 1) * hop] - values[0]
    _, power = welch(values - values.mean(0), window="hann", nperseg=2 * hop, detrend=False, axis=0)
    frequencies, power = np.arange(hop + 1) / (2 * hop * spacing), power * spacing

    freedom = 2 * segments / (1 + 2 * (1 - 1 / segments) * _OVERLAP_CORRELATION)
    # The transform is real at both ends of the spectrum, which halves the degrees of freedom there.
    both = np.array([[freedom], [freedom / 2]])
    factors = both / special.chdtri(both, [(1 - confidence) / 2, (1 + confidence) / 2])
    low, high = factors[(np.arange(hop + 1) % hop == 0).astype(int)].T.reshape(2, -1, *[1] * (power.ndim - 1))
    peak = xp.where(power[1:].max(0) > 0, xp.asarray(frequencies)[1 + power[1:].argmax(0)], np.nan)
    return PowerSpectrum(frequencies, power, low * power, high * power, confidence, peak[()])
