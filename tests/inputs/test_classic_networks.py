"""Networks from the literature, against published values and those of separate programs.

Times are in ms. The rates of CUBA and COBA (Brette and others, 2007) vary by some 10% with the wiring. The
coefficients of variation are those that Brian2 2.11 gives.
"""

import networkx as nx
import numpy as np
import pytest
from scipy import signal

import lattice as lt

pytestmark = pytest.mark.slow


def spikes_of(network, duration):
    record = {"spikes": lt.Spikes()}
    return lt.simulate(network, duration=duration, transient=100, dt=0.1, record=record)["spikes"]


def hertz(spikes):
    return 1000 * spikes.rate.mean()


def variation(spikes):
    """The mean over cells of their intervals' coefficient of variation."""
    intervals = np.diff(spikes.first_times(spikes.count.max())[spikes.count > 3])
    return np.mean(np.nanstd(intervals, axis=1) / np.nanmean(intervals, axis=1))


def balanced(cell, excitatory, inhibitory):
    return lt.Network(
        lt.IntegrateAndFire(C=20, V_threshold=-50, V_reset=-60, refractory=5, **cell),
        exc=lt.OnSpike(lt.random_graph(4000, 64, sources=slice(3200), seed=0), tau=5, **excitatory),
        inh=lt.OnSpike(lt.random_graph(4000, 16, sources=slice(3200, None), seed=1), tau=10, **inhibitory),
    )


def test_cuba():
    spikes = spikes_of(balanced({"V_rest": -49}, {"g": 1.62}, {"g": -9}), 5000)
    assert hertz(spikes) == pytest.approx(5.6, rel=0.1)
    assert variation(spikes) == pytest.approx(0.69, rel=0.1)


def test_coba():
    network = balanced({"V_rest": -60, "I": 20}, {"g": 0.6, "reversal": 0}, {"g": 6.7, "reversal": -80})
    spikes = spikes_of(network, 5000)
    assert hertz(spikes) == pytest.approx(20.5, rel=0.1)
    assert variation(spikes) == pytest.approx(1.9, rel=0.1)


def test_brunel():
    """Brunel (2000), figure 8: asynchronous firing at g = 5, and a fast rhythm at g = 6."""
    excitatory = lt.random_graph(12_500, 1000, sources=slice(10_000), fixed=True, seed=0)
    inhibitory = lt.random_graph(12_500, 250, sources=slice(10_000, None), fixed=True, seed=1)
    network = lt.Network(
        lt.IntegrateAndFire(C=20, V_threshold=20, V_reset=10, refractory=2),
        exc=lt.OnSpike(excitatory, g=0.1, into="V", delay=1.5),
        inh=lt.OnSpike(inhibitory, g=-0.5, into="V", delay=1.5),
        drive=lt.Poisson(rate=20, g=0.1, into="V"),
    )
    spikes = spikes_of(network, 600)
    assert hertz(spikes) == pytest.approx(37.7, rel=0.03)
    assert variation(spikes) == pytest.approx(0.41, rel=0.1)

    spikes = spikes_of(network.replace({"inh.g": -0.6, "drive.rate": 40}), 600)
    activity = np.bincount(np.rint(spikes.times / 0.1).astype(int))
    frequencies, power = signal.welch(activity, fs=10_000, nperseg=2000)
    assert hertz(spikes) == pytest.approx(60.7, rel=0.05)
    assert frequencies[power.argmax()] == pytest.approx(180, rel=0.1)


def test_delays_make_and_break_synchrony():
    """Wang, Perc, Duan and Chen (2009), against loops in NumPy.

    With a delay of whole periods, some cells may stay out of step for long, so a median is compared. From a
    start at rest that is common: at a delay of 1400, such loops then give anything from 0.01 to 0.11.
    """
    wiring = lt.graph(nx.barabasi_albert_graph(200, 2, seed=0))
    gap = lt.Electrical(wiring, g=0.01, delay=0, max_delay=1400)
    network = lt.Network(lt.Rulkov2001(alpha=1.95), gap=gap, noise=lt.WhiteNoise(0.015))
    options = {"steps": 15_000, "transient": 25_000, "record": {"x": lt.Trace(every=10)}}
    for delay, expected in {0: 0.027, 400: 0.118, 700: 0.007, 1400: 0.0073}.items():
        runs = [lt.simulate(network.replace(delay=delay), seed=seed, **options) for seed in range(3)]
        assert np.median([run["x"].var(axis=1).mean() for run in runs]) == pytest.approx(expected, rel=0.1)
