"""Recorders of phases: a variable that is an angle, or the angle of a point in the plane of two variables."""

from dataclasses import KW_ONLY, field

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, State, Values, library_of
from lattice.core.component import STATIC, TABLE, with_fields
from lattice.core.precision import widest
from lattice.core.protocol import Setting, Step, anatomy
from lattice.core.result import Result
from lattice.core.system import System
from lattice.recorders.base import Notes, Recorder, View

Point = tuple[Array, Array]  # (x, y), measured from the centre of rotation


def windings(start: Point, end: Point) -> Array:
    """How a straight line crosses the negative x axis: 1 as the angle grows, -1 as it shrinks, or else 0."""
    (x0, y0), (x1, y1) = start, end
    forward, backward = (y0 >= 0) & (y1 < 0) & (x0 * y1 > y0 * x1), (y0 < 0) & (y1 >= 0) & (x0 * y1 < y0 * x1)
    return forward.astype(x0.dtype) - backward.astype(x0.dtype)


def checked_center(center: Values) -> Array:
    """The `center` argument, as an array of two numbers."""
    point = checks.finite("center", center)
    if np.shape(point) != (2,):
        raise ValueError(f"center must be two numbers, one for each variable, got {center!r}")
    return point


class _OfPhases(Recorder):
    variable: str | tuple[str, str] | None = field(default=None, metadata=STATIC)
    _: KW_ONLY
    center: Values | None = field(default=None, metadata=TABLE)

    def _check(self) -> None:
        super()._check()
        if isinstance(self.variable, list | tuple):
            if len(self.variable) != 2 or self.variable[0] == self.variable[1]:
                raise ValueError(f"variable must be one name or two different ones, got {self.variable!r}")
            self._set(variable=tuple(self.variable))
        if self.center is not None:
            checked_center(self.center)
            if not self._in_plane:
                raise ValueError(f'center is for two variables, such as ("x", "y"), got {self.variable!r}')

    @property
    def _in_plane(self) -> bool:
        return isinstance(self.variable, tuple)

    def _view(self, system: System, setting: Setting) -> View:
        if isinstance(self.variable, tuple):
            view = with_fields(self, variable=self.variable[0])._view(system, setting)
            view.check_variable(self.variable[1])
            return view
        view = super()._view(system, setting)
        if self.variable is None and not view.watches_phase:
            raise ValueError(
                f"{type(self).__name__} needs a phase, and {type(anatomy(system).cell).__name__} names none; "
                'give the variable that is one, or two variables for their angle, such as ("x", "y")'
            )
        return view

    def _point(self, view: View, state: State) -> tuple[jax.Array, jax.Array]:
        x, y = (state[name] for name in self.variable or ())
        if self.center is None:
            return x, y
        center = jnp.asarray(self.center, view.setting.dtype)
        return x - center[0], y - center[1]

    def _sampled(self, view: View) -> set[str]:
        return set(self.variable) if isinstance(self.variable, tuple) else {view.variable}


class PhaseOrderResult(Result):
    """Kuramoto's order parameter: R exp(i psi) is the mean over cells of exp(i phase).

    Attributes:
        mean: The mean of R over time: 1 if all phases are equal, and about 1 / sqrt(N) for N independent
            ones.
        values: R at each sample.
        angle: psi at each sample, in [-pi, pi].
    """

    mean: Array
    values: Array
    angle: Array


class PhaseOrder(_OfPhases):
    """The order parameter of the cells' phases, as a `PhaseOrderResult`.

    Args:
        variable: One that is a phase in radians, or two, such as `("x", "y")`, for the angle atan2(y, x). It
            may be left out for a `PhaseOscillator`.
        center: For two variables, the point that the cells circle: by default (0, 0). A cell exactly there
            has no phase, and adds 0 to the mean.
        every: The steps between samples.
        cells: Which cells count.
    """

    every: int = field(default=1, kw_only=True)

    _summed = True

    def _check_length(self, steps: int) -> None:
        if steps < self.every:
            raise ValueError(f"PhaseOrder has no sample: every={self.every}, but the run has {steps} steps")

    def _measure(self, view: View, notes: Notes, state: State) -> tuple[jax.Array, jax.Array]:
        if not self._in_plane:
            return jnp.cos(state[view.variable]), jnp.sin(state[view.variable])
        x, y = (part.astype(widest()) for part in self._point(view, state))
        square = x**2 + y**2
        scale = 1 / jnp.sqrt(jnp.where(square > 0, square, 1))
        return x * scale, y * scale

    def _finish(self, view: View, notes: Notes, samples: Array, steps: int) -> PhaseOrderResult:
        xp, (x, y) = library_of(samples), samples.T / view.members
        values = xp.hypot(x, y)
        return PhaseOrderResult(values.mean(), values, xp.arctan2(y, x))


class PhaseVelocity(_OfPhases):
    """The mean phase velocity of each cell, in radians per unit of time and with its sign, as an array.

    Turns are followed at every step, in constant memory. The angle of two variables, and a phase that the
    model folds into one turn, must move by less than pi in a step.

    Args:
        variable: A phase, or two variables whose angle is the phase, as in `PhaseOrder`.
        center: For two variables, the point that the cells circle: by default (0, 0).
        cells: Which cells to keep.
    """

    def _check_length(self, steps: int) -> None:
        if not steps:
            raise ValueError("PhaseVelocity needs at least one step after the transient, got 0")

    def _begin(self, view: View, state: State) -> Notes:
        place = self._place(view, state)
        first = {f"first {name}": values for name, values in place.items()}
        return Notes(first | place | {"turns": jnp.zeros(view.setting.shape, widest())}, {})

    def _place(self, view: View, state: State) -> State:
        return (
            dict(zip("xy", self._point(view, state))) if self._in_plane else {"phase": state[view.variable]}
        )

    def _observe(self, view: View, notes: Notes, before: State, step: Step, taken: jax.Array) -> State:
        old, new = notes.cells, self._place(view, step.state)
        if self._in_plane:
            turns = windings((old["x"], old["y"]), (new["x"], new["y"]))
        elif view.watches_phase:
            return old | new
        else:
            turns = _folds(old["phase"], new["phase"])
        return old | new | {"turns": old["turns"] + turns}

    def _finish(self, view: View, notes: Notes, samples: None, steps: int) -> Array:
        xp = library_of((notes, view.setting))
        cells = {name: xp.asarray(values, widest()) for name, values in notes.cells.items()}
        if self._in_plane:
            change = _angle(cells["x"], cells["y"]) - _angle(cells["first x"], cells["first y"])
        else:
            change = cells["phase"] - cells["first phase"]
        velocity = (change + 2 * np.pi * cells["turns"]) / (steps * view.setting.dt)
        return velocity[()] if view.inside is None else xp.where(view.inside, velocity, np.nan)[()]


def _folds(start: jax.Array, end: jax.Array) -> jax.Array:
    """The turns that a model took off a phase in a step. A phase beyond one turn is not being folded."""
    jump = jnp.where(jnp.abs(end) <= 2 * np.pi, start - end, 0)
    return (jump > np.pi).astype(end.dtype) - (jump < -np.pi).astype(end.dtype)


def _angle(x: Array, y: Array) -> Array:
    """atan2, with the cut of `windings`: the negative x axis is at pi, also where y is -0."""
    xp = library_of((x, y))
    angle = xp.arctan2(y, x)
    return xp.where((y >= 0) & (angle < -np.pi / 2), angle + 2 * np.pi, angle)
