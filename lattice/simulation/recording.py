"""A system with its recorders, as one body for a back end."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends import choice
from lattice.backends.fused_derivatives import Derivatives
from lattice.backends.loop_spec import LoopSpec, Sampler, Samples, empty_samples
from lattice.backends.sums.graph_arguments import LoopJit, UnwiredJit, learn_of_loop
from lattice.backends.sums.graph_tables import SURVEY, Outputs
from lattice.backends.sums.xla_sums import NoInputs, xla_sum
from lattice.core.arrays import Array, Count, State, is_finite, pick
from lattice.core.operators import Operator, Sum
from lattice.core.precision import widest
from lattice.core.protocol import Setting, Stepper, Summation, anatomy
from lattice.core.system import System
from lattice.inputs.base import largest_noise
from lattice.recorders.base import Legend, Notes, Recorder, View
from lattice.tracing.cost import work_of
from lattice.tracing.digests import Code
from lattice.tracing.totals import Totals


class Chunk(NamedTuple):
    """What a chunk of steps gives."""

    state: State
    notes: dict[str, Notes]
    samples: dict[str, Samples]  # ceil(steps / every) entries, of which the last may be unused
    fused: Array | np.bool_
    finite: Array | np.bool_
    accurate: Array | np.bool_ = np.True_  # if not, a variance was lost to rounding: see `Recording.advance`
    derivatives: Derivatives | None = None  # of a traced chunk


class _Carry(NamedTuple):
    """What goes from one step to the next."""

    state: State
    notes: dict[str, State]  # the per-cell notes of each recorder


class Recording(NamedTuple):
    """A run from the step `origin` on, where its recorders begin."""

    system: System
    setting: Setting
    recorders: Mapping[str, Recorder]
    origin: Count
    code: Code = Code()  # what the user's code in the recorders traces to

    def views(self) -> dict[str, View]:
        views = {name: recorder._view(self.system, self.setting) for name, recorder in self.recorders.items()}
        noise = largest_noise(anatomy(self.system)) if views else None
        return {name: replace(view, noise=noise) for name, view in views.items()}

    def call_user_code(self, state: State) -> list[object]:
        """See `Recorder._call_user_code`."""
        return [self.recorders[name]._call_user_code(view, state) for name, view in self.views().items()]

    def legends(self) -> dict[str, Legend]:
        """What each record is of."""
        legends = {}
        for name, recorder in self.recorders.items():
            variable = getattr(recorder, "variable", "")
            variable = anatomy(self.system).variables[0] if variable is None else variable or None
            variable = ", ".join(variable) if isinstance(variable, tuple) else variable
            legends[name] = Legend(type(recorder).__name__, variable, recorder.cells, recorder._spacing)
        return legends

    def before(self, steps: int) -> "Recording":
        """The transient of so many steps that leads up to this."""
        return self._replace(recorders={}, origin=self.origin - steps, code=Code())

    @UnwiredJit
    def begin(self, state: State) -> dict[str, Notes]:
        """The recorders' first notes."""
        notes = {name: self.recorders[name]._begin(view, state) for name, view in self.views().items()}
        return {name: own._replace(cells=self.setting.by_rows(own.cells)) for name, own in notes.items()}

    @functools.partial(LoopJit, static_argnames=("steps", "alignment", "backend", "traced", "variances"))
    def advance(
        self,
        state: State,
        notes: dict[str, Notes],
        done: Count,
        steps: int,
        alignment: int,
        backend: str,
        traced: bool,
        variances: bool = False,
    ) -> Chunk:
        """Take a chunk of steps. The arguments are as in `LoopSpec` and `choice.advance`.

        With `variances`, a kernel finds those of a `Measure` from sums of squares. That fails where the cells
        nearly agree, so the caller must take the chunk again without, unless it is `accurate`.
        """
        splits = {} if backend == "xla" else self._splits(state, variances)
        spec, carry = self._loop_spec(state, notes, done, steps, alignment, splits)
        derivatives = Derivatives() if traced else None
        (carry, totals, samples), fused = choice.advance(spec, carry, backend, traced, derivatives)
        accurate = jnp.array(True)
        for name, view in self.views().items():
            if split := splits.get(name):
                due = _due(totals[:, : split.count], self.recorders[name]._every or 1, done)
                samples[name], kept = jax.vmap(split.finish)(due)
                totals, accurate = totals[:, split.count :], accurate & kept.all()
            elif self._sums_each_step(name):
                count = len(
                    jax.eval_shape(functools.partial(self.recorders[name]._measure, view), notes[name], state)
                )
                samples[name], totals = totals[:, :count], totals[:, count:]
        notes = {name: notes[name]._replace(cells=cells) for name, cells in carry.notes.items()}
        return Chunk(carry.state, notes, samples, fused, is_finite(carry.state), accurate, derivatives)

    def survey(self, state: State, backend: str = "auto") -> tuple[float, dict[str, Samples]]:
        """The work of a step, and the shapes of no samples of each recorder. Nothing is compiled."""
        return learn_of_loop(Recording._survey, "xla" if backend == "xla" else SURVEY, self, state)

    def obstacle(self, state: State) -> str | None:
        """Why the fused back end cannot run this, if it cannot."""
        return learn_of_loop(Recording._obstacle, "fused", self, state)

    def _survey(self, state: State) -> tuple[float, dict[str, Samples]]:
        spec, carry = self._loop_spec(state, self.begin(state), 0, 1, 0, {})
        work = work_of(jax.make_jaxpr(spec.body(_surveyed_sum))(carry, self.origin))
        samplers = self._samplers(self.begin(state))
        for sampler in spec.samplers.values():
            work += work_of(jax.make_jaxpr(sampler.measure)(pick(carry, sampler.cells))) / sampler.every
        return work, jax.eval_shape(
            lambda: {name: empty_samples(s, carry, 0) for name, s in samplers.items()}
        )

    def _obstacle(self, state: State) -> str | None:
        splits = self._splits(state, variances=True)
        return choice.why_not_fused(*self._loop_spec(state, self.begin(state), 0, 1, 0, splits))

    def _splits(self, state: State, variances: bool) -> dict[str, Totals]:
        """The recorders whose samples follow from sums over the cells, though they are not `_summed`."""
        views = self.views().items()
        found = {name: self.recorders[name]._as_totals(view, state, variances) for name, view in views}
        return {name: split for name, split in found.items() if split}

    def _sums_each_step(self, name: str) -> bool:
        return self.recorders[name]._summed and self.recorders[name]._every == 1

    def _watchers(self, notes: dict[str, Notes], splits: Mapping[str, Totals]) -> list["_Watcher"]:
        return [
            _Watcher(
                name, self.recorders[name], view, notes[name], self._sums_each_step(name), splits.get(name)
            )
            for name, view in self.views().items()
        ]

    def _samplers(self, notes: dict[str, Notes]) -> dict[str, Sampler]:
        return {
            watcher.name: Sampler(every, watcher.view.cells, watcher.sample)
            for watcher in self._watchers(notes, {})
            if (every := watcher.recorder._every)
        }

    def _loop_spec(
        self,
        state: State,
        notes: dict[str, Notes],
        done: Count,
        steps: int,
        alignment: int,
        splits: Mapping[str, Totals],
    ) -> tuple[LoopSpec, _Carry]:
        body = functools.partial(_RecordedStep, self, self._watchers(notes, splits))
        samplers = {
            name: s
            for name, s in self._samplers(notes).items()
            if not (name in splits or self._sums_each_step(name))
        }
        spec = LoopSpec(body, self.setting, self.origin + done, steps, samplers, done, alignment)
        return spec, _Carry(state, {name: own.cells for name, own in notes.items()})


