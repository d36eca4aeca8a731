"""Spikes that are on their way when a run ends. The next run delivers each once, when it was due.

A state keeps a spike by when its source fired, which tells its arrival only for the delays and the `dt` of
that run. If the next has others, those spikes move to arrays of what is due at each target: a `Jump` for
each of the coming steps, before the coupling's gain. A state has these arrays only while such spikes may
remain.
"""

import dataclasses
import functools
from collections.abc import Mapping
from math import ceil
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends.linear_maps import is_undifferentiated
from lattice.backends.sums.graph_arguments import LoopJit
from lattice.backends.sums.xla_sums import xla_sum
from lattice.core import checks, history
from lattice.core.arrays import Array, Parameter, State
from lattice.core.component import with_fields
from lattice.core.jumps import Jump
from lattice.core.precision import widest
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.inputs import spike_links
from lattice.inputs.delays import Now
from lattice.inputs.network import Network
from lattice.inputs.spikes import OnSpike
from lattice.inputs.surroundings import NetworkSurroundings
from lattice.recorders.derivatives import warn_if_differentiated
from lattice.simulation.given_past import Held, Past
from lattice.simulation.origins import Origin, names_of
from lattice.topologies.base import Topology
from lattice.topologies.graph import Graph
from lattice.tracing.compile_cache import jit

_SPIKES = ".spikes"


def senders(system: System | None) -> dict[str, OnSpike]:
    """The couplings that send spikes, by name."""
    inputs = system.inputs if isinstance(system, Network) else {}
    return {name: part for name, part in inputs.items() if isinstance(part, OnSpike)}


def due_with(record: str) -> tuple[str, ...]:
    """The arrays of what is due that go with the record "<input>.spikes". Any other variable has none."""
    name = record.removesuffix(_SPIKES)
    return () if name == record else spike_links.due_names(name)


def due_names(system: System) -> list[str]:
    """All arrays of what is due that a state of this system may have."""
    return [due for name in senders(system) for due in due_with(name + _SPIKES)]


def with_due(system: System, arrays: Mapping[str, Any]) -> System:
    """The sized system, with a past for each of these arrays that holds what is due."""
    lengths = {name: np.shape(arrays[name])[:1] for name in due_names(system) if name in arrays}
    for name in senders(system):
        keys = due_with(name + _SPIKES)
        if len(found := {lengths.get(key) for key in keys}) > 1 or found & {(), (0,)}:
            raise ValueError(f"state must have all of {keys} as a run left them, or none")
    if not lengths or not isinstance(system, Network):
        return system
    # In round sizes, since each size compiles.
    rounded = tuple((name, 1 << (rows - 1).bit_length()) for name, (rows,) in lengths.items())
    return with_fields(system, _pasts=system._pasts + rounded)


