"""Data against a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from lattice.core import checks
from lattice.core.arrays import Values
from lattice.core.cells import CellChoice, Cells
from lattice.core.protocol import anatomy
from lattice.fitting.result import Fit
from lattice.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Entry = TypeVar("Entry")

_GREY = "0.65"


def fit(
    result: Fit,
    variable: str | None = None,
    *,
    cell: CellChoice | None = None,
    recording: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A trace and the fit's prediction of it, with the held-out part shaded. For statistics, each fitted
    value against its target.

    Args:
        result: What `lt.fit` returned.
        variable: By default the first in the data, or all statistics.
        cell: A flat index, coordinates or a name. By default the first cell with data.
        recording: Which of several traces to show.
        ax: Where to draw.
    """
    if not isinstance(result, Fit):
        raise TypeError(f"result must be what lt.fit returned, got {type(result).__name__}")
    data, predictions = _listed(result.data), _listed(result.prediction)
    if result.times is None:
        ax = _statistics(data, predictions, variable, ax)
    else:
        if checks.whole("recording", recording) >= len(data):
            raise ValueError(f"recording must be below {len(data)}, the number fitted, got {recording}")
        traces, time = data[recording], _listed(result.times)[recording]
        name = next(iter(traces)) if variable is None else checks.one_of("variable", variable, traces)
        measured, model = (np.reshape(x[name], (len(time), -1)) for x in (traces, predictions[recording]))
        index = int(np.argmax(np.isfinite(measured).any(axis=0)))
        if cell is not None:
            chosen = Cells([cell] if isinstance(cell, tuple) else cell)
            index, *others = chosen.indices(np.shape(traces[name])[1:], anatomy(result.system).labels).flat
            if others:
                raise ValueError(f"cell must be one cell, got {cell!r}")
        ax = style.labelled_axes(ax, "time", name + f" of cell {index}" * (measured.shape[1] > 1))
        seen = np.isfinite(measured[:, index])
        # A sample between two gaps would draw no line.
        lone = seen & ~np.r_[False, seen[:-1]] & ~np.r_[seen[1:], False]
        dots: dict[str, Any] = {"marker": ".", "markersize": 4, "markevery": lone} if lone.any() else {}
        ax.plot(time, measured[:, index], color=_GREY, linewidth=2, label="data", **dots)
        ax.plot(time, model[:, index], color=style.COLORS[0], linewidth=0.7, label="fit")
        if result._fitted and (fitted := result._fitted[recording]) < len(time):
            ax.axvspan(time[fitted - 1], time[-1], color=style.COLORS[4], alpha=0.2, lw=0, label="held out")
        ax.margins(x=0)
        if seen.any() and (span := np.ptp(values := measured[seen, index])):  # a fit may have run away
            ax.set_ylim(*np.clip(ax.get_ylim(), values.min() - span, values.max() + span))
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1)
    return ax


def _listed(value: Entry | list[Entry]) -> list[Entry]:
    """An entry for each recording, also where there is only one."""
    return value if isinstance(value, list) else [value]


def _statistics(
    data: Sequence[Mapping[str, Values]],
    predictions: Sequence[Mapping[str, Values]],
    only: str | None,
    ax: Axes | None,
) -> Axes:
    names = list(dict.fromkeys(name for targets in data for name in targets))
    names = names if only is None else [checks.one_of("statistic", only, names)]
    ax = style.labelled_axes(ax, "data", "fit")
    for name in names:
        pairs = [(np.ravel(a[name]), np.ravel(b[name])) for a, b in zip(data, predictions) if name in a]
        targets, values = map(np.hstack, zip(*pairs))
        ax.plot(targets, values, "o", markersize=4, label=style.plain(name))
    ax.axline((targets[0], targets[0]), slope=1, color=_GREY, linewidth=0.8, zorder=0)
    return ax
