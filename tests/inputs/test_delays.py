"""Delayed couplings and the past, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import lattice as lt
from tests.advice.messages import warned
from tests.inputs.test_stimuli import Charge
from tests.systems import Linear

pytestmark = pytest.mark.usefixtures("unoptimised")
SELF = lt.graph([(0, 0)], n=1)


def echo(delay=1.0, g=-1.0, **options):
    """x' = g x(t - delay)."""
    return lt.Network(Charge(), echo=lt.Additive(SELF, g=g, delay=delay, **options))


def test_a_constant_past(backend):
    run = lt.simulate(
        echo(), duration=3, dt=0.01, state={"x": 1}, record={"x": lt.Trace(every=100)}, backend=backend
    )
    np.testing.assert_allclose(run["x"][:, 0], [0, -1 / 2, -1 / 6], atol=2e-5)


@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("heun", 2), ("euler", 1)])
def test_the_order_between_steps(integrator, order):
    """With a delay of pi / 2, cos t is a solution."""
    options = {"duration": 6, "state": {"x": np.cos}, "record": {"x": lt.Trace()}, "backend": "xla"}
    runs = [lt.simulate(echo(np.pi / 2), dt=dt, integrator=integrator, **options) for dt in (0.2, 0.05)]
    coarse, fine = (np.abs(run["x"][:, 0] - np.cos(run.times("x"))).max() for run in runs)
    assert np.log(coarse / fine) / np.log(4) > order - 0.3


def test_a_jump_from_the_past_to_the_start():
    """With a past of 0, x(2) = 0. With a past of 1 + t, x(2) = 1 / 2 - 5 / 6."""

    def end(past, dt):
        run = lt.simulate(echo(), duration=2, dt=dt, state={"x": past}, backend="xla")
        return float(run.state["x"][0])

    with warned("Check the result at half the dt, or give a past that ends at the starting value"):
        coarse, fine = (end(lambda t: float(t == 0), dt) for dt in (0.02, 0.01))
    assert fine == pytest.approx(coarse - fine, rel=0.05)
    assert end(lambda t: 1 + t, 0.01) == pytest.approx(-1 / 3, abs=2e-5)


@pytest.mark.parametrize("delay", [0, 3, 2.25])
def test_a_map_hears_its_neighbours_late_and_itself_at_once(delay, backend):
    course = list(np.random.default_rng(0).normal(size=(7, 5)))
    net = lt.Network(Linear(), gap=lt.Electrical(lt.ring(5, directed=True), 0.3, delay=delay, max_delay=6))
    run = lt.simulate(net, steps=20, state={"x": np.array(course)}, backend=backend)
    whole, part = int(delay), delay % 1
    for _ in range(20):
        heard = (1 - part) * course[-1 - whole] + part * course[-2 - whole]
        course.append(0.9 * course[-1] + 0.3 * (np.roll(heard, 1) - course[-1]))
    np.testing.assert_allclose(run.state["x"], course[-1], atol=1e-13)
    np.testing.assert_allclose(run.state["past.x"], course[-10:-1], atol=1e-13)


@pytest.mark.slow
def test_two_phases_turn_at_the_frequency_that_the_delay_gives(backend):
    net = lt.Network(lt.PhaseOscillator(1.0), link=lt.Sinusoidal(lt.chain(2), 0.3, delay=0.77))
    record = {"theta": lt.Trace(every=100)}
    run = lt.simulate(
        net, duration=10, transient=80, dt=0.05, state={"theta": [0, 0.5]}, record=record, backend=backend
    )
    frequency = brentq(lambda f: f - 1 + 0.3 * np.sin(0.77 * f), 0, 2)
    np.testing.assert_allclose(np.diff(run["theta"], axis=0) / 5, frequency, rtol=1e-9)


def test_the_past_is_carried_on_bit_for_bit(backend):
    options = {"dt": 0.1, "backend": backend}
    whole = lt.simulate(echo(1.23), steps=50, state={"x": np.sin}, **options)
    first = lt.simulate(echo(1.23), steps=25, state={"x": np.sin}, **options)
    for later in {"start": first}, {"state": first.state}:
        state = lt.simulate(echo(1.23), steps=25, **later, **options).state
        assert jax.tree.all(jax.tree.map(np.array_equal, state, whole.state))
    with pytest.raises(ValueError, match="reaches back 15 steps, and the delay needs 30"):
        lt.simulate(echo(3.0), steps=1, start=first)


@pytest.mark.slow
def test_a_delay_is_a_parameter(compilations):
    def end(net):
        return lt.simulate(net, duration=2, dt=0.02, state={"x": 1.0}, backend="xla").state["x"][0]

    net = echo(1.11, max_delay=1.9)  # x(2) = -1 + (2 - delay)^2 / 2
    assert jax.grad(lambda delay: end(net.replace(delay=delay)))(1.11) == pytest.approx(-0.89, abs=2e-3)
    end(net)
    compilations.clear()
    assert end(net.replace(delay=1.5)) == pytest.approx(-0.875, abs=1e-4)
    assert not compilations
    assert jnp.isnan(jax.jit(lambda delay: end(net.replace(delay=delay)))(2.5))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: echo(-1), "delay must be at least 0"),
        (lambda: echo(1).replace(delay=2), "beyond the maximum of 1"),
        (lambda: echo(1e12), "past for the delays would take"),
        (lambda: echo([1, 2]), "one for each of the 1 edges"),
        (lambda: echo(None, max_delay=1), "give delay= too"),
    ],
)
def test_bad_delays(make, message):
    with pytest.raises(ValueError, match=message):
        lt.simulate(make(), steps=1, dt=0.1)
