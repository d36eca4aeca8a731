"""`into=`, `variable=` and noise whose strength follows the state, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import lattice as lt
from tests.systems import Decay, Henon

pytestmark = pytest.mark.usefixtures("unoptimised")


class Growth(lt.Flow):
    variables = ("r",)
    mu: float = -0.5

    def derivative(self, state, current):
        return {"r": self.mu * state["r"]}


def test_couplings_read_and_enter_any_variable(backend):
    ring, start = lt.ring(5, directed=True), np.random.default_rng(0).normal(size=(2, 5))
    net = lt.Network(
        Decay(),
        across=lt.Additive(ring, 0.3, into="y"),
        along=lt.Electrical(ring, 0.7, variable="y", into="y"),
        back=lt.Additive(ring, -0.2, variable="y", into="current"),
    )
    run = lt.simulate(net, duration=2, dt=0.01, state=dict(zip("xy", start)), backend=backend)
    one, shift = np.eye(5), np.roll(np.eye(5), 1, axis=0)
    exact = (
        expm(2 * np.block([[-one, -0.2 * shift], [0.3 * shift, 0.7 * (shift - one) - one]])) @ start.ravel()
    )
    np.testing.assert_allclose(np.r_[run.state["x"], run.state["y"]], exact, atol=1e-9)


def test_a_map_gets_inputs_in_its_next_value_and_its_parameters(backend):
    net = lt.Network(Henon(), late=lt.Constant(0.5, into="y"), tilt=lt.Constant(-0.4, into="a"))
    state = lt.simulate(net, steps=1, state={"x": 2.0, "y": 1.0}, backend=backend).state
    assert (state["x"], state["y"]) == pytest.approx((1 - 1.0 * 4 + 1, 0.3 * 2 + 0.5))


def test_slow_passage_through_a_hopf_point(backend):
    net = lt.Network(Growth(), drift=lt.Stimulus(lambda t: 0.05 * t, into="mu"))
    r = lt.simulate(net, duration=20, dt=0.05, state={"r": 1.0}, record={"r": lt.Trace()}, backend=backend)[
        "r"
    ]
    assert (r.min(), r[-1]) == pytest.approx((np.exp(-2.5), 1), rel=1e-7)


def test_a_threshold_may_drift():
    """V = t meets the threshold 1 + t / 2 at t = 2, and is reset to -t / 4."""
    drifts = {
        "up": lt.Stimulus(lambda t: t / 2, into="V_threshold"),
        "down": lt.Stimulus(lambda t: -t / 4, into="V_reset"),
    }
    net = lt.Network(lt.IntegrateAndFire(I=1, g=0), **drifts)
    run = lt.simulate(net, steps=10, dt=0.3, state={"V": 0.0}, backend="xla")
    assert run.state["V"] == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("calculus", "integrator", "drift"),
    [("ito", "rk4", -0.5), ("ito", "euler", -0.5), ("stratonovich", "heun", 0)],
)
def test_the_calculus_of_a_strength(calculus, integrator, drift):
    """For dr = r dW, ln r is W - t / 2 after Itô, and W after Stratonovich."""

    def end(noise, start):
        options = {"duration": 1, "dt": 0.002, "integrator": integrator, "state": {"r": np.full(500, start)}}
        return lt.simulate(lt.Network(Growth(mu=0), noise=noise), **options).state["r"]

    r = end(lt.WhiteNoise(1.0, into="r", strength=lambda state: state["r"], calculus=calculus), 1.0)
    assert np.mean(np.log(r) - end(lt.WhiteNoise(1.0, into="r"), 0.0)) == pytest.approx(drift, abs=0.01)


@pytest.mark.slow
def test_the_exponent_of_multiplicative_noise_and_its_code():
    power = [1.0]
    noise = lt.WhiteNoise(1.0, into="r", strength=lambda state: power[0] * state["r"])
    for power[0] in 1.0, 0.5:
        found = lt.lyapunov(lt.Network(Growth(mu=0), noise=noise), duration=200, dt=0.005, backend="xla")
        walk = lt.Network(Growth(mu=0), noise=lt.WhiteNoise(power[0], into="r"))
        moved = lt.simulate(walk, duration=200, dt=0.005, state={"r": 0}, backend="xla").state["r"]
        assert found.exponents[0] == pytest.approx(float(moved) / 200 - power[0] ** 2 / 2, abs=0.015)


def test_a_gradient_passes_through_a_parameter():
    def end(amplitude):
        net = lt.Network(Growth(), push=lt.Constant(amplitude, into="mu"))
        return lt.simulate(net, duration=2, dt=0.01, state={"r": 1.0}).state["r"]

    assert jax.grad(end)(0.25) == pytest.approx(2 * np.exp(-0.5))


class Twin(lt.Map):
    variables = ("a",)
    a: float = 1.0

    def update(self, state, current):
        return {"a": self.a * state["a"]}


def test_a_variable_and_a_parameter_of_one_name():
    inputs = {"one": lt.Constant(2.0, into="model.a"), "other": lt.Constant(10.0, into="state.a")}
    assert lt.simulate(lt.Network(Twin(), **inputs), steps=1, state={"a": 2}, backend="xla").state["a"] == 16
    with pytest.raises(ValueError, match=r'say "state\.a" or "model\.a"'):
        lt.Network(Twin(), push=lt.Constant(1.0, into="a"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lt.WhiteNoise(0.1, into="ww"), '"input" goes into an unknown target "ww"; did you mean "w"'),
        (lambda: lt.Electrical(lt.ring(3), 1, variable="q"), 'reads an unknown variable "q"'),
        (lambda: lt.Electrical(lt.ring(3), 1, variable="w"), 'reads "w", so say where it enters'),
        (lambda: lt.Constant(1, into=0), "into must be"),
        (lambda: lt.WhiteNoise(1, strength=2.0), "strength must be a function"),
        (lambda: lt.WhiteNoise(1, calculus="stratonovich"), "calculus says how to read strength"),
        (
            lambda: lt.WhiteNoise(1, strength=lambda s: s["v"], calculus="stratonovich"),
            'needs integrator="heun"',
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lt.simulate(lt.Network(lt.FitzHughNagumo(), input=make()), steps=1, dt=0.1, integrator="euler")


@pytest.mark.parametrize(("model", "into"), [(lt.WilsonCowan(), "P"), (lt.IntegrateAndFire(), "V_threshold")])
def test_white_noise_in_a_parameter_that_bends_it_draws_a_warning(model, into):
    with pytest.warns(UserWarning, match=f"not linear in its {into}"):
        lt.simulate(lt.Network(model, noise=lt.WhiteNoise(0.1, into=into)), steps=1, dt=0.1, backend="xla")


def test_noise_in_a_variable_has_the_variance_of_its_process():
    net = lt.Network(Decay(), noise=lt.WhiteNoise(0.5, into="y"))
    state = lt.simulate(net, duration=6, dt=0.02, state={"x": jnp.zeros(20_000), "y": 0}).state
    assert not state["x"].any()
    assert state["y"].var() == pytest.approx(0.125, rel=0.03)
