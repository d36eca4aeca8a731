"""The size of a parameter whose first guess is 0, from its effect: a fixed size suits one unit only."""

from collections.abc import Sequence
from math import prod

import numpy as np

from lattice.fitting.parameters import Unknown
from lattice.fitting.problem import Problem

_EFFECT = 0.2  # the change of the residuals, in root mean square, that a parameter's size brings about
_DECADES = 32.0  # searched on either side of 1
_HALVINGS = 24


def with_measured_units(problem: Problem, points: np.ndarray, unknowns: Sequence[Unknown]) -> Problem:
    """The same problem, with a unit for each parameter that had nothing to tell its size."""
    sizeless = {unknown.slot.name for unknown in unknowns if not unknown.typical}
    if not sizeless:
        return problem
    parameters, first = problem.parameters, 0
    units = parameters.units.copy()
    for slot in parameters.slots:
        entries = slice(first, first := first + prod(slot.shape))
        if slot.name in sizeless:
            direction = np.zeros(points.shape[1])
            direction[entries] = np.where(parameters.high[entries] > 0, 1, -1)
            units[entries] = _effective_step(problem, points, direction)
    return problem.with_units(units)


def _effective_step(problem: Problem, points: np.ndarray, direction: np.ndarray) -> float:
    """By bisection in its logarithm. It is 1 if no step has the effect, or all have."""
    before, low, high = problem.residuals(points), -_DECADES, _DECADES
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        with np.errstate(all="ignore"):
            effect = np.linalg.norm(problem.residuals(points + 10**middle * direction) - before)
        low, high = (middle, high) if effect < _EFFECT else (low, middle)
    return 10**high if max(-low, high) < _DECADES else 1.0
