"""Plots of what cells do over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.samples import as_samples, as_scalar_series, own_times
from lattice.plot import style
from lattice.recorders.events import Events

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_OVERLAID, _MOST_TRACES, _MOST_TICKS = 3, 200, 12
_MOST_VECTOR_MARKS = 20_000  # more go into a PDF as an image, which keeps it small


def traces(
    values: ArrayLike,
    *,
    times: ArrayLike | None = None,
    labels: Sequence[str] | None = None,
    variable: str = "x",
    stacked: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable over time, with one curve per cell.

    Args:
        values: An array (time,) or (time, *cells), as from a `Trace`, or a pandas or xarray object.
        times: Those of the samples, from `run.times(name)`. By default those that `values` carries, or else
            the samples are counted.
        labels: A name for each cell. By default a table's column names, or the cells are counted.
        variable: What the values are, for the axis.
        stacked: Whether each cell gets a row of its own, all on one scale. By default, from four cells on.
        ax: Where to draw.
    """
    curves = np.asarray(as_samples("values", values, 1))
    curves = curves.reshape(len(curves), -1)
    length, count = curves.shape
    if count > _MOST_TRACES:
        raise ValueError(f"values has {count} cells, and {_MOST_TRACES} is the most to draw; choose some")
    times = own_times(values) if times is None else times
    if times is not None and np.shape(times) != (length,):
        raise ValueError(f"times must have one entry for each of {length} samples, got {np.shape(times)}")
    if labels is not None and (isinstance(labels, str) or len(labels) != count):
        raise ValueError(f"labels must be a list with a name for each of {count} cells, got {labels!r}")
    stacked = count > _MOST_OVERLAID if stacked is None else stacked
    counted = [cell if stacked else f"cell {cell}" for cell in range(count)]
    names = [
        style.plain(name) for name in (getattr(values, "columns", counted) if labels is None else labels)
    ]

    ax = style.labelled_axes(ax, "sample" if times is None else "time", "cell" if stacked else variable)
    positions = np.arange(1, length + 1) if times is None else np.asarray(times)
    if stacked:
        _stack(ax, positions, curves, names, variable)
    else:
        lines = ax.plot(positions, curves, linewidth=0.8)
        if count > 1 or labels is not None:
            for line, name in zip(lines, names):
                line.set_label(name)
            style.legend_above(ax, min(count, 4))
    ax.margins(x=0)
    return ax


def _stack(ax: Axes, positions: np.ndarray, curves: np.ndarray, names: list[str], variable: str) -> None:
    low, high = curves.min(), curves.max()
    rows, stride = np.arange(len(names)), -(-len(names) // _MOST_TICKS)
    heights = 0.9 * (curves - (low + high) / 2) / (high - low or 1)
    ax.plot(positions, rows + heights, linewidth=0.6, color=style.COLORS[0])
    ax.set_yticks(rows[::stride], names[::stride])
    ax.set_title(style.plain(f"each row: {variable} from {low:.3g} to {high:.3g}"), loc="right", size="small")


def raster(events: Events | Mapping[str, Events], *, ax: Axes | None = None) -> Axes:
    """A mark for each onset, in the row of its cell.

    Args:
        events: What `Spikes` or `Bursts` recorded, or a dict of such records by population. Those are
            stacked from the bottom up, each in its own colour.
        ax: Where to draw.
    """
    groups = dict(events) if isinstance(events, Mapping) else {"": events}
    if not groups or not all(isinstance(group, Events) for group in groups.values()):
        raise TypeError(
            f"events must be from lt.Spikes or lt.Bursts, or a dict of such, got {type(events).__name__}"
        )
    marks = [(group.times, group.cells) for group in groups.values()]
    firsts = np.cumsum([0, *(np.size(group.count) for group in groups.values())])
    ax = style.labelled_axes(ax, "time", "cell")
    height = np.clip(0.7 * ax.bbox.height * 72 / ax.figure.dpi / firsts[-1], 0.8, 12)  # in points
    look = {"marker": "|", "markersize": height, "markeredgewidth": 0.8, "linestyle": ""}
    for name, (times, cells), first in zip(groups, marks, firsts):
        (line,) = ax.plot(times, first + cells, rasterized=len(times) > _MOST_VECTOR_MARKS, **look)
        if name:
            ax.plot([], [], color=line.get_color(), linewidth=4, label=style.plain(name))
    if any(groups):
        style.legend_above(ax, min(len(groups), 4))
    ax.set_xlim(0, max(float(group.duration) for group in groups.values()) or 1)
    ax.set_ylim(-0.5, firsts[-1] - 0.5)
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    return ax


def phase_plane(
    first: ArrayLike,
    second: ArrayLike,
    *,
    variables: tuple[str, str] = ("x", "y"),
    points: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One series against another: an orbit, or the rates of two populations.

    Args:
        first: The series along the horizontal axis.
        second: The one along the vertical axis.
        variables: What the two are, for the axes.
        points: Whether to draw dots, as suits a map, in place of a line.
        label: For a legend.
        ax: Where to draw.
    """
    x, y = as_scalar_series("first", first, 1), as_scalar_series("second", second, 1)
    if len(x) != len(y):
        raise ValueError(f"first and second must have one length, got {len(x)} and {len(y)}")
    if np.shape(variables) != (2,):
        raise ValueError(f'variables must be two names, such as ("v", "w"), got {variables!r}')
    ax = style.labelled_axes(ax, *variables)
    (line,) = ax.plot(x, y, linewidth=0.7, label=label and style.plain(label))
    distinct = len(np.unique(x + 1j * y))
    if points or distinct == 1:  # a line through a fixed point would be invisible
        line.set(linestyle="", marker="o", markeredgewidth=0, markersize=np.clip(40 / distinct**0.5, 1, 4))
        line.set_rasterized(len(x) > _MOST_VECTOR_MARKS)
    ax.locator_params(axis="x", nbins=5)
    if label:
        style.legend_above(ax, 3)
    return ax
