"""Stimuli whose edges fall between steps, the calculus of white noise, and inputs that would mislead."""

import jax
import numpy as np
import pytest

import lattice as lt
from tests.inputs.test_stimuli import Charge, Meter, side_by_side

pytestmark = pytest.mark.usefixtures("unoptimised")
VALUES = np.random.default_rng(0).normal(size=80)


def integral(function, times):
    """By the midpoint rule on a grid that has every edge below."""
    fine = (np.arange(round(times[-1] / 1e-3)) + 0.5) * 1e-3
    return np.cumsum(function(fine))[np.round(times / 1e-3).astype(int) - 1] * 1e-3


def held(spacing, start):
    return lambda t: np.r_[0, VALUES, 0][np.clip(np.floor((t - start) / spacing), -1, 80).astype(int) + 1]


def joined(spacing, start):
    inside = held(spacing, start)
    return lambda t: np.interp(t, start + spacing * np.arange(80), VALUES) * (inside(t) != 0)


def test_the_charge_is_exact_wherever_the_edges_fall(backend):
    cases = {
        "pulse": (
            lambda cells: lt.Pulse(2, 0.333, 0.125, cells=cells),
            lambda t: 2 * (t > 0.333) * (t < 0.458),
        ),
        "train": (
            lambda cells: lt.PulseTrain(1, 0.625, 0.1, start=0.02, count=5, cells=cells),
            lambda t: (t > 0.02) * ((t - 0.02) % 0.625 < 0.1) * (t < 3),
        ),
        "half": (lambda cells: lt.Sampled(VALUES, 0.05, cells=cells), held(0.05, 0)),
        "fine": (lambda cells: lt.Sampled(VALUES, 0.013, start=0.27, cells=cells), held(0.013, 0.27)),
        "coarse": (lambda cells: lt.Sampled(VALUES, 0.17, start=-0.4, cells=cells), held(0.17, -0.4)),
        "shifted": (lambda cells: lt.Sampled(VALUES, start=0.03, cells=cells), held(0.1, 0.03)),
        "joined": (
            lambda cells: lt.Sampled(VALUES, 0.02, start=0.11, interpolate=True, cells=cells),
            joined(0.02, 0.11),
        ),
    }
    stimuli = {name: make for name, (make, _) in cases.items()}
    for name, found in side_by_side(Charge(), stimuli, steps=50, dt=0.1, backend=backend).items():
        np.testing.assert_allclose(
            found, integral(cases[name][1], 0.1 * np.arange(1, 51)), atol=1e-12, err_msg=name
        )


def test_a_long_train_keeps_its_charge():
    net = lt.Network(Charge(), train=lt.PulseTrain(1, period=6.25, duration=0.1, count=400))
    assert lt.simulate(net, duration=2600, dt=0.1, state={"x": 0}).state["x"] == pytest.approx(40, abs=1e-9)


def test_a_map_takes_the_sample_at_the_middle_of_its_step(backend):
    stimuli = {"tenth": lambda cells: lt.Sampled(np.arange(3000), 0.1, cells=cells)}
    found = side_by_side(Meter(), stimuli, steps=300, backend=backend)["tenth"]
    np.testing.assert_array_equal(found, np.arange(5, 3000, 10))


@pytest.mark.parametrize("start", [0.3, 0.33])
def test_the_time_of_an_edge_has_a_derivative(start):
    def charge(start, duration, watched):
        net = lt.Network(Charge(), pulse=lt.Pulse(2.0, start, duration))
        return lt.simulate(net, duration=watched, dt=0.1, state={"x": 0}).state["x"]

    assert jax.grad(charge, (0, 1))(start, 0.4, 1.0) == pytest.approx((0, 2))
    assert jax.grad(charge, (0, 1))(start, 4.0, 1.0) == pytest.approx((-2, 0))


class Growth(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": state["x"] * current}


@pytest.mark.parametrize(("integrator", "drift"), [("euler", -0.5), ("heun", 0), ("rk4", 0)])
def test_the_integrator_decides_the_calculus(integrator, drift):
    """For dx = x dW, ln x is W - t / 2 after Itô, and W after Stratonovich."""
    net = lt.Network(Growth(), noise=lt.WhiteNoise(1.0))
    options = {"duration": 1, "dt": 0.002, "integrator": integrator, "backend": "xla"}
    logs = np.log(lt.simulate(net, state={"x": np.ones(500)}, **options).state["x"])
    walk = lt.simulate(lt.Network(Charge(), noise=lt.WhiteNoise(1.0)), state={"x": np.zeros(500)}, **options)
    assert np.mean(logs - walk.state["x"]) == pytest.approx(drift, abs=0.01)


def test_white_noise_through_a_curve_draws_a_warning():
    with pytest.warns(UserWarning, match='not linear in its current.*into="E"'):
        lt.simulate(lt.Network(lt.WilsonCowan(), noise=lt.WhiteNoise(0.1)), steps=1, dt=0.1, backend="xla")


@pytest.mark.parametrize("model", [lt.Izhikevich(), lt.HodgkinHuxley(), lt.IntegrateAndFire(), lt.Rulkov()])
def test_synapses_that_do_not_suit_the_cell_draw_a_warning(model):
    with pytest.warns(UserWarning, match=f"do not suit {type(model).__name__}"):
        lt.excitatory_inhibitory(5, 5, 1, 1, 1, 1, model=model)


def test_numbers_that_would_be_silently_wrong_are_refused():
    class Rotation(lt.Flow):
        variables = ("z",)

        def derivative(self, state, current):
            return {"z": 1j * state["z"]}

    class Dice(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": state["x"] + np.random.randn()}

    with pytest.raises(TypeError, match='complex value for "z"'):
        lt.simulate(Rotation(), steps=1, dt=0.1)
    with pytest.raises(ValueError, match=r"code of Dice gives other numbers.*lt\.WhiteNoise"):
        lt.simulate(Dice(), steps=1)
    with pytest.raises(ValueError, match="Stimulus gives other numbers"):
        lt.Stimulus(lambda t: t + np.random.randn())
