"""Pictures and films of a lattice."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.samples import cells_within, own_times, time_first
from lattice.core import checks
from lattice.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_SIDE = 256  # of an animation, in pixels
_LONGEST_SHAPE = 4  # a lattice with a greater ratio of sides is stretched, or it would be a sliver


def frame(
    values: ArrayLike,
    *,
    label: str = "x",
    limits: tuple[float, float] | None = None,
    mask: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One value per cell of a two-dimensional lattice, as an image with a colour bar.

    Args:
        values: Such as `run.state["x"]`, or one frame of a `Trace` or an `Activity`.
        label: Of the colour bar.
        limits: The values at the two ends of the colour scale: by default the lowest and the highest.
        mask: The cells to show, such as the mask of the grid. The others stay blank.
        ax: Where to draw.
    """
    values = _cells("values", values, ("rows", "columns"))
    inside = cells_within(mask, values.shape)
    low, high = _limits(values[inside], limits)
    values = np.ma.masked_array(values, ~inside)
    ax = style.labelled_axes(ax, "column", "row")
    narrow = max(values.shape) > _LONGEST_SHAPE * min(values.shape)
    image = ax.imshow(values, cmap=style.COLORMAP, vmin=low, vmax=high, aspect="auto" if narrow else "equal")
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.figure.colorbar(image, ax=ax, label=style.plain(label), ticks=[0, 1] if values.dtype == bool else None)
    return ax


def space_time(
    values: ArrayLike,
    *,
    times: ArrayLike | None = None,
    label: str = "x",
    limits: tuple[float, float] | None = None,
    cyclic: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A line of cells over time, as an image with a colour bar. Time runs upwards.

    Args:
        values: An array (time, cell): a `Trace` or an `Activity` of a ring, or one row of a grid's.
        times: Those of the samples, evenly spaced, from `run.times(name)`. By default those of a pandas or
            xarray object, or else the samples are counted.
        label: Of the colour bar.
        limits: The values at the two ends of the colour scale: by default the lowest and the highest.
        cyclic: Whether the values are phases. They are then folded into [0, 2 pi), on a scale without ends.
        ax: Where to draw.
    """
    times = own_times(values) if times is None else times
    values = _cells("values", time_first(values), ("time", "cell"))
    length, count = values.shape
    when = np.arange(1.0, length + 1) if times is None else np.asarray(checks.finite("times", times))
    if when.shape != (length,):
        raise ValueError(f"times must have one entry for each of {length} samples, got {when.shape}")
    gap = (when[-1] - when[0]) / (length - 1) if length > 1 else 1
    if gap <= 0 or np.any(abs(np.diff(when) - gap) > gap / 3):
        raise ValueError("times must rise evenly; resample the values")
    if cyclic and limits is not None:
        raise ValueError(f"a cyclic scale runs from 0 to 2 pi, so leave out limits={limits}")
    low, high = (0, 2 * np.pi) if cyclic else _limits(values, limits)
    ax = style.labelled_axes(ax, "cell", "sample" if times is None else "time")
    image = ax.imshow(
        values % (2 * np.pi) if cyclic else values,
        cmap=style.CYCLIC_COLORMAP if cyclic else style.COLORMAP,
        vmin=low,
        vmax=high,
        aspect="auto",
        origin="lower",
        extent=(-0.5, count - 0.5, when[0] - gap / 2, when[-1] + gap / 2),
        interpolation_stage="rgba",  # a mean of phases across the fold would be the opposite phase
    )
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    bar = ax.figure.colorbar(
        image, ax=ax, label=style.plain(label), ticks=[0, 1] if values.dtype == bool else None
    )
    if cyclic:
        bar.set_ticks([0, np.pi, 2 * np.pi], labels=["0", "π", "2π"])
    return ax


def animation(
    frames: ArrayLike,
    path: str | os.PathLike[str],
    *,
    fps: float = 20,
    limits: tuple[float, float] | None = None,
    mask: ArrayLike | None = None,
) -> Path:
    """Write frames as a looping GIF with one colour scale, and return its path.

    Args:
        frames: An array (time, rows, columns), as from a `Trace` or an `Activity`.
        path: The file, ending in ".gif".
        fps: Frames a second, up to 50.
        limits: The values at the two ends of the colour scale: by default the lowest and the highest.
        mask: The cells to show, such as the mask of the grid. The others are white.
    """
    from matplotlib import colormaps
    from PIL import Image

    path, frames = Path(path), _cells("frames", frames, ("time", "rows", "columns"))
    if path.suffix.lower() != ".gif":
        raise ValueError(f'path must end in ".gif", got "{path}"')
    if not 0 < checks.single("fps", fps) <= 50:
        raise ValueError(f"fps must be above 0 and at most 50, the fastest that a GIF plays, got {fps}")
    inside = cells_within(mask, frames.shape[1:])
    low, high = _limits(np.stack([frames.min(0), frames.max(0)])[:, inside], limits)
    top = 255 if mask is None else 254  # a GIF has 256 colours, and the outside takes the last
    scale = colormaps[style.COLORMAP](np.linspace(0, 1, top + 1), bytes=True)[:, :3]
    palette = scale.tobytes().ljust(3 * 256, b"\xff")
    zoom = -(-_SMALLEST_SIDE // max(frames.shape[1:]))

    def picture(values: np.ndarray) -> Image.Image:
        levels = np.rint(top * np.clip((values.astype(float) - low) / (high - low), 0, 1)).astype(np.uint8)
        levels[~inside] = 255
        image = Image.fromarray(levels.repeat(zoom, 0).repeat(zoom, 1))
        image.putpalette(palette)
        return image

    rest = map(picture, frames[1:])
    picture(frames[0]).save(path, save_all=True, append_images=rest, duration=1000 / fps, loop=0)
    return path


def _cells(name: str, values: ArrayLike, axes: tuple[str, ...]) -> np.ndarray:
    values = np.asarray(values)
    if values.ndim != len(axes) or not values.size:
        raise ValueError(f"{name} must be a non-empty array ({', '.join(axes)}), got shape {values.shape}")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, got {values.dtype}")
    if values.ndim == 3 and not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite; replace NaN with numpy.nan_to_num")
    return values


def _limits(values: np.ndarray, limits: tuple[float, float] | None) -> tuple[float, float]:
    if limits is None:
        known = values if np.isfinite(values).all() else values[np.isfinite(values)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0, 1)
        return (low, high) if low < high else (low - 0.5, high + 0.5)
    if np.shape(checks.finite("limits", limits)) != (2,) or limits[0] >= limits[1]:
        raise ValueError(f"limits must be (low, high) with low below high, got {limits}")
    return limits
