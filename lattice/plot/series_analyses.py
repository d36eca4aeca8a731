"""Plots of what the analyses of a time series give."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lattice.analysis.series.correlation_dimension import CorrelationDimension
from lattice.analysis.series.correlations import Autocorrelation
from lattice.analysis.series.false_neighbors import FalseNeighbors
from lattice.analysis.series.largest_exponent import LargestExponent
from lattice.analysis.series.mutual_information import MutualInformation
from lattice.analysis.series.power_spectrum import PowerSpectrum
from lattice.core.arrays import Array
from lattice.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECADES = 20  # of power below the peak that are shown, lest rounding errors squeeze the rest


def power_spectrum(
    spectrum: PowerSpectrum, *, cell: int | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The spectral density on a logarithmic axis, with its confidence band shaded.

    Args:
        spectrum: From `lt.analysis.power_spectrum`.
        cell: Which one to draw if there are several, as a flat index.
        label: For a legend.
        ax: Where to draw.
    """
    _require("spectrum", spectrum, PowerSpectrum, "power_spectrum")
    if np.ndim(spectrum.frequencies) != 1:
        raise ValueError(f"spectrum must be of one run, got a batch of shape {np.shape(spectrum.confidence)}")
    frequencies = np.asarray(spectrum.frequencies)[1:]
    power, lower, upper = (_column(a, cell)[1:] for a in (spectrum.power, spectrum.lower, spectrum.upper))
    if not power.any():
        raise ValueError("spectrum has no power to draw, because the series is constant")
    ax = style.labelled_axes(ax, "frequency", "power spectral density")
    (line,) = ax.semilogy(frequencies, power, linewidth=0.7, label=label and style.plain(label))
    band = None if ax.collections else f"{100 * float(spectrum.confidence):g}% band"
    ax.fill_between(frequencies, lower, upper, color=line.get_color(), alpha=0.3, linewidth=0, label=band)
    ax.set_xlim(0, ax.dataLim.xmax)
    ax.set_ylim(max(ax.dataLim.minposy, ax.dataLim.ymax * 10.0**-_DECADES) / 2, 2 * ax.dataLim.ymax)
    style.legend_above(ax, 3)
    return ax


