"""Synapses and recorders find the same spikes, also under random jumps."""

import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import warned

pytestmark = pytest.mark.usefixtures("unoptimised")
TINY = 1e-9


def counted_and_delivered(model, duration, dt, inputs=None, **levels):
    """A synapse that neither decays nor acts is a counter."""
    counter = lt.OnSpike(lt.graph([(0, 0)]), TINY, tau=1e12, **levels)
    net, record = lt.Network(model, counter=counter, **inputs or {}), {"s": lt.Spikes(times=False, **levels)}
    run = lt.simulate(net, duration=duration, dt=dt, integrator="euler", record=record, backend="xla")
    return run["s"].count[0], round(float(run.state["counter.s"][0]) / TINY, 3)


def test_a_level_that_is_passed_in_the_step_of_a_reset_sends_its_spike():
    counted, delivered = counted_and_delivered(lt.Izhikevich(I=10), 1000, 0.1, level=20.0)
    assert counted == delivered > 50


@pytest.mark.slow
def test_each_turn_of_a_phase_sends_a_spike():
    assert counted_and_delivered(lt.PhaseOscillator(np.pi), 10, 0.05, level=1.0) == (5, 5)


@pytest.mark.slow
def test_poisson_jumps_do_not_make_a_spike_count_twice():
    """Without them the period is 39.5."""
    inputs = {"up": lt.Poisson(50, g=0.01, into="v"), "down": lt.Poisson(50, g=-0.01, into="v")}
    counted, delivered = counted_and_delivered(lt.FitzHughNagumo(I=0.5), 1000, 0.005, inputs)
    assert counted == delivered == pytest.approx(1000 / 39.5, abs=1.5)


@pytest.mark.slow
def test_given_jumps_that_do_are_reported():
    times = np.random.default_rng(0).uniform(0, 200, 20_000)
    jumps = lt.SpikeTimes(times, weights=np.resize([1.0, -1.0], len(times)), g=0.01, into="v")

    def count(**options):
        net, record = lt.Network(lt.FitzHughNagumo(I=0.5), jumps=jumps), {"s": lt.Spikes(**options)}
        return lt.simulate(net, duration=200, dt=0.01, integrator="euler", record=record, backend="xla")[
            "s"
        ].count

    with warned("cross its level several times in one spike"):
        count()
    assert count(rearm=0.0) == pytest.approx(200 / 39.5, abs=1)
