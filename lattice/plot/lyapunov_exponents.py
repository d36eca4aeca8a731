"""Lyapunov exponents and the stability of synchrony."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lattice.analysis.lyapunov.exponents import LyapunovResult
from lattice.plot.style import labelled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 7


def lyapunov_spectrum(result: LyapunovResult, *, ax: Axes | None = None) -> Axes:
    """The exponents against their rank, with bars of two standard errors. A note counts any at -inf."""
    from matplotlib.ticker import MaxNLocator

    exponents, errors = np.asarray(_one(result).exponents), np.asarray(result.standard_errors)
    ax = labelled_axes(ax, "rank i", "Lyapunov exponent λᵢ")
    ax.axhline(0, color="0.7", linewidth=0.8)
    finite = np.isfinite(exponents)
    size = 4 if len(exponents) < 40 else 1.5
    ax.errorbar(np.flatnonzero(finite) + 1, exponents[finite], 2 * errors[finite], fmt="o", markersize=size)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if lost := np.isneginf(exponents).sum():
        ax.text(0.03, 0.04, f"and {lost} at -∞", transform=ax.transAxes)
    return ax


def lyapunov_convergence(result: LyapunovResult, *, ax: Axes | None = None) -> Axes:
    """The running estimates of the leading finite exponents, up to seven, against time."""
    running = np.asarray(_one(result).running)
    ax = labelled_axes(ax, "time", "running estimate")
    ax.axhline(0, color="0.7", linewidth=0.8)
    for index in np.flatnonzero(np.isfinite(running[-1]))[:_MOST_CURVES]:
        ax.plot(result.times, running[:, index], label=rf"$\lambda_{{{index + 1}}}$")
    if np.isfinite(running[-1]).any():
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)
    return ax


def _one(result: LyapunovResult) -> LyapunovResult:
    if not isinstance(result, LyapunovResult) or np.ndim(result.exponents) != 1:
        raise TypeError(f"result must come from one call of lt.lyapunov, got {type(result).__name__}")
    return result
