"""Whether the code that a user passes in again is the code that made a saved run.

A fingerprint sees every change, harmless ones too, and only within one version of JAX. Values at test
points hold across versions, but may miss a branch. A file keeps both.
"""

import warnings
from typing import NotRequired, TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends.sums.xla_sums import stepper_of
from lattice.core import random
from lattice.core.arrays import State
from lattice.core.precision import widest
from lattice.core.protocol import Setting, Stepper, anatomy
from lattice.core.system import System
from lattice.equations.integrators import integrate
from lattice.equations.user_code import has_narrow_inputs
from lattice.storage import fingerprints, probes
from lattice.storage.identity import equations_probe, has_retimed_spikes, is_users, traced_step

_POINTS = 48


class Witness(TypedDict):
    """What a saved run keeps of a user's equations."""

    fingerprint: str
    dtype: str
    values: dict[str, list[float]]  # around the last state
    test_values: NotRequired[probes.Stored]  # at states of all sizes


def witness(system: System, setting: Setting, last: State, steps: int) -> Witness | None:
    """What a file keeps of the equations of a run, or None if they are all the package's own."""
    if not is_users(system):
        return None
    return {
        "fingerprint": fingerprints.of_jaxpr(traced_step(system, setting)),
        "dtype": widest().name,
        "values": {
            name: values.tolist() for name, values in _responses(system, setting, last, steps).items()
        },
        "test_values": probes.record(equations_probe(system, setting, steps, steps)),
    }


def check(stored: Witness | None, system: System, setting: Setting, last: State, steps: int) -> None:
    """Refuse a run whose system does not do what the stored `witness` says."""
    if stored is None or not is_users(system):
        return
    old, new = stored["fingerprint"], fingerprints.of_jaxpr(traced_step(system, setting))
    single = has_narrow_inputs(system) and not fingerprints.comparable(old, new)
    same_type, responses = stored["dtype"] == widest().name, _responses(system, setting, last, steps)
    tolerance = 1e-9 if same_type and widest() == np.float64 and not single else 1e-3
    for name, values in stored["values"].items():
        if not np.allclose(responses[name], values, rtol=tolerance, atol=tolerance):
            raise ValueError(f'the equations changed: a step now gives other values of "{name}"')
    if fingerprints.same_digest(old, new):
        return
    if "test_values" in stored and (
        fingerprints.comparable(old, new) or not has_retimed_spikes(system, setting)
    ):
        verdict = probes.compare_with_record(
            stored["test_values"], equations_probe(system, setting, steps, steps), single
        )
        if verdict is probes.Verdict.CHANGED:
            raise ValueError("the equations changed: they now give other values at some test states")
    if not fingerprints.undecided(old, new) and same_type:
        warnings.warn(
            f"The equations are not written as they were for the saved run, though they agree at {_POINTS} "
            "test points. Carrying on may give other results than the old code would.",
            stacklevel=3,
        )


def _responses(system: System, setting: Setting, last: State, taken: int) -> dict[str, np.ndarray]:
    """The mean outcome of one step from states near the last one and far from it, at times over the run."""
    # Without an integrator, stimuli are read at the middle of the step.
    setting = Setting(float(setting.dt), np.uint32(setting.seed), setting.shape, widest(), None)
    system = anatomy(system).sized_for(setting.dt)

    def respond(system: System, last: State, point: jax.Array, step: jax.Array) -> State:
        state = {}
        for name, values in last.items():
            draw = random.uniform(0, name, point, values.shape, widest())
            scatter = (2 * draw - 1) * 3.0 ** (point // 2 % 8 - 3)
            state[name] = point % 2 * values.astype(widest()) + scatter
        after = _test_step(stepper_of(system, setting), state, step)
        return {
            name: jnp.nan_to_num(jnp.arcsinh(x), posinf=1e3, neginf=-1e3).mean() for name, x in after.items()
        }

    steps = np.array([taken * point // _POINTS for point in range(_POINTS)], widest(int))
    points = (np.arange(_POINTS), steps)
    at_all = jax.jit(lambda system, last: jax.lax.map(lambda at: respond(system, last, *at), points))
    return jax.tree.map(np.asarray, at_all(system, last))


def _test_step(stepper: Stepper, state: State, count: jax.Array) -> State:
    """The step whose outcomes a file keeps. It is part of the format, so it must not follow the integrators.

    A flow takes one step of Euler's method. A cell that is reset then runs on with the current that it had.
    """
    cell, dt, drive = stepper.cell, stepper.setting.dt, stepper.surroundings.during(state, count)
    moved = cell._rule(state, drive)
    if cell.continuous:
        moved = {name: state[name] + dt * slope for name, slope in moved.items()}
    if cell._resets:
        before, after = (each[cell.variables[0]] - cell.spike_level() for each in (state, moved))
        crossed = (after >= 0) & (before < 0)
        share = jnp.where(crossed, before / jnp.where(crossed, before - after, 1), 0)
        at_threshold = {name: state[name] + share * (moved[name] - state[name]) for name in cell.variables}
        restart = at_threshold | {k: jnp.asarray(x) for k, x in cell._jumps(at_threshold).items() if k}
        current = drive.at(state, 0.0).current
        landed = integrate(lambda each, _: cell._equations(each, current), restart, (1 - share) * dt, "heun")
        moved |= {name: jnp.where((after >= 0) | (before >= 0), landed[name], moved[name]) for name in landed}
    stepped, pasts = moved | drive.held(), stepper.layout.pasts.names
    return {name: stepper.setting.fill(name, values) for name, values in stepped.items() if name not in pasts}
