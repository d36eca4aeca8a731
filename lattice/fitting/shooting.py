"""A fit to traces: multiple shooting, with nudging that weakens from stage to stage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from lattice.core.system import System
from lattice.fitting.misfit import Misfit
from lattice.fitting.normal import Normal
from lattice.fitting.parameters import Parameters
from lattice.fitting.problem import Outcome, Problem, Reached
from lattice.fitting.windows import Windows
from lattice.simulation.recorders.base import library_of

_WIDTH = 5.0  # of the robust loss, in mean distances from the data
_MOST_GROWTH = 30.0  # of a small change within a typical window. Beyond it the loss turns rugged
_MOST_SLIPPING = 1.3  # the factor by which a stage may raise the mean distance more than the median one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shooting(Problem):
    """A point holds the parameters, and then the state at the start of each fitted window.

    Attributes:
        misfit: The loss.
        recordings: The data.
        known: A value for each entry of the states, or NaN where it is fitted.
        tracking: The gain that carries the state through held-out data.
        gains: The gain of each stage.
        cautious: Whether to end before a gain that is too weak to hold the model to the data.
    """

    misfit: Misfit
    recordings: list[Windows]
    known: Any
    tracking: Any
    gains: Any
    cautious: bool = field(metadata={"static": True})

    @property
    def parameters(self) -> Parameters:  # type: ignore[override]
        return self.misfit.parameters

    @property
    def levels(self) -> tuple[float, ...]:  # type: ignore[override]
        return tuple(self.gains)

    @property
    def systems(self) -> Sequence[System]:
        return [recording.system for recording in self.recordings]

    @property
    def tangents(self) -> int:
        states = len(self.known) // sum(recording.fitted for recording in self.recordings)
        return states // self.misfit.groups + self.misfit.colours[0].max() + 1

    @property
    def limits(self) -> tuple[Any, Any]:
        xp = library_of(self.known)
        return (
            xp.hstack([self.parameters.low, xp.where(xp.isnan(self.known), -np.inf, self.known)]),
            xp.hstack([self.parameters.high, xp.where(xp.isnan(self.known), np.inf, self.known)]),
        )

    def _parts(self, points: Any) -> Iterator[tuple[Windows, Any, Any]]:
        """Each recording, with the parameters and its states."""
        count, first = len(self.parameters), 0
        windows = sum(recording.fitted for recording in self.recordings)
        states = points[:, count:].reshape(len(points), windows, self.misfit.groups, -1)
        for recording in self.recordings:
            yield recording, points[:, :count], states[:, first : first + recording.fitted]
            first += recording.fitted

    def _evaluate(self, points: np.ndarray, stage: np.ndarray) -> list[Any]:
        return jax.device_get([self.misfit.evaluate(*part, stage) for part in self._parts(points)])

    def stage(self, index: int, points: np.ndarray, best: int) -> np.ndarray | None:
        stage = np.array([self.gains[index], 1.0, 1.0])
        runs = self._evaluate(points, stage)
        if index and self.cautious and not self._growth(points, stage, runs, best) <= _MOST_GROWTH:
            return None
        distances = sum(np.abs(errors).reshape(len(points), -1).sum(axis=1) for _, errors, _ in runs)
        stage[1] = np.clip(
            _WIDTH * np.fmin.reduce(distances, initial=np.inf) / self.misfit.samples, 1e-6, 1e3
        )
        return stage

    def _growth(self, points: np.ndarray, stage: np.ndarray, runs: list[Any], best: int) -> float:
        """The median factor by which a small change of a window's start has grown at its end."""
        count, small = len(self.parameters), np.sqrt(np.finfo(runs[0][2].dtype).eps)
        change = np.r_[np.zeros(count), np.random.default_rng(0).normal(0, small, len(self.known))]
        pairs = zip(runs, self._evaluate(points + change, stage))
        with np.errstate(all="ignore"):
            moved = np.concatenate([after[2][best] - before[2][best] for before, after in pairs])
            return float(np.median(np.sqrt(np.mean(moved**2, axis=-1)))) / small

    def regrets(self, before: Reached, after: Reached) -> bool:
        """A gain is too weak if the model follows most of the data as before, but slips more often."""

        def distances(end: Reached) -> np.ndarray:
            runs = self._evaluate(end.points, end.stage)
            seen = np.abs(np.hstack([errors[end.best][errors[end.best] != 0] for _, errors, _ in runs]))
            return np.array([seen.mean(), np.median(seen)]) if seen.size else np.full(2, 1e-100)

        if not self.cautious:
            return False
        mean, median = distances(after) / distances(before)
        return mean > _MOST_SLIPPING * max(median, 1)

    def losses(self, points: Any, stage: Any) -> Any:
        first, *others = (self.misfit.evaluate(*part, stage)[0] for part in self._parts(points))
        return sum(others, first)

    def linearise(self, points: np.ndarray, stage: np.ndarray) -> list[Normal]:
        parts = jax.device_get([self.misfit.linearise(*part, stage) for part in self._parts(points)])
        blocks, of_parameters, of_states = zip(*parts)
        states = np.concatenate(of_states, axis=1)
        gradients = np.hstack([sum(of_parameters), states.reshape(len(points), -1)])
        return [
            Normal(gradient, block, states.shape[-1], self.misfit.colours[1])
            for gradient, block in zip(gradients, np.concatenate(blocks, axis=1))
        ]

    def scatter(self, end: Reached, information: np.ndarray) -> Any:
        points, best, stage = end
        runs = self._evaluate(points, stage)
        # Outliers count as little here as they did in the loss. Time comes first.
        pulls = [np.moveaxis(errors[best], 1, 2) for _, errors, _ in runs]
        if self.misfit.loss is None:
            pulls = [r / np.sqrt(1 + (r / stage[1]) ** 2) for r in pulls]
        power = sum(_long_run_power(r.reshape(r.shape[0] * r.shape[1], -1)) for r in pulls)
        # The joints add curvature but no noise, so their share, the slope in the stiffness, is taken out.
        stiffer = self.linearise(points, stage * [1, 1, 1.01])[best].information(np.equal(*self.limits))[0]
        of_data = information - (stiffer - information) / 0.01
        return of_data * power / self.misfit.samples / max(self.misfit.samples - len(self.parameters), 1)

    def outcome(self, points: np.ndarray, best: int) -> Outcome:
        predictions, states, times, fitted = [], [], [], []
        sums = np.zeros((2, 2))  # squares and counts, of the fitted part and of the rest
        for recording, vectors, starts in self._parts(points):
            forecast = self.misfit.follow(recording, vectors, starts, recording.fitted, self.tracking)[1]
            model = {name: np.asarray(values)[best] for name, values in forecast.items()}
            for name, values in jax.device_get(recording.data).items():
                with np.errstate(all="ignore"):
                    squares = ((model[name] - values) / self.misfit.observed[name].deviation) ** 2
                for row, part in zip(sums, (slice(recording.fitted), slice(recording.fitted, None))):
                    seen = squares[part][np.isfinite(values[part])]
                    row += np.where(np.isnan(seen), np.inf, seen).sum(), seen.size
            shape, samples = recording.setting.shape, recording.samples
            predictions.append({name: x.reshape(-1, *shape)[:samples] for name, x in model.items()})
            states.append(self.misfit.unpack(starts[best, 0], shape))
            times.append(np.arange(1, samples + 1) * recording.every * recording.setting.dt)
            fitted.append(min(samples, recording.fitted * recording.length))
        error, held_out = (float(np.sqrt(total / count)) if count else np.nan for total, count in sums)
        calibration = self.misfit.calibration(points[best, : len(self.parameters)])
        return Outcome(error, held_out, predictions, states, times, fitted, calibration)


def _long_run_power(errors: np.ndarray) -> float:
    """The sum of squares of (time, series), times the correlation time: a slow misfit counts as few samples.

    The autocovariance is summed up to its first value that is not positive.
    """
    total = float(np.sum(errors**2))
    errors = errors[:, np.any(errors, axis=0)]
    if not errors.size:
        return total
    spectrum = np.fft.rfft(errors[:, :: max(1, errors.shape[1] // 64)], 2 * len(errors), axis=0)
    covariance = np.fft.irfft(np.sum(np.abs(spectrum) ** 2, axis=1))[: len(errors)]
    positive = np.cumprod(covariance > 0)
    return total * (2 * (positive @ covariance) / covariance[0] - 1) if positive[0] else total
