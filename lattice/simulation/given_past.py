"""The past that a run starts from: held constant, given by the user, or carried on from an earlier run."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, Values
from lattice.core.layout import Variable
from lattice.core.protocol import Anatomy, Setting
from lattice.inputs.delays import PAST

Given = Values | Callable[[float], Values]  # a value in `state=`


def split_pasts(
    made_of: Anatomy, state: Mapping[str, Given], dt: Parameter
) -> tuple[dict[str, Parameter], dict[str, Array]]:
    """A user's `state` as checked values for the present, and as rows for the past, the oldest first."""
    cells = made_of.wired_shape or ()
    rows = {variable.name: variable.shape[0] for variable in made_of.layout(cells).pasts}
    present, pasts = {}, {}
    for name, given in state.items():
        checks.one_of("variable", name, made_of.variables)
        if callable(given):
            # Called at one time after the other, so that it may be written with NumPy or `if`.
            course = [
                given(-step * float(dt) if step else 0.0) for step in range(rows.get(PAST + name, 0), -1, -1)
            ]
            library = jnp if checks.is_traced(course) else np
            given = library.stack([library.broadcast_to(_checked(name, x, cells), cells) for x in course])
        values = checks.finite(f'state "{name}"', given)
        if name in rows:
            pasts[name] = values
        elif np.ndim(values) == len(cells) + 1 and (callable(state[name]) or PAST + name in rows):
            present[name] = values[-1]
            pasts |= {PAST + name: values[:-1]} if PAST + name in rows else {}
        else:
            present[name] = values
    return present, pasts


def _checked(name: str, value: Values, cells: tuple[int, ...]) -> Parameter:
    value = checks.finite(f'the past of "{name}"', value)
    checks.per_cell(f'the past of "{name}"', value, cells)
    return value


def whole_pasts(made_of: Anatomy, setting: Setting, present: State, given: Mapping[str, Array]) -> State:
    """All pasts at full length. One that is not given is the present held constant, or has no spikes."""
    pasts = {}
    for variable in made_of.layout(setting.shape).pasts:
        if variable.name in given:
            rows = _fitted(variable, given[variable.name], made_of.rows_in_use(setting.dt)[variable.name])
        else:
            rows = (
                present[variable.name.removeprefix(PAST)] if variable.name.startswith(PAST) else jnp.zeros(())
            )
        pasts[variable.name] = jnp.broadcast_to(rows.astype(setting.dtype), variable.shape)
    return pasts


def _fitted(variable: Variable, rows: Array, needed: int) -> jax.Array:
    """The latest rows. Those that the present delays do not read may be missing."""
    length, *cells = variable.shape
    if np.ndim(rows) != len(variable.shape) or any(n not in (1, m) for n, m in zip(rows.shape[1:], cells)):
        raise ValueError(
            f'"{variable.name}" must have the shape (time, *{tuple(cells)}), got {np.shape(rows)}'
        )
    if len(rows) < needed:
        raise ValueError(
            f'"{variable.name}" reaches back {len(rows)} steps, and the delay needs {needed}; give a longer '
            "past "
            "or, to carry on a run with a longer delay, give its coupling that max_delay= from the start"
        )
    if not len(rows):
        return jnp.zeros(variable.shape)
    latest, missing = jnp.asarray(rows)[-length:], [(max(0, length - len(rows)), 0)] + [(0, 0)] * len(cells)
    if not variable.name.startswith(PAST):
        return jnp.pad(latest, missing)
    return jnp.pad(
        latest, missing, "reflect", reflect_type="odd"
    )  # the interpolation may read a row or two more
