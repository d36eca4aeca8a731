"""The results of `sweep` and `hysteresis`."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from lattice.plot.style import COLORMAP, COLORS, labelled_axes, plain

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

# After the palette, colours from Paul Tol's muted scheme, which colour-blind readers can also tell apart.
_CATEGORY_COLORS = (*COLORS[:6], "#F0E442", "#332288", "#882255", "#999933", "#117733")
_NEUTRAL = {"none": "#FFFFFF", "quiescent": "#DDDDDD", "diverged": "#000000", "other": "#888888"}


def parameter_map(
    values: xr.DataArray | xr.Dataset, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """A `sweep` over two axes: the first runs across, and the second up.

    Names, such as regimes or lockings, get a legend of the 11 most common, and the rest count as "other".
    Numbers get a colour bar, centred on 0 if they have both signs.

    Args:
        values: A `DataArray`, or a `Dataset` that has a variable `label` or `regime`.
        label: The title of the legend or the colour bar.
        ax: The axes to draw on.
    """
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, TwoSlopeNorm
    from matplotlib.patches import Patch

    values = _array(values)
    if values.ndim != 2:
        raise ValueError(f"a map needs two axes, got {values.dims}; choose with .sel() or .mean()")
    values = values.sortby(list(values.dims))
    ax, data = labelled_axes(ax, values.dims[0], values.dims[1]), values.values.T
    edges = [values[name].values for name in values.dims]
    if data.dtype.kind in "UOb":
        names, counts = np.unique(data := data.astype(str), return_counts=True)
        common = [name for name in names[np.argsort(-counts, kind="stable")] if name not in _NEUTRAL]
        colors = dict(zip(sorted(common[: len(_CATEGORY_COLORS)], key=_natural), _CATEGORY_COLORS))
        data = np.where(np.isin(data, [*colors, *_NEUTRAL]), data, "other")
        colors |= {name: color for name, color in _NEUTRAL.items() if name in data}
        codes = sum(index * (data == name) for index, name in enumerate(colors))
        palette = ListedColormap(list(colors.values()))
        ax.pcolormesh(*edges, codes, cmap=palette, vmin=-0.5, vmax=len(colors) - 0.5, rasterized=True)
        patches = [
            Patch(facecolor=color, edgecolor="0.5", label=plain(name)) for name, color in colors.items()
        ]
        place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "labelspacing": 0.25}
        ax.legend(handles=patches, title=plain(label or ""), frameon=False, handlelength=1, **place)
        return ax
    finite = data[np.isfinite(data)]
    signed = finite.size > 0 and finite.min() < 0 < finite.max()
    norm = TwoSlopeNorm(0, finite.min(), finite.max()) if signed else None
    cmap = colormaps["RdBu_r" if signed else COLORMAP].with_extremes(bad="0.5")
    mesh = ax.pcolormesh(*edges, data, cmap=cmap, norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=plain(label or values.name or "value"))
    return ax


def hysteresis(
    values: xr.DataArray | xr.Dataset, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """A `DataArray` from `lt.hysteresis`, with markers that point the way the path went.

    Args:
        values: What `lt.hysteresis` returned, or one variable if that is a `Dataset`.
        label: What the values are, for the axis.
        ax: Where to draw.
    """
    values = _array(values)
    along = [name for name in values.dims if name != "direction"]
    if len(along) != 1:
        raise ValueError(f"a loop needs one number at each point of a path, got the axes {values.dims}")
    x = values[along[0]].values
    ax = labelled_axes(ax, along[0], label or values.name or "value")
    for name in values["direction"].values if "direction" in values.dims else ["forward"]:
        y = values.sel(direction=name) if "direction" in values.dims else values
        rising = (x[-1] > x[0]) == (name == "forward")
        style = ">-" if rising else "<--"
        ax.plot(x, y, style, markersize=4, linewidth=1, label="rising" if rising else "falling")
    ax.legend(frameon=False)
    return ax


def _array(values: xr.DataArray | xr.Dataset) -> xr.DataArray:
    import xarray as xr

    if isinstance(values, xr.Dataset):
        named = [name for name in values.data_vars if str(name).rpartition(".")[2] in ("label", "regime")]
        if len(named := named or list(values.data_vars)) != 1:
            raise ValueError(
                f"choose one of the variables {list(values.data_vars)}, as in result[{named[0]!r}]"
            )
        return values[named[0]]
    if not isinstance(values, xr.DataArray):
        raise TypeError(f"values must be labelled xarray, as from lt.sweep, got {type(values).__name__}")
    return values


def _natural(name: str) -> list[int | str]:
    """Sorts "2:1" before "10:3"."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
