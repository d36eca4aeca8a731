"""Plots of what a system does along a parameter."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from lattice.analysis.dynamics.bifurcations import Branches
from lattice.analysis.dynamics.orbit_diagram import OrbitDiagram
from lattice.core import checks
from lattice.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS = {
    "fold": ("o", style.COLORS[1]),
    "Hopf": ("s", style.COLORS[2]),
    "Neimark-Sacker": ("s", style.COLORS[2]),
    "flip": ("^", style.COLORS[3]),
    "branch point": ("D", style.COLORS[4]),
    "border": ("X", style.COLORS[6]),
}


def branches(result: Branches, variable: str | None = None, *, cell: int = 0, ax: Axes | None = None) -> Axes:
    """Fixed points against the parameter: solid where stable, dashed where not, with bifurcations marked.

    Args:
        result: What `lt.analysis.branches` returned.
        variable: The one to show: by default the first that is not frozen.
        cell: The one to show in a network, as a flat index.
        ax: Where to draw.
    """
    if not isinstance(result, Branches):
        raise TypeError(f"result must be what lt.analysis.branches returned, got {type(result).__name__}")
    name = checks.one_of("variable", result._free[0] if variable is None else variable, result._free)
    cell = checks.whole("cell", cell)
    if result.curves and cell >= (cells := result.curves[0].state[name][0].size):
        raise ValueError(f"cell must be below {cells}, the number of cells, got {cell}")
    ax = style.labelled_axes(ax, result.parameter, name)
    pieces: dict[bool, list[np.ndarray]] = {True: [], False: []}
    for curve in result.curves:
        points = np.column_stack([curve.values, curve.state[name].reshape(len(curve.values), -1)[:, cell]])
        stable = curve.stable[:-1] | curve.stable[1:]  # of the segments, which may end at a bifurcation
        cuts = [0, *(np.flatnonzero(np.diff(stable)) + 1), len(stable)]
        for first, last in pairwise(cuts):
            pieces[bool(stable[first])] += [points[first : last + 1], np.full((1, 2), np.nan)]
    for kind, line, label in [(True, "-", "stable"), (False, "--", "unstable")]:
        if pieces[kind]:
            ax.plot(*np.concatenate(pieces[kind]).T, line, color=style.COLORS[0], linewidth=1.3, label=label)
    for label, (marker, color) in _MARKS.items():
        if marks := [
            (b.value, np.ravel(b.state[name])[cell]) for b in result.bifurcations if b.kind == label
        ]:
            ax.plot(*np.transpose(marks), marker, color=color, markersize=5, label=label)
    if result.curves:
        ax.legend(frameon=False, fontsize="small")
    else:
        ax.text(0.5, 0.5, "no fixed points", ha="center", transform=ax.transAxes)
    return ax


def orbit_diagram(result: OrbitDiagram, *, size: float | None = None, ax: Axes | None = None) -> Axes:
    """Iterates or maxima against the parameter. Crosses along the bottom mark runs that diverged.

    Args:
        result: What `lt.analysis.orbit_diagram` returned.
        size: The diameter of the dots in points. By default they shrink as the values grow in number.
        ax: Where to draw.
    """
    if not isinstance(result, OrbitDiagram):
        raise TypeError(
            f"result must be what lt.analysis.orbit_diagram returned, got {type(result).__name__}"
        )
    size = np.clip(250 / len(result.values), 0.3, 3) if size is None else checks.positive("size", size)
    ax = style.labelled_axes(ax, result.parameter, "maxima of " * result._continuous + result.variable)
    values = np.repeat(result.values, result.points.shape[1])
    ax.plot(values, result.points.ravel(), "o", markersize=size, markeredgewidth=0, rasterized=True)
    if (lost := result.values[result.diverged]).size:
        bottom = ax.get_xaxis_transform()
        ax.plot(lost, np.full(len(lost), 0.02), "x", markersize=3, transform=bottom, label="diverged")
        style.add_legend(ax, "diverged")
    return ax
