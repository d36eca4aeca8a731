"""Random grids, and what their couplings deliver according to `scipy.ndimage`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

import lattice as lt


class Probe(lt.Map):
    """Keeps `x`, and shows what enters the other variables."""

    variables = ("x", "added", "mean", "edge")

    def update(self, state, current):
        return dict.fromkeys(self.variables, 0 * current) | {"x": state["x"]}

    def initial(self, uniform):
        return dict.fromkeys(self.variables, 0.0) | {"x": uniform(-1, 1)}


class Sine(lt.Coupling):
    lag: float = 0.0

    def edge(self, source, target):
        return jnp.sin(source["x"] - target["x"] - self.lag)


class Case(NamedTuple):
    shape: tuple
    ends: tuple  # a pair for each axis
    weights: np.ndarray
    mask: np.ndarray | None = None
    named: dict | None = None  # how to ask for these weights without giving them
    sums: str = "auto"

    def topology(self):
        kernel = self.named or {"kernel": self.weights}
        return lt.grid(self.shape, self.ends, mask=self.mask, sums=self.sums, **kernel)

    def network(self, edge=True):
        topology = self.topology()
        inputs = {
            "added": lt.Additive(topology, g=1, into="added"),
            "mean": lt.Electrical(topology, g=1, normalize=True, into="mean"),
        }
        return lt.Network(Probe(), **inputs, **({"edge": Sine(topology, g=1, into="edge")} if edge else {}))

    def start(self, seed=0):
        x = np.random.default_rng(seed).uniform(-1, 1, self.shape)
        return dict.fromkeys(Probe.variables, np.zeros(self.shape)) | {"x": x}

    def heard(self, x, function=lambda x: x, weights=None):
        """The weighted sum of a function of the inputs. Where there is no input, the padding has NaN."""
        weights = self.weights if weights is None else weights
        inside = np.ones(self.shape, bool) if self.mask is None else self.mask
        wide, reach = np.where(inside, x, np.nan), np.array(weights.shape) // 2
        for axis, ends in enumerate(self.ends):
            widths = [(r * (other == axis),) * 2 for other, r in enumerate(reach)]
            if ends[0] == "periodic":
                wide = np.pad(wide, widths, "wrap")
            else:
                values = [0.0 if end == "no-flux" else end for end in ends]
                wide = np.pad(wide, widths, constant_values=[values])
        for axis, (lower, upper) in enumerate(self.ends):
            line = np.moveaxis(wide, axis, 0)
            if lower == "no-flux":
                line[: reach[axis]] = np.nan
            if upper == "no-flux":
                line[len(line) - reach[axis] :] = np.nan
        total = ndimage.correlate(np.nan_to_num(function(wide)), weights, mode="constant")
        return total[tuple(map(slice, reach, reach + self.shape))] * inside

    def expected(self, x):
        def one(x):
            return 1 + 0 * x

        count = self.heard(x, one, 1.0 * (self.weights != 0))
        return {
            "added": self.heard(x),
            "mean": (self.heard(x) - x * self.heard(x, one)) / np.maximum(count, 1),
            "edge": self.heard(x, np.sin) * np.cos(x) - self.heard(x, np.cos) * np.sin(x),
        }

    def check(self, atol=1e-12, edge=True, **options):
        start = self.start()
        run = lt.simulate(self.network(edge), steps=1, state=start, **options)
        for name, values in self.expected(start["x"]).items():
            if edge or name != "edge":
                np.testing.assert_allclose(run.state[name], values, rtol=0, atol=atol, err_msg=name)
        return run


def random_case(seed, shape=None):
    """The seed's remainders go through 1 to 3 axes, and small, wide, square and round kernels."""
    rng, axes, kind = np.random.default_rng(seed), len(shape) if shape else 1 + seed % 3, seed % 4
    shape = shape or tuple(rng.integers(1, (90, 20, 8)[axes - 1], axes).tolist())

    def end():
        return "no-flux" if rng.random() < 0.5 else rng.normal()

    ends = tuple(("periodic",) * 2 if rng.random() < 0.4 else (end(), end()) for _ in shape)
    mask = rng.random(shape) < 0.7 if rng.random() < 0.5 else None
    if mask is not None:
        mask.flat[0] = True
    wide = (60, 7, 3)[axes - 1]
    if kind < 2:
        sides = 2 * (rng.integers(wide // 2 + 1, wide + 1, axes) if kind else rng.integers(0, 3, axes)) + 1
        return Case(shape, ends, rng.normal(size=sides) * (rng.random(sides) < 0.8), mask)
    radius = int(rng.integers(1, wide + 1))
    steps = np.indices((2 * radius + 1,) * axes) - radius
    distance = np.linalg.norm(steps, np.inf if kind == 2 else 2, axis=0)
    named = {"kernel": "moore" if kind == 2 else None, "radius": radius}
    return Case(shape, ends, 1.0 * ((distance > 0) & (distance <= radius)), mask, named)
