"""A Lyapunov vector over the lattice, beside the state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lattice.analysis.lyapunov.exponents import LyapunovResult
from lattice.analysis.lyapunov.vectors.result import CovariantVectors
from lattice.analysis.lyapunov.vectors.sites import Sites
from lattice.core import checks
from lattice.core.arrays import Array
from lattice.plot import style
from lattice.plot.lattice_frames import frame, space_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLORMAP = "magma"  # unlike that of the state, and dark where the vector is absent


def lyapunov_vector(
    result: CovariantVectors | LyapunovResult,
    *,
    index: int = 0,
    sample: int | None = None,
    variable: str | None = None,
    decades: float = 6,
    ax: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """The state on the left, and on the right the amplitude of a Lyapunov vector in each cell.

    The amplitude is the length of the vector's part in that cell, over all variables, on a logarithmic
    scale. A grid is drawn at one sample. A ring, a chain or a graph is drawn over time, or as curves if
    there is one sample.

    Args:
        result: From `lt.analysis.covariant_vectors`, or from `lt.lyapunov` with `vectors=True`.
        index: Which vector, counted from 0.
        sample: Which sample, counted from 0, or from the end if negative. By default the last of a grid,
            and all of a line of cells.
        variable: The variable of the state to show. By default the model's first.
        decades: How many powers of ten the scale reaches below the largest amplitude.
        ax: Two axes to draw in.

    Returns:
        The axes of the state and those of the vector.
    """
    states, vectors, sites = _samples(result)
    if len(sites.shape) not in (1, 2):
        raise ValueError(
            f"the cells must form a line or a plane, got the shape {sites.shape}; "
            "draw a slice of result.vectors with lt.plot.frame"
        )
    per_cell = [name for name, values in states.items() if values.shape[1:] == sites.shape]
    variable = checks.one_of("variable", sites.variable if variable is None else variable, per_cell)
    count, k = vectors[sites.variable].shape[:2]
    index, decades = (
        _position("index", index, k),
        checks.positive("decades", checks.single("decades", decades)),
    )
    over_time = sample is None and len(sites.shape) == 1 and count > 1
    chosen = slice(None) if over_time else _position("sample", -1 if sample is None else sample, count)
    squares = sites.squares((np.asarray(part[chosen, index]) for part in vectors.values()), int(over_time))
    if np.isnan(squares).any():
        raise ValueError(
            f"the vector with index={index} is NaN, as its exponent is not finite; choose an earlier one"
        )
    top = np.log10(squares.max()) / 2
    levels = np.maximum(np.log10(np.maximum(squares, np.finfo(float).tiny)) / 2, top - decades)
    state, limits, label = states[variable][chosen], (top - decades, top), "log₁₀ amplitude"

    left, right = _two_axes(ax)
    if len(sites.shape) == 2:
        frame(state, label=variable, mask=sites.mask, ax=left)
        frame(levels, label=label, limits=limits, mask=sites.mask, ax=right).images[-1].set_cmap(_COLORMAP)
    else:
        if sites.mask is not None:
            state, levels = np.where(sites.mask, state, np.nan), np.where(sites.mask, levels, np.nan)
        if over_time:
            space_time(state, times=result.times, label=variable, ax=left)
            space_time(levels, times=result.times, label=label, limits=limits, ax=right).images[-1].set_cmap(
                _COLORMAP
            )
        else:
            style.labelled_axes(left, "cell", variable).plot(state, ".-", linewidth=0.8, markersize=3)
            style.labelled_axes(right, "cell", label).plot(levels, ".-", linewidth=0.8, markersize=3)
    left.set_title("state", fontsize="medium")
    right.set_title(f"Lyapunov vector {index + 1}", fontsize="medium")
    return left, right


def _samples(result: object) -> tuple[Mapping[str, Array], Mapping[str, Array], Sites]:
    """The states and vectors of either result, with a leading axis of time."""
    if isinstance(result, CovariantVectors):
        return result.states, result.vectors, result._sites
    if not isinstance(result, LyapunovResult) or np.ndim(result.exponents) != 1:
        raise TypeError(
            f"result must come from one call of covariant_vectors or lyapunov, got {type(result).__name__}"
        )
    if result.state is None or result.vectors is None or result._sites is None:
        raise ValueError("result has no vectors; call lt.lyapunov with vectors=True")
    states, vectors = ({name: x[None] for name, x in each.items()} for each in (result.state, result.vectors))
    return states, vectors, result._sites


def _position(name: str, value: int, count: int) -> int:
    if (position := checks.whole(name, value, -count)) >= count:
        raise ValueError(f"{name} counts from 0, so it must be below {count}, got {value}")
    return position % count


def _two_axes(ax: Sequence[Axes] | None) -> tuple[Axes, Axes]:
    if ax is None:
        import matplotlib.pyplot as plt

        _, (left, right) = plt.subplots(1, 2, figsize=(6.8, 2.8), layout="constrained")
        return left, right
    if np.shape(np.asarray(ax, object)) != (2,):
        raise ValueError(f"ax must be two axes, as from plt.subplots(1, 2), got {ax!r}")
    return ax[0], ax[1]
