"""A picture is hidden in the drive of a lattice of cells, and a fit by gradient finds it again."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import lattice as lt

side = 32 if "--small" in sys.argv else 128
y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
eyes = np.hypot(abs(x) - 0.3, y + 0.25) < 0.13
mouth = (abs(np.hypot(x, y) - 0.5) < 0.07) & (y > 0.2)
picture = -0.3 + 0.1 * ((np.hypot(x, y) < 0.85) & ~eyes & ~mouth)

gap = lt.Electrical(lt.grid((side, side)), g=0.08, normalize=True)
truth = lt.Network(lt.Rulkov(sigma=picture), gap=gap)
frames = lt.simulate(truth, transient=5000, steps=200, record={"x": lt.Trace("x")})["x"]
guess = truth.replace(sigma=np.full((side, side), -0.25))
found = lt.fit(guess, {"x": frames}, params=["sigma"]).parameters["sigma"]
print(f"Correlation with the picture: {np.corrcoef(found.ravel(), picture.ravel())[0, 1]:.4f} (exact: 1)")
print(f"Largest error of a cell's sigma: {abs(found - picture).max():.4f} (exact: 0)")

figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
lt.plot.frame(picture, label="sigma", limits=(-0.32, -0.18), ax=axes[0]).set_title("hidden")
lt.plot.frame(frames[-1], label="x", ax=axes[1]).set_title("one frame of the data")
lt.plot.frame(found, label="sigma", limits=(-0.32, -0.18), ax=axes[2]).set_title("recovered")
figure.savefig("hidden_picture.png", dpi=130)
