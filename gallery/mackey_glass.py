"""The Mackey-Glass equation: a delay makes a single variable chaotic."""

import sys

import matplotlib.pyplot as plt

import lattice as lt


class MackeyGlass(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):  # the current is x(t - 17)
        return {"x": 0.2 * current / (1 + current**10) - 0.1 * state["x"]}


duration = 50_000 if "--small" in sys.argv else 1_000_000
echo = lt.Network(MackeyGlass(), loop=lt.Additive(lt.graph([(0, 0)], n=1), g=1, delay=17))
run = lt.simulate(echo, transient=1000, duration=5000, dt=0.5, state={"x": 0.9}, record={"x": lt.Trace()})
spectrum = lt.lyapunov(echo, k=4, transient=1000, duration=duration, start=run)
reference = [0.0052, 0, -0.0388, -0.0525]
for rank, (found, expected) in enumerate(zip(spectrum.exponents, reference), start=1):
    print(f"Exponent {rank}: {found:z.4f} (separate program: {expected})")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
x, lag = run["x"][:, 0], round(17 / run.dt)
lt.plot.phase_plane(x[lag:], x[:-lag], variables=("x(t)", "x(t - 17)"), ax=left)
lt.plot.lyapunov_spectrum(spectrum, ax=right)
right.plot([1, 2, 3, 4], reference, "o", markersize=10, fillstyle="none", label="separate program")
right.legend(loc="lower left")
figure.savefig("mackey_glass.png", dpi=130)
