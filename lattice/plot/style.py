"""The look that all plots share. It is set on each axes, so the user's `rcParams` stay as they are."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The palette of Okabe and Ito (2008), which colour-blind readers can tell apart, without its pale yellow.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
COLORMAP = "viridis"
CYCLIC_COLORMAP = "twilight"


def plain(text: Hashable) -> str:
    """A user's text, protected from being read as mathtext."""
    return str(text).replace("$", r"\$")


def labelled_axes(ax: Axes | None, xlabel: Hashable, ylabel: Hashable) -> Axes:
    """`ax`, or new axes one column of a paper wide, with labels."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(3.4, 2.6), layout="constrained")
    if not ax.has_data():
        ax.set_prop_cycle(color=COLORS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    return ax


def legend_above(ax: Axes, columns: int) -> None:
    """A legend over the axes, for curves that leave no room for one."""
    ax.legend(
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        borderaxespad=0,
        columnspacing=1,
        handlelength=1.2,
        fontsize="small",
    )


def add_legend(ax: Axes, label: str | None) -> None:
    """Show the legend if the last curve has a label."""
    if label:
        ax.legend(frameon=False)
