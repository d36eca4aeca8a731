"""A delay breaks the synchrony of noisy Rulkov cells on a scale-free graph, and a longer one restores it."""

import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import lattice as lt


def variance(system, seed):
    run = lt.simulate(system, transient=25_000, steps=15_000, seed=seed, record={"x": lt.Trace(every=10)})
    return run["x"].var(axis=1).mean()


gap = lt.Electrical(lt.graph(nx.barabasi_albert_graph(200, 2, seed=0)), g=0.01, delay=0, max_delay=1800)
net = lt.Network(lt.Rulkov2001(alpha=1.95), gap=gap, noise=lt.WhiteNoise(0.015))
reference = {0: 0.027, 400: 0.118, 700: 0.007, 1400: 0.033}
delays = list(reference) if "--small" in sys.argv else np.arange(0, 1801, 50)
found = lt.sweep(variance, net, {"delay": delays, "seed": range(5)})
median = found.median("seed")
for delay, expected in reference.items():
    print(f"Variance at a delay of {delay}: {median.sel(delay=delay):.4f} (separate program: {expected})")

figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ax.plot(delays, found, ".", color="0.7", markersize=4)
ax.plot(delays, median, label="median of five runs (grey dots)")
ax.plot(reference.keys(), reference.values(), "o", fillstyle="none", markersize=9, label="separate program")
ax.set(xlabel="delay (steps)", ylabel="variance of x over the cells", ylim=(0, None))
figure.legend(frameon=False, loc="outside upper center", ncols=2)
figure.savefig("delay_synchrony.png", dpi=130)
