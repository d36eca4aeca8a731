"""The equations of one cell: a map, a flow, or a flow with a threshold and a reset."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.component import GIVES_WAY, Component, inherits, with_fields
from lattice.core.jumps import Jump
from lattice.core.protocol import (
    Anatomy,
    Changes,
    Drive,
    Felt,
    Setting,
    Step,
    Summation,
    Surroundings,
    Uniform,
)
from lattice.core.system import System
from lattice.core.variables import check_names, complete, written_in_jax
from lattice.equations.integrators import integrate
from lattice.equations.jumps import Arrivals
from lattice.equations.resets import step_with_resets


class Model(System):
    """A cell. Alone it is a system that receives no current."""

    variables: ClassVar[tuple[str, ...]]
    continuous: ClassVar[bool]
    _is_phase: ClassVar[bool] = False  # whether its first variable is an angle that grows with each turn
    _resets: ClassVar[bool] = False  # whether it is a flow that jumps
    _has_events: ClassVar[bool] = False  # whether its step says which cells fired

    def initial(self, uniform: Uniform) -> Mapping[str, Parameter]:
        """A random start. `uniform(low, high)` draws a fresh number for each cell."""
        return {name: uniform(0.0, 0.1) for name in self.variables}

    def spike_level(self) -> Parameter:
        """The level that the first variable rises through in a spike."""
        return 0.0

    def burst_levels(self) -> tuple[Parameter, Parameter] | None:
        """The level that the first variable rises through at a burst's onset, and one below it that it
        reaches only between bursts. None if the model names none."""
        return None

    def _rearm_depth(self, noise: jax.Array) -> jax.Array:
        """How far below its spike level a flow must fall to spike again, under noise of this sigma."""
        return jnp.zeros_like(noise)

    def _sense_of_turning(self) -> Parameter:
        """For a phase, a number with the sign of a lone cell's turns."""
        return 1.0

    def _refractory_time(self) -> Parameter | None:
        """For how long a reset holds the first variable, if it does."""
        return None

    def _take(
        self, jumps: Mapping[str, Jump], start: State, step: Step, drive: Drive, setting: Setting
    ) -> tuple[Step, jax.Array]:
        """The step from `start` with the spikes that arrived in it, and the share of it that follows them."""
        raise NotImplementedError("a map takes spikes as it takes any input")

    def _silent_level(self) -> Parameter | None:
        """Where the literature defines bursting as firing and also falling below a level, that level."""
        return None

    @abstractmethod
    def _advance(self, state: State, drive: Drive, setting: Setting) -> Step:
        """One step of the cell's and the inputs' variables, and which cells were reset."""

    @abstractmethod
    def _equations(self, state: State, current: jax.Array) -> State:
        """The next state of a map or the derivative of a flow, for the cell's variables."""

    def _rule(self, state: State, drive: Drive, fraction: float = 0.0) -> State:
        """As `_equations`, for the whole system."""
        return self._respond(state, drive.at(state, fraction))

    def _respond(self, state: State, felt: Felt) -> State:
        """The equations of the whole system, with each input added where it enters."""
        with written_in_jax(self):
            rule = self._under(felt)._equations(state, felt.current) | felt.equations
        return rule | {name: rule[name] + value for name, value in felt.variables.items()}

    def _under(self, felt: Felt) -> Self:
        """The cell with the parameters that its inputs leave it."""
        return with_fields(self, **{name: getattr(self, name) + x for name, x in felt.parameters.items()})

    def _jumps(self, state: State) -> State:
        """What the user's code says of jumps, if the model has any. Only its trace is used."""
        return {}

    def _reset_variables(self, like: jax.Array | jax.ShapeDtypeStruct) -> set[str]:
        """The variables that a reset changes, in cells of this shape and type."""
        return set()

    def _check(self) -> None:
        check_names(self, getattr(self, "variables", None))
        self._anatomy().shape_with({})

    def _own(self, state: State) -> State:
        return {name: state[name] for name in self.variables}

    def _anatomy(self) -> Anatomy:
        return _LoneCell(self)


class _LoneCell(Anatomy):
    def __init__(self, cell: Model) -> None:
        self.cell = cell

    @property
    def parts(self) -> list[tuple[str, Component]]:
        return [("", self.cell)]

    def assemble(self, changes: Changes) -> Model:
        return with_fields(self.cell, **changes.get("", {}))

    def surroundings(self, setting: Setting, summation: Summation) -> Surroundings:
        return _NoInputs(setting)


