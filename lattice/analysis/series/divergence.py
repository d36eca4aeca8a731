"""How fast the pairs of nearest neighbours in a series move apart."""

from dataclasses import dataclass

import numpy as np

from lattice.analysis.series.samples import resolution

_REFERENCES = 10_000  # points that get a neighbour. All can be one.
_BLOCKS = 8  # stretches of time, each with its own search tree
_ROUNDING = 1e-9  # distances below this share of the range are none
_MOST_LAGS = 120  # at which a curve is evaluated
_SMOOTH = 0.7  # second differences over first ones, for a sine of 9 samples to the period
_OVERSAMPLED = 0.37  # first differences over the values. Below it, the signal is smooth beside its noise
_SHORTEST_HORIZON = 12  # samples
_PARTS = 8  # of the series, whose own curves give the error


@dataclass(frozen=True)
class Divergence:
    """The logarithm of the distance between neighbours, against the lag.

    Attributes:
        lags: Evenly spaced from 0, in samples.
        values: The `typical` value over all pairs.
        quartiles: The lower and the upper quartile, as an array (2, lag).
        parts: The typical value over the pairs of each part of the series, as an array (part, lag).
        noise_level: The least that `values` would be, if the series were Gaussian noise.
        resolution: The step to which the series is rounded, or the one that would blur it as its noise does.
        scatter: How far apart the closest pairs are one step later. Noise sets a floor to it, also in a map.
    """

    lags: np.ndarray
    values: np.ndarray
    quartiles: np.ndarray
    parts: np.ndarray
    noise_level: np.ndarray
    resolution: float
    scatter: float


