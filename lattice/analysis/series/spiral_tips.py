"""The tips of spiral waves: the points of a lattice around which the phase makes a whole turn."""

import warnings
from collections.abc import Sequence
from math import prod

import jax
import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.samples import cells_within, time_first
from lattice.core import checks
from lattice.core.arrays import Array, Values, library_of
from lattice.core.precision import widest
from lattice.core.result import Result
from lattice.recorders.phases import Point, checked_center, windings
from lattice.simulation.origins import origin_of

_BLOCK = 2**20  # cells of frames that are worked on at once


class SpiralTips(Result):
    """The tips in a frame, in the order of rows. For several frames, each array has their axes in front.

    Attributes:
        count: How many there are, even if `most` kept fewer.
        positions: (tip, 2): the row and the column, with fractions. Unused entries are NaN.
        charges: (tip,): 1 if the phase grows around the tip as atan2(row, column) does, -1 if it shrinks, and
            0 for unused entries.
    """

    count: Array
    positions: Array
    charges: Array


def spiral_tips(
    first: ArrayLike,
    second: ArrayLike | None = None,
    *,
    center: Values | None = None,
    periodic: bool | Sequence[bool] = False,
    mask: ArrayLike | None = None,
    most: int | None = None,
) -> SpiralTips:
    """Find the tips of spirals, between the cells of a lattice. With `most` it is traceable.

    A tip is where both variables have their values of `center`, by bilinear interpolation between four cells.

    Args:
        first: A variable, as a frame (rows, columns) or frames (time, rows, columns). Alone, it is a phase.
        second: Another variable. The phase is then the angle of (first, second) around `center`.
        center: A point that the cells circle, needed with two variables: (0, 0) for `StuartLandau`, and
            (0.5, a / 2 - b) for `Barkley`.
        periodic: Whether opposite edges are joined: one value, or one for each axis.
        mask: The cells of the medium. A tip needs all four cells around it, so a spiral that is pinned to a
            hole has none.
        most: How many tips of each frame to keep: by default all.

    Warns:
        UserWarning: If `first` may be of a grid of three dimensions, whose spirals turn around filaments.
    """
    x, y = _field(time_first(first), time_first(second), center)
    xp, frames, shape = library_of((x, y)), x.shape[:-2], x.shape[-2:]
    squares = _squares(shape, periodic, mask)
    if most is None and xp is not np:
        raise TypeError("under jit, vmap or sweep, or in a Measure, spiral_tips needs most=, such as most=10")
    if _may_be_solid(first):
        warnings.warn(
            f"first has the shape {x.shape}, and is read as {prod(frames)} frames of a plane. In a grid of "
            "three dimensions, that finds where filaments cross those planes, and misses those that run "
            "along them. Pass one plane at a time, as by jax.vmap, or a film as a NumPy array (time, rows, "
            "columns)",
            stacklevel=2,
        )
    x, y = x.reshape(-1, *shape), y.reshape(-1, *shape)
    size = max(1, _BLOCK // prod(shape)) if xp is np else len(x)
    blocks = [slice(start, start + size) for start in range(0, len(x), size)]
    charges = xp.concatenate([_charges(x[block], y[block]) * squares for block in blocks]).reshape(len(x), -1)
    count = (charges != 0).sum(1)
    most = int(count.max()) if most is None else checks.whole("most", most, 1)

    found = xp.stack([_first_tips(row, most) for row in charges]) if xp is np else _first_tips(charges, most)
    used, (row, column) = np.arange(most) < count[:, None], xp.divmod(found, shape[1])
    frame = np.arange(len(x))[:, None]
    corners = [
        (frame, (row + down) % shape[0], (column + right) % shape[1]) for down in (0, 1) for right in (0, 1)
    ]
    down, right = _common_zero([x[corner] for corner in corners], [y[corner] for corner in corners])
    positions = xp.where(used[..., None], xp.stack([row + down, column + right], -1), np.nan)
    return SpiralTips(
        count.reshape(frames)[()],
        positions.reshape(*frames, most, 2),
        xp.where(used, charges[frame, found], 0).astype(widest(int)).reshape(*frames, most),
    )


def _may_be_solid(values: ArrayLike) -> bool:
    """Whether these may have three axes of space. A state is a JAX array, and a `Trace` one of NumPy."""
    if np.ndim(values) != 3:
        return np.ndim(values) > 3
    if origin := origin_of(values):  # a state from a file is NumPy's too
        return len(origin.setting.shape) == 3
    return isinstance(values, jax.Array) or "time" not in getattr(values, "dims", ("time",))


def _field(first: ArrayLike, second: ArrayLike | None, center: Values | None) -> Point:
    """The two components of a field that is zero at the tips."""
    x = checks.finite("first", first)
    if np.ndim(x) < 2 or min(x.shape[-2:]) < 2 or not x.size:
        raise ValueError(f"first must be (rows, columns) or (time, rows, columns), got shape {np.shape(x)}")
    xp = library_of((first, second, center))
    x = xp.asarray(x, widest())
    if second is None:
        if center is not None:
            raise ValueError("center is for two variables; pass the second one, or leave it out for a phase")
        return xp.cos(x), xp.sin(x)
    y = xp.asarray(checks.finite("second", second), widest())
    if y.shape != x.shape:
        raise ValueError(f"first and second must have one shape, got {x.shape} and {y.shape}")
    if center is None:
        raise ValueError(
            "two variables need center=, a point that the cells circle: (0, 0) for StuartLandau, and "
            "(0.5, a / 2 - b) for Barkley"
        )
    point = xp.asarray(checked_center(center))
    return x - point[0], y - point[1]


def _squares(shape: tuple[int, ...], periodic: bool | Sequence[bool], mask: ArrayLike | None) -> np.ndarray:
    """Which cells are the first corner of a square of four that lies in the medium."""
    joined = np.asarray(periodic)
    if joined.dtype != bool or joined.shape not in ((), (2,)):
        raise ValueError(f"periodic must be True, False or one of them for each axis, got {periodic!r}")
    inside = cells_within(mask, shape)
    for axis, wraps in enumerate(np.broadcast_to(joined, 2)):
        inside = inside & np.roll(inside, -1, axis)
        if not wraps:
            np.moveaxis(inside, axis, 0)[-1] = False
    return inside


def _charges(x: Array, y: Array) -> Array:
    """The turns around each square. Neighbours share the count of a side, so a tip on it is found once."""
    xp = library_of((x, y))
    right, down = (windings((x, y), (xp.roll(x, -1, axis), xp.roll(y, -1, axis))) for axis in (-1, -2))
    return (right + xp.roll(down, -1, -1) - xp.roll(right, -1, -2) - down).astype(np.int8)


def _first_tips(charges: Array, most: int) -> Array:
    """The places of the first charges along the last axis, filled up with 0."""
    xp = library_of(charges)
    if xp is np:
        places = np.flatnonzero(charges)[:most]
        return np.pad(places, (0, most - len(places)))
    return xp.vectorize(lambda row: xp.flatnonzero(row, size=most), signature="(n)->(k)")(charges)


def _common_zero(x: list[Array], y: list[Array]) -> Point:
    """Where in the unit square two bilinear functions vanish, from their values at 00, 01, 10 and 11."""
    xp = library_of((x, y))

    def ratio(top: Array, bottom: Array) -> Array:
        return xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1), 2)  # 2 is outside the square

    # At the height s the functions are p + q t and u + v t. They share a zero if p v = q u: a quadratic in s.
    p0, p1, q0, q1 = x[0], x[2] - x[0], x[1] - x[0], x[3] - x[2] - x[1] + x[0]
    u0, u1, v0, v1 = y[0], y[2] - y[0], y[1] - y[0], y[3] - y[2] - y[1] + y[0]
    a, b, c = p1 * v1 - q1 * u1, p0 * v1 + p1 * v0 - q0 * u1 - q1 * u0, p0 * v0 - q0 * u0
    square = b**2 - 4 * a * c
    root = xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), 0)
    half = -(b + xp.where(b < 0, -root, root)) / 2  # this form of the roots loses no digits as a vanishes
    s = xp.stack([ratio(c, half), ratio(half, a)])
    p, q, u, v = p0 + p1 * s, q0 + q1 * s, u0 + u1 * s, v0 + v1 * s
    t = xp.where(abs(q) > abs(v), ratio(-p, q), ratio(-u, v))
    distance = xp.maximum(abs(s - 0.5), abs(t - 0.5))
    down, right = (xp.clip(xp.where(distance[0] <= distance[1], *both), 0, 1) for both in (s, t))
    return down, right