def carry_on(
    origin: Origin, values: State, system: System, dt: Parameter | None, delays_vary: bool
) -> dict[str, Past]:
    """The spikes in the state of a run as pasts of `system`, in the old order of the cells.

    Args:
        origin: That of the state.
        values: The state, or a part of it.
        system: That of the next run.
        dt: Its time step, unless that is known to be the same.
        delays_vary: Whether to take its delays as changed in any case.
    """
    pasts: dict[str, Past] = {}
    for name, new in senders(system).items():
        record, old = name + _SPIKES, senders(origin.system).get(name)
        due = {key: values[key] for key in due_with(record) if len(values.get(key, ()))}
        if old is not None and record in values:
            same_cells = origin.names == names_of(system) and old.topology.shape == new.topology.shape
            same_edges = same_cells and _same_edges(old.topology, new.topology)
            changed = _changed(old, new, same_edges, dt is not None or delays_vary)
            spikes, held = values[record], None
            in_loop = all(map(checks.is_traced, (changed, spikes, old.delay)))
            if in_loop and same_cells and old.max_delay == new.max_delay and not due:
                alike = jnp.all(old.delay == new.delay) & (
                    is_undifferentiated(old.delay) == is_undifferentiated(new.delay)
                )
                held = Held(jnp.where(changed & alike, spikes, 0), alike, jnp.asarray(old.delay))
            if changed is not False and (checks.is_traced(spikes) or np.any(spikes)):
                # New weights count for the spikes on their way, as they do if the delay stays.
                wired = same_edges or (same_cells and not np.ndim(old.delay))  # type: ignore[arg-type]
                sender = with_fields(old, topology=new.topology) if wired else old
                due = _due(origin, name, sender, {record: jnp.where(changed, spikes, 0), **due})
                spikes = jnp.where(changed, 0, spikes)
            elif dt is not None and old.delay is None:  # a jump's spikes, which the next step passes on
                spikes = jnp.where(spikes > 0, 1 + jnp.minimum((spikes - 1) * origin.dt / dt, 1), 0)
            pasts[record] = Past(spikes, None, held)
        if due and dt is not None:
            if checks.is_traced(dt):
                raise TypeError(f'"{name}" has spikes on their way, so dt cannot be traced by jit or vmap')
            ratio = float(origin.dt) / float(dt)
            jumps = Jump(*(due[key] for key in due_with(record)))
            due = dict(zip(due_with(record), _in_other_steps(jumps, ratio, ceil(len(jumps.size) * ratio))))
        pasts |= {key: Past(rows, None) for key, rows in due.items()}
    return pasts


class Due(NamedTuple):
    """What a run began with of a coupling's spikes that are due."""

    rows: int
    traced: bool  # whether the run was given these arrays as tracers
    held: Held | None


def due_at_start(system: System, pasts: Mapping[str, Past], given: Mapping[str, object]) -> dict[str, Due]:
    """By the name of the record. `given` is the state before it was converted."""
    first = {name + _SPIKES: due_with(name + _SPIKES)[0] for name in senders(system)}
    return {
        record: Due(
            len(pasts[key].rows),
            checks.is_traced(given.get(key)),
            pasts[record].held if record in pasts else None,
        )
        for record, key in first.items()
        if key in pasts
    }


def left_after(state: State, begun: Mapping[str, Due], steps: int) -> State:
    """A state in order of time, with what is still due after so many steps.

    A traced state may be the carry of a loop, so it keeps the arrays that it came with, and gains none. For
    that, the `Held` spikes go back into the record. If they cannot and some are still due, the record is NaN.
    """
    state = dict(state)
    for record, (rows, traced, held) in begun.items():
        left = {key: state.pop(key)[: max(int(rows) - steps, 0)] for key in due_with(record)}
        bulk = Jump(*left.values()).bulk
        if held is not None:
            spikes, alike, delay = held
            restored = state[record] + _lengthened(spikes[steps:], len(spikes)).astype(bulk.dtype)
            state[record] = jnp.where(alike | ~jnp.any(bulk), restored, np.nan)
            if steps < len(spikes):
                message = (
                    f'A traced run is shorter than the delay of "{record.removesuffix(_SPIKES)}", so spikes '
                    "that pass through it take on its delay. The derivative is right if the run before had "
                    "the same delay, and wrong if the two are varied apart. Let the run outlast the delay"
                )
                state[record] = warn_if_differentiated(state[record], message, delay)
        elif traced or (len(bulk) and (checks.is_traced(bulk) or np.any(bulk))):
            state |= {key: _lengthened(x, int(rows)) for key, x in left.items()}
    return state


