"""Recorders whose result is their samples."""

import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, replace

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Parameter, State, Tree
from lattice.core.component import cast
from lattice.core.protocol import Setting, Step, anatomy
from lattice.core.system import System
from lattice.equations.spike_detection import turns_past
from lattice.recorders.base import Notes, Recorder, View
from lattice.tracing.influence import is_symmetric, mixes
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

    On a masked grid, a statistic of all cells is taken over those within the mask. A function that has an
    argument `mask=None` is given the mask. Any other that mixes cells from both sides draws a warning.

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

    def _view(self, system: System, setting: Setting) -> View:
        view = super()._view(system, setting)
        if not self._mixes_outsiders(view) or not is_symmetric(*self._traceable(view), view.members):
            return view
        inside = np.asarray(view.inside)
        return replace(view, cells=np.flatnonzero(inside) if view.cells is None else view.cells[inside])

    def _warn(self, name: str, view: View, notes: Notes) -> None:
        if self._mixes_outsiders(view):
            warnings.warn(
                f'the function of "{name}" mixes cells outside the mask of the grid with those within it. '
                "Give the Measure cells=mask, or leave them out in the function, as by jnp.where(mask, x, 0)",
                stacklevel=4,
            )

    def _mixes_outsiders(self, view: View) -> bool:
        inside = view.inside
        return inside is not None and 0 < inside.sum() < inside.size and mixes(*self._traceable(view), inside)

    def _traceable(self, view: View) -> tuple[Callable[[State], object], dict[str, jax.ShapeDtypeStruct]]:
        """A sample as a function of the chosen cells, and their shapes."""
        shape = view.setting.shape if view.cells is None else view.cells.shape
        blank = jax.ShapeDtypeStruct(shape, view.setting.dtype)
        return functools.partial(self._measure, view, Notes({}, {})), dict.fromkeys(view.variables, blank)

    def _call_user_code(self, view: View, state: State) -> object:
        return self._measure(view, Notes({}, {}), view.pick(state))

    def _sampled(self, view: View) -> set[str]:
        return view.read_by(lambda state: self._call_user_code(view, state))

    def _measure(self, view: View, notes: Notes, state: State) -> object:
        present = {name: values for name, values in state.items() if name in view.variables}
        masked = view.mask is not None and _takes_a_mask(self.function)
        return jax.tree.map(jnp.asarray, self.function(present, **({"mask": view.inside} if masked else {})))

    def _as_totals(self, view: View, state: State, variances: bool) -> Totals | None:
        if self.every > _SUMMED_EVERY or view.cells is not None or view.count == 1:
            return None
        present = {name: values for name, values in state.items() if name in view.variables}
        return Totals.of(functools.partial(self._call_user_code, view), present, variances)


def _takes_a_mask(function: Callable[..., object]) -> bool:
    """Whether it has an argument `mask=None`."""
    try:
        argument = inspect.signature(function).parameters.get("mask")
    except ValueError:  # a built-in, such as dict
        return False
    return argument is not None and argument.default is None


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
