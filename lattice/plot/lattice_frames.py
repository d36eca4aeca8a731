"""Pictures and films of a lattice."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lattice.core import checks
from lattice.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_SIDE = 256  # of an animation, in pixels
_LONGEST_SHAPE = 4  # a lattice with a greater ratio of sides is stretched, or it would be a sliver


def frame(
    values: ArrayLike, *, label: str = "x", limits: tuple[float, float] | None = None, ax: Axes | None = None
) -> Axes:
    """One value per cell of a two-dimensional lattice, as an image with a colour bar.

    Args:
        values: Such as `run.state["x"]`, or one frame of a `Trace` or an `Activity`.
        label: Of the colour bar.
        limits: The values at the two ends of the colour scale: by default the lowest and the highest.
        ax: Where to draw.
    """
    values = _cells("values", values, ("rows", "columns"))
    low, high = _limits(values, limits)
    ax = style.labelled_axes(ax, "column", "row")
    narrow = max(values.shape) > _LONGEST_SHAPE * min(values.shape)
    image = ax.imshow(values, cmap=style.COLORMAP, vmin=low, vmax=high, aspect="auto" if narrow else "equal")
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.figure.colorbar(image, ax=ax, label=style.plain(label), ticks=[0, 1] if values.dtype == bool else None)
    return ax


def animation(
    frames: ArrayLike,
    path: str | os.PathLike[str],
    *,
    fps: float = 20,
    limits: tuple[float, float] | None = None,
) -> Path:
    """Write frames as a looping GIF with one colour scale, and return its path.

    Args:
        frames: An array (time, rows, columns), as from a `Trace` or an `Activity`.
        path: The file, ending in ".gif".
        fps: Frames a second, up to 50.
        limits: The values at the two ends of the colour scale: by default the lowest and the highest.
    """
    from matplotlib import colormaps
    from PIL import Image

    path, frames = Path(path), _cells("frames", frames, ("time", "rows", "columns"))
    if path.suffix.lower() != ".gif":
        raise ValueError(f'path must end in ".gif", got "{path}"')
    if not 0 < checks.single("fps", fps) <= 50:
        raise ValueError(f"fps must be above 0 and at most 50, the fastest that a GIF plays, got {fps}")
    low, high = _limits(frames, limits)
    palette = colormaps[style.COLORMAP](np.arange(256), bytes=True)[:, :3].tobytes()
    zoom = -(-_SMALLEST_SIDE // max(frames.shape[1:]))

    def picture(values: np.ndarray) -> Image.Image:
        levels = np.rint(255 * np.clip((values.astype(float) - low) / (high - low), 0, 1)).astype(np.uint8)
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