def _lengthened(rows: Array, length: int) -> jax.Array:
    return jnp.pad(rows, [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def has_lost_spikes(system: System, given: Mapping[str, Any]) -> bool | Array:
    """Whether `left_after` has left NaN in a state. That is refused, unless it is traced."""
    lost: bool | Array = False
    for name, part in senders(system).items():
        if part.delay is None or not isinstance(rows := given.get(name + _SPIKES), np.ndarray | jax.Array):
            continue
        if checks.is_traced(rows):
            lost |= jnp.isnan(jnp.ravel(rows)[:1]).any()
        elif np.isnan(np.asarray(rows).flat[:1]).any():
            raise ValueError(
                f'"{name}" has lost spikes that were on their way when its traced delay changed; let the run '
                "after that change last longer than the old delay"
            )
    return lost


def _same_edges(old: Topology, new: Topology) -> bool:
    if isinstance(old, Graph) and isinstance(new, Graph):
        return old._wiring == new._wiring
    if jax.tree.structure(old) != jax.tree.structure(new):  # type: ignore[operator]
        return False
    # The zeros of a grid's kernel are no edges. A traced kernel has the edges that its delays stand for.
    pairs = list(zip(jax.tree.leaves(old), jax.tree.leaves(new)))
    return checks.is_traced(pairs) or all(np.array_equal(a != 0, b != 0) for a, b in pairs)


def _changed(old: OnSpike, new: OnSpike, same_edges: bool, in_any_case: bool) -> bool | jax.Array:
    """Whether `new` would read other times of arrival from the record of `old`."""
    if old.delay is None or new.delay is None:
        return old.delay is not new.delay
    if in_any_case or (np.ndim(old.delay) and not same_edges):
        return True
    if old.delay is new.delay:
        return False
    if np.ndim(old.delay) and np.ndim(new.delay) and np.shape(old.delay) != np.shape(new.delay):
        return True
    if not checks.is_traced((old.delay, new.delay)):
        return bool(np.any(np.asarray(old.delay) != np.asarray(new.delay)))
    # A derivative by either delay sets the two apart, even where they are equal.
    return jnp.any(old.delay != new.delay) | jnp.logical_not(is_undifferentiated((old.delay, new.delay)))


def _due(origin: Origin, name: str, sender: OnSpike, arrays: State) -> State:
    """What would have arrived in each further step of a run, had no cell fired again."""
    assert isinstance(origin.system, Network)
    alone = anatomy(with_fields(origin.system, inputs={name: sender}, _populations=())).sized_for(origin.dt)
    setting = dataclasses.replace(origin.setting, dt=origin.dt)
    return dict(zip(due_with(name + _SPIKES), _arrivals(alone, setting, arrays)))


@LoopJit
def _arrivals(network: System, setting: Setting, rings: State) -> Jump:
    [link] = cast(NetworkSurroundings, anatomy(network).surroundings(setting, xla_sum)).links
    none = jnp.zeros(setting.shape, setting.dtype)

    def step(rings: State, count: jax.Array) -> tuple[State, Jump]:
        jump = cast(spike_links.SpikeLink, link).arrivals(Now(rings, count))
        return {key: history.write(ring, count, none) for key, ring in rings.items()}, jump.each(
            lambda x: x + none
        )

    rings = {key: ring.astype(setting.dtype) for key, ring in rings.items()}
    return jax.lax.scan(step, rings, jnp.arange(max(map(len, rings.values())), dtype=widest(int)))[1]


@functools.partial(jit, static_argnames=("length",))
def _in_other_steps(due: Jump, ratio: float, length: int) -> Jump:
    """What is due, in steps of which `ratio` make one. A step's spikes of one sign keep their mean time."""
    (old, *cells), dtype = jnp.indices(due.size.shape, sparse=True), due.size.dtype
    moved = due.each(lambda rows: jnp.zeros((length, *rows.shape[1:]), dtype))
    for sign in 1, -1:
        part = Jump.of((due.bulk + sign * due.size) / 2, (due.bulk_moment + sign * due.moment) / 2)
        # Only the first step has spikes that are late, with a rest above 1.
        time = (old + 1 - jnp.clip(part.rest, 0, 1 + (old == 0))) * ratio
        new = jnp.clip(jnp.ceil(time) - 1, 0, length - 1).astype(jnp.int32)
        moment = part.size * jnp.minimum(new + 1 - time, 2).astype(dtype)
        terms = sign * part.size, sign * moment, part.size, moment
        moved = Jump(*(rows.at[(new, *cells)].add(term) for rows, term in zip(moved, terms)))
    return moved
