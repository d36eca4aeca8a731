"""Topologies from what users bring, and random ones."""

import pickle

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import lattice as lt

ONE_EDGE = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]])


def links(topology):
    weights = np.ones(topology.n_edges) if topology.weights is None else topology.weights
    return sorted((*edge, weight) for edge, weight in zip(topology.edges.tolist(), weights.tolist()))


def test_one_edge_in_any_form_moves_its_target_only(tmp_path):
    (tmp_path / "edge.csv").write_text("source,target\n0,1\n")
    digraph = nx.DiGraph()
    digraph.add_nodes_from([2, 1, 0])
    digraph.add_edge(0, 1)
    forms = [
        lt.graph([(0, 1)], n=3),
        lt.graph(ONE_EDGE, rows="source"),
        lt.graph(ONE_EDGE.T > 0, rows="target"),
        lt.graph(sparse.csc_array(ONE_EDGE), rows="source"),
        lt.graph(sparse.coo_matrix(ONE_EDGE.T), rows="target"),
        lt.graph(digraph),
        lt.read_graph(tmp_path / "edge.csv", n=3),
    ]
    state = {"x": np.array([-0.5, -1, -1.5]), "x_prev": -1.0, "y": -4.0}
    for topology in forms:
        net = lt.Network(lt.Rulkov(), gap=lt.Electrical(topology, g=0.0))
        off, on = (lt.simulate(net.replace(g=g), steps=1, state=state, backend="xla") for g in (0, 1))
        assert (on.state["x"] != off.state["x"]).tolist() == [False, True, False]


def test_an_edge_list_keeps_its_order_and_repeats():
    topology = lt.graph([(2, 0), (0, 1), (2, 0)], weights=[1, 2, 3])
    assert (topology.n, topology.n_edges, topology.names) == (3, 3, None)
    assert topology.edges.tolist() == [[2, 0], [0, 1], [2, 0]]
    assert topology.weights.tolist() == [1, 2, 3]
    assert lt.graph(zip([0, 1], [1, 2])).edges.tolist() == [[0, 1], [1, 2]]


def test_undirected_edges_run_both_ways_and_loops_once():
    expected = [(0, 1, 2), (1, 0, 2), (1, 1, 3)]
    assert links(lt.graph([(0, 1), (1, 1)], weights=[2, 3], directed=False)) == expected
    assert links(lt.graph(nx.Graph([(0, 1, {"weight": 2}), (1, 1, {"weight": 3})]))) == expected
    assert links(lt.graph(np.array([[0.0, 2], [2, 3]]))) == expected


def test_networkx_agrees_with_its_own_matrix():
    club = nx.karate_club_graph()
    assert links(lt.graph(club)) == links(lt.graph(nx.to_scipy_sparse_array(club)))
    assert links(lt.graph(club, weights=1)) == links(lt.graph(nx.to_numpy_array(club, weight=None)))
    named = lt.graph(nx.MultiDiGraph([("b", "a", {"size": 2}), ("b", "a", {"size": 5})]), weights="size")
    assert (named.names, links(named)) == (("b", "a"), [(0, 1, 2), (0, 1, 5)])


def test_names_address_cells():
    topology = lt.graph([("b", "c")], names=["a", "b", "c"])
    assert topology.edges.tolist() == [[1, 2]]
    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(topology, g=0.1), populations={"ends": ["a", "c"]})
    assert net.populations["ends"].tolist() == [0, 2]
    labelled = lt.graph(pd.DataFrame(ONE_EDGE, index=list("xyz"), columns=list("xyz")), rows="source")
    assert (labelled.names, links(labelled)) == (("x", "y", "z"), [(0, 1, 1)])


def test_weights_are_the_only_leaf_and_the_wiring_survives_pickle():
    topology = lt.graph(lt.ring(4), weights=np.arange(8.0))
    assert [leaf.tolist() for leaf in jax.tree.leaves(topology)] == [list(range(8))]
    assert jax.tree.structure(pickle.loads(pickle.dumps(topology))) == jax.tree.structure(topology)
    assert jax.tree.structure(lt.graph(topology.edges[::-1], weights=1)) != jax.tree.structure(topology)
    with pytest.raises(ValueError, match="each of the 8 edges"):
        lt.Network(lt.Rulkov(), gap=lt.Electrical(topology, g=0.1)).replace(weights=np.ones(7))


