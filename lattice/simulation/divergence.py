"""A state that stops being finite: an error for one run, and a mark for one of a batch."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from lattice.backends.sums.graph_arguments import LoopJit
from lattice.backends.sums.xla_sums import stepper_of
from lattice.core import checks
from lattice.core.arrays import Array, Count, Parameter, State, is_finite
from lattice.core.protocol import Setting
from lattice.core.system import System


@dataclass
class Heard:
    """What the traced runs in a block said: whether each diverged, and the time steps that are known."""

    level: object
    flags: list[jax.Array] = field(default_factory=list)
    dts: set[float] = field(default_factory=set)
    doubts: list[tuple[str, jax.Array | None]] = field(default_factory=list)  # see `report_doubt`


_listener: contextvars.ContextVar[Heard | None] = contextvars.ContextVar("runs", default=None)


class DivergenceError(FloatingPointError):
    """A state became infinite or NaN."""


@contextlib.contextmanager
def listening() -> Iterator[Heard]:
    """Listen to the traced runs in the block.

    A count of spikes stays finite when its run does not, so a function's result cannot be relied on to tell.
    """
    token = _listener.set(heard := Heard(get_opaque_trace_state()))
    try:
        yield heard
    finally:
        _listener.reset(token)


def report(diverged: Array | np.bool_, dt: Parameter) -> jax.Array:
    """Tell the listener, unless a further transformation lies between, which the flag must not leave."""
    diverged = jax.numpy.asarray(diverged)
    if (heard := _listener.get()) and heard.level == get_opaque_trace_state():
        heard.flags.append(diverged)
        heard.dts |= set() if checks.is_traced(dt) else {float(dt)}
    return diverged


def report_doubt(doubted: Array, reason: str) -> None:
    """Tell the listener why a result is NaN if `doubted`. Only the reason leaves a further transformation."""
    if heard := _listener.get():
        is_own = heard.level == get_opaque_trace_state()
        heard.doubts.append((reason, jax.numpy.asarray(doubted) if is_own else None))


def explain(system: System, setting: Setting, state: State, first: Count, steps: int) -> DivergenceError:
    """Run some steps again, one by one, to see where they went wrong."""
    end, step = _until_divergence(system, setting, state, first, first + steps)
    if step == first + 1 and (names := _not_finite(_rule(system, setting, state, first))):
        rule = "derivative" if setting.integrator else "update"
        return DivergenceError(
            f"the first {rule} of {names} is not finite, so the run diverged by step {step}. Look for a "
            "division by 0 at the start, or a root or logarithm out of range, and start elsewhere; or, if a "
            "rate is 0/0 there, write x / (exp(x) - 1) as 1 / lt.exprel(x)"
        )
    names = _not_finite(end) or "the state"
    if setting.integrator:
        when = f"step {step} (t = {step * setting.dt:.6g})"
        advice = f"try a smaller dt than {setting.dt}, or check the parameters and the start"
    else:
        when, advice = f"step {step}", "check the parameters and the start"
    return DivergenceError(f"the run diverged by {when}: {names} became infinite or NaN; {advice}")


def _not_finite(state: State) -> str:
    return ", ".join(f'"{name}"' for name, values in state.items() if not is_finite(values))


@LoopJit
def _rule(system: System, setting: Setting, state: State, count: jax.Array) -> State:
    return stepper_of(system, setting).rule(state, count)


@LoopJit
def _until_divergence(
    system: System, setting: Setting, state: State, first: jax.Array, last: jax.Array
) -> tuple[State, jax.Array]:
    stepper = stepper_of(system, setting).step
    return jax.lax.while_loop(
        lambda held: is_finite(held[0]) & (held[1] < last),
        lambda held: (stepper(*held)[0], held[1] + 1),
        (state, first),
    )
