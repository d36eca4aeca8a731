"""Loops over new graphs and new lengths: what is compiled again, and what stays alive."""

import gc
import weakref

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

import lattice as lt
from lattice.backends.sums.fused_sums import fused_sum
from lattice.backends.sums.graph_tables import tables_of
from lattice.backends.sums.padding import shared_buckets, tight_buckets
from lattice.backends.sums.xla_sums import xla_sum
from lattice.core.protocol import Setting, Stepper
from lattice.tracing import compile_cache


class Listener(lt.Map):
    """Its next value is the current that it gets."""

    variables = ("x",)

    def update(self, state, current):
        return {"x": current}


def random_network(seed, weighted):
    """Listeners on a random graph, and the matrix of their step."""
    graph = lt.random_graph(300, 12, seed=seed)
    weights = np.random.default_rng(seed).uniform(0.5, 1, graph.n_edges) if weighted else 1.0
    matrix = np.zeros((300, 300))
    matrix[graph.edges[:, 1], graph.edges[:, 0]] = weights
    matrix = (matrix - np.diag(matrix.sum(1))) / np.maximum((matrix > 0).sum(1), 1)[:, None]
    graph = lt.graph(graph, weights=weights) if weighted else graph
    return lt.Network(Listener(), gap=lt.Electrical(graph, g=1.0, normalize=True)), matrix


@pytest.mark.parametrize("weighted", [False, True])
def test_graphs_of_one_size_share_a_compilation_and_none_is_kept(weighted, backend, compilations):
    x, wirings = np.linspace(0, 1, 300), []
    for seed in range(6):
        net, matrix = random_network(seed, weighted)
        run = lt.simulate(net, steps=2, state={"x": x}, backend=backend)
        np.testing.assert_allclose(run.state["x"], matrix @ matrix @ x, atol=1e-13)
        assert not (seed and compilations)
        compilations.clear()
        wirings.append(weakref.ref(net.inputs["gap"].topology.edges))
    del net, run
    gc.collect()
    assert all(wiring() is None for wiring in wirings)


@pytest.mark.slow
def test_exponents_on_graphs_of_one_size_share_a_compilation(backend, compilations):
    for seed in range(3):
        net, matrix = random_network(seed, weighted=True)
        found = lt.lyapunov(net, k=1, steps=200, transient=2000, backend=backend).exponents[0]
        assert found == pytest.approx(np.log(np.abs(np.linalg.eigvals(matrix)).max()), abs=5e-3)
        assert not (seed and compilations)
        compilations.clear()


@pytest.mark.parametrize("cells, degree", [(2000, 50), (2000, 5), (100, 10), (10_000, 2)])
def test_random_degrees_get_few_shapes_and_little_padding(cells, degree):
    draws = np.random.default_rng(0).binomial(cells - 1, degree / (cells - 1), (30, cells))
    assert len({tuple(shared_buckets(degrees)) for degrees in draws}) <= 2
    assert sum(rows * width for rows, width in shared_buckets(draws[0])) < 1.5 * cells * degree + 5000


def test_equal_degrees_and_hubs_are_not_padded_further():
    for degrees in np.full(10_000, 4), np.r_[9999, np.ones(9999, int)]:
        assert shared_buckets(degrees) == tight_buckets(degrees)


def test_jax_keeps_no_tables_of_a_graph_that_was_a_constant():
    net, _ = random_network(99, weighted=True)
    tables = tables_of(net.inputs["gap"].topology._wiring)
    setting = Setting(1.0, np.uint32(0), (300,), np.dtype(float), None)
    for summation in xla_sum, fused_sum:
        step = Stepper(net, setting, summation).step
        jax.make_jaxpr(lambda x, step=step: step({"x": x}, 0))(np.ones(300))
    kept = [weakref.ref(table) for table in (tables.pattern, *tables.input_sources)]
    del net, tables, step
    gc.collect()
    assert all(table() is None for table in kept)


@pytest.mark.slow
def test_new_lengths_free_the_programs_of_old_ones(monkeypatch):
    monkeypatch.setattr(compile_cache, "VARIANTS", 2)

    def programs_after(lengths):
        for steps in lengths:
            lt.simulate(Listener(), steps=steps, state={"x": np.ones(17)}, backend="xla")
        gc.collect()
        return len(get_backend().live_executables())

    plateau = programs_after([2, 3])
    assert programs_after([4, 5, 6, 7]) <= plateau


def test_the_structure_that_was_used_longest_ago_goes_first():
    traced = []
    kept = compile_cache.Compilations(lambda tree: traced.extend(tree), "note", structures=2)
    for name in "abacab":
        jitted, leaves = kept.find({name: 1.0})
        jax.eval_shape(jitted, *leaves)
    assert traced == list("abcb")
