"""Correlation sums: the share of all pairs of points that lie within a radius."""

import numpy as np

_ENOUGH = 2e6  # pairs within a radius. Counting more would take longer and tell nothing new.


def count_pairs(points: np.ndarray, radii: np.ndarray, theiler: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of the rising radii, how many pairs lie within it in the maximum norm, and out of how many.

    Pairs at most `theiler` apart in time are left out. Large radii hold so many pairs that they are counted
    in a random subset of the points, which grows as the radius shrinks.
    """
    shuffled = np.random.default_rng(0).permutation(len(points))
    close, total = np.zeros((2, len(radii)))
    end, share = len(radii), 1.0
    while end:
        times = np.sort(shuffled[: int(np.sqrt(2 * _ENOUGH / share))])
        start = 0 if len(times) == len(points) else int(np.searchsorted(radii, radii[end - 1] / 2))
        close[start:end], total[start:end] = _count(points[times], times, radii[start:end], theiler)
        end, share = start, max(close[start], 1) / total[start]
    return close, total


def _count(points: np.ndarray, times: np.ndarray, radii: np.ndarray, theiler: int) -> tuple[np.ndarray, int]:
    from scipy.spatial import KDTree

    tree, count = KDTree(points), len(points)
    close = (tree.count_neighbors(tree, radii, p=np.inf, cumulative=False).cumsum() - count) // 2
    total, columns = count * (count - 1) // 2, np.ascontiguousarray(points.T)
    for offset in range(1, theiler + 1):
        excluded = times[offset:] - times[:-offset] <= theiler
        if not excluded.any():
            break
        distances = abs(columns[:, offset:] - columns[:, :-offset]).max(axis=0)
        close -= np.searchsorted(np.sort(distances[excluded & (distances <= radii[-1])]), radii, side="right")
        total -= int(excluded.sum())
    return close, total
