"""Brunel's network of 12,500 integrate-and-fire cells fires irregularly. Times are in ms, voltages in mV."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import lattice as lt

duration = 500 if "--small" in sys.argv else 1000
excitatory = lt.random_graph(12_500, 1000, sources=slice(10_000), fixed=True, seed=0)
inhibitory = lt.random_graph(12_500, 250, sources=slice(10_000, None), fixed=True, seed=1)
net = lt.Network(
    lt.IntegrateAndFire(C=20, V_threshold=20, V_reset=10, refractory=2),
    exc=lt.OnSpike(excitatory, g=0.1, into="V", delay=1.5),
    inh=lt.OnSpike(inhibitory, g=-0.5, into="V", delay=1.5),
    drive=lt.Poisson(rate=20, g=0.1, into="V"),
)
record = {"all": lt.Spikes(), "some": lt.Spikes(cells=slice(100))}

figure, axes = plt.subplots(2, 2, figsize=(9, 5), sharex=True, sharey="row", layout="constrained")
for (top, bottom), (g, eta, published) in zip(axes.T, [(5, 2, 37.7), (6, 4, 60.7)]):
    system = net.replace({"inh.g": -0.1 * g, "drive.rate": 10.0 * eta})
    run = lt.simulate(system, transient=100, duration=duration, dt=0.1, record=record)
    print(f"Rate in Hz at g = {g}, eta = {eta}: {1000 * run['all'].rate.mean():.1f} (published: {published})")
    top.plot(run["some"].times, run["some"].cells, ".", color="black", markersize=2.5)
    top.set(title=f"g = {g}, η = {eta}", ylabel="cell")
    counts, edges = np.histogram(run["all"].times, bins=200, range=(0, 100))
    bottom.stairs(counts / 12_500 / 0.0005, edges, fill=True)  # a bin lasts 0.0005 s
    bottom.set(xlabel="time (ms)", ylabel="population rate (Hz)", xlim=(0, 100))
figure.savefig("brunel.png", dpi=130)
