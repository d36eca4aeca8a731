"""pynamicalsys with a compiled map and Jacobian, and a process per core."""

import itertools
import multiprocessing

import numpy as np
from numba import njit
from pynamicalsys import DiscreteDynamicalSystem

from benchmarks.compare.workloads import SPARSE_POINTS, Data, Job


@njit
def _mapping(u, parameters):
    x, y, before = u
    rising = parameters[0] / (1 - min(x, 0.0)) + y
    new = rising if before <= 0 and (x <= 0 or x < rising) else -1.0
    return np.array([new, y + 0.0005 * (parameters[1] - 1 - x), x])


@njit
def _jacobian(u, parameters, *_):
    x, y, before = u
    rises = before <= 0 and (x <= 0 or x < parameters[0] + y)
    matrix = np.zeros((3, 3))
    matrix[0, 0], matrix[0, 1] = parameters[0] / (1 - x) ** 2 if rises and x <= 0 else 0.0, 1.0 * rises
    matrix[1, 0], matrix[1, 1], matrix[2, 0] = -0.0005, 1.0, 1.0
    return matrix


_SYSTEM = DiscreteDynamicalSystem(
    mapping=_mapping, jacobian=_jacobian, system_dimension=3, number_of_parameters=2
)


def _largest(parameters: tuple[float, float], steps: int) -> float:
    return np.ravel(_SYSTEM.lyapunov([-1, -3.5, -1], steps, parameters=list(parameters), num_exponents=1))[0]


def exponents(data: Data) -> Job:
    points = list(itertools.product(data["alpha"], data["sigma"]))
    _largest(points[0], 10)  # compiled once, before the fork
    pool = multiprocessing.get_context("fork").Pool()

    def job(steps: int) -> np.ndarray:
        found = np.full(len(points), np.nan)
        found[::SPARSE_POINTS] = pool.starmap(_largest, [(point, steps) for point in points[::SPARSE_POINTS]])
        return found

    return job
