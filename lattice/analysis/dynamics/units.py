"""A typical size for each variable, read from the equations, so that no tolerance has to be absolute."""

import numpy as np

from lattice.analysis.dynamics.newton import Newton
from lattice.analysis.dynamics.residuals import Equations

_NUDGE = 0.01  # the share of a variable by which a root is moved, to see whether the equations notice
_UNDERFLOW = 1e-100  # on its way to zero, a variable seems to settle where products of it underflow
_DISTANCES = 10 ** np.arange(-24, 24, 0.25)  # at which to look for a bend


def resolved_sizes(newton: Newton) -> np.ndarray:
    """The magnitude of each variable at each point, as (points, variables), or 0 where it tells nothing.

    It tells nothing if it has not settled, or if it is a rounding error around zero. The equations do not
    notice a small change in such an error, whereas from a true value Newton's method steps back.
    """
    equations, points = newton.equations, newton.points
    owners, rows = equations.per_unknown(np.arange(len(equations.free))), np.arange(len(points))
    sizes = np.zeros((len(points), len(equations.free)))
    for variable in range(len(equations.free)):
        largest = rows, np.where(owners == variable, np.abs(points), -1).argmax(1)
        settled = newton.alive & (np.abs(newton.steps[largest]) < 1e-6 * np.abs(points[largest]))
        settled &= np.abs(points[largest]) > _UNDERFLOW
        for nudge in (-_NUDGE, _NUDGE):  # one side may lie beyond a threshold
            if not (settled & (sizes[:, variable] == 0)).any():
                break
            moved = points.copy()
            moved[largest] *= 1 + nudge
            back = Newton(equations, newton.value, moved, newton.unit).steps[largest]
            share = back / (nudge * points[largest])  # 1 / m at a root of multiplicity m
            resolved = settled & (share > 0.15) & (share < 1.5)
            sizes[resolved, variable] = np.abs(points[largest])[resolved]
    return sizes


def units_of(equations: Equations, value: float, sizes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The unit of each unknown, given the `resolved_sizes` of a survey.

    It is the variable's size at the smaller roots. If it is zero at all of them, it is the distance at which
    the equations bend. Neither exceeds the width of the bounds. A variable that has none of these takes its
    unit from those that it is coupled to.
    """
    units = np.array([np.quantile(seen[seen > 0], 0.25) if seen.any() else np.inf for seen in sizes.T])
    owners = equations.per_unknown(np.arange(len(units)))
    directions = (owners == np.arange(len(units))[:, None]).astype(float)
    centre = equations.per_unknown(np.where(np.isfinite(units), units, 0))
    for variable in np.flatnonzero(np.isinf(units)):
        units[variable] = _bend(equations, value, centre, directions[variable], directions)
    units = np.minimum(units, (bounds[1] - bounds[0])[directions.argmax(1)])
    if (missing := np.isinf(units)).any():
        points = np.broadcast_to(centre, (len(_DISTANCES), len(centre)))
        columns = np.array([equations.slopes(points, along, value)[0] for along in directions])
        units = _balanced(units, directions @ np.abs(np.nan_to_num(columns, posinf=0, neginf=0)).T)
        # That may leave a common factor open, which shows in terms that are products of several variables.
        together = equations.per_unknown(units)
        factor = _bend(equations, value, centre, together * equations.per_unknown(missing), together[None])
        units[missing] *= factor if np.isfinite(factor) else 1
    return equations.per_unknown(units)


def _bend(
    equations: Equations, value: float, centre: np.ndarray, direction: np.ndarray, probes: np.ndarray
) -> float:
    """How far along `direction` the slope along some probe stops following one power of the distance."""
    points = centre + _DISTANCES[:, None] * direction
    slopes = np.hstack([equations.slopes(points, probe, value) for probe in probes])
    powers = np.diff(np.log(np.abs(slopes)), axis=0) / np.log(_DISTANCES[1] / _DISTANCES[0])
    # Close to the centre a slope may be lost in rounding, so its power is taken where it first holds steady.
    steady = (np.abs(powers[4:] - powers[:-4]) < 0.01) & (np.abs(powers[4:] - powers[2:-2]) < 0.01)
    first = steady.argmax(0)
    bent = np.abs(powers - powers[first, np.arange(len(first))]) > 0.5
    bent &= steady.any(0) & (np.arange(len(powers))[:, None] > first + 4)
    return _DISTANCES[bent.any(1).argmax()] if bent.any() else np.inf


def _balanced(units: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """Fill in the infinite units, so that the terms of each equation are as alike in size as can be.

    `coupling` is the magnitude of the Jacobian by variable. What it leaves open is 1.
    """
    missing, count = np.isinf(units), len(units)
    logs = np.log(np.where(missing, 1, units))
    rows, columns = np.nonzero(coupling)
    # The unknowns are the logarithms of the missing units, and of the size of each equation's terms.
    design = np.hstack([np.eye(count)[columns][:, missing], -np.eye(count)[rows]])
    weights = np.append(np.ones(missing.sum()), np.full(count, 1e3))  # the least norm is that of the units
    target = -np.log(coupling[rows, columns]) - logs[columns]
    if len(target):
        logs[missing] = np.linalg.lstsq(design * weights, target)[0][: missing.sum()]
    return np.exp(logs)
