"""Whether two results agree to rounding.

Most differ by a few hundred roundings at most. If two differ by more, the case is run again from starts and
with parameters that are off by a few roundings, which measures how much this orbit amplifies them. Times are
never moved, so that a fault at a tie between two of them is not taken for sensitivity.
"""

import functools

import numpy as np

import lattice as lt
from tests.random_systems import running

FLOOR = {"float64": 2000, "float32": 100}  # roundings of an array's largest entry, or of 1
NUDGE = {"float64": 16, "float32": 2}  # roundings
NUDGED_RUNS = 8
MARGIN = 20  # each step rounds anew, and the nudge comes only once
LOOSEST = {"float64": 1e-7, "float32": 1e-2}  # a tolerance beyond this share would show nothing


class Mismatch(AssertionError):
    pass


class Skip(Exception):
    """The property cannot be judged for this case. The reason is counted and shown."""


def distance(first, second):
    """The largest difference, which is infinite if the shapes or the places of NaN differ."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    if first.shape != second.shape or (np.isnan(first) != np.isnan(second)).any():
        return np.inf
    differs = (first != second) & ~np.isnan(first)
    return np.abs(first[differs] - second[differs]).max(initial=0)


def scale(values):
    values = np.asarray(values, float)
    return np.abs(values[np.isfinite(values)]).max(initial=1)


def nudged(case, seed):
    random, size = np.random.default_rng(seed), NUDGE[case.dtype] * np.finfo(case.dtype).eps

    def moved(value):
        return np.asarray(value, float) * (1 + size * random.uniform(-1, 1, np.shape(value)))

    model = case.model.but(
        **{key: moved(x) for key, x in case.model.arguments.items() if key != "refractory"}
    )
    return case.but(model=model, state={name: moved(values) for name, values in case.state.items()})


@functools.lru_cache(4)
def nudged_outcomes(case):
    try:
        return [running.plain_outcome.__wrapped__(nudged(case, seed)) for seed in range(NUDGED_RUNS)]
    except lt.DivergenceError:
        raise Skip("too sensitive to rounding") from None


def sensitivity(case, name):
    plain = running.plain_outcome(case)[name]
    return max(distance(other[name], plain) for other in nudged_outcomes(case))


def agree(case, found, expected, sensitivity=sensitivity):
    """Compare each array of `expected` with that of its name in `found`."""
    doubtful = False
    for name, values in expected.items():
        if name not in found:
            raise Mismatch(f"{name} is missing")
        error, floor = (
            distance(found[name], values),
            FLOOR[case.dtype] * np.finfo(case.dtype).eps * scale(values),
        )
        if error <= floor:
            continue
        tolerance = floor + MARGIN * sensitivity(case, name)
        if error > tolerance:
            raise Mismatch(f"{name} is off by {error:.3g}, where rounding explains {tolerance:.3g}")
        doubtful |= tolerance > LOOSEST[case.dtype] * scale(values)
    if doubtful:
        raise Skip("too sensitive to rounding")


def identical(found, expected):
    """For what the manual promises bit for bit."""
    for name, values in expected.items():
        if error := distance(found.get(name, ()), values):
            raise Mismatch(f"{name} is off by {error:.3g}, and should be the same to the bit")
