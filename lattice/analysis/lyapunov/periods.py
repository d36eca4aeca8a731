"""Which variables are phases. A phase may grow without bound, so its value says nothing of its size."""

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Array, State
from lattice.core.protocol import Stepper
from lattice.inputs.delays import PAST
from lattice.tracing.dependencies import arguments_read

_PERIODS = np.array([1, 2 * np.pi, 360])  # turns, radians and degrees
_TURNS = np.array([1, -2, 5])
_PART = 0.37  # of a turn
_CONTRAST = 0.01  # whole turns change the equations by at most this share of what a part of a turn does


def periods_of(stepper: Stepper, state: State, step: jax.Array) -> jax.Array:
    """For each dynamic variable its period, infinity if no equation of a flow reads it, and otherwise 0."""
    setting, names = stepper.setting, stepper.layout.dynamic.names
    if stepper.cell._resets:
        return jnp.zeros(len(names), setting.dtype)
    # Neighbours turn by different amounts, since a coupling may read only their difference.
    pattern = 1 + (jnp.arange(np.prod(setting.shape, dtype=int)) % 3).reshape(setting.shape)

    def motion(*values: jax.Array) -> jax.Array:
        moving = dict(zip(names, values))
        # A past turns twice as far, since a coupling may read only how it differs from the present.
        pasts = {
            PAST + name: state[PAST + name] + 2 * (moving[name] - state[name])
            for name in names
            if PAST + name in state
        }
        rule = stepper.rule(state | moving | pasts, step)
        return jnp.stack([rule[name] - (0 if stepper.cell.continuous else moving[name]) for name in names])

    def change(shifts: jax.Array) -> jax.Array:
        moved = [state[name] + shift * pattern.astype(setting.dtype) for name, shift in zip(names, shifts)]
        return jnp.abs(motion(*moved) - unmoved).reshape(len(names), -1).max(axis=1)

    values = [state[name] for name in names]
    unmoved, read = motion(*values), arguments_read(jax.make_jaxpr(motion)(*values))
    shifts = np.einsum("wt,p,ij->wiptj", [_TURNS, _TURNS + _PART], _PERIODS, np.eye(len(names)))
    changes = jax.lax.map(change, shifts.reshape(-1, len(names)).astype(setting.dtype))
    whole, part = changes.reshape(shifts.shape)
    # In a map, the rounding of the shifted value itself must not pass for an effect.
    noticed = part > 1e3 * jnp.finfo(setting.dtype).eps * np.abs(shifts[1]) * (not stepper.cell.continuous)
    periodic = ((whole <= _CONTRAST * part).all(axis=-1) & noticed.any(axis=-1)).all(axis=-1)
    periods = jnp.where(periodic.any(axis=1), jnp.asarray(_PERIODS)[periodic.argmax(axis=1)], 0)
    unread = np.array([index not in read for index in range(len(names))])
    return jnp.where(unread, np.inf, periods).astype(setting.dtype)


def whole_turns(values: jax.Array, period: Array) -> jax.Array:
    """What can be taken from a variable with no effect on the equations."""
    finite = jnp.where((period > 0) & jnp.isfinite(period), period, 1)
    return jnp.where(jnp.isinf(period), values, jnp.where(period > 0, jnp.round(values / finite) * finite, 0))
