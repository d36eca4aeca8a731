"""The past that a run starts from: held constant, given by the user, or carried on from an earlier run.

A past may be shorter than the one that a run keeps. It is then padded, since an interpolation reads a row or
two beyond its delay. The state that a run returns has NaN in place of the padding that is left.
"""

import functools
from collections.abc import Callable, Mapping
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Count, Parameter, State, Values, library_of
from lattice.core.history import Window
from lattice.core.layout import Variable
from lattice.core.precision import widest
from lattice.core.protocol import Anatomy, Setting, anatomy
from lattice.inputs.delays import PAST
from lattice.inputs.network import Network
from lattice.tracing.compile_cache import jit

Given = Values | Callable[[float], Values]  # a value in `state=`

_BEYOND = 2  # rows beyond the steps that a delay spans, which an interpolation may read
_RECENT, _JUMP = 16, 10  # a start jumps if it moves ten times as far as any of the latest steps did
_ROUNDING = 1e-6  # relative, of a delay that is a whole number of steps


class Held(NamedTuple):
    """The spikes that a traced run puts back into their record at its end: see `in_flight.left_after`."""

    spikes: Array
    alike: Array  # whether its delays are those of the run before, so that it can
    delay: Array  # of the run before


class Past(NamedTuple):
    """Rows of earlier values, the oldest first."""

    rows: Array
    real: Count | None  # how many of the latest are no padding. None for spikes, if none is missing
    held: Held | None = None

    @staticmethod
    def of(rows: Array) -> "Past":
        """The past in a state, in which the oldest rows are not finite if they are padding."""
        if not np.ndim(rows) or not len(rows):
            return Past(rows, 0)
        if not checks.is_traced(rows) and np.isfinite(np.asarray(rows)[0]).any():
            return Past(rows, len(rows))
        xp = library_of(rows)
        missing = xp.cumprod(~xp.isfinite(xp.asarray(rows)).reshape(len(rows), -1).all(axis=1)).sum()
        if checks.is_traced(rows):
            return Past(_reflected(rows, len(rows) - missing, len(rows)), len(rows) - missing)
        return Past(np.asarray(rows)[missing:], len(rows) - int(missing))


def split_pasts(
    made_of: Anatomy, state: Mapping[str, Given], dt: Parameter
) -> tuple[dict[str, Parameter], dict[str, Past]]:
    """A user's `state` as checked values for the present, and as pasts."""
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
        if name.startswith(PAST) and isinstance(given, np.ndarray | jax.Array) and given.dtype.kind == "f":
            past = Past.of(given)
            pasts[name] = past._replace(rows=checks.finite(f'state "{name}"', past.rows))
            continue
        values = checks.finite(f'state "{name}"', given)
        if name in rows:
            pasts[name] = Past(values, len(values) if np.ndim(values) else 0)
        elif np.ndim(values) == len(cells) + 1 and (callable(state[name]) or PAST + name in rows):
            present[name] = values[-1]
            pasts |= {PAST + name: Past(values[:-1], len(values) - 1)} if PAST + name in rows else {}
        else:
            present[name] = values
    return present, pasts


def _checked(name: str, value: Values, cells: tuple[int, ...]) -> Parameter:
    value = checks.finite(f'the past of "{name}"', value)
    checks.per_cell(f'the past of "{name}"', value, cells)
    return value


def jump_cautions(
    made_of: Anatomy, setting: Setting, present: Mapping[str, Parameter], pasts: Mapping[str, Past]
) -> list[str]:
    """A caution for each `present` value that lies far from the end of its past, if that lowers the order."""
    names = [name for name in present if PAST + name in pasts]
    if not names or setting.integrator in (None, "euler") or made_of.resets:
        return []
    if made_of.white_inputs(jnp.zeros(())):  # their paths are all jumps
        return []
    cautions = []
    for name in names:
        value, rows = present[name], pasts[PAST + name].rows
        if (
            checks.is_traced((value, rows))
            or len(rows) < 2
            or not made_of.rows_in_use(setting.dt)[PAST + name]
        ):
            continue
        latest = np.asarray(rows[-_RECENT:])
        jump, steps = np.abs(np.asarray(value) - latest[-1]).max(), np.abs(np.diff(latest, axis=0)).max()
        if jump > _JUMP * steps + _ROUNDING * np.abs(latest).max():
            cautions.append(
                f'"{name}" jumps by {jump:.3g} from its past to its start. A delay reads across the jump as '
                f'if it were smooth, so the error is of first order in dt, also with "{setting.integrator}". '
                "Check the result at half the dt, or give a past that ends at the starting value"
            )
    return cautions


def whole_pasts(
    network: Network,
    setting: Setting,
    present: State,
    given: Mapping[str, Past],
    new_cells: Mapping[str, Array],
) -> State:
    """All pasts at full length. One that is not given is the present held constant, or has no spikes.

    So is a given one in its `new_cells`.
    """
    pasts = {}
    for variable in anatomy(network).layout(setting.shape).pasts:
        name = variable.name
        rows = present[name.removeprefix(PAST)] if name.startswith(PAST) else jnp.zeros(())
        if name in given:
            fitted = _fitted(network, setting.dt, variable, given[name])
            rows = jnp.where(new_cells[name], rows, fitted) if name in new_cells else fitted
        pasts[name] = jnp.broadcast_to(rows.astype(setting.dtype), variable.shape)
    return pasts