class NeighborPairs:
    """Points of an orbit, each paired with its nearest neighbour from another pass through the same place.

    Distances are the root mean square over the coordinates.

    Args:
        points: An array (time, coordinates).
        theiler: Points at most so many samples apart are no neighbours.
        past: If positive, neighbours must also have been close so many samples earlier.
    """

    def __init__(self, points: np.ndarray, theiler: int, past: int = 0) -> None:
        self._scale = float(np.ptp(points, axis=0).max())
        self._points = (points - points.mean(axis=0)) / self._scale
        self._step = max(*map(resolution, self._points.T), _ROUNDING)
        searched = np.hstack([self._points[past:], self._points[:-past]]) if past else self._points
        first, second = _nearest(searched, theiler, self._step)
        self._first, self._second = first + past, second + past
        self._velocity = np.gradient(self._points, axis=0)
        self._shifts = self._fractions_of_a_sample()

    def divergence(self, reach: int = 0) -> Divergence:
        """Follow the pairs until they have stopped moving apart, and for at least `reach` samples."""
        horizon = max(self._horizon(), reach)
        spacing = -(-horizon // _MOST_LAGS)
        lags = np.arange(0, horizon + spacing, spacing)
        pairs = self._lasting(lags[-1])
        distances = self._log_distances(pairs, lags)
        return Divergence(
            lags=lags,
            values=typical(distances),
            quartiles=np.quantile(distances, [0.25, 0.75], axis=1),
            parts=np.array([typical(part) for part in np.array_split(distances, _PARTS, axis=1)]),
            noise_level=self._noise_level(pairs, lags),
            resolution=self._scale * max(self._step, _step_of_white_noise(self._points)),
            scatter=self._scale * self._scatter(),
        )

    def _fractions_of_a_sample(self) -> np.ndarray:
        """How far after its sample each neighbour passes closest, or zeros if the series is not smooth.

        The samples of two passes do not line up. That offset along the orbit never grows, so it would hide
        the first part of the divergence.
        """
        steps = np.diff(self._points, axis=0)
        if np.diff(steps, axis=0).std() >= _SMOOTH * steps.std():
            return np.zeros(len(self._first))
        offsets, velocity = (
            self._points[self._first] - self._points[self._second],
            self._velocity[self._second],
        )
        along = (offsets * velocity).sum(axis=1) / np.maximum((velocity**2).sum(axis=1), _ROUNDING**2)
        return along.clip(-1, 1)

    def _scatter(self) -> float:
        """How far the closest tenth of the pairs is parted by one step, in any one coordinate."""
        pairs = self._lasting(1)
        closest = pairs[np.argsort(self._log_distances(pairs, np.zeros(1, int))[0])[: 1 + len(pairs) // 10]]
        offsets = self._points[self._first[closest] + 1] - self._points[self._second[closest] + 1]
        return float(typical(abs(offsets.T)).max())

    def _horizon(self) -> int:
        """A lag well past the end of the growth, from a coarse curve up to a quarter of the length."""
        longest = len(self._points) // 4
        lags, pairs = np.unique(np.geomspace(1, longest, 40).astype(int)), self._lasting(longest)
        pairs = pairs[:: 1 + len(pairs) // 1000]
        curve, noise = typical(self._log_distances(pairs, lags)), self._noise_level(pairs, lags)
        levelled = curve >= curve.max() - 0.2
        # Where the phase is nearly regular, as in Rössler's system, its slow drift goes on after the chaos is
        # spent.
        caught_up = np.maximum.accumulate(curve < noise - 1) & (curve > noise - 0.4)
        return min(max(int(1.5 * lags[(levelled | caught_up).argmax()]), _SHORTEST_HORIZON), longest)

    def _lasting(self, lag: int) -> np.ndarray:
        """The indices of the pairs that can be followed for `lag` samples before the series ends."""
        pairs = np.flatnonzero(np.maximum(self._first, self._second) + lag < len(self._points))
        if len(pairs) < _PARTS:
            raise ValueError(
                f"only {len(pairs)} of the {len(self._points)} points have a neighbour that can be followed "
                f"for {lag} samples; take a longer series, or lower theiler or the end of fit_range"
            )
        return pairs

    def _log_distances(self, pairs: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The logarithm of the distance within each of the pairs, as an array (lag, pair)."""
        shifts, rows = self._shifts[pairs, None], []
        for lag in lags:
            first, second = self._first[pairs] + lag, self._second[pairs] + lag
            offsets = self._points.take(first, axis=0) - self._points.take(second, axis=0)
            velocity = (self._velocity.take(first, axis=0) + self._velocity.take(second, axis=0)) / 2
            rows.append(self._log_size(offsets - shifts * velocity))
        return np.array(rows)

    def _noise_level(self, pairs: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The typical log distance that perfect neighbours would have at each lag, if the series were noise.

        In Gaussian noise of any spectrum, what a linear forecast from a point misses is independent of the
        point. Neighbours then differ at least as much as the errors of two unrelated forecasts do.
        """
        first = np.random.default_rng(0).permutation(self._first[pairs])
        basis = np.linalg.qr(np.column_stack([self._points[first], np.ones(len(first))]))[0]
        levels = []
        for lag in lags:
            future = self._points.take(first + lag, axis=0)
            errors = future - basis @ (basis.T @ future)
            levels.append(typical(self._log_size(errors[1:] - errors[:-1])))
        return np.array(levels)

    def _log_size(self, offsets: np.ndarray) -> np.ndarray:
        squares = np.einsum("ij,ij->i", offsets, offsets) / offsets.shape[1]
        # Two samples that were rounded to the same value typically differed by a quarter of a step.
        return np.log(np.maximum(squares, (self._step / 4) ** 2)) / 2 + np.log(self._scale)


def typical(distances: np.ndarray) -> np.ndarray:
    """The mean of the middle half of the values along the last axis.

    A plain mean grows too slowly: it includes the pairs that are as far apart as they can get, and those
    that are still closer than the series resolves.
    """
    count = distances.shape[-1]
    return np.sort(distances)[..., count // 4 : count - count // 4].mean(axis=-1)


def _step_of_white_noise(points: np.ndarray) -> float:
    """The step whose rounding would be as large as the series' white noise, or 0 if that is unknown."""
    values = points[:, points.std(axis=0).argmax()]
    if np.diff(values).std() > _OVERSAMPLED * values.std():
        return 0.0
    # Sixth differences remove a smooth signal, and multiply the variance of white noise by 924.
    deviation = np.median(abs(np.diff(values, 6))) / 0.6745 / np.sqrt(924)
    return float(np.sqrt(12) * deviation)


def _nearest(points: np.ndarray, theiler: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The times of some points, and of the nearest to each that is more than `theiler` samples away.

    Each block of time offers its nearest point, which is passed over if it is too close in time. The cost
    thus does not grow with the Theiler window, though a point's own block offers it nothing.
    """
    from scipy.spatial import KDTree

    random = np.random.default_rng(0)
    points = points + 0.01 * step * random.random(points.shape)  # breaks the ties of a digitised series
    first = np.sort(random.permutation(len(points))[:_REFERENCES])
    second, closest = np.zeros_like(first), np.full(len(first), np.inf)
    for block in np.array_split(np.arange(len(points)), _BLOCKS):
        distances, found = KDTree(points[block]).query(points[first], eps=0.5)
        better = (distances < closest) & (abs(block[found] - first) > theiler)
        second[better], closest[better] = block[found[better]], distances[better]
    return first[np.isfinite(closest)], second[np.isfinite(closest)]
