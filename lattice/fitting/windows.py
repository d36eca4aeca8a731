"""Recorded traces: checked, and cut into the windows of multiple shooting."""

import reprlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends.xla import repeat
from lattice.core import checks, platform
from lattice.core.arrays import Array, Parameter, State, Values
from lattice.core.layout import Kind
from lattice.core.precision import widest
from lattice.core.protocol import Setting, Step, anatomy
from lattice.core.system import System
from lattice.fitting import unwrapping
from lattice.simulation.start import Start

Clocked = tuple[State, jax.Array]  # a state and its step count
Targets = Mapping[str, tuple[jax.Array, jax.Array]]  # by variable: where to nudge it, and the gain


class Rule(NamedTuple):
    """How a trial system steps, and how far its state is from another."""

    system: System
    step: Callable[[State, jax.Array], Step]
    unwraps: bool

    def difference(self, state: Mapping[str, Array], other: Mapping[str, Array]) -> State:
        if self.unwraps:
            return unwrapping.difference(self.system, state, other)
        return {name: jnp.asarray(state[name] - values) for name, values in other.items()}

    def nudge(self, state: State, target: Targets) -> State:
        off = self.difference(state, {name: value for name, (value, _) in target.items()})
        return state | {name: state[name] - gain * off[name] for name, (_, gain) in target.items()}


