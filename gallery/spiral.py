"""A spiral wave turns in a disc of Barkley's excitable medium."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import lattice as lt

side = 200 if "--small" in sys.argv else 400
h = 40 / side  # the spacing of the cells
y, x = h * (np.indices((side, side)) - (side - 1) / 2)
disc = np.hypot(x, y) <= 20
medium = lt.grid(disc.shape, "no-flux", kernel="9-point", mask=disc)
net = lt.Network(
    lt.Barkley(a=0.8, b=0.05, epsilon=0.02),
    fast=lt.Electrical(medium, g=1 / h**2),
    slow=lt.Electrical(medium, g=0.01 / h**2, variable="v", into="v"),
)
broken_front = {"u": 1.0 * (y > 0), "v": 0.4 * (x < 0)}
record = {name: lt.Trace(name, every=side // 8) for name in "uv"}
run = lt.simulate(net, transient=25, duration=15, dt=h / 25, state=broken_front, record=record)
tips = lt.analysis.spiral_tips(run["u"], run["v"], center=(0.5, 0.35), mask=disc)
row, column = tips.positions[:, 0].T
angle = np.unwrap(np.arctan2(row - row.mean(), column - column.mean()))
speed = abs(np.polyfit(run.times("u"), angle, 1)[0])
print(f"Angular speed: {speed:.3f} (published: 1.838)")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
for ax, name, label in zip(axes, "uv", ["excitation u", "recovery v"]):
    lt.plot.frame(run.state[name], label=label, mask=disc, ax=ax)
    ax.plot(column, row, color="red", linewidth=0.8)
figure.savefig("spiral.png", dpi=130)
