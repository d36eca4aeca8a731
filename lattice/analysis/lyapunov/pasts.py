"""What a system keeps of earlier times, as part of a displacement: pasts, spikes in flight and timers.

Much of it is idle at any one time: rows older than any delay, records without a spike, timers that have run
out. No later step reads those entries, so they are kept at zero in every displacement. The exponents stay the
same, and a `max_delay` has no say in the norm.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Count, Shape, State
from lattice.core.layout import TIMER, Layout
from lattice.core.precision import widest
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.inputs.coupling import Coupling
from lattice.inputs.delays import PAST
from lattice.inputs.network import Network
from lattice.simulation.jump_warnings import delayed_jumps

_BEYOND = 2  # rows beyond the whole steps of a delay, which an interpolation or a late spike may read
_ROWS_PER_EXPONENT = 3  # each further exponent adds half a wave to the past, and a wave needs six steps
_OUTSHONE = 0.3  # of the digits of a float. A direction may lose so many in each of three delays in a row
_STEPS_PER_SHIFT = 100  # a spike that is so many steps late counts as a variable that is off by its unit


def displaced(system: System, cells: Shape) -> Layout:
    """The variables of a displacement. In a map, spikes keep to the steps, and so have no shift."""
    layout = anatomy(system).layout(cells).tangent
    # No coupling reads the spikes that an earlier run left on their way, and their times are fixed.
    layout = layout.without([name for name in layout.pasts.names if name not in _readers(system)])
    return layout if anatomy(system).continuous else layout.without(spike_records(layout))


def spike_records(layout: Layout) -> list[str]:
    """The pasts that hold the times of spikes, and not the values of a variable."""
    return [name for name in layout.pasts.names if not name.startswith(PAST)]


def with_pasts(values: State, layout: Layout) -> State:
    """Values by dynamic variable, and the same again for the past of each that has one."""
    return {**values, **{PAST + name: x for name, x in values.items() if PAST + name in layout.names}}


def units_of_shifts(layout: Layout, setting: Setting) -> State:
    """Of timers, which are in time, and of the records of spikes, which are in steps."""
    steps = jnp.asarray(_STEPS_PER_SHIFT, setting.dtype)
    timer = {TIMER: steps * jnp.asarray(setting.dt, setting.dtype)} if TIMER in layout.names else {}
    return timer | dict.fromkeys(spike_records(layout), steps)


def _readers(system: System) -> Mapping[str, list[Coupling]]:
    return system._anatomy().readers_of_pasts() if isinstance(system, Network) else {}


def reach_of(system: System, setting: Setting) -> dict[str, Array]:
    """For each past of a displacement, the age in steps of the oldest row that may yet be read."""
    reach = {}
    for name in displaced(system, setting.shape).pasts.names:
        delays = [part.delay for part in _readers(system)[name] if part.delay is not None]
        xp = jnp if checks.is_traced((delays, setting.dt)) else np
        longest = xp.asarray([0.0, *(xp.max(xp.asarray(delay), initial=0) for delay in delays)]).max()
        whole = xp.floor(longest / setting.dt * (1 + 1e-6)).astype(widest(int))
        # In a flow, a delay under a step reads as far back as that of one step.
        reach[name] = xp.maximum(whole, int(bool(delays and setting.integrator))) + _BEYOND
    return reach


def without_idle(vectors: State, state: State, step: Count, reach: Mapping[str, Array]) -> State:
    """The displacements of the state after `step` steps, with zero wherever no later step reads them."""
    live = {TIMER: state[TIMER] > 0} if TIMER in vectors else {}
    for name, oldest in reach.items():
        ring = state[name]
        ages = 1 + (step - 1 - jnp.arange(len(ring))) % len(ring)
        recent = jnp.expand_dims(ages <= oldest, range(1, ring.ndim))
        live[name] = recent if name.startswith(PAST) else recent & (ring != 0)
    return vectors | {name: jnp.where(kept, vectors[name], 0) for name, kept in live.items()}


def exponents_per_cell(system: System, setting: Setting) -> tuple[int, bool]:
    """The most that can be measured, and whether there are no others."""
    made_of, layout = anatomy(system), displaced(system, setting.shape)
    rows = made_of.rows_in_use(setting.dt) if _has_delay(system) else {}
    of_variables = [rows[name] for name in layout.pasts.names if name.startswith(PAST)]
    count = len(layout.dynamic.names) + sum(rows.get(name, 0) for name in spike_records(layout))
    if made_of.continuous and of_variables:
        return count + sum(of_variables) // _ROWS_PER_EXPONENT, False
    return count + sum(of_variables), True


def _has_delay(system: System) -> bool:
    return any(part.delay is not None for parts in _readers(system).values() for part in parts)


def check_measurable(system: System, setting: Setting, *, cloned: bool) -> None:
    """Refuse what would give wrong exponents."""
    if not anatomy(system).continuous:
        return
    layout = displaced(system, setting.shape)
    if cloned and (TIMER in layout.names or spike_records(layout)):
        raise ValueError(
            'method="cloned" cannot follow OnSpike or a refractory time, as a clone may have its spike in '
            'another step; use method="tangent"'
        )
    if reason := delayed_jumps(system, setting):
        raise ValueError(
            f"the exponents would be wrong: {reason}. Send the spikes by lt.OnSpike(delay=), or delay a "
            "variable that does not jump"
        )


def is_outshone(exponents: Array, reach: Mapping[str, Array], dtype: np.dtype) -> Array | bool:
    """Which directions shrink so much within a delay that their present is lost beside their past.

    The exponents are per step. The first is safe, since no other vector is taken from its own.
    """
    if not reach:
        return False
    xp = jnp if checks.is_traced((exponents, dict(reach))) else np
    change = exponents * xp.asarray(list(reach.values())).max()
    return (
        (change < _OUTSHONE * np.log(np.finfo(dtype).eps))
        & xp.isfinite(change)
        & (np.arange(len(change)) > 0)
    )