def autocorrelation(
    correlation: Autocorrelation, *, cell: int | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The autocorrelation against the lag.

    Args:
        correlation: From `lt.analysis.autocorrelation`.
        cell: Which one to draw if there are several, as a flat index.
        label: For a legend.
        ax: Where to draw.
    """
    _require("correlation", correlation, Autocorrelation, "autocorrelation")
    if np.ndim(correlation.lags) != 1:
        raise ValueError(
            f"correlation must be of one run, got a batch of shape {correlation.lags.shape[:-1]}"
        )
    values = _column(correlation.values, cell)
    ax = style.labelled_axes(ax, "lag (samples)", "autocorrelation")
    ax.plot(correlation.lags, values, linewidth=0.9, label=label and style.plain(label))
    ax.axhline(0, color="0.6", linewidth=0.5, zorder=1)
    ax.margins(x=0)
    if label:
        style.legend_above(ax, 3)
    return ax


def mutual_information(
    information: MutualInformation, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The mutual information against the lag, with a ring around its first minimum.

    Args:
        information: From `lt.analysis.mutual_information`.
        label: For the legend.
        ax: Where to draw.
    """
    _require("information", information, MutualInformation, "mutual_information")
    ax, lag = style.labelled_axes(ax, "lag (samples)", "mutual information (bits)"), information.first_minimum
    finding = "no minimum" if lag is None else f"first minimum at {lag}"
    _ringed_curve(ax, information.lags, information.values, lag, _entry(label, finding), "")
    ax.margins(x=0)
    return ax


def false_nearest_neighbors(
    neighbors: FalseNeighbors, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The share of false neighbours against the dimension, with a ring around the first that has none.

    Args:
        neighbors: From `lt.analysis.false_nearest_neighbors`.
        label: For the legend.
        ax: Where to draw.
    """
    _require("neighbors", neighbors, FalseNeighbors, "false_nearest_neighbors")
    ax, found = style.labelled_axes(ax, "embedding dimension", "false neighbours (%)"), neighbors.dimension
    entry = _entry(label, "does not unfold" if found is None else f"unfolds in {found}")
    _ringed_curve(ax, neighbors.dimensions, 100 * neighbors.fractions, found, entry, ".")
    return ax


def correlation_sum(
    result: CorrelationDimension, *, slopes: bool = False, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """C(r) on logarithmic axes, with the fitted line drawn over the fitted range.

    Args:
        result: From `lt.analysis.correlation_dimension`.
        slopes: Whether to draw the local slope in place of C. A true scaling range is a plateau there.
        label: For the legend.
        ax: Where to draw.
    """
    _require("result", result, CorrelationDimension, "correlation_dimension")
    ax = style.labelled_axes(ax, "radius, r", "local slope of C(r)" if slopes else "correlation sum, C(r)")
    values = result.slopes if slopes else result.sums
    finding = f"D = {result.dimension:.2f} ± {result.spread:.2f}" if result.fit_range else "no straight range"
    (dots,) = ax.plot(result.radii, values, ".", markersize=3, label=_entry(label, finding))
    ax.set(xscale="log", yscale="linear" if slopes else "log")
    if result.fit_range:
        inside = (result.radii >= result.fit_range[0]) & (result.radii <= result.fit_range[1])
        law = result.radii[inside] ** result.dimension
        law *= np.exp(np.log(result.sums[inside] / law).mean())
        ax.plot(
            result.radii[inside], np.full_like(law, result.dimension) if slopes else law, "k", linewidth=0.8
        )
        shade = None if ax.patches else "fitted range"
        ax.axvspan(*result.fit_range, color=dots.get_color(), alpha=0.12, linewidth=0, label=shade)
    style.legend_above(ax, 1 if label else 2)
    return ax


def divergence(result: LargestExponent, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The log distance between neighbours against time, with the line fitted to its straight part.

    A dashed curve shows the least distance that noise with the same spectrum would give. Chaos stays well
    below it for a while.

    Args:
        result: From `lt.analysis.largest_exponent`.
        label: For the legend.
        ax: Where to draw.

    Returns:
        The axes.
    """
    _require("result", result, LargestExponent, "largest_exponent")
    ax = style.labelled_axes(ax, "time", "ln distance of neighbours")
    first = not ax.has_data()
    finding = (
        f"λ = {result.exponent:.3g} ± {result.standard_error:.1g}" if result.fit_range else "no straight part"
    )
    (dots,) = ax.plot(result.times, result.divergence, ".", markersize=3, label=_entry(label, finding))
    color = dots.get_color()
    # At the shortest times noise can be foretold, and its level would stretch the axis far down.
    noise = np.where(result.noise_level >= result.divergence.min() - 1, result.noise_level, np.nan)
    ax.plot(result.times, noise, "--", color=color, linewidth=0.7, label="level of noise" if first else None)
    if result.fit_range:
        inside = (result.times >= result.fit_range[0]) & (result.times <= result.fit_range[1])
        line = result.exponent * result.times[inside]
        ax.plot(result.times[inside], line + (result.divergence[inside] - line).mean(), "k", linewidth=0.8)
        shade = None if ax.patches else "fitted range"
        ax.axvspan(*result.fit_range, color=color, alpha=0.12, linewidth=0, label=shade)
    # A flat curve must look flat, and not show its ripples magnified.
    ax.update_datalim([(0, result.divergence.mean() - 1), (0, result.divergence.mean() + 1)])
    ax.autoscale_view()
    style.legend_above(ax, 1 if label else 2)
    return ax


def _require(name: str, result: object, kind: type, method: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"{name} must be what lt.analysis.{method} returned, got {type(result).__name__}")


def _column(values: Array, cell: int | None) -> np.ndarray:
    values = np.reshape(np.asarray(values), (len(values), -1))
    if cell not in range(values.shape[1]) and (cell is not None or values.shape[1] > 1):
        raise ValueError(f"cell must choose one of the {values.shape[1]} in the result, got {cell!r}")
    return values[:, int(cell or 0)]


def _entry(label: str | None, finding: str) -> str:
    return f"{style.plain(label)}: {finding}" if label else finding


def _ringed_curve(
    ax: Axes, x: np.ndarray, y: np.ndarray, ringed: int | None, entry: str, marker: str
) -> None:
    (line,) = ax.plot(x, y, marker=marker, linewidth=1, label=entry)
    ax.plot(x[x == ringed], y[x == ringed], "o", color=line.get_color(), fillstyle="none", markersize=8)
    ax.update_datalim([(x[0], 0)])
    ax.autoscale_view()
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False, loc="upper right", fontsize="small", handlelength=1.2)
