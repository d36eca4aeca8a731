"""The equations of one cell: a map, a flow, or a flow with a threshold and a reset."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.component import Component, with_fields
from lattice.core.integrators import integrate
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
from lattice.core.resets import step_with_resets
from lattice.core.system import System


class Model(System):
    """A cell. Alone it is a system that receives no current."""

    variables: ClassVar[tuple[str, ...]]
    continuous: ClassVar[bool]
    _resets: ClassVar[bool] = False  # whether it is a flow that jumps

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
        current, own = drive.at(state, fraction)
        return self._evaluate(state, current) | own

    def _evaluate(self, state: State, current: jax.Array) -> State:
        """As `_equations`, with plain words for the usual mistakes."""
        try:
            return self._equations(state, current)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"the equations of {type(self).__name__} must use jax.numpy in place of NumPy or math, and "
                "jnp.where in place of `if`"
            ) from error

    def _jumps(self, state: State) -> State:
        """What the user's code says of jumps, if the model has any. Only its trace is used."""
        return {}

    def _check(self) -> None:
        names = getattr(self, "variables", None)
        proper = isinstance(names, tuple | list) and all(isinstance(n, str) and "." not in n for n in names)
        if not (proper and names and len(set(names)) == len(names)):
            raise TypeError(
                f'{type(self).__name__}.variables must be a tuple of distinct names, such as ("x",), '
                f"got {names!r}"
            )
        self._anatomy().shape_with({})

    def _own(self, state: State) -> State:
        return {name: state[name] for name in self.variables}

    def _complete(self, method: str, result: object) -> State:
        """Check that a user's method returned a value for each variable."""
        where = f"{type(self).__name__}.{method}"
        if not isinstance(result, Mapping):
            raise TypeError(
                f"{where} must return a dict from variables to values, got {type(result).__name__}"
            )
        for name in result:
            if name not in self.variables:
                raise ValueError(f"{where} returned an {checks.unknown('variable', name, self.variables)}")
        for name in self.variables:
            if name not in result:
                raise ValueError(f'{where} returned no value for variable "{name}"')
            if np.iscomplexobj(result[name]):
                raise TypeError(
                    f'{where} returned a complex value for "{name}", and states are real; use two variables, '
                    "for the real and the imaginary part"
                )
        return self._own(dict(result))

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
        return Felt(jnp.zeros((), self.dtype), {})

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
        return self._complete("update", self.update(self._own(state), current))

    def _advance(self, state: State, drive: Drive, setting: Setting) -> Step:
        return Step(self._rule(state, drive), None)


class Flow(Model):
    """A cell in continuous time. As `Map`, with `derivative` in place of `update`."""

    continuous = True

    @abstractmethod
    def derivative(self, state: State, current: jax.Array) -> Mapping[str, Parameter]:
        """The rate of change of each variable, elementwise in `jax.numpy`."""

    def _equations(self, state: State, current: jax.Array) -> State:
        return self._complete("derivative", self.derivative(self._own(state), current))

    def _advance(self, state: State, drive: Drive, setting: Setting) -> Step:
        dt = jnp.asarray(setting.dt, setting.dtype)
        moved = integrate(
            lambda s, fraction: self._rule(s, drive, fraction), state, dt, str(setting.integrator)
        )
        return Step(moved, None)


class ResetFlow(Flow):
    """A flow that jumps when its first variable reaches `spike_level()`. Write `reset` too.

    The crossing is located within the step, and the cell runs on from its reset for the rest of it. The cells
    that it feeds feel the reset from then on too. So states are of second order in dt, and derivatives
    include the shift of each spike. A cell fires at most once per step.
    """

    _resets = True

    @abstractmethod
    def reset(self, state: State) -> Mapping[str, Parameter]:
        """The new values of the variables that jump, given the state at the threshold."""

    def _jumps(self, state: State) -> State:
        jumps = {"": self.spike_level(), **self.reset(self._own(state))}
        return {name: jnp.asarray(value) for name, value in jumps.items()}

    def _advance(self, state: State, drive: Drive, setting: Setting) -> Step:
        return step_with_resets(self, state, drive, setting)

    def _restart(self, state: State) -> State:
        """The whole state just after a reset, from the state at the threshold."""
        return state | self._complete("reset", self._own(state) | dict(self.reset(self._own(state))))
