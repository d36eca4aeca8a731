"""Plots of one variable against another, or against its own past."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.dynamics.nullclines import Nullclines
from lattice.core import checks
from lattice.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def nullclines(result: Nullclines, *, arrows: bool = True, ax: Axes | None = None) -> Axes:
    """Nullclines and fixed points: filled if stable, half filled if a saddle, and else open.

    Args:
        result: What `lt.analysis.nullclines` returned.
        arrows: Whether to show the direction of motion.
        ax: Where to draw.
    """
    if not isinstance(result, Nullclines):
        raise TypeError(f"result must be what lt.analysis.nullclines returned, got {type(result).__name__}")
    ax = style.labelled_axes(ax, *result.variables)
    if arrows:
        (positions, change), sides = result._field, np.ptp(result._limits, axis=0)
        speed = np.linalg.norm(change / sides, axis=1)
        moving = np.isfinite(speed) & (speed > 0)
        arrow = change[moving] / speed[moving, None] / 28
        ax.quiver(
            *positions[moving].T, *arrow.T, angles="xy", scale_units="xy", scale=1, pivot="mid", color="0.8"
        )
    for name, color in zip(result.variables, style.COLORS):
        label = style.plain(f"d{name}/dt = 0" if result._continuous else f"Δ{name} = 0")
        for index, piece in enumerate(result.curves[name]):
            ax.plot(*piece.T, color=color, linewidth=1.3, label=None if index else label)
    for kind in sorted({point.kind for point in result.fixed_points}):
        states = [point.state for point in result.fixed_points if point.kind == kind]
        ax.plot(
            *(np.ravel([state[name] for state in states]) for name in result.variables),
            "s" if kind == "non-hyperbolic" else "o",
            color="black",
            markerfacecolor="black" if kind.startswith(("stable", "saddle")) else "white",
            markerfacecoloralt="white",
            fillstyle="left" if kind.startswith("saddle") else "full",
            markersize=5,
            clip_on=False,
            label=kind,
        )
    ax.set(xlim=result._limits[:, 0], ylim=result._limits[:, 1])
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    return ax


def return_map(series: ArrayLike, *, lag: int = 1, name: str = "x", ax: Axes | None = None) -> Axes:
    """Each entry of a sequence against the one `lag` before it, with the diagonal.

    Args:
        series: Iterates, maxima or intervals. NaN, such as the padding of an orbit diagram, is left out.
        lag: The number of entries between the two.
        name: What the axes call an entry.
        ax: Where to draw.
    """
    lag, series = checks.whole("lag", lag, 1), np.asarray(series)
    if series.dtype.kind not in "iuf" or series.ndim != 1 or len(series) <= lag:
        raise ValueError(
            f"series must be one sequence of more than lag = {lag} numbers, "
            f"got {series.dtype} of shape {series.shape}"
        )
    ax = style.labelled_axes(ax, f"{name}(n)", f"{name}(n + {lag})")
    # A periodic orbit has few distinct points, and they must be large enough to see.
    distinct = len(np.unique(series.astype(np.float32)))
    size = np.clip(40 / np.sqrt(distinct), 1, 5)
    ax.plot(series[:-lag], series[lag:], "o", markersize=size, markeredgewidth=0, rasterized=True)
    if (finite := series[np.isfinite(series)]).size:
        ax.axline((finite[0], finite[0]), slope=1, color="0.6", linewidth=0.8, zorder=1)
    return ax
