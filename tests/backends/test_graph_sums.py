"""Matrices and functions of an edge, against NumPy with a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt

BACKENDS = ["xla", "fused"]


class Leaky(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": 0.5 * jnp.sin(state["x"]) + current}


class Pull(lt.Coupling):
    """It is 0 / 0 between a cell and itself, where there is no edge."""

    gain: float = 1.0

    def edge(self, source, target):
        gap = source["x"] - target["x"]
        return jnp.sin(self.gain * gap) / gap * source["x"]


def matrix(n, density, seed=0):
    """With a row per target, a hub, and a cell without inputs."""
    generator = np.random.default_rng(seed)
    present = generator.random((n, n)) < density
    present[1], present[0] = True, False
    np.fill_diagonal(present, False)
    return np.where(present, generator.normal(size=(n, n)), 0)


def pull(weights, x, gain):
    gap = x - x[:, None] + np.eye(len(x))
    return (weights * np.sin(gain * gap) / gap * x).sum(1)


def every_kind(n):
    """A network with each form of sum, and its step in NumPy."""
    dense, sparse, gain = matrix(n, 0.7), matrix(n, 0.05), np.linspace(0.5, 1.5, n)
    network = lt.Network(
        Leaky(),
        gap=lt.Electrical(lt.graph(dense, rows="target"), g=0.01),
        plain=lt.Additive(lt.graph(dense != 0, rows="target"), g=0.003),
        dense=Pull(lt.graph(dense, rows="target"), g=0.02, gain=gain),
        sparse=Pull(lt.graph(sparse, rows="target"), g=0.03),
        everyone=Pull(lt.all_to_all(n), g=0.004),
    )

    def step(x):
        linear = 0.01 * (dense @ x - dense.sum(1) * x) + 0.003 * (dense != 0) @ x
        pulls = 0.02 * pull(dense, x, gain[:, None]) + 0.03 * pull(sparse, x, 1)
        return 0.5 * np.sin(x) + linear + pulls + 0.004 * pull(1 - np.eye(n), x, 1)

    return network, step


def test_each_form_of_sum_is_that_of_a_matrix(backend):
    network, step = every_kind(301)
    x = np.random.default_rng(1).normal(size=301)
    run = lt.simulate(network, steps=3, state={"x": x}, backend=backend)
    np.testing.assert_allclose(run.state["x"], step(step(step(x))), rtol=1e-10, atol=1e-13)


def test_tangents_on_fused_are_those_of_jax():
    network, _ = every_kind(70)
    slow, fast = (lt.lyapunov(network, k=8, steps=200, seed=0, backend=backend) for backend in BACKENDS)
    np.testing.assert_allclose(fast.exponents, slow.exponents, rtol=1e-9)


@pytest.mark.parametrize("n", [7, 70], ids=["members in lanes", "matrices"])
def test_an_ensemble_has_weights_of_its_own(n, backend):
    weights, x = matrix(n, 0.6), np.random.default_rng(1).normal(size=n)
    graph = lt.graph(weights, rows="target")
    network = lt.Network(
        Leaky(), a=Pull(graph, g=0.02), b=lt.Additive(graph, g=0.01), c=Pull(lt.all_to_all(n), g=0.03)
    )

    def last(scale):
        scaled = network.replace({"a.weights": scale * graph.weights, "b.weights": -scale * graph.weights})
        return lt.simulate(scaled, steps=1, state={"x": x}, backend=backend).state["x"]

    scales = np.linspace(1, 2, 5)
    weighted = 0.02 * pull(weights, x, 1) - 0.01 * weights @ x
    expected = 0.5 * np.sin(x) + 0.03 * pull(1 - np.eye(n), x, 1) + scales[:, None] * weighted
    np.testing.assert_allclose(jax.vmap(last)(scales), expected, rtol=1e-10)
