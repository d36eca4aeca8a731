"""Each way out that a warning of `fit` names leads to the values that made the data."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lattice as lt
from tests.advice.messages import warned
from tests.fitting.test_fit import Relaxation, fit, relaxation
from tests.inputs.test_delays import echo
from tests.systems import Logistic

slow = pytest.mark.slow
TRUTH = pytest.approx({"a": 0.95, "b": 0.2}, rel=1e-6)


def test_too_few_iterations():
    with warned("raise iterations="):
        fit(relaxation(), iterations=1, nudging=0.5)
    assert fit(relaxation(), iterations=50, nudging=0.5).parameters == TRUTH


def test_a_first_guess_without_a_finite_loss():
    with warned("infinite or NaN at the first guess"):
        fit(relaxation(), Relaxation(a=1e200))
    assert fit(relaxation(), Relaxation(a=0.5)).parameters == TRUTH


class Switch(lt.Map):
    """Its last state is a function of its parameters, which is flat for a < 0 and has a false minimum."""

    variables = ("x", "y", "on")
    a: float = 1.0
    b: float = 0.0

    def update(self, state, current):
        a, zero = jnp.maximum(self.a, 0), 0 * state["x"]
        return {"x": zero + a * (a - 3) ** 2 + a + self.b, "y": zero + self.b, "on": zero + (self.a > 0)}


def fit_switch(data, cell, **options):
    options = {"params": ["a"], "record": {}, "measure": last_state, "steps": 1, "backend": "xla"} | options
    return lt.fit(cell, data, **options).parameters


def last_state(run):
    return dict(run.state)


def test_a_flat_loss_and_a_false_minimum():
    found = pytest.approx({"a": 0.2}, rel=1e-4)
    data = {"x": 0.2 * 2.8**2 + 0.2}
    with pytest.warns(UserWarning), warned("the loss is flat in all parameters"):
        fit_switch(data, Switch(a=-1.0))
    with warned("Try another guess, starts=, or other parameters"):
        fit_switch(data, Switch(a=2.8))
    assert fit_switch(data, Switch(a=0.5)) == found


@slow
def test_more_starts_other_parameters_and_a_surrogate():
    data = {"x": 0.2 * 2.8**2 + 0.2}
    assert fit_switch(data, Switch(), starts={"a": [2.8, 0.5]})["a"] == pytest.approx(0.2, rel=1e-4)
    assert fit_switch(data, Switch(a=3.0, b=1.0), params=["b"])["b"] == pytest.approx(data["x"] - 3)
    assert fit_switch({"on": 1.0}, Switch(a=-0.1), surrogate=0.5)["a"] > 0


@slow
def test_parameters_that_the_data_do_not_determine():
    data, cell = {"x": 0.2 * 2.8**2 + 0.2 + 0.5}, Switch(a=0.3, b=0.5)
    with warned("other values fit about as well"):
        fit_switch(data, cell, params=["a", "b"])
    assert fit_switch(data, cell)["a"] == pytest.approx(0.2, rel=1e-4)
    assert fit_switch(data | {"y": 0.5}, cell, params=["a", "b"]) == pytest.approx(
        {"a": 0.2, "b": 0.5}, rel=1e-4
    )


class Draining(lt.Flow):
    """x' = -sqrt(rate) x. A long step is unstable, and a negative rate gives NaN."""

    variables = ("x",)
    rate: float = 1.0

    def derivative(self, state, current):
        return {"x": -jnp.sqrt(self.rate) * state["x"]}


def fit_drain(rate, dt=0.1, **options):
    options |= {"params": ["rate"], "duration": 10, "state": {"x": 1.0}, "record": {}, "measure": fall}
    return lt.fit(Draining(rate), {"root": np.sqrt(10)}, dt=dt, backend="xla", **options).parameters["rate"]


def fall(run):
    return {"root": jnp.sqrt(-jnp.log(run.state["x"]))}


@slow
def test_a_loss_that_stops_being_finite():
    bold = optax.sgd(optax.exponential_decay(5.0, 1, 0.5, end_value=0.3))
    with warned("Try bounds, a smaller dt, a shorter window"):
        fit_drain(4.0, optimizer=bold)
    assert fit_drain(4.0, optimizer=optax.sgd(0.3)) == pytest.approx(1, rel=1e-3)
    assert fit_drain(4.0, bounds={"rate": (0.5, 9)}, optimizer=bold) == pytest.approx(1, rel=1e-3)
    with pytest.warns(UserWarning, match="at the first guess; try a smaller dt"):
        fit_drain(9.0, dt=1.0)
    assert fit_drain(9.0, dt=0.1, bounds={"rate": (0.5, 9)}) == pytest.approx(1, rel=1e-3)


