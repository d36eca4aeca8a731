"""States, gradients and exponents of coupled cells with a reset, against an event-driven oracle."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfcx

import lattice as lt
from tests.equations.event_driven import Hybrid, follow


class MeanField(lt.IntegrateAndFire):
    """The pair, with its coupling written inside the model."""

    def derivative(self, state, current):
        return {"V": self.I - state["V"] + 0.4 * (jnp.mean(state["V"]) - state["V"])}


class Saturating(lt.IntegrateAndFire):
    def derivative(self, state, current):
        return {"V": self.I - state["V"] + 0.1 * jnp.tanh(8 * current)}


def to_zero(x, cell):
    return np.where(np.arange(len(x)) == cell, 0, x)


def izhikevich_slope(x):
    v, u, r = x.reshape(3, 3)
    gap = 0.1 * np.array([v[1] - v[0], v[0] + v[2] - 2 * v[1], v[1] - v[2]])
    current = np.array([10, 9.6, 9.8]) + gap - 0.05 * v * np.roll(r, 1)
    opening = 1.1 / (1 + np.exp(-0.2 * v))
    return np.r_[0.04 * v**2 + 5 * v + 140 - u + current, 0.02 * (0.2 * v - u), opening * (1 - r) - 0.19 * r]


def izhikevich_reset(x, cell):
    after = x.copy()
    after[cell], after[3 + cell] = -65, x[3 + cell] + 8
    return after


GAP = lt.Electrical(lt.chain(2), g=0.2)
PAIR = Hybrid(lambda x: 1.1 - x + 0.2 * (x[::-1] - x), to_zero, 1, 2)
SYNAPSE = {"alpha": 1.1, "beta": 0.19, "reversal": 0, "threshold": 0}
# The system, its oracle, the start, the duration and a time step.
CASES = {
    "pair": (lt.Network(lt.IntegrateAndFire(I=1.1), gap=GAP), PAIR, {"V": [0, 0.6]}, 20, 0.01),
    "mean in the model": (MeanField(I=1.1), PAIR, {"V": [0, 0.6]}, 20, 0.01),
    "saturating": (
        lt.Network(Saturating(I=1.1), gap=GAP),
        Hybrid(lambda x: 1.1 - x + 0.1 * np.tanh(1.6 * (x[::-1] - x)), to_zero, 1, 2),
        {"V": [0, 0.6]},
        20,
        0.004,
    ),
    "Izhikevich": (
        lt.Network(
            lt.Izhikevich(I=[10, 9.6, 9.8], d=8),
            gap=lt.Electrical(lt.chain(3), g=0.1),
            syn=lt.Kinetic(lt.ring(3, directed=True), g=0.05, steepness=0.2, **SYNAPSE),
        ),
        Hybrid(izhikevich_slope, izhikevich_reset, 30, 3),
        {"v": [-60, -65, -70], "u": [-13, -13, -13], "syn.r": [0, 0, 0]},
        60,
        0.01,
    ),
}


def end_of(name, x, dt, backend="xla"):
    system, _, start, duration, _ = CASES[name]
    state = dict(zip(start, x.reshape(len(start), -1)))
    run = lt.simulate(system, duration=duration, dt=dt, state=state, backend=backend)
    return jnp.concatenate([run.state[variable] for variable in start])


def start_of(name):
    return np.ravel(list(CASES[name][2].values())).astype(float)


@functools.cache
def exact(name):
    return follow(CASES[name][1], start_of(name), CASES[name][3])


def test_the_oracle_gives_the_known_derivative():
    assert exact("pair")[1][0, 1] == pytest.approx(0.0701913, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "backend"), [("pair", "fused"), ("Izhikevich", "fused"), ("pair", "xla")])
def test_states_are_at_least_of_second_order(name, backend):
    dts = CASES[name][4] * np.array([8, 4, 2, 1, 0.5])
    errors = [np.abs(end_of(name, start_of(name), dt, backend) - exact(name)[0]).max() for dt in dts]
    assert np.polyfit(np.log(dts), np.log(errors), 1)[0] > 1.9
    assert errors[-1] < 1e-5


@pytest.mark.parametrize("name", [*list(CASES)[:3], pytest.param("Izhikevich", marks=pytest.mark.slow)])
def test_the_jacobian_has_the_shift_of_each_spike(name):
    _, expected, spikes = exact(name)
    assert len(spikes) >= 4
    differentiate = jax.jacrev if name == "pair" else jax.jacfwd
    found = differentiate(lambda x: end_of(name, x, CASES[name][4]))(start_of(name))
    np.testing.assert_allclose(found, expected, atol=0.005 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pair", "mean in the model"])
def test_the_exponents_of_the_pair(name, backend):
    if (name, backend) == ("mean in the model", "fused"):
        pytest.skip("a mean inside the model runs on xla only")
    period = 2.827541
    options = {"duration": 100 * period, "transient": 100, "dt": 0.01, "backend": backend}
    found = lt.lyapunov(CASES[name][0], state=CASES[name][2], **options)
    np.testing.assert_allclose(found.exponents, [0, -0.402354], atol=5e-4)


@functools.cache
def floquet():
    """A state on the cycle of the Izhikevich cells, its period, and the exponents of its monodromy."""
    system, oracle, start, _, dt = CASES["Izhikevich"]
    settled = lt.simulate(system, duration=5000, dt=dt, state=start).state
    x = np.concatenate([settled[name] for name in start])
    times = [time for time, cell in follow(oracle, x, 100)[2] if cell == 0]
    period = times[1] - times[0]
    after, monodromy, _ = follow(oracle, x, period)
    np.testing.assert_allclose(after, x, atol=1e-2)
    return settled, period, np.sort(np.log(np.abs(np.linalg.eigvals(monodromy))))[::-1] / period


@pytest.mark.slow
def test_the_spectrum_of_an_izhikevich_network(backend):
    state, period, expected = floquet()
    options = {"duration": 20 * period, "transient": 20 * period, "dt": 0.01, "backend": backend}
    found = lt.lyapunov(CASES["Izhikevich"][0], k=5, state=state, **options)
    np.testing.assert_allclose(found.exponents, expected[:5], rtol=0.01, atol=2e-4)


@pytest.mark.slow
def test_a_synapse_follows_its_source_through_the_reset():
    synapse = lt.Kinetic(lt.ring(2), g=0.0, steepness=0.5, **SYNAPSE)
    net, period = lt.Network(lt.Izhikevich(I=10, d=8), syn=synapse), 44.81
    record = {"open": lt.Synchrony("syn.r")}
    run = lt.simulate(net, duration=1000 * period, transient=500, dt=0.05, record=record)
    assert run["open"].mean_field.mean() == pytest.approx(0.015696, rel=3e-3)


def test_cells_in_step_are_one_cell():
    options = {"duration": 10, "dt": 0.01, "state": {"V": 0.2}, "backend": "xla"}
    together = lt.simulate(CASES["pair"][0], **options).state["V"]
    np.testing.assert_allclose(together, 1.1 - 1.1 * np.exp(-((10 - np.log(9)) % np.log(11))), atol=2e-6)


def test_equations_may_use_the_methods_of_arrays_on_a_plain_reset():
    class Clipped(lt.ResetFlow):
        variables = ("v",)

        def derivative(self, state, current):
            return {"v": 1 + state["v"].clip(max=0)}

        def spike_level(self):
            return 1.0

        def reset(self, state):
            return {"v": 0.0}

    run = lt.simulate(Clipped(), steps=10, dt=0.13, state={"v": 0}, backend="xla")
    assert run.state["v"] == pytest.approx(0.3)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.04, 0.01])
def test_the_rate_under_white_noise_is_siegerts(dt):
    net = lt.Network(lt.IntegrateAndFire(I=np.full(2000, 0.9)), noise=lt.WhiteNoise(0.3))
    run = lt.simulate(net, duration=100, transient=10, dt=dt, record={"s": lt.Spikes(times=False)})
    period = np.sqrt(np.pi) * quad(lambda x: erfcx(-x), -0.9 / 0.3, 0.1 / 0.3)[0]
    assert run["s"].rate.mean() * period == pytest.approx(1, abs=0.015)


@pytest.mark.slow
def test_a_lone_cell_does_not_lock_to_the_steps_of_its_exponents():
    found = lt.lyapunov(lt.Izhikevich(I=5, a=0.1), k=1, duration=20_000, transient=1000, dt=0.1)
    assert found.exponents[0] == pytest.approx(0, abs=2e-3)
