"""Every function that runs a system takes the start and length arguments of `simulate`, and obeys them."""

import inspect

import numpy as np
import pytest

import lattice as lt
from lattice.analysis import cell_regime, census, locking, master_stability, synchrony_stability

SHARED = {"steps", "duration", "transient", "dt", "integrator", "state", "start", "seed", "dtype", "backend"}
RUNNERS = [lt.simulate, lt.lyapunov, lt.hysteresis, lt.fit, lt.analysis.orbit_diagram]
RUNNERS += [
    census,
    cell_regime,
    locking,
    master_stability,
    synchrony_stability,
    lt.analysis.covariant_vectors,
]


class Decay(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": current - state["x"]}


class Wells(lt.Flow):
    """At rest at x = 0 with exponent 1, and at x = 1 with exponent -2."""

    variables = ("x",)

    def derivative(self, state, current):
        return {"x": current + state["x"] - state["x"] ** 3}


class Logistic(lt.Map):
    variables = ("x",)
    r: float = 3.2  # period 2

    def update(self, state, current):
        return {"x": self.r * state["x"] * (1 - state["x"])}


class Tally(lt.Map):
    """It alternates, and rises through 0.5 every other step, only if 1 + 1e-10 rounds to 1."""

    variables = ("x", "one")

    def update(self, state, current):
        rounds = state["one"] + 1e-10 == state["one"]
        return {"x": rounds * (1 - state["x"]), "one": state["one"]}


@pytest.mark.parametrize("function", RUNNERS, ids=lambda function: function.__name__)
def test_the_arguments_are_there(function):
    parameters = inspect.signature(function).parameters
    assert not SHARED - parameters.keys()
    assert all(parameters[name].default is not inspect.Parameter.empty for name in SHARED)


def test_census_carries_on_a_start_with_its_scheme_clock_and_type():
    before = lt.simulate(Decay(), steps=4, dt=0.5, integrator="euler", dtype="float32", backend="xla")
    found = census(
        Decay(), {"x": [8.0]}, steps=2, start=before, backend="xla", features=lambda _, run: run.time
    )
    assert found.features[0, 0] == 3
    assert found.states[0]["x"] == 2 and found.states[0]["x"].dtype == np.float32


def test_census_shares_a_state_between_its_starts():
    found = census(Tally(), {"x": [0.0, 0.25]}, steps=1, state={"one": 7.0}, dtype="float32", backend="xla")
    assert {(state["x"], state["one"]) for state in found.states} == {(1, 7), (0.75, 7)}


def test_census_refuses_starts_that_are_all_alike_or_given_twice():
    with pytest.raises(ValueError, match="all starts would be the same"):
        census(Logistic(), 5, steps=1, state={"x": 0.5})
    with pytest.raises(ValueError, match="leave it out of state"):
        census(Logistic(), 5, steps=1, state={"x": 0.5}, region={"x": (0, 1)})


def test_cell_regime_and_locking_run_in_the_type_asked_for():
    given = {"steps": 20, "transient": 2, "state": {"x": 0.0, "one": 1.0}, "level": 0.5, "backend": "xla"}
    assert cell_regime(Tally(), **given).label == "quiescent"
    assert cell_regime(Tally(), dtype="float32", **given).spikes == 10
    assert locking(Tally(), dtype="float32", **given).label == "2:1"


def test_locking_counts_its_transient_in_the_unit_of_the_length():
    # Each Euler step halves x, so it is within the tolerance of 0 after 20 steps, or 5 cycles.
    given = {"period": 2, "dt": 0.5, "integrator": "euler", "state": {"x": 1.0}, "backend": "xla"}
    assert locking(Decay(), cycles=4, transient=6, **given).label == "1:0"
    assert locking(Decay(), duration=8, transient=12, **given).label == "1:0"
    assert locking(Decay(), steps=16, transient=12, **given).label == "none"
    with pytest.raises(ValueError, match="only one of"):
        locking(Decay(), cycles=4, steps=16, **given)
    with pytest.raises(ValueError, match="two cycles"):
        locking(Decay(), steps=7, **given)


def test_locking_carries_on_a_start():
    before = lt.simulate(Decay(), steps=24, dt=0.5, integrator="euler", state={"x": 1.0}, backend="xla")
    assert locking(Decay(), period=2, cycles=4, transient=0, start=before, backend="xla").label == "1:0"
    with pytest.raises(ValueError, match=r"start has dt=0\.5"):
        locking(Decay(), period=1.4, start=before)
    assert locking(Decay(), period=2.4, cycles=4, transient=0, start=before, backend="xla").label == "1:0"


@pytest.mark.slow
def test_master_stability_uses_the_integrator_and_the_type():
    found = master_stability(
        Decay(), [1.0], steps=40, transient=8, dt=0.25, integrator="euler", dtype="float32", backend="xla"
    )
    assert found.exponents == pytest.approx(np.log(1 - 0.25 * 2) / 0.25, rel=1e-5)


@pytest.mark.slow
def test_synchrony_stability_carries_on_the_first_cell_of_a_start():
    pair = lt.Network(Wells(), gap=lt.Electrical(lt.chain(2), g=0.0))
    given = {"steps": 40, "backend": "xla"}
    before = lt.simulate(pair, dt=0.25, integrator="euler", state={"x": [0.0, 1.0]}, **given)
    found = synchrony_stability(pair, start=before, **given)
    assert found.exponents == pytest.approx(np.log(1.25) / 0.25)


@pytest.mark.parametrize("name, value", [("backend", "none"), ("dtype", "int8"), ("integrator", "none")])
def test_the_arguments_reach_the_run(name, value):
    given = {"steps": 8, "dt": 0.5, name: value}
    for call in [
        lambda: census(Decay(), {"x": [1.0]}, **given),
        lambda: locking(Decay(), period=1, **given),
        lambda: master_stability(Decay(), [1.0], **given),
    ]:
        with pytest.raises((ValueError, TypeError), match=name):
            call()
