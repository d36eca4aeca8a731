"""`OnSpike` and refractory times, against an event-driven oracle and its finite differences."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from tests.inputs.spiking_oracle import follow

DRIVE = np.array([1.3, 1.15, 0.95])
EDGES, WEIGHTS = [(0, 1), (1, 2), (2, 0), (0, 2)], np.array([1.0, 1.5, -0.7, 0.8])
WIRING, START = lt.graph(EDGES, weights=WEIGHTS), np.array([0.1, 0.5, 0.8])
DURATION = 12


class Case(NamedTuple):
    g: float
    delay: float | None = None
    refractory: float | None = None
    tau: float | None = None
    reversal: float | None = None
    gap: float = 0.0

    def network(self):
        options = {
            "delay": self.delay,
            "max_delay": self.delay and 1.0,
            "tau": self.tau,
            "reversal": self.reversal,
        }
        synapse = lt.OnSpike(WIRING, self.g, into="V" if self.tau is None else None, **options)
        inputs = {"gap": lt.Electrical(lt.ring(3), self.gap)} if self.gap else {}
        return lt.Network(lt.IntegrateAndFire(I=DRIVE, refractory=self.refractory), syn=synapse, **inputs)

    def exact(self, start, delay):
        def slope(x):
            V, s = x
            current = s * (1 if self.reversal is None else self.reversal - V) + self.gap * (V.sum() - 3 * V)
            return np.array([DRIVE - V + current, -s / (self.tau or 1)])

        synapses = [(a, b, int(bool(self.tau)), self.g * w, delay) for (a, b), w in zip(EDGES, WEIGHTS)]
        x, spikes = follow(
            slope, lambda x: (0, x[1]), 1, [start, np.zeros(3)], DURATION, synapses, self.refractory or 0
        )
        return x[0], spikes


CASES = {
    "jumps": Case(0.11, delay=0.333, refractory=0.207),
    "jumps at once": Case(0.11, refractory=0.207),
    "current": Case(0.3, tau=0.5),
    "conductance": Case(0.1, delay=0.41, refractory=0.1, tau=0.5, reversal=3.0),
    "jumps and gap junctions": Case(0.11, delay=0.333, gap=0.05),
}
EACH = [*list(CASES)[:2], *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[2:])]


@functools.cache
def exact(name):
    """The last potentials, their derivatives by the start and by the delay, and the spikes."""
    case, h = CASES[name], 1e-6
    point = np.r_[START, case.delay or 0]
    shifts = h * np.eye(4)[: 3 + bool(case.delay)]
    ends = [
        [case.exact((point + sign * s)[:3], (point + sign * s)[3])[0] for sign in (1, -1)] for s in shifts
    ]
    end, spikes = case.exact(START, point[3])
    return end, np.stack([(above - below) / (2 * h) for above, below in ends], 1), spikes


def run(name, point, dt, **options):
    case = CASES[name]
    net = case.network()
    net = net.replace(delay=point[3]) if case.delay else net
    return lt.simulate(net, duration=DURATION, dt=dt, state={"V": point[:3]}, **options)


@pytest.mark.parametrize("name", EACH)
def test_states_and_spike_times(name, backend):
    end, _, spikes = exact(name)
    record = {"spikes": lt.Spikes(precise=True)}
    found = run(name, np.r_[START, CASES[name].delay or 0], 0.0025, record=record, backend=backend)
    assert len(spikes) > 10
    for cell in range(3):
        np.testing.assert_allclose(
            found["spikes"].times_of(cell), [t for t, i in spikes if i == cell], atol=2e-4
        )
    np.testing.assert_allclose(found.state["V"], end, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", EACH)
def test_derivatives_by_the_start_and_the_delay(name):
    expected = exact(name)[1]
    point = np.r_[START, CASES[name].delay or 0]
    differentiate = jax.jacrev if name == "jumps" else jax.jacfwd
    found = differentiate(lambda point: run(name, point, 0.005).state["V"])(point)[:, : expected.shape[1]]
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())


def test_a_refractory_time_adds_to_the_period(backend):
    cells = lt.IntegrateAndFire(I=2.0, refractory=np.array([0.0, 0.004, 0.123]))
    spikes = lt.simulate(cells, duration=50, dt=0.01, record={"s": lt.Spikes(precise=True)}, backend=backend)[
        "s"
    ]
    np.testing.assert_allclose(spikes.period, np.log(2) + cells.refractory, atol=2e-5)


def test_a_class_keeps_a_refractory_of_its_own():
    class Own(lt.ResetFlow):
        variables = ("v",)
        drive: float
        refractory: float

        def derivative(self, state, current):
            return {"v": self.drive / self.refractory}

        def reset(self, state):
            return {"v": -1.0}

    class Child(Own):
        pass

    state = lt.simulate(Child(1.0, 4.0), steps=10, dt=0.1, state={"v": -0.125}, backend="xla").state
    assert state == pytest.approx({"v": -0.875})


def test_a_smooth_cell_sends_its_crossings(backend):
    """x = sin t rises through 0.5 at pi / 6, once in each turn. The synapse decays from each arrival."""
    net = lt.Network(Circle(), syn=lt.OnSpike(lt.graph([(0, 0)]), 1.0, tau=3.0, delay=0.77, level=0.5))
    state = lt.simulate(net, duration=10, dt=0.01, state={"x": 0, "y": 1}, backend=backend).state
    arrivals = np.pi / 6 + 0.77 + 2 * np.pi * np.arange(2)
    assert state["syn.s"][0] == pytest.approx(np.exp(-(10 - arrivals) / 3).sum(), rel=1e-5)


class Circle(lt.Flow):
    variables = ("x", "y")

    def derivative(self, state, current):
        return {"x": state["y"], "y": -state["x"]}


class Relay(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": jnp.where(current > 0, 1, -1)}


@pytest.mark.parametrize("delay", [None, 2])
def test_a_spike_travels_along_a_chain_of_maps(delay, backend):
    inputs = {
        "syn": lt.OnSpike(lt.chain(4, directed=True), 1.0, delay=delay),
        "kick": lt.Pulse(1, 0, 1, cells=0),
    }
    run = lt.simulate(
        lt.Network(Relay(), **inputs), steps=12, state={"x": -1}, record={"s": lt.Spikes()}, backend=backend
    )
    np.testing.assert_array_equal(run["s"].times, 1 + (1 + (delay or 0)) * np.arange(4))
