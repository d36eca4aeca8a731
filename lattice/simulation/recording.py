"""A system with its recorders, as one body for a back end."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends import choice
from lattice.backends.loop_spec import Body, Carry, LoopSpec, Sampler, empty_samples
from lattice.backends.xla_sums import xla_sum
from lattice.core.arrays import State, is_finite, pick
from lattice.core.precision import widest
from lattice.core.protocol import Setting, Stepper, Summation, anatomy
from lattice.core.system import System
from lattice.recorders.base import Legend, Notes, Recorder, View
from lattice.tracing.compile_cache import learn
from lattice.tracing.cost import work_of
from lattice.tracing.digests import Code


class Chunk(NamedTuple):
    """What a chunk of steps gives."""

    state: State
    notes: dict[str, Notes]
    samples: dict[str, Any]  # ceil(steps / every) entries, of which the last may be unused
    fused: Any
    finite: Any


class Recording(NamedTuple):
    """A run from the step `origin` on, where its recorders begin."""

    system: System
    setting: Setting
    recorders: Mapping[str, Recorder]
    origin: Any
    code: Code = Code()  # what the user's code in the recorders traces to

    def views(self) -> dict[str, View]:
        return {name: recorder._view(self.system, self.setting) for name, recorder in self.recorders.items()}

    def call_user_code(self, state: State) -> list[object]:
        """See `Recorder._call_user_code`."""
        return [self.recorders[name]._call_user_code(view, state) for name, view in self.views().items()]

    def legends(self) -> dict[str, Legend]:
        """What each record is of."""
        legends = {}
        for name, recorder in self.recorders.items():
            variable = getattr(recorder, "variable", "")
            variable = anatomy(self.system).variables[0] if variable is None else variable or None
            legends[name] = Legend(type(recorder).__name__, variable, recorder.cells, recorder._spacing)
        return legends

    def before(self, steps: int) -> "Recording":
        """The transient of so many steps that leads up to this."""
        return self._replace(recorders={}, origin=self.origin - steps, code=Code())

    @jax.jit
    def begin(self, state: State) -> dict[str, Notes]:
        """The recorders' first notes."""
        notes = {name: self.recorders[name]._begin(view, state) for name, view in self.views().items()}
        return {name: own._replace(cells=self.setting.by_rows(own.cells)) for name, own in notes.items()}

    @functools.partial(jax.jit, static_argnames=("steps", "alignment", "backend", "traced"))
    def advance(
        self,
        state: State,
        notes: dict[str, Notes],
        done: Any,
        steps: int,
        alignment: int,
        backend: str,
        traced: bool,
    ) -> Chunk:
        """Take a chunk of steps. The arguments are as in `LoopSpec` and `choice.advance`."""
        spec, carry = self._loop_spec(state, notes, done, steps, alignment)
        (carry, totals, samples), fused = choice.advance(spec, carry, backend, traced)
        for name, view in self.views().items():
            if self._sums_each_step(name):
                count = len(
                    jax.eval_shape(functools.partial(self.recorders[name]._measure, view), notes[name], state)
                )
                samples[name], totals = totals[:, :count], totals[:, count:]
        notes = {name: notes[name]._replace(cells=cells) for name, cells in carry[1].items()}
        return Chunk(carry[0], notes, samples, fused, is_finite(carry[0]))

    def survey(self, state: State) -> tuple[float, dict[str, Any]]:
        """The work of a step, and the shapes of no samples of each recorder. Nothing is compiled."""
        return learn(Recording._survey, self, state)

    def obstacle(self, state: State) -> str | None:
        """Why the fused back end cannot run this, if it cannot."""
        return learn(Recording._obstacle, self, state)

    def _survey(self, state: State) -> tuple[float, dict[str, Any]]:
        spec, carry = self._loop_spec(state, self.begin(state), 0, 1, 0)
        work = work_of(jax.make_jaxpr(spec.body(xla_sum))(carry, self.origin).jaxpr)
        samplers = self._samplers(self.begin(state))
        for sampler in spec.samplers.values():
            work += work_of(jax.make_jaxpr(sampler.measure)(pick(carry, sampler.cells)).jaxpr) / sampler.every
        return work, jax.eval_shape(
            lambda: {name: empty_samples(s, carry, 0) for name, s in samplers.items()}
        )

    def _obstacle(self, state: State) -> str | None:
        return choice.why_not_fused(*self._loop_spec(state, self.begin(state), 0, 1, 0))

    def _sums_each_step(self, name: str) -> bool:
        return self.recorders[name]._summed and self.recorders[name]._every == 1

    def _samplers(self, notes: dict[str, Notes]) -> dict[str, Sampler]:
        def measure(name: str, view: View, carry: Carry) -> Any:
            recorder = self.recorders[name]
            sample = recorder._measure(view, Notes(carry[1][name], notes[name].fixed), carry[0])
            return jnp.stack([term.sum(dtype=widest()) for term in sample]) if recorder._summed else sample

        return {
            name: Sampler(every, view.cells, functools.partial(measure, name, view))
            for name, view in self.views().items()
            if (every := self.recorders[name]._every)
        }

    def _loop_spec(
        self, state: State, notes: dict[str, Notes], done: Any, steps: int, alignment: int
    ) -> tuple[LoopSpec, Carry]:
        views = self.views()

        def body_for(summation: Summation) -> Body:
            stepper = Stepper(self.system, self.setting, summation)

            def body(carry: Carry, step: jax.Array) -> tuple[Carry, list[jax.Array]]:
                state, fired = stepper.step(carry[0], step)
                cells, summands = {}, []
                for name, view in views.items():
                    recorder, own = self.recorders[name], Notes(carry[1][name], notes[name].fixed)
                    cells[name] = recorder._track(view, own, state, fired, step + 1 - self.origin)
                    if self._sums_each_step(name):
                        terms = recorder._measure(view, own._replace(cells=cells[name]), state)
                        summands += [_chosen(term, view) for term in terms]
                return (state, cells), summands

            return body

        samplers = {name: s for name, s in self._samplers(notes).items() if not self._sums_each_step(name)}
        spec = LoopSpec(body_for, self.setting, self.origin + done, steps, samplers, done, alignment)
        return spec, (state, {name: own.cells for name, own in notes.items()})


def _chosen(term: jax.Array, view: View) -> jax.Array:
    """A per-cell term, counted as often as its cell was chosen."""
    if view.cells is None:
        return term
    return term * np.bincount(view.cells.ravel(), minlength=term.size).reshape(term.shape).astype(term.dtype)
