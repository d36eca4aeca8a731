"""What delays and spikes ask of a fit: bounds, known pasts, and refusals."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from lattice.core import history
from lattice.core.arrays import Values
from lattice.core.layout import TIMER
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.fitting.parameters import Slot, Unknown
from lattice.inputs.coupling import Coupling
from lattice.inputs.delays import PAST
from lattice.inputs.spikes import OnSpike
from lattice.simulation.given_past import Given
from lattice.simulation.in_flight import due_names
from lattice.simulation.jump_warnings import delayed_jumps
from lattice.simulation.start import Start


def at_time_zero(start: Start) -> Start:
    """With its pasts in order of time, which are also the rings of a clock that reads 0."""
    layout = anatomy(start.system).layout(start.setting.shape)
    return start._replace(state=history.in_order_of_time(start.state, layout, start.step))


def known_state(start: Start, given: Mapping[str, Given], carried: Collection[str]) -> dict[str, Values]:
    """What is `given` or `carried` of the state, as the run has it: converted, and with its pasts apart."""
    known: dict[str, Values] = {}
    for name, value in given.items():
        if callable(value) or np.ndim(value) > len(start.setting.shape):
            known |= {key: np.asarray(start.state[key]) for key in (name, PAST + name) if key in start.state}
        else:
            known[name] = value
    taken = {*carried, *due_names(start.system), *(given if carried or start.converted else ())}
    return known | {name: np.asarray(x) for name, x in start.state.items() if name in taken}


def _max_delay(system: System, slot: Slot) -> float | None:
    """That of the coupling, if the slot is its delay."""
    parts = anatomy(system).parts if slot.attribute == "delay" else []
    return next(
        (x.max_delay for prefix, x in parts if prefix == slot.prefix and isinstance(x, Coupling)), None
    )


def within_reach(unknown: Unknown, start: Start) -> Unknown:
    """The unknown, but a delay with bounds no wider than from 0 to `max_delay`."""
    if (most := _max_delay(start.system, unknown.slot)) is None:
        return unknown
    return unknown._replace(low=np.maximum(unknown.low, 0.0), high=np.minimum(unknown.high, most))


def longest_delays(system: System, unknowns: Sequence[Unknown]) -> dict[str, Values]:
    """The upper bound of each fitted delay."""
    return {
        x.slot.name: np.broadcast_to(x.high, x.slot.shape) for x in unknowns if _max_delay(system, x.slot)
    }


def ceilings(system: System, unknowns: Sequence[Unknown]) -> dict[str, float]:
    """The `max_delay` of each fitted delay."""
    return {slot.name: most for slot, *_ in unknowns if (most := _max_delay(system, slot))}


def refuse_spikes(start: Start, what: str, way_out: str) -> None:
    """Refuse a system whose state holds the times of spikes, or whose past has jumps."""
    made_of = anatomy(start.system)
    reasons = [f'"{prefix[:-1]}" is an OnSpike' for prefix, x in made_of.parts if isinstance(x, OnSpike)]
    reasons += ["the cells have a refractory time"] * (TIMER in made_of.kinds)
    if reason := next(iter(reasons), None) or delayed_jumps(start.system, start.setting):
        raise ValueError(f"fit cannot use {what} here, since {reason}; {way_out}")


def unrecorded_pasts(start: Start, traces: Mapping[str, np.ndarray]) -> list[str]:
    """A caution for each delayed variable that the data leave to the model in some cells."""
    made_of = anatomy(start.system)
    names = [name.removeprefix(PAST) for name in made_of.layout(start.setting.shape).pasts.names]
    inside = True if made_of.mask is None else made_of.mask
    return [
        f'A delayed coupling reads "{name}", which is not recorded in all cells. Its past is that of a run '
        "which is pulled to the data, so the fit is biased unless the data drive it to its true course."
        for name in names
        if name not in traces or not np.isfinite(traces[name]).any(axis=0).all(where=inside)
    ]