@slow
def test_a_smaller_dt_for_a_search_that_overshoots():
    """The first step leads to a rate of about 10, which dt = 1 cannot follow."""
    bold = optax.sgd(optax.exponential_decay(400.0, 1, 0.5, end_value=128.0))
    with warned("Try bounds, a smaller dt, a shorter window"):
        fit_drain(0.25, dt=1.0, optimizer=bold)
    assert fit_drain(0.25, dt=0.1, optimizer=bold) == pytest.approx(1, rel=1e-3)


def chaotic_orbit(samples):
    orbit = [0.3]
    for _ in range(samples):
        orbit.append(3.9 * orbit[-1] * (1 - orbit[-1]))
    return np.array(orbit[1:])


@slow
def test_a_scale_for_data_in_other_units(unoptimised):
    data, options = {"x": 1000 * chaotic_orbit(100)}, {"params": ["r"], "window": 20, "nudging": 0.8}
    with warned("infinite or NaN at the first guess"):
        lt.fit(Logistic(r=3.8), data, **options)
    assert lt.fit(Logistic(r=3.8), data, scale=1000, **options).system.r == pytest.approx(3.9)


@slow
def test_a_shorter_window_for_a_gradient_that_overflows(unoptimised):
    data, options = {"x": chaotic_orbit(3000)}, {"params": ["r"], "nudging": 0}
    with warned("Try bounds, a smaller dt, a shorter window"):
        lt.fit(Logistic(r=3.88), data, window=2400, **options)
    assert lt.fit(Logistic(r=3.88), data, window=3, **options).system.r == pytest.approx(3.9)


@slow
def test_another_stimulus(unoptimised):
    """The map comes to rest at (b + current) / (1 - a)."""
    cell, options = Relaxation(a=0.4), {"params": ["a", "b"], "steps": 100, "record": {}, "backend": "xla"}
    with warned("other values fit about as well"):
        lt.fit(cell, [{"x": 0.4}], stimuli=[lt.Constant(0.0)], measure=last_state, **options)
    stimuli = [lt.Constant(0.0), lt.Constant(0.1)]
    result = lt.fit(cell, [{"x": 0.4}, {"x": 0.6}], stimuli=stimuli, measure=last_state, **options)
    assert result.parameters == pytest.approx({"a": 0.5, "b": 0.2}, rel=1e-4)


@slow
def test_a_longer_run(unoptimised):
    """With a = 0, the mean over n steps is b, and scatters by 2 / sqrt(n)."""
    net = lt.Network(Relaxation(a=0.0), noise=lt.WhiteNoise(2.0))
    options = {"params": ["b"], "record": {"x": lt.Trace("x")}, "backend": "xla"}
    options |= {"measure": lambda run: {"mean": run["x"].mean()}}
    with warned("other values fit about as well"):
        lt.fit(net, {"mean": 0.2}, steps=2, **options)
    result = lt.fit(net, {"mean": 0.2}, steps=40_000, **options)
    assert result.parameters["b"] == pytest.approx(0.2, abs=0.04)
    assert 0.005 < result.standard_errors["b"] < 0.04


@slow
def test_values_that_the_system_refuses():
    options = {"params": ["C"], "duration": 1, "dt": 0.01, "state": {"V": 0.5}, "record": {}}
    options |= {
        "measure": last_state,
        "backend": "xla",
        "optimizer": optax.adam(optax.linear_schedule(2, 0, 200)),
    }
    cell, data = lt.IntegrateAndFire(I=0.0, C=2.0), {"V": 0.5 * np.exp(-1)}
    with warned("led to values that the system refuses"):
        lt.fit(cell, data, **options)
    assert pytest.approx(1, rel=0.01) == lt.fit(cell, data, bounds={"C": (0.5, 3)}, **options).system.C


@slow
def test_a_delay_beyond_its_maximum():
    """From the past x = t, x' = -x(t - d) gives x(1/2) = d / 2 - 1/8."""
    options = {"dt": 0.05, "duration": 0.5, "state": {"x": lambda t: t}, "record": {}, "backend": "xla"}
    options |= {"params": ["delay"], "measure": lambda run: {"end": jnp.sum(run.state["x"])}}
    with warned("Build the coupling with a larger max_delay="):
        lt.fit(echo(1.0, max_delay=2), {"end": 0.9}, **options)
    assert lt.fit(echo(1.0, max_delay=3), {"end": 0.9}, **options).parameters["delay"] == pytest.approx(2.05)
