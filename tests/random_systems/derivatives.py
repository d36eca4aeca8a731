"""Reverse mode, forward mode and differences of one number that sums up a run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from tests.random_systems import running
from tests.random_systems.comparison import NUDGED_RUNS, Mismatch, Skip, agree, distance, nudged

WHOLE_NUMBERS = ("rate", "count")  # parameters without a derivative
SMOOTH_RECORDERS = ("Trace", "Measure", "Synchrony", "Memory")
STEP = 1e-6  # of a difference, relative to the parameter
TOLERANCE = 1e-5  # of a difference, beyond the error that two steps show


def loss(free, system, arguments, fixed):
    """`fixed` is what a compiled program depends on, and all the rest is an argument."""
    state = arguments["state"] | {key[6:]: x for key, x in free.items() if key.startswith("state.")}
    system = system.replace({key: x for key, x in free.items() if not key.startswith("state.")})
    run = lt.simulate(system, **arguments | {"state": state}, **dict(fixed))
    found = running.outcome(run, None, traced=True)
    smooth = [x for name, x in found.items() if not name.startswith("state.") or name in free]
    return sum(jnp.sum(x * np.cos(np.arange(x.size)).reshape(x.shape)) for x in smooth)


reverse = jax.jit(jax.grad(loss), static_argnums=3)


@functools.partial(jax.jit, static_argnums=4)
def forward(free, direction, system, arguments, fixed):
    return jax.jvp(lambda free: loss(free, system, arguments, fixed), (free,), (direction,))


class Slopes:
    """By one entry of each parameter and variable: one that is 0, if there is any."""

    def __init__(self, case, entries=None):
        record = {name: part for name, part in case.record.items() if part.name in SMOOTH_RECORDERS}
        self.case, self.system, call = case, running.system_of(case), running.call_of(case.but(record=record))
        self.arguments = {"state": {}, "record": call.pop("record"), "seed": np.uint32(call.pop("seed"))}
        values = {k: x for k, x in self.system.parameters.items() if k.split(".")[-1] not in WHOLE_NUMBERS}
        values |= {f"state.{name}": x for name, x in call.pop("state").items()}
        self.free = {name: np.asarray(x, float) for name, x in values.items() if x is not None and np.size(x)}
        self.entries = entries or {name: np.argmin(np.abs(x)) for name, x in self.free.items()}
        # The two modes run on different back ends. "auto" is "fused" wherever that takes the derivative.
        backends = ("auto", "xla") if case.backend == "fused" else ("xla", "auto" if case.fuses else "xla")
        self.fixed = [tuple((call | {"backend": backend}).items()) for backend in backends]

    def by_grad(self):
        slopes = running.unwatched(reverse(self.free, self.system, self.arguments, self.fixed[0]))
        return {name: np.ravel(slopes[name])[entry] for name, entry in self.entries.items()}

    def along(self, name, step=0.0):
        """The loss and its slope by `jvp`, so far along an entry."""
        direction = {key: np.zeros_like(x) for key, x in self.free.items()}
        direction[name].flat[self.entries[name]] = 1
        moved = self.free | {name: np.asarray(self.free[name] + step * direction[name])}
        both = running.unwatched(forward(moved, direction, self.system, self.arguments, self.fixed[1]))
        return [float(x) for x in both]

    def one_sided(self, name, sign):
        """A difference of second order and a bound on its error, or None if the loss is not smooth there."""
        h = sign * STEP * max(np.abs(self.free[name]).max(), 0.01)
        at = {k: self.along(name, k * h)[0] for k in (0, 1, 2, 4)}
        near, far = ((4 * at[k] - at[2 * k] - 3 * at[0]) / (2 * k * h) for k in (1, 2))
        rounding = 1000 * np.finfo(float).eps * max(abs(at[0]), 1) / abs(h)
        error = 3 * abs(near - far) + rounding
        return (near, error + TOLERANCE * abs(near)) if error <= 1e-3 * abs(near) + 10 * rounding else None


slopes_of = functools.lru_cache(2)(Slopes)


def grad_equals_jvp(case):
    slopes = slopes_of(case)
    found, expected = slopes.by_grad(), {name: slopes.along(name)[1] for name in slopes.entries}
    if broken := [name for name in found if not np.isfinite([found[name], expected[name]]).all()]:
        raise Mismatch(
            f"the slope by {broken[0]} is {found[broken[0]]} by grad, {expected[broken[0]]} by jvp"
        )
    others = functools.cache(
        lambda: [Slopes(nudged(case, k), slopes.entries).by_grad() for k in range(NUDGED_RUNS)]
    )
    agree(case, found, expected, lambda _, name: max(distance(x[name], found[name]) for x in others()))


def jvp_equals_differences(case):
    """At a kink the slope may be that of either side, or between them."""
    if case.dtype == "float32":
        raise Skip("float32 is too coarse")
    slopes, rough = slopes_of(case), False
    for name in slopes.entries:
        slope = slopes.along(name)[1]
        sides = [side for sign in (1, -1) if (side := slopes.one_sided(name, sign))]
        rough |= not sides
        if sides and not min(x - error for x, error in sides) <= slope <= max(
            x + error for x, error in sides
        ):
            shown = " and ".join(f"{x:.8g}" for x, _ in sides)
            raise Mismatch(f"the slope by {name} is {slope:.8g}, and differences give {shown}")
    if rough:
        raise Skip("a jump on both sides of a parameter")
