"""Each template of the kernels in each precision, against `xla`. CI runs it with other compilers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_kernels import loop

import lattice as lt

CELLS = 203  # which fills no vector evenly


class Cell(lt.Map):
    """It forgets its rounding errors, so that tolerances can be tight."""

    variables = ("x",)
    a: float = 0.4

    def update(self, state, current):
        x = state["x"]
        return {"x": self.a * jnp.tanh(x) + 0.2 * jnp.exp(-x * x) + jnp.where(x > 9, 0, current)}


def graph(cells, share):
    random = np.random.default_rng(0)
    return lt.graph(random.random((cells, cells)) * (random.random((cells, cells)) < share), rows="target")


def run(system, dtype, backend, seed=0, **options):
    start = {name: np.random.default_rng(1).uniform(0, 1, system.shape) for name in system.model.variables}
    record = {"trace": lt.Trace(every=3), "sync": lt.Synchrony()}
    end = lt.simulate(
        system, steps=40, state=start, seed=seed, dtype=dtype, backend=backend, record=record, **options
    )
    return end.state, end["trace"], end["sync"].mean_field


def stencil_and_noise(dtype, backend):
    """Large enough for threads, and for blocking in time."""
    gap = lt.Electrical(lt.grid((131, 259), kernel="9-point"), g=0.02)
    return run(lt.Network(Cell(), gap=gap, noise=lt.HeldNoise(0.1)), dtype, backend)


def window_and_fourier(dtype, backend):
    even = lt.Electrical(lt.grid((1025,), radius=100), g=0.1, normalize=True)
    wide = lt.Electrical(lt.grid((1025,), "no-flux", kernel=np.linspace(0, 1, 71)), g=0.003)
    return run(lt.Network(Cell(), even=even, wide=wide), dtype, backend)


def matrices_edges_and_lags(dtype, backend):
    sparse = graph(CELLS, 0.03)
    delays = np.random.default_rng(2).uniform(0, 38, sparse.n_edges)
    network = lt.Network(
        Cell(),
        dense=lt.Electrical(graph(CELLS, 0.9), g=0.001),
        pairs=Pairwise(sparse, g=0.01),
        summed=lt.Electrical(sparse, g=0.01, delay=delays),
        each=Pairwise(sparse, g=0.01, delay=delays),
    )
    return run(network, dtype, backend)


class Pairwise(lt.Coupling):
    def edge(self, source, target):
        return jnp.sin(source["x"] * target["x"])


def spikes(dtype, backend):
    wiring = graph(CELLS, 0.05)
    delays = np.random.default_rng(2).uniform(0.1, 0.5, wiring.n_edges)
    network = lt.Network(
        lt.IntegrateAndFire(I=2.0),
        now=lt.OnSpike(wiring, g=0.05, tau=0.5),
        later=lt.OnSpike(wiring, g=-0.05, tau=0.5, delay=delays),
    )
    return run(network, dtype, backend, dt=0.05, integrator="euler")


def lanes(dtype, backend):
    network = lt.Network(
        Cell(),
        chain=lt.Electrical(lt.chain(5), g=0.1, delay=2),
        pairs=Pairwise(graph(5, 0.4), g=0.05),
        field=lt.Electrical(lt.all_to_all(5), g=0.02),
        noise=lt.HeldNoise(0.1),
    )
    return jax.vmap(lambda seed: run(network, dtype, backend, seed))(np.arange(37))


def backward(dtype, backend):
    def loss(a, g):
        network = lt.Network(Cell(a=a), gap=lt.Electrical(lt.grid((5, 37)), g=g))
        return jnp.mean(run(network, dtype, backend)[1] ** 2) * 185

    return jax.jit(jax.grad(loss, (0, 1)))(np.full((5, 37), 0.4), 0.05)


# With the words that the generated code must hold, or else the case has left its template.
CASES = {
    stencil_and_noise: "STENCIL NORMAL",
    window_and_fourier: "WINDOW CORRELATION",
    matrices_edges_and_lags: "DENSE OFFERED SUMMED EACH",
    spikes: "FANOUT PUSHED",
    lanes: "STENCIL OFFERED EVERYONE NORMAL recall",
    backward: "feed",
}


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 3e-5)])
@pytest.mark.parametrize("case", CASES)
def test_against_xla(case, dtype, tolerance, monkeypatch):
    words, register = set(), loop.register

    def noting(generated, real):
        words.update(re.findall(r"\w+", generated))
        return register(generated, real)

    monkeypatch.setattr(loop, "register", noting)
    monkeypatch.setenv("LATTICE_THREADS", "3")
    jax.config.update("jax_disable_most_optimizations", True)
    found, expected = (jax.tree.leaves(case(dtype, backend)) for backend in ("fused", "xla"))
    assert set(CASES[case].split()) - words == set()
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance, equal_nan=False)
