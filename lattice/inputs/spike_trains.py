"""Spikes that come from outside a network: at random, or at given times."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from lattice.core import checks, random
from lattice.core.arrays import Array, Parameter, State
from lattice.core.cells import Cells
from lattice.core.component import STATIC, TABLE
from lattice.core.jumps import Decay, Jump
from lattice.core.precision import widest
from lattice.core.protocol import Setting
from lattice.inputs.base import Course, Signal, Source
from lattice.inputs.spikes import check_synapse
from lattice.inputs.stimuli import in_steps

_BATCH = 64  # given spikes that are delivered at once


class _Train(ABC):
    """Spikes made ready for a run."""

    @abstractmethod
    def during(self, count: jax.Array) -> Jump:
        """Each cell's spikes in a step, with their weights as sizes."""


class _Spikes(Source):
    """Spikes that act as those of `OnSpike` do."""

    _: KW_ONLY
    g: Parameter
    tau: Parameter | None = None
    reversal: Parameter | None = None

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of its own variables: "s" if it has a `tau`, and else none."""
        return () if self.tau is None else ("s",)

    @property
    def _makes_jumps(self) -> bool:
        return self.tau is None

    def _check(self) -> None:
        super()._check()
        check_synapse(self.tau, self.reversal)

    def _factor(self, start: State, stage: State) -> Parameter | None:
        return None if self.reversal is None else self.reversal - next(iter(stage.values()))

    def _signal(self, name: str, setting: Setting) -> Signal:
        return _Synapse(self, self._train(name, setting), setting)

    @abstractmethod
    def _train(self, name: str, setting: Setting) -> _Train:
        """Its spikes. `name` picks the stream of noise."""


class _Synapse(Signal):
    def __init__(self, source: _Spikes, train: _Train, setting: Setting) -> None:
        self.train, self.continuous = train, bool(setting.integrator)
        self.g = jnp.asarray(source.g, setting.dtype)
        self.decay = (
            None if source.tau is None else Decay(jnp.asarray(setting.dt / source.tau, setting.dtype))
        )

    def during(self, own: State, count: jax.Array) -> Course:
        jump = self.train.during(count).times(self.g)
        if self.decay is None:
            return _Jumps(jump)
        if not self.continuous:
            return _Stepwise(own["s"], own["s"] * jnp.exp(-self.decay.rate) + jump.size)
        return _Decaying(own["s"], self.decay, jump)


@dataclass(frozen=True)
class _Jumps(Course):
    spikes: Jump

    def at(self, fraction: float) -> jax.Array:
        return self.spikes.size

    def jump(self) -> Jump:
        return self.spikes


@dataclass(frozen=True)
class _Stepwise(Course):
    """An exponential synapse beside a map."""

    start: jax.Array
    end: jax.Array

    def at(self, fraction: float) -> jax.Array:
        return self.start

    def after(self) -> State:
        return {"s": self.end}


@dataclass(frozen=True)
class _Decaying(Course):
    """An exponential synapse. What no stage can follow counts with its mean, so the charge is right."""

    start: jax.Array
    decay: Decay
    spikes: Jump

    def at(self, fraction: float) -> jax.Array:
        decay = self.decay
        left = jnp.where(decay.is_brief, decay.mean, jnp.exp(-fraction * decay.rate))
        return self.start * left + decay.lost(self.spikes) / decay.rate

    def after(self) -> State:
        return {"s": self.decay.end(self.start, self.spikes)}


class Poisson(_Spikes):
    """Random spikes, independent for each cell. Each makes a variable jump by `g`.

    Any number may fall in a step. They are a function of the run's seed, the input's name, the step and the
    cell. A count has no derivative by its rate, so that derivative is refused.

    Args:
        rate: Spikes per unit of time and cell. For 1000 inputs at 5 Hz, with time in ms, it is 5.
        g: The size of a jump.
        into: The variable that jumps. With `tau`, where the current enters.
        tau: Makes the spikes drive an exponential synapse "<input>.s", as in `OnSpike`.
        reversal: Makes that a conductance.
        cells: Which cells receive it.

    Example:
        lt.Poisson(rate=9.0, g=0.1, into="V")
        lt.Poisson(rate=9.0, g=0.6, tau=5.0, reversal=0.0)
    """

    rate: Parameter

    def _check(self) -> None:
        super()._check()
        checks.positive("rate", self.rate, or_zero=True)

    @property
    def _noise_size(self) -> Parameter:
        # That of white noise for jumps, and else the standard deviation of the synapse (Campbell's theorem).
        return (self.g**2 * self.rate * (1 if self.tau is None else self.tau / 2)) ** 0.5

    @property
    def _is_white(self) -> bool:
        return self.tau is None

    def _train(self, name: str, setting: Setting) -> _Train:
        return _RandomTrain(self.rate, name, setting)


class _RandomTrain(_Train):
    def __init__(self, rate: Parameter, name: str, setting: Setting) -> None:
        self.name, self.setting = name, setting
        mean = _without_derivative(name, jnp.asarray(rate, widest())) * jax.lax.stop_gradient(setting.dt)
        self.counts = random.PoissonCounts(mean.astype(setting.dtype))

    def during(self, count: jax.Array) -> Jump:
        spikes, chance = self.counts.draw(self.setting.seed, self.name, count, self.setting.shape)
        # The sum of so many uniform numbers: exact for one, and of the right mean and variance for more.
        return Jump.of(spikes, spikes / 2 + jnp.sqrt(spikes) * (chance - 0.5))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_derivative(name: str, rate: jax.Array) -> jax.Array:
    return rate


@functools.partial(_without_derivative.defjvp, symbolic_zeros=True)
def _refuse(
    name: str, primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    if isinstance(tangents[0], SymbolicZero):
        return primals[0], tangents[0]
    raise ValueError(
        f'a run has no derivative by "{name}.rate", since spikes are counted in whole numbers. Scan the rate '
        "with lt.sweep. Or, if it has no reversal, replace the input by a constant of g * rate and white "
        "noise of g * sqrt(rate) or, with tau=, by a constant of g * rate * tau and lt.OUNoise of "
        "g * sqrt(rate * tau / 2) and that tau"
    )


class SpikeTimes(_Spikes):
    """Spikes at given times. Each makes a variable jump by `g` times its weight, located within its step.

    A step costs as much as its own spikes, however long the list is. The state at the very time of a spike
    does not include it yet.

    Args:
        times: In any order, counted as for a stimulus.
        targets: The flat index of the cell that gets each spike. By default all cells get all.
        weights: One for each spike.
        g: The size of a jump.
        into: The variable that jumps. With `tau`, where the current enters.
        tau: Makes the spikes drive an exponential synapse "<input>.s", as in `OnSpike`.
        reversal: Makes that synapse a conductance with this reversal potential.

    Example:
        lt.SpikeTimes([1.0, 2.5, 2.5], targets=[0, 0, 3], g=0.5, into="V")
    """

    times: Array = field(metadata=TABLE)
    _: KW_ONLY
    targets: Any = field(default=None, metadata=STATIC)
    weights: Array | None = field(default=None, metadata=TABLE)

    def _check(self) -> None:
        super()._check()
        if np.ndim(self.times) != 1:
            raise ValueError(f"times must be a list of numbers, got shape {np.shape(self.times)}")
        checks.positive("times", self.times, or_zero=True)
        targets = self.targets.choice if isinstance(self.targets, Cells) else self.targets
        for name, values in {"targets": targets, "weights": self.weights}.items():
            if values is not None and np.shape(values) != np.shape(self.times):
                raise ValueError(
                    f"{name} must have one entry for each of the {len(self.times)} times, got shape "
                    f"{np.shape(values)}"
                    + "; to send every spike to some cells, use cells="
                    * (name == "targets")
                )
        if targets is not None and len(targets) and np.asarray(targets).dtype.kind not in "iu":
            raise TypeError(f"targets must be indices of cells, got the type {np.asarray(targets).dtype}")
        # No cells are no choice of cells. The empty tuple keeps `replace` from sending new times to all.
        self._set(targets=Cells.of(self.targets) if len(self.times) or targets is None else ())

    def _train(self, name: str, setting: Setting) -> _Train:
        return _GivenTrain(self, name, setting)


class _GivenTrain(_Train):
    """The spikes in the order of their steps, with one more that never comes, so that no list is empty."""

    def __init__(self, source: SpikeTimes, name: str, setting: Setting) -> None:
        self.shape = setting.shape if source.targets else ()
        targets = source.targets.choice if source.targets else np.zeros(len(source.times), int)
        if np.any(outside := (targets < 0) | (targets >= prod(self.shape))):
            raise ValueError(
                f'"{name}.targets" has {targets[outside][0]}, and the cells are 0 to {prod(self.shape) - 1}'
            )
        position = in_steps(source.times, setting)
        step = jnp.floor(jax.lax.stop_gradient(position))
        rests = (step + 1 - position).astype(setting.dtype)
        spikes = Jump.of(jnp.ones_like(rests), rests)
        # Without weights, the last two sums are the first two.
        columns = (
            spikes[:2] if source.weights is None else spikes.times(jnp.asarray(source.weights, rests.dtype))
        )
        values = jnp.stack(columns, 1)

        step = jnp.append(step, np.inf)
        order = jax.lax.cond(
            jnp.all(step[1:] >= step[:-1]), lambda: jnp.arange(len(step)), lambda: jnp.argsort(step)
        )
        self.steps, self.targets = step[order], jnp.asarray(np.append(targets, 0), np.int32)[order]
        self.values = jnp.pad(values, [(0, 1), (0, 0)])[order]

    def during(self, count: jax.Array) -> Jump:
        now = jnp.asarray(count).astype(self.steps.dtype)
        sums = _sums_in_step(prod(self.shape), self.steps, self.targets, now, self.values)
        columns = [column.reshape(self.shape) for column in sums.T]
        return Jump.of(*columns) if len(columns) == 2 else Jump(*columns)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sums_in_step(
    cells: int, steps: jax.Array, targets: jax.Array, now: jax.Array, values: jax.Array
) -> jax.Array:
    """For each cell, the sum of the rows of `values` whose step is `now`. The steps rise, and end in inf."""

    def add_batch(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        first, sums = carry
        rows = jnp.minimum(first + jnp.arange(_BATCH), len(steps) - 1)
        sums = sums.at[targets[rows]].add(jnp.where((steps[rows] == now)[:, None], values[rows], 0))
        return jnp.minimum(first + _BATCH, len(steps) - 1), sums

    start = jnp.searchsorted(steps, now), jnp.zeros((cells, values.shape[1]), values.dtype)
    return jax.lax.while_loop(lambda carry: steps[carry[0]] == now, add_batch, start)[1]


@_sums_in_step.defjvp
def _over_all_rows(
    cells: int, primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """A loop of unknown length cannot be run backwards, so a derivative goes through the whole list."""
    steps, targets, now, _ = primals
    moved = jnp.where((steps == now)[:, None], tangents[3], 0)
    return _sums_in_step(cells, *primals), jax.ops.segment_sum(moved, targets, cells)
