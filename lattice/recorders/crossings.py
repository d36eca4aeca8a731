"""What counts as an onset, and where within its step it lies."""

import warnings
from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.component import cast
from lattice.core.protocol import Step, anatomy
from lattice.equations.spike_detection import Detector, is_rough, rearm_under, rearms_for_noise
from lattice.recorders.base import Notes, Recorder, View

# The note `armed` is that of the `Detector`. Where noise may make a cell chatter it takes three more values,
# since the names of the notes are a part of the format of checkpoints.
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
        if view.noise is not None and self._rearms_for_noise(view):
            rearm = rearm_under(view.noise, view.model, view.setting.dtype)
        return level, jnp.minimum(level, rearm if own.rearm is None else own.rearm)

    def _defaults(self, view: View) -> tuple[Parameter, Parameter]:
        return view.model.spike_level(), view.model.spike_level()

    def _call_user_code(self, view: View, state: State) -> object:
        return self._defaults(view) if self.level is None else ()

    def _detector(self, view: View) -> Detector:
        return Detector(view.model, view.variable, *self._levels(view))

    def _rearms_for_noise(self, view: View) -> bool:
        """Whether the model says how far to fall below the spike level."""
        if self.level is not None or self.rearm is not None or view.noise is None or not self._of_spikes:
            return False
        return rearms_for_noise(anatomy(view.system).cell)

    def _may_chatter(self, view: View) -> bool:
        """Whether noise or jumps drive a flow, and nobody has said how far it must fall between onsets."""
        made_of = anatomy(view.system)
        if self.rearm is not None or not made_of.continuous or view.watches_phase:
            return False
        if self.level is None and (made_of.resets or not self._of_spikes or self._rearms_for_noise(view)):
            return False
        jumps = not made_of.resets and any(getattr(part, "_makes_jumps", False) for _, part in made_of.parts)
        return jumps or view.noise is not None

    def _armed(self, view: View, state: State) -> jax.Array:
        if view.watches_phase and self.rearm is not None:
            raise ValueError(f'"{view.variable}" is a phase, whose turns count once; leave out rearm')
        detector = self._detector(view)
        if self._rearms_for_noise(view):  # a cell that starts just below the level keeps its first spike
            detector = detector._replace(rearm=detector.level)
        return detector.armed_at(state[view.variable]).astype(view.setting.dtype)

    def _detect(
        self, view: View, armed: jax.Array, state: State, fired: jax.Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """Which cells have an onset at this step, and the new `armed`."""
        if self._takes_events(fired):
            return jnp.asarray(fired), armed
        detector, value = self._detector(view), state[view.variable]
        onset, rearmed = detector.detect(armed, value, fired)
        return onset, _noting_chatter(armed, value > detector.level) if self._may_chatter(view) else rearmed

    def _takes_events(self, fired: jax.Array | None) -> bool:
        return fired is not None and self.level is None and self._of_spikes

    def _rest(self, view: View, before: State, step: Step) -> jax.Array:
        """For the cells of a flow that have an onset in this step, the share of the step that follows it."""
        if step.rest is not None and self._takes_events(step.fired):
            return step.rest
        return self._detector(view).rest(before[view.variable], step, view.jumping)

    def _sampled(self, view: View) -> set[str]:
        return set()

    def _interpolates(self, view: View) -> bool:
        return not (anatomy(view.system).resets and self.level is None and self._of_spikes)

    def _warn(self, name: str, view: View, notes: Notes) -> None:
        if not self._may_chatter(view):
            return
        armed = notes.cells["armed"]
        if checks.is_traced(armed):  # so the run cannot be looked at
            verb, found = "can make", is_rough(anatomy(view.system), view.variable, view.setting)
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


def _noting_chatter(armed: jax.Array, above: jax.Array) -> jax.Array:
    """The next `armed` if `rearm` is the level. No resolved spike follows a dip of a single step."""
    chattered = (armed == _CHATTERED_ARMED) | (armed == _CHATTERED_SPENT) | (above & (armed == _JUST_ARMED))
    clean = jnp.where(above, 0, jnp.where(armed == 0, _JUST_ARMED, jnp.ones_like(armed)))
    marked = jnp.where(above, _CHATTERED_SPENT, jnp.full_like(armed, _CHATTERED_ARMED))
    return jnp.where(chattered, marked, clean)