class _NoInputs(Surroundings, Drive):
    def __init__(self, setting: Setting) -> None:
        self.dtype = setting.dtype

    def during(self, state: State, count: jax.Array) -> Drive:
        return self

    def at(self, state: State, fraction: float) -> Felt:
        return Felt(jnp.zeros((), self.dtype), {}, {}, {})

    def held(self) -> State:
        return {}


class Map(Model):
    """A cell in discrete time. Name the variables, annotate the parameters, and write `update`.

    The first variable is the membrane potential that couplings see.

    Example:
        class Henon(lt.Map):
            variables = ("x", "y")
            a: float = 1.4
            b: float = 0.3

            def update(self, state, current):
                x, y = state["x"], state["y"]
                return {"x": 1 - self.a * x**2 + y + current, "y": self.b * x}
    """

    continuous = False

    @abstractmethod
    def update(self, state: State, current: jax.Array) -> Mapping[str, Parameter]:
        """The next state, elementwise in `jax.numpy`."""

    def _equations(self, state: State, current: jax.Array) -> State:
        return complete(self, "update", self.update(self._own(state), current), self.variables)

    def _advance(self, state: State, drive: Drive, setting: Setting) -> Step:
        return Step(self._rule(state, drive), None)


class Flow(Model):
    """A cell in continuous time. As `Map`, with `derivative` in place of `update`."""

    continuous = True

    @abstractmethod
    def derivative(self, state: State, current: jax.Array) -> Mapping[str, Parameter]:
        """The rate of change of each variable, elementwise in `jax.numpy`."""

    def _equations(self, state: State, current: jax.Array) -> State:
        return complete(self, "derivative", self.derivative(self._own(state), current), self.variables)

    def _advance(self, state: State, drive: Drive, setting: Setting) -> Step:
        dt = jnp.asarray(setting.dt, setting.dtype)
        moved = integrate(
            lambda s, fraction: self._rule(s, drive, fraction), state, dt, str(setting.integrator)
        )
        return Step(moved, None)

    def _take(
        self, jumps: Mapping[str, Jump], start: State, step: Step, drive: Drive, setting: Setting
    ) -> tuple[Step, jax.Array]:
        arrivals = Arrivals(self, start, step, jumps, drive, setting)
        return arrivals.into_smooth_cells(), arrivals.rest


class ResetFlow(Flow):
    """A flow that jumps when its first variable reaches `spike_level()`. Write `reset` too.

    The crossing is located within the step, and the cell runs on from its reset for the rest of it. The cells
    that it feeds feel the reset from then on too. So states are of second order in dt, and derivatives
    include the shift of each spike. A cell fires at most once per step.

    Every such model takes the keyword `refractory`. If your class declares a parameter of that name itself,
    it is an ordinary parameter, and nothing is held.

    Args:
        refractory: A time after each reset during which the first variable is held, and what enters it is
            lost.
    """

    _resets = _has_events = True
    refractory: Parameter | None = field(default=None, kw_only=True, metadata=GIVES_WAY)

    @abstractmethod
    def reset(self, state: State) -> Mapping[str, Parameter]:
        """The new values of the variables that jump, given the state at the threshold."""

    def _jumps(self, state: State) -> State:
        jumps = {"": self.spike_level(), **self.reset(self._own(state))}
        return {name: jnp.asarray(value) for name, value in jumps.items()}

    def _advance(self, state: State, drive: Drive, setting: Setting) -> Step:
        return step_with_resets(self, state, drive, setting)

    def _take(
        self, jumps: Mapping[str, Jump], start: State, step: Step, drive: Drive, setting: Setting
    ) -> tuple[Step, jax.Array]:
        arrivals = Arrivals(self, start, step, jumps, drive, setting)
        return arrivals.into_reset_cells(self), arrivals.rest

    def _refractory_time(self) -> Parameter | None:
        return self.refractory if inherits(type(self), "refractory") else None

    def _check(self) -> None:
        super()._check()
        if (duration := self._refractory_time()) is not None:
            checks.positive("refractory", duration, or_zero=True)

    def _reset_variables(self, like: jax.Array | jax.ShapeDtypeStruct) -> set[str]:
        found: set[str] = set()

        def compare(state: State) -> None:
            found.update(name for name, after in self._restart(state).items() if after is not state[name])

        jax.eval_shape(compare, dict.fromkeys(self.variables, like))
        return found

    def _restart(self, state: State) -> State:
        """The whole state just after a reset, from the state at the threshold."""
        own = self._own(state)
        return state | complete(self, "reset", own | dict(self.reset(own)), self.variables)


# It would be taken for the default of a subclass's own parameter of this name.
del ResetFlow.refractory
