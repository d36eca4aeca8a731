"""Recorders whose result is their samples."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Parameter, State, Tree
from lattice.core.component import cast
from lattice.core.protocol import Step, anatomy
from lattice.recorders.base import Notes, Recorder, View
from lattice.recorders.crossings import turns_past
from lattice.tracing.totals import Totals

_SUMMED_EVERY = 8  # up to this `every`, sums at each step cost less than a copy of the state for each sample


class _Samples(Recorder):
    def _finish(self, view: View, notes: Notes, samples: Tree, steps: int) -> Tree:
        return samples


class Trace(_Samples):
    """A variable over time, as an array (time, *cells).

    Sample k is the state (k + 1) * `every` steps after the transient.

    Args:
        variable: By default the first, the membrane potential.
        every: The steps between samples.
        cells: Which cells to keep. The result is then (time, chosen), or (time,) for a single index.
    """

    variable: str | None = None
    _: KW_ONLY
    every: int = 1

    def _measure(self, view: View, notes: Notes, state: State) -> jax.Array:
        return state[view.variable]


class Measure(_Samples):
    """Any function of the state over time, such as `Measure(lambda state: state["x"].max())`.

    Args:
        function: Written in `jax.numpy`. It takes the state without pasts, a dict of arrays, and returns an
            array or a pytree of arrays, each of which gets a leading axis of time.
        every: The steps between samples.
        cells: Which cells the function sees.
    """

    function: Callable[[State], object]
    _: KW_ONLY
    every: int = 1

    def _check(self) -> None:
        super()._check()
        if not callable(self.function):
            raise TypeError(f"Measure takes a function of the state, got {self.function!r}")

    def _call_user_code(self, view: View, state: State) -> object:
        return self._measure(view, Notes({}, {}), view.pick(state))

    def _sampled(self, view: View) -> set[str]:
        return view.read_by(lambda state: self._call_user_code(view, state))

    def _measure(self, view: View, notes: Notes, state: State) -> object:
        present = {name: values for name, values in state.items() if name in view.variables}
        return jax.tree.map(jnp.asarray, self.function(present))

    def _as_totals(self, view: View, state: State, variances: bool) -> Totals | None:
        if self.every > _SUMMED_EVERY or view.cells is not None or view.count == 1:
            return None
        present = {name: values for name, values in state.items() if name in view.variables}
        return Totals.of(functools.partial(self._call_user_code, view), present, variances)


class Activity(_Samples):
    """Boolean frames (time, *cells) of the cells that were above a level within the last `window` steps.

    Args:
        variable: By default the first.
        every: The steps between frames.
        window: The steps that a frame covers.
        level: By default the model's `spike_level()`; a reset also counts then. A phase must pass it.
        cells: Which cells to keep.
    """

    variable: str | None = None
    _: KW_ONLY
    every: int = 10
    window: int = 10
    level: Parameter | None = None

    def _call_user_code(self, view: View, state: State) -> object:
        return view.model.spike_level() if self.level is None else ()

    def _begin(self, view: View, state: State) -> Notes:
        if self.level is None and view.variable != anatomy(view.system).variables[0]:
            raise ValueError(f'Activity needs level= to watch the variable "{view.variable}"')
        return Notes({"left": jnp.zeros(view.setting.shape, np.int32)}, {})

    def _observe(self, view: View, notes: Notes, before: State, step: Step, taken: jax.Array) -> State:
        own = cast(self, view.setting.dtype).level
        level = view.model.spike_level() if own is None else own
        start, end = before[view.variable], step.state[view.variable]
        if view.watches_phase:
            active = jnp.floor(turns_past(level, start)) != jnp.floor(turns_past(level, end))
        else:
            active = step.fired if step.fired is not None and self.level is None else end > level
        return {"left": jnp.where(active, np.int32(self.window), jnp.maximum(notes.cells["left"] - 1, 0))}

    def _measure(self, view: View, notes: Notes, state: State) -> jax.Array:
        return notes.cells["left"] > 0
