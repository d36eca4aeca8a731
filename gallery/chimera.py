"""A chimera: in a ring of identical FitzHugh-Nagumo cells, one part keeps step and the other does not."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import lattice as lt

n, epsilon, phi = 300, 0.05, np.pi / 2 - 0.1  # the model's unit of time is epsilon times the paper's
duration = 300 if "--small" in sys.argv else 1000
ring, cos, sin = lt.ring(n, radius=105), 0.1 * np.cos(phi), 0.1 * np.sin(phi)
net = lt.Network(
    lt.FitzHughNagumo(a=0.5, b=0, phi=epsilon),
    vv=lt.Electrical(ring, cos, variable="v", into="v", normalize=True),
    wv=lt.Electrical(ring, sin, variable="w", into="v", normalize=True),
    vw=lt.Electrical(ring, -epsilon * sin, variable="v", into="w", normalize=True),
    ww=lt.Electrical(ring, epsilon * cos, variable="w", into="w", normalize=True),
)
angle = np.random.default_rng(0).uniform(0, 2 * np.pi, n)
state = {"v": 2 * np.cos(angle), "w": 2 * np.sin(angle)}
settled = lt.simulate(net, duration=300 / epsilon, dt=0.2, state=state)
record = {"velocity": lt.PhaseVelocity(("v", "w")), "v": lt.Trace("v", every=5)}
run = lt.simulate(net, duration=duration / epsilon, start=settled, record=record)
velocity = run["velocity"] / epsilon
print(f"Phase velocity of the plateau: {velocity.min():.3f} (separate program: 2.464)")
print(f"At the top of the arc: {velocity.max():.3f} (separate program: 2.636)")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
lt.plot.space_time(run["v"][:200], times=epsilon * run.times("v")[:200], label="v", ax=left)
right.plot(velocity, ".", markersize=4)
right.set(xlabel="cell", ylabel="mean phase velocity")
figure.savefig("chimera.png", dpi=130)
