"""The size of each variable, in which its displacements are measured.

Exponents do not depend on the norm, but their estimates do: where one variable is 1e9 times another, the
plain norm sees the large one alone, and rounding hides the rest.
"""

import jax
import jax.numpy as jnp
import numpy as np

from lattice.analysis.lyapunov.pasts import displaced, units_of_shifts, with_pasts
from lattice.analysis.lyapunov.periods import periods_of
from lattice.backends.sums.graph_arguments import LoopJit
from lattice.backends.sums.xla_sums import stepper_of
from lattice.backends.xla import repeat_between
from lattice.core import random
from lattice.core.arrays import Count, State
from lattice.core.protocol import Setting, Stepper, anatomy
from lattice.core.system import System

_ALIKE = 100  # variables whose sizes differ by less are measured as they stand,
_SMALL, _LARGE = 1e-2, 1e3  # if the largest lies between these


def scouting_steps(total: int) -> int:
    """How many of the steps of a run are taken beforehand, to see the sizes."""
    return min(max(total // 500, 3), 2000)


def largest(state: State, names: tuple[str, ...], inside: np.ndarray | None) -> jax.Array:
    """The largest absolute value of each variable, over the cells within the system's mask."""
    return jnp.stack([jnp.abs(within(inside, state[name])).max() for name in names])


def within(inside: np.ndarray | None, values: jax.Array) -> jax.Array:
    """Zero outside a system's mask."""
    return values if inside is None else jnp.where(inside, values, jnp.zeros((), values.dtype))


@LoopJit
def units_of(
    system: System, setting: Setting, state: State, first: Count, count: Count
) -> tuple[State, State]:
    """The unit of each variable of a displacement, and the periods that `periods_of` gives.

    The unit is the largest value within `count` steps, or half the period of a phase. It is 1 for all
    variables if they are alike.
    """
    system, setting, state = jax.lax.stop_gradient((system, setting, state))
    stepper, inside = stepper_of(system, setting), anatomy(system).mask
    names = stepper.layout.dynamic.names

    def scout(step: jax.Array, held: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        after = stepper.step(held[0], step).state
        return after, jnp.maximum(held[1], largest(after, names, inside))

    last, sizes = repeat_between(first, first + count, scout, (state, largest(state, names, inside)))
    periods = periods_of(stepper, last, jnp.asarray(first + count))
    sizes = jnp.where((periods > 0) & jnp.isfinite(periods), periods / 2, sizes)
    sizes = _completed(jnp.where(jnp.isfinite(sizes), sizes, 0), _gains(stepper, state, first, inside))
    plain = (sizes.max() <= _ALIKE * sizes.min()) & (sizes.max() >= _SMALL) & (sizes.max() <= _LARGE)
    layout = displaced(system, setting.shape)
    units = with_pasts(dict(zip(names, jnp.where(plain, 1, sizes))), layout)
    return units | units_of_shifts(layout, setting), dict(zip(names, periods))


def _gains(stepper: Stepper, state: State, step: Count, inside: np.ndarray | None) -> jax.Array:
    """In row i and column j, how far a step moves variable i per unit of another variable j."""
    setting, names = stepper.setting, stepper.layout.dynamic.names
    none = jnp.zeros((len(names), len(names)), setting.dtype)
    if len(names) == 1:
        return none
    pattern = jnp.sign(random.normal(setting.seed, "..", 0, setting.shape, setting.dtype))

    def column(chosen: jax.Array) -> jax.Array:
        shifts = with_pasts({name: share * pattern for name, share in zip(names, chosen)}, stepper.layout)
        vector = {name: jnp.broadcast_to(shift, state[name].shape) for name, shift in shifts.items()}
        return largest(push(stepper, state, vector, jnp.asarray(step))[1], names, inside)

    identity = jnp.eye(len(names), dtype=setting.dtype)
    try:
        gains = jax.lax.map(column, identity).T
    except (ValueError, TypeError, NotImplementedError):  # clones serve steps that have no derivative
        return none
    return jnp.where(jnp.isfinite(gains) & (identity == 0), gains, 0)


def _completed(sizes: jax.Array, gains: jax.Array) -> jax.Array:
    """A variable that stays at zero takes its size from those that drive it, or else from those it drives."""

    def fill(_: int, sizes: jax.Array) -> jax.Array:
        driven = (gains * sizes).max(axis=1)
        driving = jnp.where((gains > 0) & (sizes[:, None] > 0), sizes[:, None] / gains, jnp.inf).min(axis=0)
        found = jnp.where(driven > 0, driven, jnp.where(jnp.isfinite(driving), driving, 0))
        filled = jnp.where(sizes > 0, sizes, found)
        unrelated = (filled == sizes).all() & (jnp.arange(len(sizes)) == jnp.argmin(sizes)) & (sizes == 0)
        return jnp.where(unrelated, 1, filled)

    return jax.lax.fori_loop(0, len(sizes), fill, jnp.maximum(sizes, (gains * sizes).max(axis=1)))


def push(stepper: Stepper, state: State, vector: State, step: jax.Array) -> tuple[State, State]:
    """The state and its tangent, a step later."""
    dynamic = {name: state[name] for name in vector}
    after, moved = jax.jvp(lambda moving: stepper.step(state | moving, step).state, (dynamic,), (vector,))
    return after, {name: moved[name] for name in vector}
