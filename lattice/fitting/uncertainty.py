"""Standard errors, and the parameters that the data cannot tell apart."""

import numpy as np

from lattice.core.arrays import Array
from lattice.fitting.problem import MOST_TANGENTS, Problem
from lattice.fitting.stages import Progress

_SINGULAR = 1e-9  # the curvature along a combination of parameters, relative to theirs alone
_VAGUE = 1.0  # a standard error, relative to the size of the parameter


def standard_errors(problem: Problem, progress: Progress) -> tuple[dict[str, Array], tuple[str, ...]]:
    """Those of the shared parameters from the curvature of the loss, and the names of undetermined ones."""
    points, best, parameters = progress.now.search.points, progress.now.reached.best, problem.parameters
    is_finite = np.isfinite(progress.now.search.losses[best])
    if problem.tangents > MOST_TANGENTS or not (problem.shared and is_finite):
        return {}, ()
    if (sensitivity := problem.sensitivity(progress.now.reached)) is None:
        return {}, ()
    (information, alone, scatter), (low, high) = sensitivity, problem.limits
    free = (low < high)[: len(alone)]
    units = np.where(free & (alone > 0), 1 / np.sqrt(np.where(alone > 0, alone, 1)), 0)
    curvatures, directions = np.linalg.eigh(information * np.outer(units, units))
    firm = curvatures > _SINGULAR
    inverse = (directions[:, firm] / curvatures[firm]) @ directions[:, firm].T * np.outer(units, units)
    covariance = inverse @ scatter @ inverse
    loose = free & (np.sum(directions[:, ~firm] ** 2, axis=1) > 1e-4)
    errors = np.full(len(parameters), np.nan)
    errors[: len(alone)] = np.where(loose, np.inf, np.sqrt(np.abs(np.diag(covariance))))
    sizes = parameters.values(np.maximum(np.abs(points[best, : len(parameters)]), parameters.units))
    found = {name: value for name, value in parameters.values(errors).items() if not np.isnan(value).any()}
    return found, tuple(name for name, value in found.items() if np.any(value > _VAGUE * sizes[name]))