@dataclass(frozen=True, eq=False)
class _Watcher:
    """A recorder within a loop. Its per-cell notes travel in the carry, and the others stay as they began."""

    name: str
    recorder: Recorder
    view: View
    first_notes: Notes
    sums_each_step: bool  # then the back end adds up its terms, and it needs no sampler
    split: Totals | None  # likewise

    def notes_in(self, carry: _Carry) -> Notes:
        return self.first_notes._replace(cells=carry.notes[self.name])

    def sample(self, carry: _Carry) -> Samples:
        """From the carry of its chosen cells."""
        sample = self.recorder._measure(self.view, self.notes_in(carry), carry.state)
        if not self.recorder._summed:
            return sample
        return jnp.stack([_within(self.view.inside, term).sum(dtype=widest()) for term in sample])

    def summands(self, carry: _Carry) -> list[jax.Array]:
        """From the carry of all cells."""
        if self.split:
            return self.split.terms(carry.state, widest())
        if not self.sums_each_step:
            return []
        terms = self.recorder._measure(self.view, self.notes_in(carry), carry.state)
        return _chosen(terms, self.view)


class _RecordedStep:
    """The body of the loop: the system takes a step, and each recorder takes note of it."""

    def __init__(self, recording: Recording, watchers: list[_Watcher], summation: Summation) -> None:
        self.stepper = Stepper(recording.system, recording.setting, summation)
        self.origin, self.watchers = recording.origin, watchers

    def __call__(self, carry: _Carry, step: jax.Array) -> tuple[_Carry, list[jax.Array]]:
        taken = self.stepper.step(carry.state, step)
        after, summands = _Carry(taken.state, {}), []
        for watcher in self.watchers:
            after.notes[watcher.name] = watcher.recorder._observe(
                watcher.view, watcher.notes_in(carry), carry.state, taken, step + 1 - self.origin
            )
            summands += watcher.summands(after)
        return after, summands


def _surveyed_sum(operator: Operator, setting: Setting) -> Sum:
    """Spikes that are sent along their own edges cost about as much as the cells, and are not counted."""
    return NoInputs() if isinstance(operator, Outputs) else xla_sum(operator, setting)


def _due(rows: jax.Array, every: int, done: Count) -> jax.Array:
    """Of a row for each step after `done` others, those that are sampled. The last may be unused."""
    if every == 1 or not len(rows):
        return rows
    return rows.take(jnp.arange(0, len(rows), every) + (every - 1 - done % every), axis=0, mode="clip")


def _within(mask: Array | None, term: jax.Array) -> jax.Array:
    return term if mask is None else jnp.where(mask, term, 0)


def _chosen(terms: Sequence[jax.Array], view: View) -> list[jax.Array]:
    """Per-cell terms, counted as often as their cell was chosen, and not at all outside the mask.

    All share one array for that, since a kernel keeps each array that it meets beside the cells.
    """
    if view.cells is None:
        mask = None if view.mask is None else jnp.asarray(view.mask)
        return [_within(mask, term) for term in terms]
    members = view.cells.ravel() if view.inside is None else view.cells[view.inside].ravel()
    counts = np.bincount(members, minlength=terms[0].size).reshape(terms[0].shape)
    weights = jnp.asarray(counts.astype(terms[0].dtype))
    return [term * weights.astype(term.dtype) for term in terms]