def _fitted(network: Network, dt: Parameter, variable: Variable, past: Past) -> jax.Array:
    """The rows that a run keeps. Those that the present delays do not read may be missing."""
    (length, *cells), rows = variable.shape, past.rows
    if np.ndim(rows) != len(variable.shape) or any(n not in (1, m) for n, m in zip(rows.shape[1:], cells)):
        raise ValueError(
            f'"{variable.name}" must have the shape (time, *{tuple(cells)}), got {np.shape(rows)}'
        )
    missing, others = max(0, length - len(rows)), [(0, 0)] * len(cells)
    if variable.name not in (readers := network._anatomy().readers_of_pasts()):
        return jnp.pad(rows, [(0, missing), *others])  # spikes that are due, the next step first
    delays = [part.delay for part in readers[variable.name] if part.delay is not None]
    factor = _check_reach(variable.name, past, delays, anatomy(network).rows_in_use(dt)[variable.name], dt)
    if not len(rows):
        latest = jnp.zeros(variable.shape)
    elif not variable.name.startswith(PAST):
        latest = jnp.pad(jnp.asarray(rows)[-length:], [(missing, 0), *others])
    else:
        latest = jnp.pad(jnp.asarray(rows)[-length:], [(missing, 0), *others], "reflect", reflect_type="odd")
    return latest if factor is None else latest * factor.astype(latest.dtype)


def _check_reach(
    name: str, past: Past, delays: list[Parameter], most: int, dt: Parameter
) -> jax.Array | None:
    """Refuse a past that is too short for delays that span up to `most` rows.

    If JAX traces what decides that, return a factor for the past, which is NaN if it is too short.
    """
    if past.real is None or (not checks.is_traced(past.real) and past.real >= most):
        return None
    real = len(past.rows) if checks.is_traced(past.real) else past.real
    if real < most and not (checks.is_traced(delays) and name.startswith(PAST)):
        raise ValueError(
            f'"{name}" reaches back {real} steps, and the delay needs {most}; give a longer past or, to '
            "carry on a run with a longer delay, give its coupling that max_delay= from the start"
        )
    longest = jnp.stack([jnp.max(jnp.asarray(delay, widest()), initial=0) for delay in delays]).max()
    return jnp.where(longest * (1 - _ROUNDING) <= past.real * dt, 1.0, np.nan)


@functools.partial(jit, static_argnames=("length",))
def _reflected(rows: Array, real: Count, length: int) -> jax.Array:
    """So many rows: the `real` ones, and before them their odd reflection, as `jnp.pad` would make it."""
    rows, ages = jnp.asarray(rows), jnp.arange(length, 0, -1)

    def at(age: Count) -> jax.Array:
        return rows[len(rows) - jnp.clip(age, 1, jnp.maximum(real, 1))]

    return jnp.where(_by_row(ages <= real, rows), at(ages), 2 * at(real) - at(2 * real - ages))


def _by_row(values: jax.Array, like: Array) -> jax.Array:
    return jnp.expand_dims(values, range(1, like.ndim))


def resampled(past: Past, present: Array | None, stride: float, points: int) -> Past:
    """A past in steps that are `stride` times as long, by polynomials through so many `points`."""
    if not len(past.rows):
        return past
    assert past.real is not None
    length = ceil(len(past.rows) / stride) + _BEYOND
    rows = _reflected(past.rows, past.real, points) if len(past.rows) < points else past.rows
    real = library_of(past.real).ceil(past.real / stride * (1 - _ROUNDING)).astype(widest(int))
    return Past(_resampled(rows, past.real, present, stride, length, points), real)


@functools.partial(jit, static_argnames=("length", "points"))
def _resampled(
    rows: Array, real: Count, present: Array | None, stride: float, length: int, points: int
) -> jax.Array:
    course, first = jnp.asarray(rows)[::-1], 1  # by age, from the age `first` on
    if present is not None:
        course, first = jnp.concatenate([jnp.broadcast_to(present, rows.shape[1:])[None], course]), 0
    ages = stride * jnp.arange(length, 0, -1)

    def at(ages: jax.Array) -> jax.Array:
        return _interpolated(course, ages - first, jnp.maximum(real - first, points - 1), points)

    # Beyond the oldest row, the polynomial goes through rows a new step apart, which amplifies noise less.
    spacing = jnp.minimum(stride, jnp.maximum(real, 1) / (points - 1))
    oldest = at(jnp.asarray(real - spacing * jnp.arange(points)))
    beyond = _interpolated(
        oldest, jnp.maximum(real - ages, -(_BEYOND + 1) * stride) / spacing, points - 1, points
    )
    return jnp.where(_by_row(ages <= real, course), at(ages), beyond)


def _interpolated(rows: jax.Array, places: jax.Array, last: Count, points: int) -> jax.Array:
    """The values between rows, and beyond them, from those up to the row `last`."""
    nearest = jnp.clip(jnp.floor(places) - (points // 2 - 1), 0, last + 1 - points)
    # A window reaches out at its latest end only, so at the other it is turned round.
    offset, turned = places - nearest, places - nearest > (points - 1) / 2
    weights = Window.at(jnp.where(turned, points - 1 - offset, offset), points, rows.dtype).weights
    total = jnp.zeros((), rows.dtype)
    for back, weight in enumerate(weights):
        index = nearest.astype(jnp.int32) + jnp.where(turned, points - 1 - back, back)
        total += _by_row(weight, rows) * rows[index]
    return total


def without_padding(state: State, given: Mapping[str, Count], steps: int) -> State:
    """A state in order of time, `steps` after a start whose pasts had so many `given` rows.

    Padding that is left becomes NaN, or infinite if JAX has been told to stop at any NaN.
    """
    state, mark = dict(state), np.inf if jax.config.jax_debug_nans else np.nan  # type: ignore[attr-defined]
    for name, count in given.items():
        rows = state[name]
        if steps < len(rows) and (checks.is_traced(count) or count + steps < len(rows)):
            state[name] = jnp.where(_by_row(jnp.arange(len(rows), 0, -1) <= count + steps, rows), rows, mark)
    return state
