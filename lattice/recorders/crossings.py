"""What counts as an onset, and where within its step it lies."""

import warnings
from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.component import cast, is_users
from lattice.core.protocol import Step, anatomy
from lattice.equations.model import Model
from lattice.recorders.base import Notes, Recorder, View
from lattice.tracing.dependencies import arguments_read

# The note `armed` is 1 if a cell's next rise counts, and else 0. Where noise may make a cell chatter it takes
# three more values, since the names of the notes are a part of the format of checkpoints.
# For a phase it is instead the number of the whole turn that the cell passed last. Only another one counts,
# so noise cannot count a turn twice.
_JUST_ARMED = 0.5  # it fell below the level in the last step
_CHATTERED_ARMED, _CHATTERED_SPENT = 2, -1  # as 1 and 0, after it once came back within a step

NO_SLOPE = (
    "{} changes in whole spikes or steps, so its derivative is 0. Differentiate the period or the times that "
    "lt.Spikes records of a flow, or wrap the function in lt.surrogate_gradient"
)


class Crossings(Recorder):
    """Detects rises through a level. After one, a cell must fall below `rearm` before it counts again."""

    variable: str | None = None
    _: KW_ONLY
    level: Parameter | None = None
    rearm: Parameter | None = None

    _of_spikes: ClassVar[bool] = True  # so without a `level`, the model says what counts

    def _levels(self, view: View) -> tuple[Parameter, Parameter]:
        """`level` and `rearm`, with the model's values for those not given."""
        own = cast(self, view.setting.dtype)
        if own.level is None and view.variable != anatomy(view.system).variables[0]:
            raise ValueError(f'{type(self).__name__} needs level= to watch the variable "{view.variable}"')
        level, rearm = self._defaults(view) if own.level is None else (own.level, own.level)
        if self._rearms_for_noise(view):
            noise = jax.lax.stop_gradient(jnp.asarray(view.noise, view.setting.dtype))
            rearm = level - view.model._rearm_depth(noise)
        return level, jnp.minimum(level, rearm if own.rearm is None else own.rearm)

    def _defaults(self, view: View) -> tuple[Parameter, Parameter]:
        return view.model.spike_level(), view.model.spike_level()

    def _call_user_code(self, view: View, state: State) -> object:
        return self._defaults(view) if self.level is None else ()

    def _rearms_for_noise(self, view: View) -> bool:
        """Whether it takes a built-in flow's `_rearm_depth(noise)`: how far to fall below the spike level.

        That depth shrinks to 0 with the noise, so that no oscillation is too shallow to count without it.
        """
        if self.level is not None or self.rearm is not None or view.noise is None or not self._of_spikes:
            return False
        model = type(anatomy(view.system).cell)
        author = next(cls for cls in model.__mro__ if "spike_level" in vars(cls))
        return model._rearm_depth is not Model._rearm_depth and not is_users(author)

    def _may_chatter(self, view: View) -> bool:
        """Whether noise drives a flow, and nobody has said how far it must fall between two onsets."""
        made_of = anatomy(view.system)
        if self.rearm is not None or not made_of.continuous or view.watches_phase:
            return False
        if self.level is None and (made_of.resets or not self._of_spikes or self._rearms_for_noise(view)):
            return False
        return view.noise is not None

    def _armed(self, view: View, state: State) -> jax.Array:
        level, rearm = self._levels(view)
        if view.watches_phase:
            if self.rearm is not None:
                raise ValueError(f'"{view.variable}" is a phase, whose turns count once; leave out rearm')
            turns = turns_past(level, state[view.variable])
            return jnp.where(view.sense_of_turning < 0, jnp.ceil(turns), jnp.floor(turns))
        # A cell that starts just below the model's own level keeps its first spike.
        highest = level if self._rearms_for_noise(view) else rearm
        return (state[view.variable] <= highest).astype(view.setting.dtype)

    def _detect(
        self, view: View, armed: jax.Array, state: State, fired: jax.Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """Which cells have an onset at this step, and the new `armed`."""
        if self._takes_events(fired):
            return jnp.asarray(fired), armed
        (level, rearm), value = self._levels(view), state[view.variable]
        if view.watches_phase:
            turns = turns_past(level, value)
            forward, backward = turns >= armed + 1, turns <= armed - 1
            return forward | backward, jnp.where(forward, armed + 1, jnp.where(backward, armed - 1, armed))
        above = rose = value > level
        if _is_reset_at_threshold(view):  # then it may rise through the level and be reset within one step
            rose = above | (jnp.asarray(fired) & (view.model.spike_level() >= level))
        onset = rose & (armed > 0)
        if self._may_chatter(view):
            return onset, _noting_chatter(armed, above)
        return onset, jnp.where(value <= rearm, 1, jnp.where(rose, 0, armed))

    def _takes_events(self, fired: jax.Array | None) -> bool:
        return fired is not None and self.level is None and self._of_spikes

    def _rest(self, view: View, before: State, step: Step) -> jax.Array:
        """For the cells of a flow that have an onset in this step, the share of the step that follows it."""
        start, end = before[view.variable], step.state[view.variable]
        if step.rest is not None and self._takes_events(step.fired):
            return step.rest
        level = self._levels(view)[0]
        if view.watches_phase:
            sense = jnp.where(end < start, -1, jnp.ones_like(end))
            start, end = sense * turns_past(level, start), sense * turns_past(level, end)
            return 1 - _share(start, end, jnp.floor(end))
        if step.rest is None or step.fired is None or view.variable not in view.jumping:
            return 1 - _share(start, end, level)
        if not _is_reset_at_threshold(view):
            return jnp.where(step.fired, step.rest, 1 - _share(start, end, level))
        peak = jnp.where(step.fired, view.model.spike_level(), end)
        return 1 - (1 - step.rest) * _share(start, peak, level)

    def _sampled(self, view: View) -> set[str]:
        return set()

    def _interpolates(self, view: View) -> bool:
        return not (anatomy(view.system).resets and self.level is None and self._of_spikes)

    def _warn(self, name: str, view: View, notes: Notes) -> None:
        if not self._may_chatter(view):
            return
        armed = notes.cells["armed"]
        if checks.is_traced(armed):  # so the run cannot be looked at
            verb, found = "can make", _is_rough(view)
        else:
            verb, found = "made", bool(np.isin(armed, (_CHATTERED_ARMED, _CHATTERED_SPENT)).any())
        if found:
            warnings.warn(
                f'noise {verb} "{view.variable}" cross its level several times in one spike, so the record '
                f'"{name}" counts too many, and more as dt shrinks. Give the recorder or the analysis a '
                "rearm= well below the level, which a cell must fall to before it counts again; for fit, do "
                "so with record= and measure=",
                stacklevel=4,
            )


def turns_past(level: Parameter, phase: jax.Array) -> jax.Array:
    """How far a phase is beyond a level, in turns."""
    return (phase - level) * (1 / (2 * np.pi))


def _noting_chatter(armed: jax.Array, above: jax.Array) -> jax.Array:
    """The next `armed` if `rearm` is the level. No resolved spike follows a dip of a single step."""
    chattered = (armed == _CHATTERED_ARMED) | (armed == _CHATTERED_SPENT) | (above & (armed == _JUST_ARMED))
    clean = jnp.where(above, 0, jnp.where(armed == 0, _JUST_ARMED, jnp.ones_like(armed)))
    marked = jnp.where(above, _CHATTERED_SPENT, jnp.full_like(armed, _CHATTERED_ARMED))
    return jnp.where(chattered, marked, clean)


def _share(start: jax.Array, end: jax.Array, level: Parameter) -> jax.Array:
    """How far along a line it reaches the level. Other cells get 0, since a NaN would reach the gradient."""
    crosses = (start <= level) & (level <= end) & (start < end)
    return jnp.where(crosses, (level - start) / jnp.where(crosses, end - start, 1), 0)


def _is_reset_at_threshold(view: View) -> bool:
    made_of = anatomy(view.system)
    return made_of.resets and view.variable == made_of.variables[0]


def _is_rough(view: View) -> bool:
    """Whether white noise enters the equation of the watched variable. If not, it leaves that smooth."""
    if view.variable not in view.model.variables:
        return False

    def slopes(noise: jax.Array, state: State) -> list[jax.Array]:
        felt = anatomy(view.system).white_inputs(noise)
        return [view.model._respond(state, each)[view.variable] for each in felt]

    blank = view.blank_state()
    return 0 in arguments_read(jax.make_jaxpr(slopes)(blank[view.variable], blank).jaxpr)
