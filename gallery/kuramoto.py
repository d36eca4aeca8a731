"""Kuramoto's transition: above a critical coupling, oscillators of unlike frequencies fall into step."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import lattice as lt

n = 1000 if "--small" in sys.argv else 10_000
omega = 0.5 * np.tan(np.pi * ((np.arange(n) + 0.5) / n - 0.5))  # the quantiles of a Lorentzian
net = lt.Network(lt.PhaseOscillator(omega=omega), link=lt.Sinusoidal(lt.all_to_all(n), g=1 / n))


def order(system, K):
    record = {"order": lt.PhaseOrder(every=10)}
    run = lt.simulate(system.replace(g=K / n), transient=100, duration=100, dt=0.05, record=record)
    return run["order"].mean


r = lt.sweep(order, net, {"K": np.arange(1, 31) / 10})
for K in (1.2, 2):
    print(f"r at K = {K}: {r.sel(K=K).item():.3f} (exact: {np.sqrt(1 - 1 / K):.3f})")

figure, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
K = np.linspace(0, 3, 601)
ax.plot(K, np.sqrt(1 - 1 / np.maximum(K, 1)), color="black", linewidth=1, label="exact, for infinitely many")
ax.plot(r["K"], r, "o", markersize=4, label=f"{n:,} oscillators")
ax.set(xlabel="coupling K", ylabel="order parameter r")
ax.legend(frameon=False, loc="lower right")
figure.savefig("kuramoto.png", dpi=130)
