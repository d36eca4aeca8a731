"""Each property holds for a small case, and fails once a small fault is planted in the package."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.storage.checkpoint import Checkpoint
from tests.random_systems import comparison, derivatives, failures, own_parts, running
from tests.random_systems.comparison import Mismatch, Skip
from tests.random_systems.parts import Case, Part
from tests.random_systems.properties import PROPERTIES, check

MAPS = Case(
    Part("Logistic", r=np.array([2.9, 3.0, 3.1])),
    shape=(3,),
    state={"x": np.array([0.2, 0.5, 0.7])},
    steps=20,
    inputs={
        "a": Part("Additive", topology=Part("ring", n=3), g=0.0, delay=1.5),
        "b": Part("SpikeTimes", times=np.array([3.0, 17.0]), g=0.01),
    },
    record={"x": Part("Trace", every=2)},
)
CELL = Case(
    Part("IntegrateAndFire", I=2.0),
    shape=(),
    state={"V": 0.3},
    steps=20,
    record={"x": Part("Peaks")},
    dt=0.1,
    integrator="heun",
)
SLIGHTLY = 1 + 1e-9


def runs_off(when):
    """`simulate` is slightly wrong if `when(system, keywords)`."""

    def plant(patch, simulate=lt.simulate):
        def faulty(system, **call):
            run = simulate(system, **call)
            return off(run) if when(system, call) else run

        patch.setattr(lt, "simulate", faulty)

    return plant


def off(run):
    return dataclasses.replace(run, state={name: x * SLIGHTLY for name, x in run.state.items()})


def wrapped(owner, name, change):
    """The result of a function goes through `change`."""

    def plant(patch):
        function = getattr(owner, name)
        patch.setattr(owner, name, lambda *arguments, **keywords: change(function(*arguments, **keywords)))

    return plant


def slightly_off(tree):
    return jax.tree.map(lambda x: x * SLIGHTLY if jnp.result_type(x).kind == "f" else x, tree)


def slope_lost_at_0(patch, simulate=lt.simulate):
    def faulty(system, **call):
        g = system.parameters["a.g"]
        return simulate(system.replace({"a.g": jnp.where(g == 0, 0, g)}), **call)

    patch.setattr(lt, "simulate", faulty)


def slope_off_on_xla(patch, simulate=lt.simulate):
    def faulty(system, **call):
        r = system.parameters["model.r"]
        leak = 1e-8 * (call["backend"] == "xla") * (r - jax.lax.stop_gradient(r))
        return simulate(system.replace(r=r + leak), **call)

    patch.setattr(lt, "simulate", faulty)


def peaks_too_high(patch, simulate=lt.simulate):
    def faulty(system, **call):
        run = simulate(system, **call)
        return dataclasses.replace(run, records=slightly_off(run.records)) if "x" in run.records else run

    patch.setattr(lt, "simulate", faulty)


def parameter_lost_in_pickle(patch):
    patch.setattr(own_parts.Logistic, "__reduce_ex__", lambda self, _: (type(self), (np.full(3, 2.8),)))


def has_input(name):
    return lambda system, call: name in system.inputs


FAULTS = {
    "fused = xla": runs_off(lambda system, call: call["backend"] == "fused"),
    "devices = one": runs_off(lambda system, call: "devices" in call),
    "NumPy reference": wrapped(own_parts.Logistic, "update", slightly_off),
    "records from traces": peaks_too_high,
    "event-driven limit": wrapped(lt.IntegrateAndFire, "reset", lambda after: {"V": after["V"] + 1e-3}),
    "halves": runs_off(lambda system, call: "start" in call),
    "halves by file": wrapped(lt, "load", off),
    "halves by cloudpickle": parameter_lost_in_pickle,
    "checkpoint": wrapped(Checkpoint, "resume", slightly_off),
    "sweep = loop": wrapped(lt, "sweep", lambda swept: swept * SLIGHTLY),
    "replace = anew": wrapped(lt.Network, "replace", lambda system: system.with_inputs(c=lt.Constant(1e-9))),
    "grad = jvp": slope_off_on_xla,
    "jvp = differences": slope_lost_at_0,
    "grid as graph": runs_off(lambda system, call: type(system.inputs["a"].topology).__name__ == "Graph"),
    "delay as array": runs_off(lambda system, call: np.ndim(system.parameters["a.delay"])),
    "spike list as two": runs_off(has_input("b2")),
    "input of strength 0": runs_off(has_input("idle")),
    "cell as copies": runs_off(lambda system, call: not system.shape),
}


def forget():
    """What was computed with a fault must not outlive it, nor the reverse."""
    for cached in (running.plain_outcome, comparison.nudged_outcomes, derivatives.slopes_of):
        cached.cache_clear()
    derivatives.reverse.clear_cache()
    derivatives.forward.clear_cache()


@pytest.fixture
def patch(monkeypatch):
    yield monkeypatch
    forget()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROPERTIES)
def test_a_planted_fault_is_found(name, patch):
    case = CELL if name in ("records from traces", "event-driven limit") else MAPS
    check(name, case)
    forget()
    FAULTS[name](patch)
    if name == "event-driven limit":  # the package takes its own models for unchanging
        jax.clear_caches()
    with pytest.raises(Mismatch):
        check(name, case)


def test_chaos_is_skipped_and_neither_held_nor_failed():
    chaotic = Case(Part("Rulkov2001", alpha=4.3), shape=(), state={"x": 0.1, "y": -2.7}, steps=400)
    with pytest.raises(Skip, match="too sensitive"):
        check("NumPy reference", chaotic)


@pytest.mark.slow
def test_a_failure_shrinks_to_a_script_that_shows_it(patch):
    FAULTS["spike list as two"](patch)
    small, error = failures.shrunk("spike list as two", MAPS, Mismatch(), seconds=300)
    assert list(small.inputs) == ["b"] and not small.record

    script = failures.script("spike list as two", small, error, "A case")
    with pytest.raises(Mismatch, match=r"state\.x is off by"):
        exec(script, {})
