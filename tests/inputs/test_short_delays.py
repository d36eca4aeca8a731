"""Delays of 0 and of less than a step, against the undelayed coupling and closed forms."""

import warnings

import jax
import numpy as np
import pytest
from scipy.special import lambertw

import lattice as lt
from tests.inputs.test_delays import echo
from tests.inputs.test_delays_per_edge import MASKED, Bent, Pairwise, exact, spiking
from tests.inputs.test_spikes import WIRING
from tests.inputs.test_stimuli import Charge

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow


def rate(delay):
    """exp(rate t) solves x' = -x(t - delay)."""
    return lambertw(-delay).real / delay if delay else -1.0


def same_without_delay(cell, make, each, backend, **options):
    none = make()
    zero = make(delay=np.zeros(none.topology.n_edges) if each else 0.0, max_delay=0.3)
    expected = lt.simulate(lt.Network(cell, link=none), dt=0.1, backend="xla", **options)
    found = lt.simulate(lt.Network(cell, link=zero), dt=0.1, backend=backend, **options)
    for name, values in expected.state.items():
        if not name.endswith(".spikes"):
            np.testing.assert_allclose(found.state[name], values, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "topology", "each", "integrator"),
    [
        (Bent, WIRING, True, "heun"),
        pytest.param(Pairwise, MASKED, True, "rk4", marks=slow),
        pytest.param(Pairwise, MASKED, False, "rk4", marks=slow),
    ],
)
def test_a_delay_of_zero_is_none(kind, topology, each, integrator, backend):
    state = {"x": np.random.default_rng(0).normal(size=topology.shape)}
    options = {"steps": 20, "state": state, "integrator": integrator}
    same_without_delay(Charge(), lambda **delay: kind(topology, 0.4, **delay), each, backend, **options)


@slow
@pytest.mark.parametrize("each", [False, True])
def test_an_avalanche_with_a_delay_of_zero(each, backend):
    def make(**delay):
        return lt.OnSpike(lt.ring(4, directed=True), 0.6, into="V", **delay)

    cells = lt.IntegrateAndFire(I=np.array([1.6, 0.8, 0.7, 0.6]))
    options = {"steps": 80, "state": {"V": 0.5}, "integrator": "heun"}
    same_without_delay(cells, make, each, backend, **options)


@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), pytest.param("heun", 2, marks=slow)])
@pytest.mark.parametrize("lag", [0.2, 0.7])
def test_the_order_within_a_step(lag, integrator, order):
    def error(dt):
        net, state = echo(lag * dt, max_delay=dt), {"x": lambda t: np.exp(rate(lag * dt) * t)}
        run = lt.simulate(net, steps=40, dt=dt, state=state, integrator=integrator, backend="xla")
        return abs(run.state["x"][0] / np.exp(rate(lag * dt) * 40 * dt) - 1) / (40 * dt)

    assert np.log(error(0.04) / error(0.01)) / np.log(4) > order - 0.2


RING = lt.ring(3, directed=True)
TRACTS = np.array([0.0, 0.013, 0.3])


def waves(delays):
    """Each cell grows like exp(t / 2) if its g makes up for its delay."""
    g = np.zeros(3)
    g[RING.edges[:, 1]] = np.exp(delays / 2) / 2
    return lt.Network(Charge(), link=lt.Additive(RING, g, delay=delays, max_delay=0.3))


@slow
def test_delays_of_all_lengths_in_one_coupling(backend):
    options = {"steps": 40, "dt": 0.05, "backend": backend}
    past = {"x": np.exp(np.arange(-9, 1) * 0.025)[:, None]}
    np.testing.assert_allclose(lt.simulate(waves(TRACTS), state=past, **options).state["x"], np.e, rtol=1e-7)
    nets = jax.tree.map(
        lambda *x: np.stack(x), *map(waves, (TRACTS, TRACTS[::-1], 0 * TRACTS, 0.2 + TRACTS / 9))
    )
    ends = jax.vmap(lambda net: lt.simulate(net, state=past, **options).state["x"])(nets)
    np.testing.assert_allclose(ends, np.e, rtol=1e-7)


@slow
def test_a_delay_swept_to_zero_and_its_slope_there(backend):
    """With the past exp(-t), the slope of x(1) by the delay is -1 / e at 0."""

    def end(net):
        state = {"x": lambda t: np.exp(-t)}
        return lt.simulate(net, steps=20, dt=0.05, state=state, backend=backend).state["x"][0]

    net, delays = echo(0.1), [0.1, 0.05, 0.02, 0.0]
    ends = lt.sweep(end, net, {"delay": delays})
    np.testing.assert_allclose(ends, [end(net.replace(delay=delay)) for delay in delays], rtol=1e-12)
    assert ends[-1] == pytest.approx(np.exp(-1), rel=1e-6)
    assert jax.grad(lambda delay: end(net.replace(delay=delay)))(0.0) == pytest.approx(-np.exp(-1), rel=1e-3)


def test_a_sweep_of_something_else_keeps_the_step_of_long_delays():
    seen = []

    def end(net):
        run = lt.simulate(net, steps=2, dt=0.1, backend="xla")
        seen.append(lt.core.protocol.anatomy(net).sized_for(0.1)._min_delays)
        return run.state["x"]

    lt.sweep(end, echo(0.3), {"g": [1.0, 2.0]})
    assert set(seen) == {(("echo", 0.1),)}


@slow
@pytest.mark.parametrize("each", [False, True])
def test_the_exponent(each, backend):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        net = echo(np.array([0.03]) if each else 0.03)
        found = lt.lyapunov(net, duration=20, transient=2, dt=0.05, state={"x": 0.0}, backend=backend)
    assert found.exponents[0] == pytest.approx(rate(0.03), rel=1e-5)


@slow
def test_spikes_that_arrive_within_their_step(backend):
    delays = np.array([0.0, 0.0019, 0.9, 0.0007])
    np.testing.assert_allclose(spiking(delays, 0.0025, backend), exact(delays), atol=2e-4)
