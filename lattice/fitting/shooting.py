"""A fit to traces: multiple shooting, with nudging that weakens from stage to stage."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from lattice.core.arrays import Array, library_of
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.fitting.fused_loss import on_xla
from lattice.fitting.normal_equations import Normal
from lattice.fitting.parameters import Parameters
from lattice.fitting.problem import Outcome, Problem, Reached, Sensitivity
from lattice.fitting.shooting_loss import Misfit
from lattice.fitting.windows import Windows

RATES = (8, 2, 1 / 2, 1 / 8, 0)  # of nudging, per time scale of the data
_GENTLE_RATES = (1 / 8, 1 / 32, 0)
_WIDTH = 5.0  # of the robust loss, in mean distances from the data
_MOST_GROWTH = 30.0  # of a small change within a typical window. Beyond it the loss turns rugged
_MOST_SLIPPING = 1.3  # the factor by which a stage may raise the mean distance more than the median one
_EXACT = 1e-6  # a distance that is as good as none
_CLOSE = 0.15  # the mean distance of free runs that follow the data, in its standard deviations
_SKILFUL = 0.5  # the error that shorter free runs must stay under. Holding the last sample scores more
_USELESS = 0.95  # an error that is as good as that of the data's mean, which any fit can shave a little


class Forecast(NamedTuple):
    """Free runs for each recording, as (window, sample, *cells), and how far they are from the data."""

    models: list[dict[str, np.ndarray]]
    error: float
    held_out_error: float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shooting(Problem):
    """A point holds the parameters, and then the state at the start of each fitted window.

    Attributes:
        misfit: The loss.
        recordings: The data.
        known: A value for each entry of the states, or NaN where it is fitted.
        time_scale: That of the data, in samples.
        gains: The gain of each stage.
        cautious: Whether the gains are the default ones. Only then may stages be skipped, undone or retried.
    """

    misfit: Misfit
    recordings: list[Windows]
    known: np.ndarray
    time_scale: int
    gains: np.ndarray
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
        return self.misfit.directions

    @property
    def shared(self) -> int:
        return self.misfit.colours[1]

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        xp = library_of(self.known)
        return (
            xp.hstack([self.parameters.low, xp.where(xp.isnan(self.known), -np.inf, self.known)]),
            xp.hstack([self.parameters.high, xp.where(xp.isnan(self.known), np.inf, self.known)]),
        )

    @property
    def units(self) -> np.ndarray:
        xp, windows = library_of(self.known), sum(recording.fitted for recording in self.recordings)
        return xp.hstack([self.parameters.units, xp.tile(self.misfit.units.ravel(), windows)])

    def with_units(self, units: np.ndarray) -> Problem:
        parameters = dataclasses.replace(self.parameters, units=units)
        return dataclasses.replace(self, misfit=dataclasses.replace(self.misfit, parameters=parameters))

    def portable(self) -> Problem:
        return dataclasses.replace(self, misfit=on_xla(self.misfit))

    def residuals(self, points: np.ndarray) -> np.ndarray:
        runs = self._evaluate(points, _stage(self.gains[0]))
        return np.hstack([errors[0].ravel() for _, errors, _ in runs]) / np.sqrt(self.misfit.samples)

    def _parts(self, points: Array) -> Iterator[tuple[Windows, Array, Array]]:
        """Each recording, with the parameters and its states."""
        count, first = len(self.parameters), 0
        windows = sum(recording.fitted for recording in self.recordings)
        states = points[:, count:].reshape(len(points), windows, self.misfit.groups, -1)
        for recording in self.recordings:
            yield recording, points[:, :count], states[:, first : first + recording.fitted]
            first += recording.fitted

    def _evaluate(
        self, points: np.ndarray, stage: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        return jax.device_get([self.misfit.evaluate(*part, stage) for part in self._parts(points)])

    def stage(self, index: int, points: np.ndarray, best: int) -> np.ndarray | None:
        stage = _stage(self.gains[index])
        runs = self._evaluate(points, stage)
        if index and self.cautious and not self._growth(points, stage, runs, best) <= _MOST_GROWTH:
            return None
        distances = sum(np.abs(errors).reshape(len(points), -1).sum(axis=1) for _, errors, _ in runs)
        stage[1] = np.clip(
            _WIDTH * np.fmin.reduce(distances, initial=np.inf) / self.misfit.samples, _EXACT, 1e3
        )
        return stage

    def _growth(
        self,
        points: np.ndarray,
        stage: np.ndarray,
        runs: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
        best: int,
    ) -> float:
        """The median factor by which a small change of a window's start has grown at its end."""
        count, small = len(self.parameters), np.sqrt(np.finfo(runs[0][2].dtype).eps)
        change = np.r_[np.zeros(count), np.random.default_rng(0).normal(0, small, len(self.known))]
        change *= self.units
        pairs = zip(runs, self._evaluate(points + change, stage))
        with np.errstate(all="ignore"):
            moved = np.concatenate([after[2][best] - before[2][best] for before, after in pairs])
            # A jump also moves with the start that follows it.
            following = [np.roll(starts[0], -1, axis=0) for _, _, starts in self._parts(change[None])]
            moved += np.concatenate(following) / self.misfit.units
            inside = self.misfit.inside(self.recordings[0])
            squares = np.sum(moved**2, axis=-1, where=inside) / inside.sum(axis=-1)
            return float(np.median(np.sqrt(squares[:, inside.any(axis=-1)]))) / small

    def regrets(self, before: Reached, after: Reached) -> bool:
        """Whether weaker nudging has added outliers to a fit that was already good.

        Outliers, such as spikes that come a step early, bias the parameters. They show as a mean distance
        from the data that grows much more than the median one.
        """
        free = before._replace(stage=np.r_[0, before.stage[1:]])
        if not (self.cautious and self._typical_distance(free) < _CLOSE):
            return False
        mean, median = self._distances(after) / self._distances(before)
        return mean > _MOST_SLIPPING * max(median, 1)

    def second_course(self, end: Reached) -> Problem | None:
        """Retry. Pulling hard towards the data can hide a wrong firing rate, so a poor fit is repeated with a
        weaker pull.
        """
        if not (self.cautious and self._typical_distance(end) > _CLOSE):
            return None
        return dataclasses.replace(self, gains=gains_for(_GENTLE_RATES, self.time_scale))

    def tidied(self, end: Reached, first: np.ndarray) -> Reached:
        """Under nudging, the loss hardly sees the state at time 0. Keep it only if it beats its guess."""
        if not end.stage[0] > 0:
            return end
        points = end.points.copy()
        for (_, _, starts), (_, _, guessed) in zip(self._parts(points), self._parts(first)):
            starts[:, 0] = guessed[:, 0]  # a view of `points`
        fitted, guess = (
            self._forecast(p, end.best, end.stage[0], 1, False).error for p in (end.points, points)
        )
        return end._replace(points=points) if guess < fitted else end

    def _typical_distance(self, end: Reached) -> float:
        """The mean distance from the data in the median window."""
        windows = [w for _, errors, _ in self._evaluate(end.points, end.stage) for w in errors[end.best]]
        return float(np.median([np.abs(w).sum() / np.count_nonzero(w) for w in windows if w.any()] or [0]))

    def _distances(self, end: Reached) -> np.ndarray:
        """The mean and the median distance from the data."""
        runs = self._evaluate(end.points, end.stage)
        seen = np.hstack([w[w != 0] for _, errors, _ in runs for w in errors[end.best]])
        np.abs(seen, out=seen)
        return np.maximum(
            [seen.mean(), np.median(seen, overwrite_input=True)] if seen.size else [0, 0], _EXACT
        )

    def losses(self, points: Array, stage: Array) -> Array:
        first, *others = (self.misfit.losses(*part, stage) for part in self._parts(points))
        return sum(others, first)

    def linearise(self, points: np.ndarray, stage: np.ndarray) -> list[Normal]:
        parts = jax.device_get([self.misfit.linearise(*part, stage) for part in self._parts(points)])
        blocks, of_parameters, of_states = zip(*parts)
        states = np.concatenate(of_states, axis=1)
        gradients = np.hstack([sum(of_parameters), states.reshape(len(points), -1)])
        return [
            Normal(gradient, block, states.shape[-1], self.shared)
            for gradient, block in zip(gradients, np.concatenate(blocks, axis=1) if blocks[1:] else blocks[0])
        ]

    def sensitivity(self, end: Reached) -> Sensitivity | None:
        normal = self.linearise(end.points, end.stage)[end.best]
        if not np.isfinite(normal.blocks).all():
            return None
        information, alone = normal.information(np.equal(*self.limits))
        return Sensitivity(information, alone, self._scatter(end, information))

    def _scatter(self, end: Reached, information: np.ndarray) -> np.ndarray:
        points, best, stage = end
        runs = self._evaluate(points, stage)
        # Outliers count as little here as they did in the loss. Time comes first.
        pulls = [np.moveaxis(errors[best], 1, 2) for _, errors, _ in runs]
        if self.misfit.loss is None:
            pulls = [r / np.sqrt(1 + (r / stage[1]) ** 2) for r in pulls]
        power = sum(_long_run_power(r.reshape(r.shape[0] * r.shape[1], -1)) for r in pulls)
        # The penalty on jumps between windows adds curvature but no noise. Its share of the information is
        # the derivative with respect to the stiffness, which is estimated by a difference and subtracted.
        stiffer = self.linearise(points, np.r_[stage[:2], 1.01 * stage[2], stage[3:]])[best].information(
            np.equal(*self.limits)
        )[0]
        of_data = information - (stiffer - information) / 0.01
        return of_data * power / self.misfit.samples / max(self.misfit.samples - len(self.parameters), 1)

    def doubt(self, end: Reached) -> str | None:
        if end.stage[0] > 0:
            return "the last stage still nudges, which turns noise into a bias that they would leave out"
        if self.recordings[0].origin:
            return "the past of each window comes from the data, whose noise they would leave out there"
        if self.misfit.groups > 1:
            return "the curvature of the loss is only approximate for so many cells"
        return None

    def _forecast(self, points: np.ndarray, best: int, gain: float, horizon: int, seamless: bool) -> Forecast:
        """Free runs of `horizon` samples. If `seamless`, only the first window has its fitted start."""
        models, sums = [], np.zeros((2, 2))
        for recording, vectors, starts in self._parts(points):
            given, unwraps = 1 if seamless else recording.fitted, anatomy(recording.system).resets
            run = self.misfit.follow(recording, vectors, starts, given, np.float64(gain), horizon, unwraps)
            models.append({name: np.asarray(values)[best] for name, values in run.models.items()})
            sums += [part.sum(axis=0) for part in np.split(np.asarray(run.squares)[best], [recording.fitted])]
        error, held_out_error = np.sqrt(sums[:, 0] / np.where(sums[:, 1], sums[:, 1], np.nan))
        return Forecast(models, float(error), float(held_out_error))

    def _horizons(self, end: Reached) -> list[int]:
        """The lengths of free runs to try. Where nudging had to stay, even the truth may last no window."""
        horizons = [max(recording.length for recording in self.recordings)]
        while end.stage[0] > 0 and horizons[-1] // 2 >= 2 * self.time_scale - 1:
            horizons.append(horizons[-1] // 2)
        return horizons

    def _first_state(self, recording: Windows, packed: Array) -> dict[str, Array]:
        """With its pasts, if the user gave them."""
        pasts = {} if recording.lead_in else recording.pasts_of(recording.origin)
        return self.misfit.unpack(packed, recording.setting.shape) | pasts

    def _best_forecast(self, end: Reached, horizon: int) -> Forecast:
        """Held-out windows have no fitted start, so nudging has to supply one.

        Use the gain whose forecasts are best on the fitted part.
        """
        (points, best, _), gains = end, gains_for(RATES, self.time_scale)
        gain = gains[np.argmin([self._forecast(points, best, g, horizon, True).error for g in gains])]
        return self._forecast(points, best, gain, horizon, False)

    def outcome(self, end: Reached) -> Outcome:
        (points, best, _), horizons = end, self._horizons(end)
        forecasts = (self._best_forecast(end, horizon) for horizon in horizons)
        chosen, forecast = 0, next(forecasts)
        if not forecast.error < _SKILFUL:
            skilful = (pair for pair in enumerate(forecasts, 1) if pair[1].error < _SKILFUL)
            chosen, forecast = next(skilful, (chosen, forecast))
        models, error, held_out_error = forecast
        return Outcome(
            error,
            held_out_error,
            [{k: r.joined(x) for k, x in model.items()} for r, model in zip(self.recordings, models)],
            [self._first_state(r, starts[best, 0]) for r, _, starts in self._parts(points)],
            [np.arange(1, r.samples + 1) * r.every * r.setting.dt for r in self.recordings],
            [min(r.samples, r.fitted * r.length) for r in self.recordings],
            self.misfit.calibration(points[best, : len(self.parameters)]),
            horizons[chosen] if chosen else None,
            None if error < _USELESS else f"its error of {error:.3g} is no better than the mean of the data",
        )


def _stage(gain: float) -> np.ndarray:
    """With a width of 1."""
    return np.array([gain, 1.0, 1.0, 1.0])


def gains_for(rates: Sequence[float], time_scale: int) -> np.ndarray:
    """The gains per sample for rates of nudging per time scale."""
    return -np.expm1(-np.array(rates) / time_scale)


def _long_run_power(errors: np.ndarray) -> float:
    """The sum of squares of (time, series), times the correlation time of the errors.

    Correlated errors hold less information than independent ones.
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
