"""Nullclines of a cell with two free variables."""

from collections.abc import Mapping
from dataclasses import field

import numpy as np

from lattice.analysis.dynamics.fixed_points import FixedPoint, fixed_points
from lattice.analysis.dynamics.residuals import Equations, equations_of
from lattice.backends.placement import for_search
from lattice.core import checks
from lattice.core.arrays import Values
from lattice.core.memory import require_memory
from lattice.core.result import Result
from lattice.core.system import System

_ARROWS = 17  # along each side of the direction field


class Nullclines(Result):
    """What `nullclines` returns.

    Attributes:
        variables: The two, in the order of the region. They are the columns of the curves.
        curves: For each variable, the pieces of the line on which it does not change, as (points, 2).
        fixed_points: Those in the region.
    """

    variables: tuple[str, ...] = field(metadata={"static": True})
    curves: dict[str, list[np.ndarray]]
    fixed_points: list[FixedPoint]
    _limits: np.ndarray  # (low or high, variable)
    _field: np.ndarray  # (position or change, points, variable)
    _continuous: bool = field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Nullclines(variables={self.variables}, fixed_points={[p.kind for p in self.fixed_points]})"


@for_search()
def nullclines(
    system: System,
    region: Mapping[str, tuple[float, float]],
    *,
    frozen: Mapping[str, Values] | None = None,
    resolution: int = 300,
) -> Nullclines:
    """The lines in a plane on which one variable does not change, and the fixed points where they cross.

    A line is found where the change switches sign between two points of a grid, and refined by bisection.

    Args:
        system: One cell, without noise or inputs that change with time.
        region: The (low, high) of two variables, the horizontal one first.
        frozen: The values of all other variables.
        resolution: The points along each side of the grid.

    Example:
        lt.plot.nullclines(lt.analysis.nullclines(lt.FitzHughNagumo(), {"v": (-2.5, 2.5), "w": (-1, 2)}))
    """
    import contourpy

    equations, resolution = equations_of(system, frozen), checks.whole("resolution", resolution, 2)
    require_memory(f"a grid with resolution={resolution:,}", 160 * resolution**2, "lower it")
    bounds = equations.bounds(region)
    if equations.cells != 1:
        raise ValueError(f"nullclines are drawn for one cell, got {equations.cells}")
    if len(region or {}) != 2:
        raise ValueError(f"region must give the (low, high) of two variables, got {region!r}")
    if others := [name for name in equations.free if name not in region]:
        raise ValueError(
            f"a plane has two variables; hold the others, as in frozen={dict.fromkeys(others, 0)}"
        )
    order = [equations.free.index(name) for name in region]
    spacing = (bounds[1] - bounds[0]) / (resolution - 1)
    nodes = np.stack(np.meshgrid(*[np.arange(resolution)] * 2), axis=-1)
    points = bounds[0] + spacing * nodes
    change = np.asarray(equations.residuals(points.reshape(-1, 2), 0.0)).reshape(points.shape)
    curves = {}
    for name, column in zip(region, order):
        heights = change[..., column].copy()
        # A line along an edge, as an axis often is, has values on one side only. This makes it a crossing.
        for side in (heights, heights[::-1], heights.T, heights.T[::-1]):
            side[0] = np.where(side[0] == 0, -1e-12 * side[1], side[0])
        lines = [
            np.asarray(line) for line in contourpy.contour_generator(z=heights, corner_mask=False).lines(0)
        ]
        pieces = _refine(equations, column, lines, bounds[0], spacing) if lines else []
        curves[name] = [piece[:, order] for piece in pieces]
    some = np.ix_(*[((np.arange(_ARROWS) + 0.5) * resolution / _ARROWS).astype(int)] * 2)
    arrows = np.array([points[some], change[some]]).reshape(2, -1, 2)[..., order]
    crossings = fixed_points(system, region, frozen=frozen)
    return Nullclines(tuple(region), curves, crossings, bounds[:, order], arrows, equations.continuous)


def _refine(
    equations: Equations, column: int, lines: list[np.ndarray], origin: np.ndarray, spacing: np.ndarray
) -> list[np.ndarray]:
    """Bisect the edges of the grid that contours cross, and cut out what is a jump or a pole and no zero."""

    def change(points: np.ndarray) -> np.ndarray:
        return np.asarray(equations.residuals(points, 0.0))[:, column]

    vertices = np.concatenate(lines)
    low, high = origin + spacing * np.floor(vertices + 1e-9), origin + spacing * np.ceil(vertices - 1e-9)
    at_low, at_high, on_node = change(low), change(high), (low == high).all(1)
    for _ in range(45):
        middle = (low + high) / 2
        beyond = (np.sign(change(middle)) == np.sign(at_low))[:, None]
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    zero = on_node | (np.abs(change(low)) + np.abs(change(high)) <= 1e-4 * np.abs(at_high - at_low))
    starts = np.cumsum([len(line) for line in lines])
    cuts = np.union1d(starts, np.flatnonzero(np.diff(zero)) + 1)
    return [piece for piece, kept in zip(np.split(low, cuts), np.split(zero, cuts)) if kept.sum() > 1]
