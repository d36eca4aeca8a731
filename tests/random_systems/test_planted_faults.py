"""Each property holds for a small case, and fails once a small fault is planted in the package."""

import copyreg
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

LINK = Part("Additive", topology=Part("ring", n=3), g=0.0)
SPIKES = Part("SpikeTimes", times=np.array([3.0, 17.0]), g=0.01)
MAPS = Case(
    Part("Logistic", r=np.array([2.9, 3.0, 3.1])), (3,), {"x": np.array([0.2, 0.5, 0.7])}, 20, {"a": LINK}
)
CELL = Case(
    Part("Quadratic", I=2.0),
    (),
    {"v": 1.0, "w": 0.0},
    20,
    {},
    {"x": Part("Peaks")},
    dt=0.05,
    integrator="heun",
)
CASES = {
    "records from traces": CELL,
    "event-driven limit": CELL,
    "delay as array": MAPS.but(inputs={"a": LINK.but(g=0.01, delay=1.5)}),
    "spike list as two": MAPS.but(inputs={"b": SPIKES}),
}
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
    # Not in the class itself, which would take the fault along to the other process, and keep it there.
    patch.setitem(copyreg.dispatch_table, own_parts.Logistic, lambda model: (type(model), ()))


def has_input(name):
    return lambda system, call: name in getattr(system, "inputs", ())


FAULTS = {
    "runs": wrapped(own_parts.Logistic, "update", lambda after: {"x": after["x"] * np.inf}),
    "fused = xla": runs_off(lambda system, call: call["backend"] == "fused"),
    "devices = one": runs_off(lambda system, call: "devices" in call),
    "NumPy reference": wrapped(own_parts.Logistic, "update", slightly_off),
    "records from traces": peaks_too_high,
    "event-driven limit": wrapped(
        own_parts.Quadratic, "reset", lambda after: after | {"v": after["v"] + 1e-3}
    ),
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
    case = CASES.get(name, MAPS)
    check(name, case)
    forget()
    FAULTS[name](patch)
    with pytest.raises(Mismatch):
        check(name, case)


def test_chaos_is_skipped_and_neither_held_nor_failed():
    chaotic = Case(Part("Logistic", r=3.9), shape=(), state={"x": 0.1}, steps=400)
    with pytest.raises(Skip, match="too sensitive"):
        check("NumPy reference", chaotic)


@pytest.mark.slow
def test_a_failure_shrinks_to_a_script_that_shows_it(patch):
    FAULTS["spike list as two"](patch)
    large = MAPS.but(inputs={"a": LINK, "b": SPIKES}, record={"x": Part("Trace")})
    small, error = failures.shrunk("spike list as two", large, Mismatch(), seconds=300)
    assert list(small.inputs) == ["b"] and not small.record

    script = failures.script("spike list as two", small, error, "A case")
    with pytest.raises(Mismatch, match=r"state\.x is off by"):
        exec(script, {})
