"""How well statistics that scatter from seed to seed determine the parameters.

The search follows the statistics of one seed. In a short noisy run those are a rough function of the
parameters, whose slopes are mostly noise and whose minima lie anywhere. So the errors come from the mean over
other seeds, with differences that are wide enough for its trend to show. They have two parts: how far the
data's own scatter moves the best parameters of that mean, and how far the fit has ended from them.
"""

from collections.abc import Callable

import numpy as np

from lattice.fitting.problem import Problem, Sensitivity

SEEDS = 8  # in one batch
_BATCHES = 4  # for the scatter. One more gives the slopes, so that the two are independent
_WIDTHS = (0.03, 0.1, 0.3, 1.0)  # half-widths of differences, relative to the size of the parameter
_CLEAR, _VISIBLE = 9.0, 3.0  # values of `_contrast`
_COVERED = 2  # standard errors that a difference must reach

Errors = Callable[[np.ndarray, int], np.ndarray]  # at a point with a batch of seeds, as (seed, statistic)


def sensitivity_over_seeds(problem: Problem, point: np.ndarray, errors: Errors) -> Sensitivity | None:
    """That of a fit which has ended at `point`. None if a run there diverges."""
    here, repeated = errors(point, 0), _repeated(point, errors)
    if not (np.isfinite(here).all() and np.isfinite(repeated).all()):
        return None
    (low, high), sizes = problem.limits, np.maximum(np.abs(point), problem.units)
    slopes, pending = np.zeros((len(point), *here.shape)), low < high
    tried: list[list[np.ndarray]] = [[] for _ in point]
    for width in _WIDTHS:
        for index in np.flatnonzero(pending):
            step = width * sizes * (np.arange(len(point)) == index)
            tried[index] += _slopes(problem, point, step, errors, here)
            # Where the statistics curve, the truth may lie on the side where they change the least.
            clear = [each for each in tried[index] if _contrast(each) > _CLEAR]
            slopes[index] = min(clear, key=lambda x: np.linalg.norm(x.mean(axis=0)), default=tried[index][-1])
        found = _sensitivity(slopes, repeated)
        inverse = _inverse(found.information)
        spread = np.sqrt(np.abs(np.diag(inverse @ found.scatter @ inverse)))
        pending &= np.less([*map(_contrast, slopes)], _CLEAR) | (_COVERED * spread > width * sizes)
    return found


def widest_miss(point: np.ndarray, errors: Errors) -> float:
    """How far apart chance can put the statistics of two runs. With many, all pairs are about equally far."""
    runs = _repeated(point, errors)
    distances = np.hstack([np.linalg.norm(runs[:index] - run, axis=1) for index, run in enumerate(runs)])
    return min(distances.mean() + 4 * distances.std(), 3 * np.sqrt(runs.var(axis=0).sum()))


def _repeated(point: np.ndarray, errors: Errors) -> np.ndarray:
    return np.concatenate([errors(point, 1 + batch) for batch in range(_BATCHES)])


def _slopes(
    problem: Problem, point: np.ndarray, step: np.ndarray, errors: Errors, here: np.ndarray
) -> list[np.ndarray]:
    """Upwards, downwards and across, each as (seed, statistic).

    On a side where the system refuses the values or diverges, the point itself serves as the end.
    """
    ends, middle = [], (point, here)
    for end in np.clip([point + step, point - step], *problem.limits):
        is_usable = problem.allows(end) and np.isfinite(there := errors(end, 0)).all()
        ends.append((end, there) if is_usable else middle)
    pairs = [(ends[0], middle), (middle, ends[1]), ends]
    return [(above - below) / ((upper - lower).sum() or 1) for (upper, above), (lower, below) in pairs]


def _contrast(slopes: np.ndarray) -> float:
    """The square of the mean of slopes (seed, statistic), over what their noise alone would give it."""
    square, noise = np.sum(slopes.mean(axis=0) ** 2), slopes.var(axis=0, ddof=1).sum() / SEEDS
    return square and square / max(noise, np.finfo(float).eps * square)


def _sensitivity(slopes: np.ndarray, repeated: np.ndarray) -> Sensitivity:
    """From slopes (parameter, seed, statistic), and the errors of further runs."""
    mean, shows = slopes.mean(axis=1), np.greater([*map(_contrast, slopes)], _VISIBLE)
    deviations = (slopes - mean[:, None]).reshape(len(slopes), -1)
    noise = deviations @ deviations.T / (SEEDS * (SEEDS - 1))
    information = (mean @ mean.T - noise) * np.outer(shows, shows)
    pulls = (shows[:, None] * mean) @ repeated.T
    scatter = np.atleast_2d(np.cov(pulls)) + np.outer(pulls.mean(axis=1), pulls.mean(axis=1))
    return Sensitivity(information, np.diag(information), scatter)


def _inverse(information: np.ndarray) -> np.ndarray:
    """The pseudoinverse, whatever the units of the parameters."""
    units = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    scale = np.outer(units, units)
    return np.linalg.pinv(information / scale, 1e-9, hermitian=True) / scale
