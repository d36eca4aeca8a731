"""Global false nearest neighbours, for the choice of an embedding dimension."""

import warnings
from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.embedding import checked_delay, delay_embedding
from lattice.analysis.series.samples import as_scalar_series, require_variation, resolution
from lattice.core import checks
from lattice.core.result import Result

_FEWEST_POINTS = 16
_FEWEST_LEVELS = 4  # of a series that counts as a rounded signal
_ROUNDING = 1e-6  # differences below this share of the standard deviation are none
_COARSEST = 0.02  # values further apart than this share are real levels, not the steps of a converter


class FalseNeighbors(Result):
    """How many neighbours are near only because the attractor is projected into too few dimensions.

    Attributes:
        dimension: The lowest at which the fraction is below `threshold`, or None, as for noise.
        dimensions: 1, 2, 3, ...
        fractions: The share of false neighbours in each.
        threshold: As given.
    """

    dimension: int | None = field(metadata={"static": True})
    dimensions: np.ndarray
    fractions: np.ndarray
    threshold: float


def false_nearest_neighbors(
    series: ArrayLike,
    *,
    delay: int,
    max_dimension: int = 8,
    theiler: int | None = None,
    ratio: float = 15.0,
    size: float = 2.0,
    threshold: float = 0.01,
    references: int = 5000,
) -> FalseNeighbors:
    """The test of Kennel, Brown and Abarbanel for the dimension in which a series unfolds.

    A point's nearest neighbour is false if the next coordinate parts the two by more than `ratio` times
    their distance, or leaves them more than `size` standard deviations apart. Exact repeats of a point are
    no neighbours, and no distance counts as less than the resolution of the series. If that is so
    coarse that it hides false neighbours, there is a warning.

    Args:
        series: Evenly spaced samples of one variable.
        delay: In samples, as from `mutual_information`.
        max_dimension: The highest to try.
        theiler: Points at most so many samples apart are no neighbours. By default the delay.
        ratio: Of the first criterion.
        size: Of the second.
        threshold: The share of false neighbours that counts as none.
        references: How many points, drawn at random but always alike, get tested. All can be neighbours.
    """
    values = require_variation("false_nearest_neighbors", as_scalar_series("series", series))
    delay, highest = checked_delay(delay), checks.whole("max_dimension", max_dimension, 1)
    theiler = delay if theiler is None else checks.whole("theiler", theiler)
    references = checks.whole("references", references, 1)
    for name, value in [("ratio", ratio), ("size", size), ("threshold", threshold)]:
        checks.positive(name, checks.single(name, value))
    if threshold >= 1:
        raise ValueError(f"threshold must be a share below 1, such as 0.01, got {threshold}")
    if len(values) < (needed := highest * delay + 4 * theiler + _FEWEST_POINTS):
        raise ValueError(
            f"series must have at least {needed} samples for max_dimension={highest}, delay={delay} and "
            f"theiler={theiler}, got {len(values)}; lower one of them"
        )

    step, change = resolution(values), float(np.median(abs(values[delay:] - values[:-delay])))
    # Neighbours count as a step apart, so they can prove false only where the series moves `ratio` steps.
    if step > _ROUNDING * values.std() and change < ratio * step and _is_digitised(values, step):
        warnings.warn(
            f"the series is rounded to steps of {step:.3g}, and typically moves only {change / step:.0f} of "
            f"them in delay={delay}; that hides false neighbours, so the dimension may be too low. Take a "
            "longer delay, as from mutual_information, or a finer recording",
            stacklevel=2,
        )
    values = _ROUNDING * np.rint((values - values.mean()) / (_ROUNDING * values.std()))
    closest = min(resolution(values), _COARSEST)
    points = np.asarray(delay_embedding(values, dimension=highest + 1, delay=delay))
    times = np.random.default_rng(0).permutation(len(points))
    points = points[times]
    kinds, fractions = np.unique(points[:, 0], return_inverse=True)[1], []
    for dimension in range(1, highest + 1):
        # Equal points are of one kind, and only the first is kept. The shuffle makes its time a random one.
        levels = np.unique(points[:, dimension], return_inverse=True)[1]
        _, kept, kinds = np.unique(kinds * len(points) + levels, return_index=True, return_inverse=True)
        if len(kept) < _FEWEST_POINTS:
            raise ValueError(
                f"series has only {len(kept)} different points, too few to have neighbours: it is a short "
                "periodic orbit, or takes only a few values"
            )
        tested, known = kinds[:references], points[kept]
        nearest = _nearest(known[:, :dimension], times[kept], tested, theiler)
        offsets = known[tested, : dimension + 1] - known[nearest, : dimension + 1]
        distance = np.maximum(np.linalg.norm(offsets[:, :-1], axis=1), closest)
        false = (abs(offsets[:, -1]) > ratio * distance) | (np.linalg.norm(offsets, axis=1) > size)
        fractions.append(false.mean())
    unfolded = next((index + 1 for index, share in enumerate(fractions) if share < threshold), None)
    return FalseNeighbors(unfolded, np.arange(1, highest + 1), np.array(fractions), threshold)


def _is_digitised(values: np.ndarray, step: float) -> bool:
    """Whether most gaps between different values are about one step, and values recur."""
    gaps = np.diff(np.unique(values))
    return bool(_FEWEST_LEVELS <= len(gaps) < len(values) / 2 and np.median(gaps) < 2.5 * step)


def _nearest(points: np.ndarray, times: np.ndarray, tested: np.ndarray, theiler: int) -> np.ndarray:
    """For each tested point, the index of the nearest one that is more than `theiler` away in time."""
    from scipy.spatial import KDTree

    tree, nearest = KDTree(points), np.empty_like(tested)
    waiting, count = np.arange(len(tested)), 4
    while waiting.size:
        _, found = tree.query(points[tested[waiting]], min(count, len(points)))
        allowed = abs(times[found] - times[tested[waiting], None]) > theiler
        done = allowed.any(axis=1)
        if count >= len(points) and not done.all():
            raise ValueError(f"theiler={theiler} leaves some points without any neighbour; lower it")
        nearest[waiting[done]] = found[done, allowed[done].argmax(axis=1)]
        waiting, count = waiting[~done], 4 * count
    return nearest
