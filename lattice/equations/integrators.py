"""Explicit Runge-Kutta schemes in which each stage starts from the slope of the stage before."""

from collections.abc import Callable

import jax

from lattice.core.arrays import State

# The fraction of the step at which each stage is taken, and its relative weight.
SCHEMES = {
    "rk4": ((0.0, 1), (0.5, 2), (0.5, 2), (1.0, 1)),
    "heun": ((0.0, 1), (1.0, 1)),
    "euler": ((0.0, 1),),
}


def integrate(derivative: Callable[[State, float], State], state: State, dt: jax.Array, scheme: str) -> State:
    """One step of `derivative(state, fraction of the step)`."""
    stages = SCHEMES[scheme]
    slope = total = derivative(state, 0.0)
    for fraction, weight in stages[1:]:
        slope = derivative({name: state[name] + fraction * dt * slope[name] for name in state}, fraction)
        total = {name: total[name] + (slope[name] if weight == 1 else weight * slope[name]) for name in state}
    share = dt / sum(weight for _, weight in stages)
    return {name: state[name] + share * total[name] for name in state}
