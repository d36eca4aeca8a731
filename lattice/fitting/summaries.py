"""A fit to statistics of runs, such as the rate, m and q."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Count, Parameter, State, Values
from lattice.core.component import has_own_code
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.fitting import surrogate_gradient
from lattice.fitting.normal_equations import Normal
from lattice.fitting.parameters import Parameters
from lattice.fitting.problem import Outcome, Problem, Reached, Sensitivity
from lattice.fitting.seed_scatter import SEEDS, sensitivity_over_seeds, widest_miss
from lattice.recorders.base import Recorder
from lattice.recorders.derivatives import without_gradient_warnings
from lattice.recorders.events import Spikes
from lattice.recorders.synchrony import Synchrony
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate
from lattice.simulation.slices import SlicedJit
from lattice.simulation.start import Start, resolve_length
from lattice.tracing import digests, revisions
from lattice.tracing.compile_cache import jit
from lattice.tracing.digests import Code

# The half-width of the finite differences in each stage, in units of a parameter's size. A spike count
# changes in jumps and a mean over a chaotic run is noisy, so narrow differences would miss the trend.
_INTERVALS = (0.1, 0.03, 0.01)
_APART = 2**20  # the seeds of two recordings, where their noise must be independent
_NEAR = 0.1  # a fit is poor if its relative error is above this, and above what chance explains
_STATIC = {"static": True}

Statistics = Callable[[Run], Mapping[str, Parameter]]  # a user's `measure`


class RunOptions(NamedTuple):
    """The arguments of `simulate` that are structure."""

    steps: int
    transient: int
    integrator: str | None
    backend: str
    dtype: np.dtype


class StatisticOptions(NamedTuple):
    """The arguments of `fit` that concern statistics only."""

    steps: int | None = None
    duration: float | None = None
    transient: float = 0
    record: Mapping[str, Recorder] | None = None
    measure: Statistics | None = None
    backend: str = "auto"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Experiment:
    """The arguments of a run, and the statistics that it should give.

    `code` is what the user's model, recorders and `measure` trace to. As structure, it makes `run` compile
    anew when one of them changes.
    """

    system: System
    state: State
    dt: Parameter | None
    record: Mapping[str, Recorder]
    targets: dict[str, Parameter]
    measure: Statistics | None = field(metadata=_STATIC)
    options: RunOptions = field(metadata=_STATIC)
    surrogate: float | None = field(metadata=_STATIC)
    fixed_dt: float | None = field(metadata=_STATIC)  # in place of `dt`, where that sets the length of a past
    code: Code = field(default=Code(), metadata=_STATIC)

    def identified(self) -> "Experiment":
        """A copy with the `code` that the user's functions have at present."""
        if self.measure is None and not any(has_own_code(part) for _, part in anatomy(self.system).parts):
            return self
        # Both back ends run the same user code, and tracing for XLA builds no kernel.
        probe = replace(self, options=self.options._replace(backend="xla"))
        with without_gradient_warnings():  # the identity takes a derivative, which the fit may never need
            _, code = digests.trace(Experiment._statistics, probe, self.system, np.uint32(0))
        with revisions.settling():  # or else each iteration would trace the user's recorders again
            record = jax.tree.map(lambda leaf: leaf, self.record)
        return replace(self, record=record, code=code)

    def _statistics(self, system: System, seed: Count) -> dict[str, jax.Array]:
        run = simulate(
            system,
            dt=self.fixed_dt or self.dt,
            state=self.state,
            seed=seed,
            record=self.record,
            **self.options._asdict(),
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

    def _standard(self, run: Run) -> dict[str, Parameter]:
        found: dict[str, Parameter] = {
            name: getattr(run["synchrony"], name) for name in ("m", "q") if name in self.targets
        }
        if "rate" in self.targets:
            rate, target, inside = run["spikes"].rate, self.targets["rate"], anatomy(self.system).mask
            if not jnp.ndim(target):
                rate = rate.mean(where=inside)
            elif inside is not None and jnp.shape(target) == inside.shape:
                rate = jnp.where(inside, rate, target)  # so cells outside the mask add no misfit
            found["rate"] = rate
        return found

    @SlicedJit
    def run(self, parameters: Parameters, vectors: Array, seeds: Array) -> dict[str, jax.Array]:
        """The statistics for each pair of a vector and a seed."""
        statistics: Callable[[System, Count], dict[str, jax.Array]] = self._statistics
        if self.surrogate is not None:
            statistics = surrogate_gradient.surrogate_gradient(statistics, self.surrogate)
        return jax.vmap(lambda v, seed: statistics(parameters.apply(self.system, v), seed))(vectors, seeds)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Summaries(Problem):
    """The loss is the mean square of the statistics' errors, each relative to the size of its targets."""

    parameters: Parameters
    experiments: list[Experiment]
    sizes: dict[str, float]
    seed: Count
    levels: tuple[float, ...] = field(metadata=_STATIC)

    @classmethod
    def pose(
        cls,
        begun: Sequence[Start],
        data: Sequence[Mapping[str, Values]],
        known: Sequence[Mapping[str, Values]],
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
                record = _recorders_for(names)
            transient, steps = resolve_length(start, options.steps, options.duration, options.transient)
            backend = "xla" if differentiated else options.backend
            run = RunOptions(
                checks.whole("steps", steps, 1), transient, setting.integrator, backend, setting.dtype
            )
            dt = setting.dt if setting.integrator else None
            fixed_dt = float(dt) if dt and anatomy(start.system).layout(setting.shape).pasts.names else None
            first = {name: start.state[name] for name in state}
            experiment = Experiment(
                start.system, first, dt, record, targets, options.measure, run, surrogate, fixed_dt
            )
            experiments.append(experiment.identified())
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

    def with_units(self, units: np.ndarray) -> Problem:
        return replace(self, parameters=replace(self.parameters, units=units))

    def residuals(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self._errors(points))[0]

    def _errors(self, points: Array, seeds: Array | None = None, apart: int = 0) -> jax.Array:
        """One row for each point, whose sum of squares is the loss. Recordings get seeds so far `apart`."""
        seeds = jnp.full(len(points), self.seed) if seeds is None else seeds
        runs = [
            experiment.run(
                self.parameters, points, seeds + np.uint32(index * apart % 2**32) if apart else seeds
            )
            for index, experiment in enumerate(self.experiments)
        ]
        return _relative(runs, [experiment.targets for experiment in self.experiments], self.sizes)

    def _fresh_errors(self, point: np.ndarray, batch: int = 0, apart: int = 0) -> np.ndarray:
        """With a batch of seeds that the search has not used."""
        seeds = np.arange(1, SEEDS + 1, dtype=np.uint32) + np.uint32(batch * SEEDS) + self.seed
        return np.asarray(self._errors(np.tile(point, (SEEDS, 1)), seeds, apart))

    def _jacobians(self, points: np.ndarray, interval: float) -> np.ndarray:
        """As (point, parameter, statistic)."""
        count = len(self.parameters)
        ends = np.clip(
            points[:, None] + np.array([1, -1])[:, None, None, None] * interval * np.diag(self.units),
            *self.limits,
        )
        for side, start, moved in np.ndindex(ends.shape[:3]):
            if not self.allows(ends[side, start, moved]):
                ends[side, start, moved] = points[start]
        errors = np.asarray(self._errors(ends.reshape(-1, count))).reshape(*ends.shape[:3], -1)
        spans = np.einsum("sii->si", ends[0] - ends[1])
        return (errors[0] - errors[1]) / np.where(spans > 0, spans, 1)[..., None]

    def stage(self, index: int, points: np.ndarray, best: int) -> np.ndarray:
        return np.array([self.levels[index]])

    def losses(self, points: Array, stage: Array) -> Array:
        return (self._errors(points) ** 2).sum(axis=1)

    def linearise(self, points: np.ndarray, stage: np.ndarray) -> list[Normal]:
        pairs = zip(self._jacobians(points, stage[0]), np.asarray(self._errors(points)))
        return [Normal(J @ errors, (J @ J.T)[None, None], 0, len(J)) for J, errors in pairs]

    def sensitivity(self, end: Reached) -> Sensitivity | None:
        points, best, stage = end
        if not self.doubt(end):
            return sensitivity_over_seeds(self, points[best], partial(self._fresh_errors, apart=_APART))
        slopes = self._jacobians(points, stage[0])[best]
        information = slopes @ slopes.T
        is_finite = np.isfinite(information).all()
        return Sensitivity(information, np.diag(information), 0 * information) if is_finite else None

    def doubt(self, end: Reached) -> str | None:
        if np.ptp(self._fresh_errors(end.points[end.best]), axis=0).any():
            return None
        return "the statistics are the same for every seed, so nothing tells their uncertainty"

    def outcome(self, end: Reached) -> Outcome:
        points, best, stage = end
        error, fresh = float(np.sqrt(self.losses(points, stage)[best])), self._fresh_errors(points[best])
        is_near = error <= _NEAR or error <= widest_miss(points[best], self._fresh_errors)
        seeds = jnp.full(len(points), self.seed)
        runs = jax.device_get([each.run(self.parameters, points, seeds) for each in self.experiments])
        return Outcome(
            error,
            float(np.sqrt(np.mean(np.sum(fresh**2, axis=1)))),
            [{name: values[best] for name, values in run.items()} for run in runs],
            flaw=None if is_near else f"the statistics miss their targets by {error:.0%}",
        )


def _recorders_for(statistics: set[str]) -> dict[str, Recorder]:
    record: dict[str, Recorder] = {}
    if "rate" in statistics:
        record["spikes"] = Spikes(times=False)
    if statistics - {"rate"}:
        record["synchrony"] = Synchrony()
    return record


@jit
def _relative(
    runs: list[dict[str, jax.Array]], targets: list[dict[str, Parameter]], sizes: dict[str, float]
) -> jax.Array:
    parts = [
        ((run[name] - target) / sizes[name]).reshape(len(run[name]), -1) / np.sqrt(jnp.size(target))
        for run, wanted in zip(runs, targets)
        for name, target in wanted.items()
    ]
    return jnp.hstack(parts) / np.sqrt(len(parts))
