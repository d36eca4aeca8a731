"""The loss of one recording under multiple shooting with nudging, and its derivatives.

With r the distance of the model from a sample in standard deviations of the data, and d the jump from the
end of a window to the start of the next in units of the variable's size,

    loss = (sum of rho(r) + stiffness * sum of rho(d)) / samples,    rho(r) = c^2 log(1 + (r / c)^2).

The width c follows the typical r, so a reset that comes a step early is an outlier and not a cliff.

A stage is the gain of nudging, c, the stiffness per sample of a window, and a mark: see `is_refined`.
The jitted methods take a batch of starts: parameters (start, p) and states (start, window, group, s).
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends.sums.xla_sums import xla_sum
from lattice.core.arrays import Array, Parameter, Shape, State, library_of
from lattice.core.memory import require_device_memory
from lattice.core.protocol import Step, Stepper, Summation
from lattice.fitting import surrogate_gradient
from lattice.fitting.parameters import Parameters
from lattice.fitting.windows import Excerpt, Rule, Targets, Windows
from lattice.simulation.slices import SlicedJit
from lattice.tracing.digests import Code

BLOWN_UP = 1e8  # an r that makes the loss infinite: rho grows too slowly to penalise a window that diverges
_STATIC = {"static": True}

Loss = Callable[[Array, Array], Array]  # (model, data) -> the penalty of each sample
Pair = tuple[jax.Array, jax.Array]
Triple = tuple[jax.Array, jax.Array, jax.Array]
Begun = tuple[jax.Array, State]  # the packed start of a window, and its pasts
Evaluated = tuple[jax.Array, jax.Array, Array]  # see `Misfit.evaluate`


class Followed(NamedTuple):
    """What `Misfit.follow` finds. Each array begins with the axes (start, window)."""

    starts: jax.Array
    models: State  # the samples of the free runs, in the units of the data
    moments: dict[str, Pair]  # the mean and the variance of each variable under nudging
    squares: jax.Array  # the sum of the free runs' squared errors, and their number


class Observed(NamedTuple):
    """How a variable was measured: data = scale * model + offset, unless those are fitted."""

    scale: float
    offset: float
    mean: float
    deviation: float
    unit: float  # the user's loss for an error of one deviation


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Misfit:
    """What the recordings of a fit share.

    Attributes:
        parameters: The layout of the fitted ones.
        observed: By variable.
        sizes: What each variable is divided by in a packed state: a power of two near its size.
        units: The true sizes, as a packed state.
        samples: The number of fitted values in all recordings.
        groups: 1 for exact derivatives, or else the number of cells. Then one derivative perturbs a variable
            in all cells at once, and is read as if each cell responded to its own perturbation only.
        loss: The user's, in place of rho(r).
        surrogate: The width of a surrogate gradient.
        code: What `loss` traces to. As structure, it makes the methods compile anew when that changes.
    """

    parameters: Parameters
    observed: dict[str, Observed]
    sizes: dict[str, float]
    units: np.ndarray
    samples: float
    groups: int = field(metadata=_STATIC)
    loss: Loss | None = field(metadata=_STATIC)
    surrogate: float | None = field(metadata=_STATIC)
    code: Code = field(metadata=_STATIC)

    def pack(self, state: Mapping[str, Array]) -> Array:
        """A state as (group, s)."""
        parts = [(state[name] / self.sizes[name]).reshape(self.groups, -1) for name in sorted(self.sizes)]
        return library_of(parts).hstack(parts)

    def inside(self, recording: Windows) -> np.ndarray:
        """Which entries of a packed state are of cells that belong to the system."""
        return np.tile(recording.inside.reshape(self.groups, -1), len(self.sizes))

    def unpack(self, packed: Array, shape: Shape) -> dict[str, Array]:
        parts = packed.reshape(self.groups, len(self.sizes), -1)
        return {k: parts[:, i].reshape(shape) * self.sizes[k] for i, k in enumerate(sorted(self.sizes))}

    @property
    def colours(self) -> tuple[np.ndarray, int]:
        """The index of each parameter's forward derivative, and the number of parameters that cells share.

        With a group for each cell, all values of a per-cell parameter share one derivative.
        """
        fields = sum(slot.per_cell for slot in self.parameters.slots) if self.groups > 1 else 0
        shared = len(self.parameters) - fields * self.groups
        return np.r_[:shared, shared + np.arange(fields).repeat(self.groups)], shared

    @property
    def directions(self) -> int:
        """The number of forward derivatives: one for each entry of a group's state, and for each colour."""
        return self.units.shape[-1] + int(self.colours[0].max()) + 1

    def calibration(self, vector: Array) -> dict[str, tuple[Parameter, Parameter]]:
        """The scale and the offset of each observed variable."""
        values = self.parameters.values(vector)
        fitted = {slot.name: values[slot.name] for slot in self.parameters.slots if slot.prefix is None}
        return {
            name: (fitted.get(f"scale({name})", own.scale), fitted.get(f"offset({name})", own.offset))
            for name, own in self.observed.items()
        }

    def _rule(self, recording: Windows, vector: Array, unwraps: bool, summation: Summation = xla_sum) -> Rule:
        system = self.parameters.apply(recording.system, vector)
        step: Callable[[State, jax.Array], Step] = Stepper(system, recording.setting, summation).step
        if self.surrogate is not None:
            step = surrogate_gradient.surrogate_gradient(step, self.surrogate)
        return Rule(system, step, unwraps)

    def _targets(self, recording: Windows, vector: Array, excerpt: Excerpt, gain: Parameter) -> Targets:
        """The samples in the units of the model, and the gain at each."""
        units, gain = self.calibration(vector), jnp.where(recording.leads_in(excerpt.numbers), 1, gain)
        return {
            name: ((values - units[name][1]) / units[name][0], jnp.where(seen, gain, 0))
            for name, (values, seen) in self._data(excerpt).items()
        }

    def _pasts(self, recording: Windows, vector: Array) -> State:
        """The pasts at the start of each fitted window, along a first axis. They are no unknowns.

        They come from one run that is set to the data at each sample. So the model only fills in what lies
        between samples or was not recorded, and they depend on the parameters alone.
        """
        if not recording.origin:
            return {}
        rule = self._rule(recording, vector, False)

        def window(state: State, index: jax.Array) -> tuple[State, State]:
            targets = self._targets(recording, vector, recording.window(index), 1.0)
            end, _ = recording.run(rule, state, index, targets)
            return end, recording.pasts_of(state)

        return jax.lax.scan(window, recording.origin, jnp.arange(recording.fitted))[1]

    def _state(self, recording: Windows, packed: Array) -> State:
        return {name: jnp.asarray(x) for name, x in self.unpack(packed, recording.setting.shape).items()}

    def _data(self, excerpt: Excerpt) -> dict[str, Pair]:
        """The samples with their gaps filled, and which are real."""
        return {k: (jnp.where(x == x, x, self.observed[k].mean), x == x) for k, x in excerpt.data.items()}

    def _residuals(
        self, recording: Windows, vector: Array, excerpt: Excerpt, off: State, gain: Parameter
    ) -> list[jax.Array]:
        """r of each variable, for a model that is `off` its targets."""
        units, counted = self.calibration(vector), ~recording.settles(excerpt.numbers, gain)
        return [
            jnp.where(seen & counted, units[name][0] * off[name], 0) / self.observed[name].deviation
            for name, (_, seen) in self._data(excerpt).items()
        ]

    def _jump(self, recording: Windows, rule: Rule, end: State, following: Array, stage: Array) -> Array:
        """d as (group, s)."""
        jump = self.pack(rule.difference(end, self._state(recording, following)))
        if not recording.inside.all():
            jump = jnp.where(self.inside(recording), jump, 0)
        return jump / self._jump_units(stage)

    def _as_measured(self, vector: Array, excerpt: Excerpt, states: State) -> State:
        """The recorded variables in the units of the data."""
        units = self.calibration(vector)
        return {name: units[name][0] * states[name] + units[name][1] for name in excerpt.data}

    def _squares(self, excerpt: Excerpt, models: State) -> list[jax.Array]:
        """For each cell and sample, the squared error summed over the variables, and how many are real."""
        squares, counts = [], []
        for name, (values, seen) in self._data(excerpt).items():
            square = ((models[name] - values) / self.observed[name].deviation) ** 2
            squares.append(jnp.where(seen, jnp.where(square == square, square, np.inf), 0))
            counts.append(seen.astype(square.dtype))
        return [functools.reduce(jnp.add, squares), functools.reduce(jnp.add, counts)]

    def _errors(
        self,
        recording: Windows,
        vector: Array,
        start: Array,
        pasts: State,
        following: Array,
        index: jax.Array,
        stage: Array,
    ) -> tuple[jax.Array, Array]:
        """r as (variable, sample, *cells), which is 0 in gaps, and d as (group, s)."""
        rule, excerpt = self._rule(recording, vector, is_refined(stage)), recording.window(index)
        targets = self._targets(recording, vector, excerpt, stage[0])
        end, states = recording.run(rule, self._state(recording, start) | pasts, index, targets)
        off = jax.vmap(rule.difference)(states, {name: values for name, (values, _) in targets.items()})
        errors = self._residuals(recording, vector, excerpt, off, stage[0])
        return jnp.stack(errors), self._jump(recording, rule, end, following, stage)

    def _with_next(self, of_end: jax.Array, stage: Array) -> jax.Array:
        """The derivatives (direction, group, s) of d, with those along the next window's start put in."""
        size = of_end.shape[-1]
        of_next = -np.eye(size)[:, None] / self._jump_units(stage)
        return jnp.concatenate([of_end[:size], of_next, of_end[size:]])

    def _jump_units(self, stage: Array) -> Array:
        return self.units if is_refined(stage) else jnp.ones_like(self.units)

    def _penalty(self, name: str, values: jax.Array, errors: jax.Array, width: Parameter) -> jax.Array:
        """rho(r), or the user's loss, at these samples of a variable."""
        if self.loss is None:
            return cauchy(errors, width)
        own = self.observed[name]
        excess = self.loss(values + errors * own.deviation, values) - self.loss(values, values)
        return jnp.asarray(excess / own.unit)

    def _penalties(
        self, recording: Windows, index: jax.Array, errors: jax.Array, width: Parameter
    ) -> jax.Array:
        data = self._data(recording.window(index))
        return jnp.stack([self._penalty(k, x, r, width) for r, (k, (x, _)) in zip(errors, data.items())])

    def _links(
        self, recording: Windows, starts: Array, stage: Array
    ) -> tuple[jax.Array, Array, jax.Array, jax.Array]:
        """For each window its index, its start, the next start, and the stiffness of the joint."""
        index = jnp.arange(recording.fitted)
        stiffness = jnp.where(index + 1 < recording.fitted, stage[2] * recording.length, 0)
        return index, starts, jnp.roll(starts, -1, axis=0), stiffness

    def losses(self, recording: Windows, vectors: Array, starts: Array, stage: Array) -> jax.Array:
        """The loss alone. It can be differentiated."""
        return self.evaluate(recording, vectors, starts, stage)[0]

    @SlicedJit
    def evaluate(self, recording: Windows, vectors: Array, starts: Array, stage: Array) -> Evaluated:
        """The loss, r of each window, and d at the end of each window."""
        width = stage[1]

        def window(
            vector: Array,
            pasts: State,
            index: jax.Array,
            start: Array,
            following: Array,
            stiffness: jax.Array,
        ) -> tuple[jax.Array, jax.Array, Array]:
            errors, jump = self._errors(recording, vector, start, pasts, following, index, stage)
            jumps = stiffness * cauchy(jump, width).sum()
            return (self._penalties(recording, index, errors, width).sum() + jumps), errors, jump

        def one(vector: Array, starts: Array) -> Evaluated:
            losses, errors, ends = jax.vmap(functools.partial(window, vector))(
                self._pasts(recording, vector), *self._links(recording, starts, stage)
            )
            sane = jnp.abs(errors).max() < BLOWN_UP
            return jnp.where(sane, losses.sum() / self.samples, np.inf), errors, ends

        return jax.vmap(one)(vectors, starts)

    @SlicedJit
    def linearise(self, recording: Windows, vectors: Array, starts: Array, stage: Array) -> Triple:
        """`Normal.blocks`, and half the gradient in the parameters and in the starts."""
        width, (colours, _), size = stage[1], self.colours, starts.shape[-1]

        def window(
            vector: Array,
            pasts: State,
            of_pasts: State,
            index: jax.Array,
            start: Array,
            following: Array,
            stiffness: jax.Array,
        ) -> Pair:
            def moved(by: jax.Array) -> tuple[tuple[jax.Array, Array], tuple[jax.Array, Array]]:
                shifted = {name: rows + (of_pasts[name] * by[size:]).sum(-1) for name, rows in pasts.items()}
                both = self._errors(
                    recording,
                    vector + by[size + colours],
                    start + by[:size],
                    shifted,
                    following,
                    index,
                    stage,
                )
                return both, both

            def grouped(array: jax.Array) -> jax.Array:
                return array.reshape(-1, self.groups, prod(recording.setting.shape) // self.groups)

            def along(direction: Array) -> tuple[jax.Array, jax.Array, Pair]:
                _, (errors, end), values = jax.jvp(
                    moved, (jnp.zeros(len(direction)),), (direction,), has_aux=True
                )
                return grouped(errors), end, values

            directions = np.eye(self.directions)
            of_errors, of_end, (errors, jump) = jax.vmap(along, out_axes=(0, 0, None))(directions)
            need = (
                of_errors.size * of_errors.dtype.itemsize * prod(starts.shape[:2])
            )  # in all starts and windows
            require_device_memory("the Jacobian of the fit", need, "take fewer starts, samples or cells")
            weights = weights_for(lambda r: self._penalties(recording, index, r, width), errors)
            block, slope = _products(of_errors, grouped(weights), grouped(errors))
            block, slope = widen(widen(block, size, 1), size, 2), widen(slope, size, 1)
            of_jump = self._with_next(of_end, stage)
            weights = stiffness * weights_for(lambda d: cauchy(d, width), jump)
            more = _products(of_jump[:, None], weights[None], jump[None])
            return (block + more[0]) / self.samples, (slope + more[1]) / self.samples

        def one(vector: Array, starts: Array) -> Triple:
            def pasts_at(by: jax.Array) -> tuple[State, State]:
                pasts = self._pasts(recording, vector + by[colours])
                return pasts, pasts

            of_pasts, pasts = jax.jacfwd(pasts_at, has_aux=True)(jnp.zeros(colours.max() + 1))
            blocks, slopes = jax.vmap(functools.partial(window, vector))(
                pasts, of_pasts, *self._links(recording, starts, stage)
            )
            # Grouped derivatives are approximate. That will do for the curvature, but the gradient decides
            # where the search ends, so it is taken exactly, in reverse mode.
            if self.groups > 1:

                def half(vector: Array, starts: Array) -> jax.Array:
                    return self.evaluate(recording, vector[None], starts[None], stage)[0][0] / 2

                of_vector, of_starts = jax.grad(half, (0, 1))(vector, starts)
                return blocks, of_vector, of_starts
            of_starts = slopes[..., :size] + jnp.roll(slopes[..., size : 2 * size], 1, axis=0)
            return blocks, slopes[..., 2 * size :].sum((0, 1)), of_starts

        return jax.vmap(one)(vectors, starts)

    @functools.partial(SlicedJit, static_argnames=["unwraps"])
    def follow(
        self,
        recording: Windows,
        vectors: Array,
        starts: Array,
        given: int,
        gain: Parameter,
        horizon: int,
        unwraps: bool,
    ) -> Followed:
        """Go through all windows in turn. After the first `given`, each starts where nudging left the last.

        Free runs of `horizon` samples, which see no data, branch off from the nudged one.
        """

        def one(vector: Array, starts: Array) -> Followed:
            begun = starts, self._pasts(recording, vector)

            def window(reached: Begun, index: jax.Array) -> tuple[Begun, Followed]:
                at = jnp.minimum(index, len(starts) - 1)
                start, pasts = jax.tree.map(lambda x, y: jnp.where(index < given, x[at], y), begun, reached)
                state = self._state(recording, start) | pasts
                end, models, moments, squares = self._follow_window(
                    recording, vector, state, index, gain, horizon, unwraps
                )
                return (jnp.asarray(self.pack(end)), recording.pasts_of(end)), Followed(
                    start, models, moments, squares
                )

            return jax.lax.scan(window, jax.tree.map(lambda x: x[0], begun), jnp.arange(recording.count))[1]

        return jax.vmap(one)(vectors, starts)

    def _follow_window(
        self,
        recording: Windows,
        vector: Array,
        state: State,
        index: jax.Array,
        gain: Parameter,
        horizon: int,
        unwraps: bool,
    ) -> tuple[State, State, dict[str, Pair], jax.Array]:
        """The last state under nudging, and a window's part of `Followed` but for its start."""
        rule, excerpt = self._rule(recording, vector, unwraps), recording.window(index)
        targets = self._targets(recording, vector, excerpt, gain)
        end, nudged, free = recording.forecast(rule, state, index, targets, horizon)
        models = self._as_measured(vector, excerpt, free)
        inside = None if recording.inside.all() else recording.inside
        moments = {name: (x.mean(where=inside), x.var(where=inside)) for name, x in nudged.items()}
        return end, models, moments, jnp.stack([x.sum() for x in self._squares(excerpt, models)])


def is_refined(stage: Array) -> bool:
    """Whether resets are unwrapped, and jumps measured in true sizes.

    A checkpoint of format 1 may hold a stage without the mark. That stage is finished under the loss that it
    began with, or its stored losses would compare with nothing.
    """
    return len(stage) > 3


def cauchy(errors: Array, width: Parameter) -> jax.Array:
    return width**2 * jnp.log1p((errors / width) ** 2)


def weights_for(penalties: Callable[[jax.Array], jax.Array], errors: jax.Array) -> jax.Array:
    """The w for which w r^2 has the slope of the penalty at r."""
    errors = jnp.where(jnp.abs(errors) < 1e-7, jnp.where(errors < 0, -1e-7, 1e-7), errors)
    return jnp.maximum(jax.jvp(penalties, (errors,), (jnp.ones_like(errors),))[1] / (2 * errors), 0)


def widen(array: jax.Array, size: int, axis: int) -> jax.Array:
    """With zeros for the next window's state, after the entries for this one's."""
    own, rest = jnp.split(array, [size], axis)
    return jnp.concatenate([own, jnp.zeros_like(own), rest], axis)


def _products(tangents: jax.Array, weights: jax.Array, errors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """J'WJ and J'Wr of each group, for J as (derivative, sample, group, member)."""
    weighted = tangents * weights
    return (
        jnp.einsum("itgm,jtgm->gij", weighted, tangents, precision="highest"),
        jnp.einsum("itgm,tgm->gi", weighted, errors, precision="highest"),
    )
