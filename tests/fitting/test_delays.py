"""Fits and sweeps of delays, against the values that made the data."""

import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from tests.inputs.test_delays import SELF, echo

pytestmark = pytest.mark.usefixtures("unoptimised")


class MackeyGlass(lt.Flow):
    variables = ("x",)
    beta: float = 0.2

    def derivative(self, state, current):
        return {"x": self.beta * current / (1 + current**10) - 0.1 * state["x"]}


class Logistic(lt.Map):
    variables = ("x",)
    r: float = 1.55

    def update(self, state, current):
        return {"x": self.r * state["x"] * (1 - current)}


def looped(cell, delay, most):
    return lt.Network(cell, loop=lt.Additive(SELF, 1.0, delay=delay, max_delay=most))


@pytest.mark.slow
def test_the_delay_of_mackey_glass_without_its_past():
    options = {"dt": 0.5, "state": {"x": 1.2}, "record": {"x": lt.Trace(every=2)}, "backend": "xla"}
    clean = lt.simulate(looped(MackeyGlass(), 17.3, 25), transient=200, duration=800, **options)["x"]
    noisy = clean + np.random.default_rng(0).normal(0, 0.01, clean.shape)
    for data, tolerance in (clean, 1e-4), (noisy, 1e-2):
        found = lt.fit(
            looped(MackeyGlass(0.25), 14, 25), {"x": data}, params=["delay", "beta"], dt=0.5, every=2
        )
        assert found.parameters == pytest.approx({"delay": 17.3, "beta": 0.2}, rel=tolerance)
        assert found.converged
        assert found.held_out_error < 0.3


@pytest.mark.slow
def test_the_delay_of_a_map_from_a_run_that_is_carried_on():
    x = [0.1] * 4
    for _ in range(213):
        x.append(1.55 * x[-1] * (1 - x[-4]))
    before = lt.simulate(looped(Logistic(), 3, 6), steps=13, state={"x": 0.1}, backend="xla")
    data = {"x": np.array(x[17:])[:, None]}
    found = lt.fit(looped(Logistic(1.4), 2, 6), data, params=["delay", "r"], start=before)
    assert found.parameters == pytest.approx({"delay": 3, "r": 1.55}, rel=1e-5)
    again = lt.simulate(found.system, steps=20, state=found.state, backend="xla")
    np.testing.assert_allclose(again.state["x"], x[36], rtol=1e-3)


@pytest.mark.slow
def test_a_delay_from_statistics_and_its_maximum():
    """From the past x = t, x' = -x(t - d) gives x(1/2) = d / 2 - 1/8."""
    options = {"dt": 0.05, "duration": 0.5, "state": {"x": lambda t: t}, "record": {}, "backend": "xla"}
    options |= {"params": ["delay"], "measure": lambda run: {"end": jnp.sum(run.state["x"])}}
    assert lt.fit(echo(1.0, max_delay=2), {"end": 0.56}, **options).parameters["delay"] == pytest.approx(1.37)
    with pytest.warns(UserWarning, match="ended at its max_delay"):
        assert lt.fit(echo(1.0, max_delay=2), {"end": 0.9}, **options).parameters["delay"] == 2


def test_what_a_fit_refuses():
    data = {"V": np.zeros((50, 3))}
    for inputs, cell, words in [
        ({"syn": lt.OnSpike(lt.ring(3), 0.1, into="V")}, lt.IntegrateAndFire(), '"syn" is an OnSpike'),
        ({"gap": lt.Electrical(lt.ring(3), 0.1)}, lt.IntegrateAndFire(refractory=1.0), "refractory time"),
        ({"gap": lt.Electrical(lt.ring(3), 0.1, delay=1.0)}, lt.IntegrateAndFire(), "jumps at each reset"),
    ]:
        with pytest.raises(ValueError, match=words):
            lt.fit(lt.Network(cell, **inputs), data, params=["I"], dt=0.1)
    data, options = {"x": np.ones((30, 1))}, {"params": ["delay"], "dt": 0.1}
    with pytest.raises(ValueError, match="only supply the past"):
        lt.fit(echo(max_delay=2), data, **options)
    with pytest.raises(ValueError, match="the delay needs 20"):
        lt.fit(echo(max_delay=2), data, state={"x": np.ones((12, 1))}, **options)


def test_a_sweep_scans_a_delay_in_one_program(compilations):
    def end(system):
        return lt.simulate(system, duration=0.5, dt=0.05, state={"x": lambda t: t}, backend="xla").state["x"][
            0
        ]

    net, delays = echo(max_delay=2), np.array([0.6, 1.37, 2.0])
    np.testing.assert_allclose(lt.sweep(end, net, {"delay": delays}), delays / 2 - 1 / 8)
    compilations.clear()
    np.testing.assert_allclose(lt.sweep(end, net, {"delay": delays - 0.03}), delays / 2 - 0.14)
    for wrong, words in (2.1, "beyond the maximum"), (-0.01, "at least 0"):
        with pytest.raises(ValueError, match=words):
            lt.sweep(end, net, {"delay": [1.0, wrong]})
    assert not compilations
