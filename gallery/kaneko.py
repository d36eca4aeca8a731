"""Kaneko's ring of logistic maps is chaotic everywhere, but its leading Lyapunov vector sits in few cells."""

import sys

import matplotlib.pyplot as plt

import lattice as lt


class Logistic(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": 1 - 2 * state["x"] ** 2 + current}


class AfterTheMap(lt.Coupling):  # diffusion of the mapped values
    def emit(self, state):
        return 1 - 2 * state["x"] ** 2

    def receive(self, state, total):
        return total / 2 - self.emit(state)


net = lt.Network(Logistic(), link=AfterTheMap(lt.ring(64), g=0.3))
spectrum = lt.lyapunov(net, k=64, transient=1000, steps=10_000 if "--small" in sys.argv else 100_000)
print(f"Largest exponent: {spectrum.exponents[0]:.3f} (separate program: 0.363)")
print(f"Entropy per cell: {spectrum.entropy / 64:.3f} (separate program: 0.114)")

leading = lt.analysis.covariant_vectors(net, k=1, transient=5000, steps=300, every=2)
figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
lt.plot.lyapunov_vector(leading, ax=axes)
figure.savefig("kaneko.png", dpi=130)
