"""Delays of 0 and of less than a step, against the undelayed coupling and closed forms."""

import jax
import numpy as np
import pytest
from scipy.special import lambertw

import lattice as lt
from lattice.core.protocol import anatomy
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
    ("kind", "topology", "each", "integrator", "backend"),
    [
        (Bent, WIRING, True, "heun", "xla"),
        pytest.param(Bent, WIRING, True, "heun", "fused", marks=slow),
        pytest.param(Pairwise, MASKED, True, "rk4", "fused", marks=slow),
    ],
)
def test_a_delay_of_zero_is_none(kind, topology, each, integrator, backend):
    state = {"x": np.random.default_rng(0).normal(size=topology.shape)}
    options = {"steps": 20, "state": state, "integrator": integrator}
    same_without_delay(Charge(), lambda **delay: kind(topology, 0.4, **delay), each, backend, **options)


@slow
@pytest.mark.parametrize(("each", "backend"), [(False, "xla"), (True, "fused")])
def test_an_avalanche_with_a_delay_of_zero(each, backend):
    def make(**delay):
        return lt.OnSpike(lt.ring(4, directed=True), 0.6, into="V", **delay)

    cells = lt.IntegrateAndFire(I=np.array([1.6, 0.8, 0.7, 0.6]))
    options = {"steps": 80, "state": {"V": 0.5}, "integrator": "heun"}
    same_without_delay(cells, make, each, backend, **options)


@pytest.mark.parametrize("lag", [0.2, 0.7])
def test_the_order_within_a_step(lag):
    def error(dt):
        net, state = echo(lag * dt, max_delay=dt), {"x": lambda t: np.exp(rate(lag * dt) * t)}
        run = lt.simulate(net, steps=40, dt=dt, state=state, backend="xla")
        return abs(run.state["x"][0] / np.exp(rate(lag * dt) * 40 * dt) - 1) / (40 * dt)

    assert np.log(error(0.04) / error(0.01)) / np.log(4) > 3.8


RING = lt.ring(3, directed=True)
TRACTS = np.array([0.0, 0.013, 0.3])


def waves(delays):
    """Each cell grows like exp(t / 2) if its g makes up for its delay."""
    g = np.zeros(3)
    g[RING.edges[:, 1]] = np.exp(delays / 2) / 2
    return lt.Network(Charge(), link=lt.Additive(RING, g, delay=delays, max_delay=0.3))


@slow
def test_delays_of_all_lengths_in_one_coupling():
    options = {"steps": 40, "dt": 0.05, "backend": "fused"}
    past = {"x": np.exp(np.arange(-9, 1) * 0.025)[:, None]}
    nets = jax.tree.map(
        lambda *x: np.stack(x), *map(waves, (TRACTS, TRACTS[::-1], 0 * TRACTS, 0.2 + TRACTS / 9))
    )
    ends = jax.vmap(lambda net: lt.simulate(net, state=past, **options).state["x"])(nets)
    np.testing.assert_allclose(ends, np.e, rtol=1e-7)


@slow
def test_a_delay_swept_to_zero_and_its_slope_there():
    """With the past exp(-t), x(1) = (1 - delay) / e to first order in the delay."""

    def end(net):
        state = {"x": lambda t: np.exp(-t)}
        return lt.simulate(net, steps=20, dt=0.05, state=state, backend="xla").state["x"][0]

    def with_slope(net):
        value, slope = jax.value_and_grad(lambda delay: end(net.replace(delay=delay)))(
            net.parameters["echo.delay"]
        )
        return {"value": value, "slope": slope}

    found = lt.sweep(with_slope, echo(0.1), {"delay": [0.0, 0.005]})
    np.testing.assert_allclose(found["value"], np.array([1, 0.995]) / np.e, rtol=2e-4)
    np.testing.assert_allclose(found["slope"][0], -1 / np.e, rtol=1e-3)


def test_a_sweep_of_something_else_keeps_the_step_of_long_delays():
    def spared(net):
        return (
            net.parameters["echo.delay"]
            * net.parameters["echo.g"]
            * len(anatomy(net).sized_for(0.1)._min_delays)
        )

    assert np.all(lt.sweep(spared, echo(0.3), {"g": [1.0, 2.0]}))
    assert not np.any(lt.sweep(lambda net: spared(net) > 0, echo(0.3), {"delay": [0.2, 0.3]}))


@slow
def test_the_exponent():
    net = echo(np.array([0.03]))
    found = lt.lyapunov(net, duration=20, transient=2, dt=0.05, state={"x": 0.0}, backend="fused")
    assert found.exponents[0] == pytest.approx(rate(0.03), rel=1e-5)


@slow
def test_spikes_that_arrive_within_their_step(backend):
    delays = np.array([0.0, 0.0019, 0.9, 0.0007])
    np.testing.assert_allclose(spiking(delays, 0.0025, backend), exact(delays), atol=2e-4)