class Excerpt(NamedTuple):
    """One sample of a recording, or several along a first axis."""

    data: dict[str, jax.Array]  # with NaN in gaps
    numbers: jax.Array  # of the samples in the recording, in a shape that broadcasts against the data


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Windows:
    """One recording. A window starts from the state at the last sample of the one before.

    Attributes:
        system: The system that is fitted to it.
        setting: The setting of its runs.
        data: By variable, as (window, sample, *cells), with NaN in gaps and after the end.
        settling: How many first samples are left out of the loss while there is nudging. The guess of an
            unknown start may lie on the wrong side of a threshold, where no gradient can correct it, and
            its error would bias the parameters.
        origin: With delays, the whole state at time 0, as far as it is known, and else a guess.
        lead_in: How many first samples only supply the past, where that is not known. The model is set to
            them, and they are left out of the loss.
        every: The steps between samples.
        samples: How many there are.
        fitted: The number of windows that are not held out.
    """

    system: System
    setting: Setting
    data: dict[str, jax.Array]
    settling: int
    origin: State
    lead_in: int = field(metadata={"static": True})
    every: int = field(metadata={"static": True})
    samples: int = field(metadata={"static": True})
    fitted: int = field(metadata={"static": True})

    @classmethod
    def cut(
        cls,
        start: Start,
        data: dict[str, np.ndarray],
        every: int,
        length: int,
        holdout: float,
        known: Collection[str],
    ) -> "Windows":
        """Windows of at most `length` samples, which divide the fitted part about evenly.

        `known` names the variables whose values at time 0 are.
        """
        samples = len(next(iter(data.values())))
        used = fitted_samples(samples, holdout)
        length = -(-used // -(-used // length))

        def windows(values: np.ndarray) -> jax.Array:
            padding = np.full((-samples % length, *values.shape[1:]), np.nan)
            return jax.device_put(np.concatenate([values, padding]).reshape(-1, length, *values.shape[1:]))

        pasts = anatomy(start.system).layout(start.setting.shape).pasts
        rows = max((past.shape[0] for past in pasts.without(known)), default=0)
        # Between samples the model fills in, and does so rightly only once its own past is right.
        lead_in = rows if every == 1 else 2 * -(-rows // every)
        if 2 * lead_in > used:
            raise ValueError(
                f"the first {lead_in} samples only supply the past for the delays, which leaves too few of "
                f"the {used} to fit; give longer data, a shorter max_delay, or the past in state="
            )
        cut = {name: windows(values) for name, values in data.items()}
        return cls(
            start.system,
            start.setting,
            cut,
            0 if len(known) == len(start.state) or used < 10 else 2,
            start.state if pasts.names else {},
            lead_in,
            every,
            samples,
            -(-used // length),
        )

    @property
    def count(self) -> int:
        """The number of windows, held out or not."""
        return next(iter(self.data.values())).shape[0]

    @property
    def length(self) -> int:
        """The samples in a window."""
        return next(iter(self.data.values())).shape[1]

    @property
    def inside(self) -> np.ndarray:
        """The cells that belong to the system."""
        mask = anatomy(self.system).mask
        return np.ones(self.setting.shape, bool) if mask is None else mask

    def pasts_of(self, state: State) -> State:
        return anatomy(self.system).layout(self.setting.shape).pasts.select(state)

    def present_of(self, state: State) -> State:
        """A state without its pasts."""
        pasts = self.pasts_of(state)
        return {name: values for name, values in state.items() if name not in pasts}

    def joined(self, windows: np.ndarray) -> np.ndarray:
        """From (window, sample, *cells) back to (time, *cells)."""
        return windows.reshape(-1, *self.setting.shape)[: self.samples]

    def window(self, index: jax.Array) -> Excerpt:
        """The samples of a window."""
        numbers = index * self.length + np.arange(self.length)
        data = {name: values[index] for name, values in self.data.items()}
        return Excerpt(data, numbers.reshape(-1, *(1 for _ in self.setting.shape)))

    def sample_after(self, step: jax.Array) -> Excerpt:
        """The sample that follows the step with this count. Between samples, it is all gaps."""
        number = step // self.every
        rows = {name: values.reshape(-1, *self.setting.shape) for name, values in self.data.items()}
        data = {name: jax.lax.dynamic_index_in_dim(x, number, keepdims=False) for name, x in rows.items()}
        if self.every > 1:
            data = {name: jnp.where(self.is_sampled(step), x, np.nan) for name, x in data.items()}
        return Excerpt(data, number)

    def is_sampled(self, step: jax.Array) -> jax.Array:
        """Whether a sample follows the step with this count."""
        return (step + 1) % self.every == 0

    def settles(self, numbers: jax.Array, gain: Parameter) -> jax.Array:
        """Which of these samples are settling ones."""
        return ((numbers < self.settling) & (gain > 0)) | self.leads_in(numbers)

    def leads_in(self, numbers: jax.Array) -> jax.Array:
        """Which of these samples only supply the past."""
        return numbers < self.lead_in

    def branches(self, numbers: jax.Array, horizon: int) -> jax.Array:
        """After which of these samples a free run branches off. An unknown start leads nowhere."""
        due = (numbers % self.length + 1) % horizon == 0
        return due | (self.settles(numbers, 1) & (horizon < self.length)) | self.leads_in(numbers)

    def run(self, rule: Rule, state: State, index: jax.Array, targets: Targets) -> tuple[State, State]:
        """Go through a window. After each sample, move variables towards `targets`.

        Returns the last state, and that at each sample before it was moved, without its pasts.
        """

        def one_sample(held: Clocked, target: Targets) -> tuple[Clocked, State]:
            state, count = self._next_sample(rule, held)
            return (rule.nudge(state, target), count), self.present_of(state)

        (state, _), states = jax.lax.scan(
            jax.checkpoint(one_sample, prevent_cse=False),
            (state, self.first_step(index)),
            targets,
            unroll=_unrolling(self.every),
        )
        return state, states

    def forecast(
        self, rule: Rule, state: State, index: jax.Array, targets: Targets, horizon: int
    ) -> tuple[State, State, State]:
        """As `run`, and also the samples of free runs that branch off from it every `horizon` samples."""

        def one_sample(held: Clocked, given: tuple[Targets, jax.Array]) -> tuple[Clocked, State]:
            target, branches = given
            both, count = jax.vmap(lambda state: self._next_sample(rule, (state, held[1])))(held[0])
            nudged = rule.nudge({name: x[0] for name, x in both.items()}, target)
            lanes = {k: jnp.stack([x, jnp.where(branches, x, both[k][1])]) for k, x in nudged.items()}
            return (lanes, count[0]), self.present_of(both)

        first = {name: jnp.stack([x, x]) for name, x in state.items()}, self.first_step(index)
        branches = self.branches(self.window(index).numbers.ravel(), horizon)
        (last, _), both = jax.lax.scan(one_sample, first, (targets, branches), unroll=_unrolling(self.every))
        nudged, free = ({name: x[:, lane] for name, x in both.items()} for lane in (0, 1))
        return {name: x[0] for name, x in last.items()}, nudged, free

    def first_step(self, index: jax.Array) -> jax.Array:
        return jnp.asarray(index, widest(int)) * (self.length * self.every)

    def _next_sample(self, rule: Rule, held: Clocked) -> Clocked:
        def one_step(held: Clocked) -> tuple[Clocked, None]:
            return (rule.step(*held)[0], held[1] + 1), None

        return repeat(one_step, held, self.every, _unrolling(1), reversible=True)[0]


def _unrolling(steps: int) -> int:
    """The turns of so many steps to put in one. On a GPU, a loop of single steps copies the state at each."""
    return 2 if steps == 1 and not platform.on_cpu() else 1


def fitted_samples(samples: int, holdout: float) -> int:
    """How many come before the held-out part."""
    return max(1, round(samples * (1 - holdout)))


def check_traces(label: str, data: Mapping[str, Values], start: Start) -> dict[str, np.ndarray]:
    """A user's recording as arrays (time, *cells), with NaN for what is masked, there or in the system."""
    traces, cells = {}, start.setting.shape
    variables = [name for name, kind in anatomy(start.system).kinds.items() if kind is not Kind.PAST]
    for name, given in data.items():
        if name in ("rate", "m", "q") and name not in variables:
            raise ValueError(f'to fit the statistic "{name}", give the length of a run: steps= or duration=')
        checks.one_of("variable", name, variables)
        where = f'{label}["{name}"]'
        values = given if isinstance(given, np.ma.MaskedArray) else _as_array(given)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{where} must be an array of real numbers, got {reprlib.repr(given)}")
        values = traces[name] = np.ma.filled(values.astype(float), np.nan)
        if values.shape[1:] != cells or values.ndim == 0 or len(values) < 2:
            wanted = ", ".join(["time", *map(str, cells)]) if cells else "time,"
            advice = "; put time first" * (values.ndim > 1 and values.shape[:-1] == cells)
            raise ValueError(
                f"{where} must have the shape ({wanted}) with at least 2 samples, got shape {values.shape}"
                + (advice or "; give NaN for cells that were not recorded" * bool(cells))
            )
        if (inside := anatomy(start.system).mask) is not None:
            values[:, ~inside] = np.nan
        if np.isinf(values).any():
            raise ValueError(f"{where} is infinite at sample {np.argwhere(np.isinf(values))[0, 0]}; use NaN")
    lengths = {name: len(values) for name, values in traces.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the variables of {label} must have the same length, got {lengths}; pad with NaN")
    return traces


def _as_array(given: Values) -> np.ndarray:
    try:
        return np.asarray(given)
    except ValueError:  # ragged
        return np.array(None)


def time_scale(values: np.ndarray) -> int:
    """The samples over which a trace's autocorrelation falls to 3/4, as a power of two."""
    values = values.reshape(len(values), -1)
    recorded = np.flatnonzero(np.isfinite(values).any(axis=0))
    values = values[:, recorded[:: max(1, len(recorded) // 64)]]
    if not values.size:
        return 1
    variance, lag = np.nanvar(values, axis=0).mean(), 1
    while 8 * lag < len(values):
        changes = np.square(values[lag + lag // 2 :] - values[: -lag - lag // 2])
        if np.isfinite(changes).any() and np.nanmean(changes) >= variance / 2:
            break
        lag *= 2
    return lag
