"""Systems, recorders and comparisons that the tests of stored files and of devices share."""

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt

NOISY = lt.Network(
    lt.Rulkov(sigma=np.linspace(-0.3, 0.3, 8)[:, None]),
    gap=lt.Electrical(lt.grid((8, 6)), g=0.08, normalize=True),
    noise=lt.HeldNoise(0.05),
)


def extremes(state):
    return {"high": state["x"].max(), "signs": state["x"][0] > -1}


RECORD = {
    "frames": lt.Trace("x", every=7),
    "sync": lt.Synchrony(),
    "spikes": lt.Spikes(),
    "ends": lt.Measure(extremes, every=7),
}
JOB = {"steps": 300, "transient": 100, "seed": 3, "record": RECORD, "backend": "xla"}


def long_job(**files):
    """Chaotic, and quick to trace: for the tests that start it many times."""
    net = lt.Network(lt.Rulkov(sigma=0.1), gap=lt.Electrical(lt.ring(8), g=0.02))
    state = dict.fromkeys(["x", "x_prev"], np.linspace(-1, 0, 8)) | {"y": np.linspace(-4, -3, 8)}
    record = {"frames": lt.Trace(every=10), "sync": lt.Synchrony()}
    return lt.simulate(net, steps=10_000, state=jax.device_put(state), record=record, backend="xla", **files)


def henon(factor=1.0):
    """A class of a user's. Another `factor` changes its equations and nothing that Python can see."""

    class Henon(lt.Map):
        variables = ("x", "y")
        a: float = 1.4
        b: float = 0.3

        def update(self, state, current):
            x, y = state["x"], state["y"]
            return {"x": 1 - self.a * jnp.square(x) + y + current, "y": factor * self.b * x}

    return Henon


def arrays_of(run):
    """All that a run computed, by name."""
    leaves = jax.tree.leaves_with_path({"state": run.state, "records": run.records, "step": run.step})
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def assert_same(run, expected):
    """Bit for bit, in the same types and shapes."""
    found, expected = arrays_of(run), arrays_of(expected)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values, err_msg=name, strict=True)
