"""The sizes that the tables of a graph are padded to, so that graphs of one size share a compilation.

They depend on the graph alone, never on what ran before: the shape of a table sets the order of a sum.
"""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

# Padding may make a bucket this much bigger. The allowance keeps a small graph in one bucket.
_GROWTH, _ALLOWANCE = 1.2, 1024


class Bucket(NamedTuple):
    """The shape of a table with a row for each of some groups."""

    rows: int
    width: int


def rounded_edges(count: int) -> int:
    """Room for the edges. It rises in steps of 16 times the spread of a random graph's count, sqrt(count)."""
    return (8 * ceil(sqrt(count) / 8)) ** 2


def tight_buckets(sizes: np.ndarray) -> list[Bucket]:
    """Buckets for groups of these sizes, the widest first. The widths fall geometrically, so they are few."""
    needed, buckets = np.maximum(np.sort(sizes)[::-1], 1), []
    while len(needed):
        fits = needed[0] * np.arange(1, len(needed) + 1) <= _GROWTH * np.cumsum(needed) + _ALLOWANCE
        buckets.append(Bucket(int(np.count_nonzero(fits)), int(needed[0])))
        needed = needed[buckets[-1].rows :]
    return buckets


def shared_buckets(degrees: np.ndarray) -> list[Bucket]:
    """Buckets that hold nearly any random graph of this size, if they suit this graph. Else the tight ones.

    A graph with hubs does not fit them, and a large one with equal degrees would lose time in them.
    """
    tight, needed = tight_buckets(degrees), np.sort(degrees)[::-1]
    mean = rounded_edges(int(degrees.sum())) / len(degrees)
    for slack in (1, 1.15, 1.3):  # populations with different mean degrees need some
        buckets = tight_buckets(_random_degrees(len(degrees), slack * mean))
        rows, widths = zip(*buckets)
        if _entries(buckets) > _GROWTH * _entries(tight) + 4 * _ALLOWANCE:
            break
        if (needed <= np.repeat(widths, rows)).all():
            return buckets
    return tight


def _entries(buckets: list[Bucket]) -> int:
    return sum(rows * width for rows, width in buckets)


def _random_degrees(cells: int, mean: float) -> np.ndarray:
    """Falling degrees, which the sorted degrees of a random graph exceed about once in a thousand graphs."""
    degrees = np.arange(1, min(cells, ceil(mean + 10 * sqrt(mean) + 10)) + 1)
    poisson = np.exp(np.cumsum(np.log(max(mean, 1e-9) / degrees)) - mean)
    share = np.clip(1 - np.exp(-mean) - np.cumsum(poisson) + poisson, 0, 1)  # with at least each degree
    expected = cells * share
    at_most = np.where(expected > 1e-4, expected + 4 * np.sqrt(expected * (1 - share)) + 2, 0)
    # The cell of rank r may have each degree that more than r cells may reach.
    return len(degrees) - np.searchsorted(np.sort(at_most), np.arange(cells), side="right")