@pytest.mark.parametrize(
    "source, options, message",
    [
        (ONE_EDGE, {}, 'rows="source"'),
        (sparse.csr_array(ONE_EDGE), {}, 'rows="source"'),
        ([[0, 1], [0, 0]], {}, "two edges or a matrix"),
        ([(0, 1), (1, 2), (2, 0)], {"rows": "source"}, "must be square"),
        ([(0, 1, 0.5)], {}, "weights="),
        ([(0, 1), (2,)], {}, "pairs or a square matrix"),
        ([(0, 10**12)], {}, "from 0 to 99,999,999"),
        ([(0, 10**30)], {}, "from 0 to 99,999,999"),
        ([(0, -1)], {}, r"\(0, -1\) as edge 0"),
        ([(0, 1.5)], {}, "must be whole"),
        ([(0, 3)], {"n": 3}, "from 0 to 2"),
        ([(0, 1)], {"n": 1e12}, "at most 100,000,000 cells"),
        ([], {}, "no cells"),
        ([(0, "a")], {}, "numbers or names"),
        ([("aa", "bb")], {"names": ["aa", "bbb"]}, 'did you mean "bbb"'),
        ([(0, 1)], {"names": ["a", "a"]}, "must differ"),
        ([(0, 1)], {"weights": [1, 2]}, "each of the 1 edges"),
        ([(0, 1)], {"weights": [np.nan]}, "finite"),
        ([(0, 1), (1, 0)], {"directed": False}, "both ways already"),
        (np.eye(3), {"n": 4}, "4 by n, 3 by the source"),
        (np.diag([1, np.inf, 1]), {}, r"inf at \(1, 1\)"),
        (nx.Graph([(0, 1, {"weight": 2}), (1, 2, {})]), {}, r"\(1, 2\) has no attribute"),
        ("wiring.csv", {}, "read_graph"),
    ],
)
def test_bad_sources_are_refused(source, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lt.graph(source, **options)


def test_all_to_all_has_every_edge_but_loops():
    assert links(lt.graph(lt.all_to_all(4))) == links(lt.graph(1 - np.eye(4)))
    assert lt.all_to_all(10**6).n_edges == 10**12 - 10**6


def test_every_pair_of_a_random_graph_is_equally_likely():
    counts = np.zeros((5, 5))
    for seed in range(600):
        np.add.at(counts, tuple(lt.random_graph(5, 1.2, seed=seed).edges.T), 1)
    assert not counts.diagonal().any()
    scores = (counts[~np.eye(5, dtype=bool)] - 600 * 0.3) / np.sqrt(600 * 0.3 * 0.7)
    assert stats.chi2.sf((scores**2).sum(), 20) > 1e-3


def test_the_degrees_of_a_random_graph_are_binomial():
    n, degree = 20_000, 30
    edges = lt.random_graph(n, in_degree=degree).edges
    assert len(np.unique(edges @ (n, 1))) == len(edges)
    for ends in edges.T:
        degrees = np.bincount(ends, minlength=n)
        assert degrees.mean() == pytest.approx(degree, abs=4 * np.sqrt(degree / n))
        assert degrees.var() == pytest.approx(degree, rel=4 * np.sqrt(2 / n))


def test_the_ends_of_the_range_of_in_degrees():
    assert lt.random_graph(1, 0).n_edges == lt.random_graph(9, 1e-300).n_edges == 0
    assert links(lt.random_graph(6, 5)) == links(lt.graph(lt.all_to_all(6)))
    with pytest.raises(ValueError, match="in_degree must be at most 5"):
        lt.random_graph(6, 6)
    with pytest.raises(ValueError, match="at most 1,000,000,000 edges"):
        lt.random_graph(10**6, 10**5)
