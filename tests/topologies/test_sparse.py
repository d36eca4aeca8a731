"""Sums over graphs on both back ends, against dense matrices in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from tests.oracles import grid_current, rulkov_start, rulkov_trace


def dense(topology, weights=1.0):
    """The matrix whose rows are the targets."""
    matrix = np.zeros((topology.n, topology.n))
    np.add.at(matrix, (topology.edges[:, 1], topology.edges[:, 0]), weights)
    return matrix


def gap(matrix, x):
    return (matrix @ x.ravel() - matrix.sum(1) * x.ravel()).reshape(x.shape)


def with_hubs(n, seed):
    """Shuffled edges with repeats and loops. Cell 1 hears all, cell 2 feeds all, and cell 0 hears none."""
    rng = np.random.default_rng(seed)
    cells = np.arange(n)
    edges = np.concatenate([rng.integers(0, n, (3 * n, 2)), np.c_[cells, 0 * cells + 1]])
    edges = rng.permutation(np.concatenate([edges, np.c_[0 * cells + 2, cells]]))
    edges = edges[edges[:, 1] != 0]
    return lt.graph(edges, n, weights=rng.uniform(-0.5, 1, len(edges)))


def mixture(shape):
    """A network with every kind of sum, and its current in NumPy."""
    n = int(np.prod(shape))
    weighted, plain = with_hubs(n, 0), lt.random_graph(n, 3)
    net = lt.Network(
        lt.Rulkov(),
        grid=lt.Electrical(lt.grid(shape), g=0.05, normalize=True),
        hubs=lt.Electrical(weighted, g=0.03, normalize=True),
        plain=lt.Electrical(plain, g=0.02),
        everyone=lt.Electrical(lt.all_to_all(n), g=0.1, normalize=True),
    )

    def current(x, weights=weighted.weights, g=0.02):
        inputs = np.maximum(dense(weighted).sum(1), 1).reshape(shape)
        hubs, everyone = gap(dense(weighted, weights), x) / inputs, (x.mean() - x) * n / (n - 1)
        return grid_current(x, 0.05) + 0.03 * hubs + g * gap(dense(plain), x) + 0.1 * everyone

    return net, current


@pytest.mark.parametrize(
    "shape, dtype, tolerance",
    [
        ((301,), "float64", 1e-11),
        ((19, 15), "float64", 1e-11),
        pytest.param((3, 5, 7), "float32", 1e-4, marks=pytest.mark.slow),
    ],
)
def test_all_kinds_of_sum_in_one_network(shape, dtype, tolerance, backend):
    (net, current), start = mixture(shape), rulkov_start(shape)
    run = lt.simulate(net, steps=6, state=start, dtype=dtype, backend=backend)
    np.testing.assert_allclose(run.state["x"], rulkov_trace(start, 6, current)["x"][-1], atol=tolerance)


@pytest.mark.parametrize(
    "members, name, backend",
    [(19, "weights", "xla"), (19, "weights", "fused"), (19, "g", "fused"), (3, "weights", "fused")],
)
def test_batches_of_weights_and_of_other_parameters(members, name, backend):
    (net, current), start = mixture((301,)), rulkov_start((301,))
    full = {"weights": "hubs.weights", "g": "plain.g"}[name]
    values = np.multiply.outer(np.linspace(0, 1, members), net.parameters[full])

    def last(value):
        return lt.simulate(net.replace({full: value}), steps=4, state=start, backend=backend).state["x"]

    expected = [rulkov_trace(start, 4, lambda x, v=v: current(x, **{name: v}))["x"][-1] for v in values]
    np.testing.assert_allclose(jax.vmap(last)(values), expected, atol=1e-11)


class Listener(lt.Map):
    """Its next value is the current that it gets."""

    variables = ("x",)

    def update(self, state, current):
        return {"x": current}


@pytest.mark.slow
def test_derivatives_are_right_and_use_no_scatter():
    topology = with_hubs(120, 1)
    net = lt.Network(Listener(), gap=lt.Electrical(topology, g=0.1))
    sources, targets = topology.edges.T

    def ours(weights, x):
        return jnp.sin(lt.simulate(net.replace(weights=weights), steps=2, state={"x": x}).state["x"]).sum()

    def plain(weights, x):
        for _ in range(2):
            x = 0.1 * jnp.zeros(120).at[targets].add(weights * (x[sources] - x[targets]))
        return jnp.sin(x).sum()

    def derivatives(loss):
        return jax.jit(lambda *point: jax.jvp(jax.grad(loss, (0, 1)), point, point))

    point = (topology.weights, np.random.default_rng(0).normal(size=120))
    lowered = derivatives(ours).lower(*point)
    assert "scatter" not in lowered.as_text()
    for found, expected in zip(
        *map(jax.tree.leaves, (lowered.compile()(*point), derivatives(plain)(*point)))
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_padding_passes_on_no_infinity():
    net = lt.Network(Listener(), gap=lt.Electrical(lt.graph([(1, 2), (2, 3), (1, 3)], weights=2.0), g=1.0))
    run = jax.jit(lambda x: lt.simulate(net, steps=1, state={"x": x}, backend="xla").state["x"])
    assert run(np.array([np.inf, 1, 2, 4]))[1:].tolist() == [0, -2, -10]


def test_a_hub_costs_memory_like_its_edges():
    n = 20_000
    cells = np.arange(1, n)
    star = lt.graph(np.c_[0 * cells, cells], directed=False)
    net = lt.Network(Listener(), gap=lt.Electrical(star, g=1.0))
    step = jax.jit(lambda x: lt.simulate(net, steps=1, state={"x": x}, backend="xla").state["x"])
    x = np.arange(n, dtype=float)
    compiled = step.lower(x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 64 * star.n_edges
    np.testing.assert_array_equal(compiled(x), np.r_[x.sum(), -x[1:]])


def test_cells_without_inputs_get_no_current():
    couplings = {
        "none": lt.graph([], n=3),
        "weighted": lt.graph(np.zeros((3, 3))),
        "one": lt.graph([(0, 1)], n=3),
    }
    net = lt.Network(Listener(), **{k: lt.Electrical(v, g=1.0, normalize=True) for k, v in couplings.items()})
    run = lt.simulate(net, steps=1, state={"x": np.array([5.0, 1, 2])}, backend="xla")
    assert run.state["x"].tolist() == [0, 4, 0]


def test_new_weights_and_an_equal_graph_do_not_compile_again(compilations):
    def run(weight):
        net = lt.Network(Listener(), gap=lt.Electrical(lt.graph([(0, 1)], weights=weight), g=1.0))
        return lt.simulate(net, steps=1, state={"x": np.array([3.0, 1])}, backend="xla").state["x"][1]

    assert run(1.0) == 2
    compilations.clear()
    assert run(2.5) == 5
    assert not compilations
