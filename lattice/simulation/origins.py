"""Which run an array of a state came from.

`run.state` is a plain dict of plain arrays, as JAX needs it to mix it with a user's own. So what those arrays
mean is kept beside them, for as long as they live.
"""

import weakref
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.inputs.delays import PAST
from lattice.inputs.network import Network


class Origin(NamedTuple):
    """What the state of a run means."""

    setting: Setting
    dt: Parameter  # a plain number if there is a delay, even where JAX traces the setting
    names: tuple[str, ...]  # of the cells, if they have any
    system: System | None  # whose delays say when the spikes in the state arrive


_origins: dict[int, tuple[weakref.ref, Origin]] = {}


def names_of(system: object) -> tuple[str, ...]:
    """The names of the cells in their order, or none."""
    inputs = system.inputs.values() if isinstance(system, Network) else ()
    named = (getattr(getattr(part, "topology", None), "names", None) for part in inputs)
    return next(filter(None, named), ())


def fixed_dt(system: System, state: Mapping[str, object], dt: Parameter) -> float | None:
    """The time step of a run as a plain number, if it sets the length of an array of its state."""
    inputs = system.inputs.values() if isinstance(system, Network) else ()
    delayed = any(getattr(part, "delay", None) is not None for part in inputs)
    return float(dt) if delayed or not state.keys() <= set(anatomy(system).variables) else None


def remember(state: Mapping[str, object], origin: Origin) -> None:
    """Note the origin of the arrays of a state. JAX also builds runs of placeholders, which have none."""
    if not isinstance(origin.system, Network):
        return
    spikes = {name for name, _ in origin.system._pasts if not name.startswith(PAST)}
    traced = checks.is_traced((origin.setting, origin.system))
    for name, values in state.items():
        if not isinstance(values, np.ndarray | jax.Array) or (key := id(values)) in _origins:
            continue
        if not (origin.names or origin.system._pasts or values.ndim > 2):
            continue  # it can be mistaken for nothing else, as three axes can for a film
        if traced and not checks.is_traced(values):
            continue  # the array would outlive the tracers
        # Only spikes need the system, whose graphs an array should not keep alive for nothing.
        own = origin if name in spikes else origin._replace(system=None)
        _origins[key] = weakref.ref(values, lambda _, key=key, drop=_origins.pop: drop(key)), own  # type: ignore[misc]


def origin_of(values: object) -> Origin | None:
    """That of an array that was taken from the state of a run as it is."""
    return _origins[id(values)][1] if id(values) in _origins else None
