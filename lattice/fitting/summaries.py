"""A fit to statistics of runs, such as the rate, m and q."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.system import System
from lattice.fitting import surrogate_gradient
from lattice.fitting.normal_equations import Normal
from lattice.fitting.parameters import Parameters
from lattice.fitting.problem import Outcome, Problem, Reached
from lattice.recorders.events import Spikes
from lattice.recorders.synchrony import Synchrony
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate
from lattice.simulation.start import Start, resolve_length

# A count is a staircase, and a mean over a chaotic run is rough at small scales. Differences across a
# wide interval see the trend of both. These are in units of a parameter's size.
_INTERVALS = (0.1, 0.03, 0.01)
_FRESH_SEEDS = 8
_STATIC = {"static": True}


class StatisticOptions(NamedTuple):
    """The arguments of `fit` that concern statistics only."""

    steps: Any = None
    duration: Any = None
    transient: Any = 0
    record: Any = None
    measure: Any = None
    backend: Any = "auto"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Experiment:
    """The arguments of a run, and the statistics that it should give."""

    system: System
    state: dict[str, Any]
    dt: Any
    record: Any
    targets: dict[str, Any]
    measure: Callable[[Run], Mapping[str, Any]] | None = field(metadata=_STATIC)
    options: tuple[tuple[str, Any], ...] = field(metadata=_STATIC)  # of `simulate`
    surrogate: float | None = field(metadata=_STATIC)

    def _statistics(self, system: System, seed: Any) -> dict[str, jax.Array]:
        run = simulate(
            system, dt=self.dt, state=self.state, seed=seed, record=self.record, **dict(self.options)
        )
        found = (self.measure or self._standard)(run)
        if not isinstance(found, Mapping):
            raise TypeError(f"measure must return a dict of statistics, got {type(found).__name__}")
        for name, target in self.targets.items():
            if jnp.shape(found[checks.one_of("statistic", name, found)]) != jnp.shape(target):
                raise ValueError(
                    f'data["{name}"] must have the shape {jnp.shape(found[name])} of that statistic, '
                    f"got shape {jnp.shape(target)}"
                )
        return {name: jnp.where(run.diverged, np.nan, found[name]) for name in self.targets}

    def _standard(self, run: Run) -> dict[str, Any]:
        found: dict[str, Any] = {
            name: getattr(run["synchrony"], name) for name in ("m", "q") if name in self.targets
        }
        if "rate" in self.targets:
            found["rate"] = (
                run["spikes"].rate if jnp.ndim(self.targets["rate"]) else run["spikes"].rate.mean()
            )
        return found

    @jax.jit
    def run(self, parameters: Parameters, vectors: Any, seeds: Any) -> dict[str, jax.Array]:
        """The statistics for each pair of a vector and a seed."""
        statistics: Any = self._statistics
        if self.surrogate is not None:
            statistics = surrogate_gradient.surrogate_gradient(statistics, self.surrogate)
        return jax.vmap(lambda v, seed: statistics(parameters.apply(self.system, v), seed))(vectors, seeds)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Summaries(Problem):
    """The loss is the mean square of the statistics' errors, each relative to the size of its targets."""

    parameters: Parameters
    experiments: list[Experiment]
    sizes: dict[str, Any]
    seed: Any
    levels: tuple[float, ...] = field(metadata=_STATIC)

    @classmethod
    def pose(
        cls,
        begun: Sequence[Start],
        data: Sequence[Mapping[str, Any]],
        known: Sequence[Mapping[str, Any]],
        parameters: Parameters,
        options: StatisticOptions,
        surrogate: float | None,
        differentiated: bool,
    ) -> "Summaries":
        """Check a user's targets and options. The first three arguments have an entry per recording."""
        if (options.record is None) != (options.measure is None):
            raise ValueError("record and measure go together: the recorders, and a function of their run")
        experiments = []
        for start, given, state in zip(begun, data, known):
            targets = {name: checks.finite(f'data["{name}"]', value) for name, value in given.items()}
            record, setting = options.record, start.setting
            if record is None:
                names = {checks.one_of("statistic", name, ("rate", "m", "q")) for name in targets}
                record = {"spikes": Spikes(times=False)} if "rate" in names else {}
                record |= {"synchrony": Synchrony()} if names - {"rate"} else {}
            transient, steps = resolve_length(start, options.steps, options.duration, options.transient)
            run: dict[str, Any] = {"steps": checks.whole("steps", steps, 1), "transient": transient}
            run |= {"integrator": setting.integrator, "backend": "xla" if differentiated else options.backend}
            dt, state = (
                setting.dt if setting.integrator else None,
                {name: start.state[name] for name in state},
            )
            experiments.append(
                Experiment(
                    start.system, state, dt, record, targets, options.measure, tuple(run.items()), surrogate
                )
            )
        pooled = [(name, np.ravel(value)) for each in experiments for name, value in each.targets.items()]
        sizes = {
            name: float(np.sqrt(np.mean(np.hstack([x for k, x in pooled if k == name]) ** 2))) or 1.0
            for name, _ in pooled
        }
        return cls(
            parameters,
            experiments,
            sizes,
            begun[0].setting.seed,
            _INTERVALS[-1:] if differentiated else _INTERVALS,
        )

    @property
    def systems(self) -> Sequence[System]:
        return [experiment.system for experiment in self.experiments]

    @property
    def tangents(self) -> int:
        return 2 * len(self.parameters)

    def _errors(self, points: Any, seeds: Any = None) -> jax.Array:
        """One row for each point, whose sum of squares is the loss."""
        seeds = jnp.full(len(points), self.seed) if seeds is None else seeds
        runs = [experiment.run(self.parameters, points, seeds) for experiment in self.experiments]
        return _relative(runs, [experiment.targets for experiment in self.experiments], self.sizes)

    def _fresh_errors(self, point: np.ndarray) -> np.ndarray:
        seeds = np.arange(1, _FRESH_SEEDS + 1, dtype=np.uint32) + self.seed
        return np.asarray(self._errors(np.tile(point, (_FRESH_SEEDS, 1)), seeds))

    def _jacobians(self, points: np.ndarray, interval: float) -> np.ndarray:
        """As (point, parameter, statistic)."""
        count = len(self.parameters)
        ends = np.clip(
            points[:, None] + np.array([1, -1])[:, None, None, None] * interval * np.eye(count), *self.limits
        )
        for side, start, moved in np.ndindex(ends.shape[:3]):
            if not self.allows(ends[side, start, moved]):
                ends[side, start, moved] = points[start]
        errors = np.asarray(self._errors(ends.reshape(-1, count))).reshape(*ends.shape[:3], -1)
        spans = np.einsum("sii->si", ends[0] - ends[1])
        return (errors[0] - errors[1]) / np.where(spans > 0, spans, 1)[..., None]

    def stage(self, index: int, points: np.ndarray, best: int) -> np.ndarray:
        return np.array([self.levels[index]])

    def losses(self, points: Any, stage: Any) -> Any:
        return (self._errors(points) ** 2).sum(axis=1)

    def linearise(self, points: np.ndarray, stage: np.ndarray) -> list[Normal]:
        pairs = zip(self._jacobians(points, stage[0]), np.asarray(self._errors(points)))
        return [Normal(J @ errors, (J @ J.T)[None, None], 0, len(J)) for J, errors in pairs]

    def scatter(self, end: Reached, information: np.ndarray) -> Any:
        points, best, stage = end
        pulls = self._jacobians(points, stage[0])[best] @ self._fresh_errors(points[best]).T
        return 2 * np.atleast_2d(np.cov(pulls))  # the fitted run scatters, and so did the measured one

    def outcome(self, points: np.ndarray, best: int) -> Outcome:
        seeds = jnp.full(len(points), self.seed)
        runs = jax.device_get([each.run(self.parameters, points, seeds) for each in self.experiments])
        return Outcome(
            float(np.sqrt(self.losses(points, None)[best])),
            float(np.sqrt(np.mean(np.sum(self._fresh_errors(points[best]) ** 2, axis=1)))),
            [{name: values[best] for name, values in run.items()} for run in runs],
        )


@jax.jit
def _relative(runs: list[Any], targets: list[Any], sizes: dict[str, Any]) -> jax.Array:
    parts = [
        ((run[name] - target) / sizes[name]).reshape(len(run[name]), -1) / np.sqrt(jnp.size(target))
        for run, wanted in zip(runs, targets)
        for name, target in wanted.items()
    ]
    return jnp.hstack(parts) / np.sqrt(len(parts))
