"""The `delay=` argument of couplings: its checks, and which pasts a network must keep."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, floor

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Setting
from lattice.inputs.coupling import Coupling
from lattice.inputs.stimuli import in_steps
from lattice.topologies.base import Topology

PAST = "past."  # the prefix of a variable's past in a state
_SPARE = 3  # rows beyond the whole steps of a delay, which the interpolation reads

MinDelays = tuple[tuple[str, float], ...]  # names of couplings, each with a bound below all its delays


@dataclass(frozen=True)
class Now:
    """A step that is being taken."""

    state: State  # at its start. The pasts of variables have the values of that instant as their latest
    count: jax.Array


def lag_of(coupling: Coupling, setting: Setting, short: bool) -> jax.Array | None:
    """The delay in steps. A traced one cannot be refused, so one that is out of range is NaN."""
    if coupling.delay is None or not np.size(coupling.delay):
        return None
    lag = in_steps(coupling.delay, setting)
    # The bound is compared as a time: a compiler may round two divisions by dt differently.
    within = jnp.asarray(coupling.delay, lag.dtype) <= jnp.asarray(coupling.max_delay, lag.dtype)
    return jnp.where((lag >= (1 if setting.integrator and not short else 0)) & within, lag, np.nan)


def points_for(setting: Setting) -> int:
    """The steps that an interpolation takes, so as to keep the order of the integrator."""
    return 4 if setting.integrator == "rk4" else 2


def rows_for(delay: float | None, dt: Parameter, continuous: bool) -> int:
    """The rows of a past that reaches back so far. In a flow, a short delay reads those of a whole step."""
    if delay is None:
        return 1
    if checks.is_traced(dt):
        raise TypeError("with a delay, dt sets the length of the past, so it cannot be traced by jit or vmap")
    return max(floor(delay / float(dt) * (1 + 1e-6)), int(continuous)) + _SPARE


def rows_in_use(coupling: Coupling, dt: Parameter) -> int:
    """The rows that its present delays span."""
    if coupling.delay is None:
        return 0
    longest = coupling.max_delay if checks.is_traced(coupling.delay) else np.max(coupling.delay, initial=0)
    return ceil(float(longest or 0) / float(dt) * (1 - 1e-6))


def topology_for(delay: Parameter, topology: Topology) -> Topology:
    """A topology with a new kernel, which takes that kernel's own edges if the new delays are for those."""
    anew = topology._with_edges_fixed(False)
    if not anew._edges_are_known:
        return topology
    return topology if np.shape(delay) == (topology.n_edges,) != (anew.n_edges,) else anew


def min_delays(couplings: Mapping[str, Coupling], known: MinDelays) -> MinDelays:
    return lower_bounds({name: coupling.delay for name, coupling in couplings.items()}, known)


def lower_bounds(times: Mapping[str, Parameter | None], known: MinDelays) -> MinDelays:
    """The shortest of each of these times. If JAX traces it, what was `known` before, if anything."""
    found = {
        name: float(np.min(np.asarray(time), initial=np.inf))
        for name, time in times.items()
        if time is not None and not checks.is_traced(time)
    }
    return tuple(sorted((dict(known) | found).items()))


def at_least_a_step(known: MinDelays, dt: Parameter) -> MinDelays:
    """The couplings whose stages never read within their own step, which spares them a sum at each stage.

    Their bound becomes `dt`, so that other delays do not compile anew.
    """
    return tuple((name, float(dt)) for name, least in known if least >= float(dt) * (1 - 1e-15))
