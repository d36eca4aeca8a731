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

PAST = "past."  # the prefix of a variable's past in a state
_SPARE = 3  # rows beyond the whole steps of a delay, which the interpolation reads


@dataclass(frozen=True)
class Now:
    """A step that is being taken."""

    state: State  # at its start. The pasts of variables have the values of that instant as their latest
    count: jax.Array


def lag_of(coupling: Coupling, setting: Setting) -> jax.Array | None:
    """The delay in steps. A traced one cannot be refused, so one that is out of range is NaN."""
    if coupling.delay is None or not np.size(coupling.delay):
        return None
    lag = in_steps(coupling.delay, setting)
    # The bound is compared as a time: a compiler may round two divisions by dt differently.
    within = jnp.asarray(coupling.delay, lag.dtype) <= jnp.asarray(coupling.max_delay, lag.dtype)
    return jnp.where((lag >= (1 if setting.integrator else 0)) & within, lag, np.nan)


def points_for(setting: Setting) -> int:
    """The steps that an interpolation takes, so as to keep the order of the integrator."""
    return 4 if setting.integrator == "rk4" else 2


def rows_for(delay: float, dt: Parameter) -> int:
    """The rows of a past that reaches back so far."""
    if checks.is_traced(dt):
        raise TypeError("with a delay, dt sets the length of the past, so it cannot be traced by jit or vmap")
    return floor(delay / float(dt) * (1 + 1e-6)) + _SPARE


def rows_in_use(coupling: Coupling, dt: Parameter) -> int:
    """The rows that its present delays span."""
    if coupling.delay is None:
        return 0
    longest = coupling.max_delay if checks.is_traced(coupling.delay) else np.max(coupling.delay, initial=0)
    return ceil(float(longest or 0) / float(dt) * (1 - 1e-6))


def check_resolved(couplings: Mapping[str, Coupling], dt: Parameter) -> None:
    """Refuse a delay that a flow cannot resolve: the stages of a step would read within that step."""
    for name, coupling in couplings.items():
        if coupling.delay is None or checks.is_traced((coupling.delay, dt)):
            continue
        if (shortest := float(np.min(coupling.delay, initial=np.inf))) < dt * (1 - 1e-15):
            raise ValueError(
                f'"{name}.delay" must be at least one step of {dt}, got {shortest:g}; take a smaller dt or, '
                "for no delay at all, leave delay= out"
            )
