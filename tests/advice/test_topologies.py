from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import refused, warned
from tests.advice.systems import close, links, received

X = np.array([1.0, 10, 100, 1000])


def test_a_fixed_boundary():
    with refused("for a fixed value, give the number"):
        lt.grid(4, "fixed")
    with warned("To keep them, give the coupling the grid itself"):
        lt.graph(lt.grid(4, 5.0))
    close(received(lt.grid(4, 5.0), X), [15, 101, 1010, 105])


def test_a_mask_of_other_numbers():
    mask = np.array([0.3, 2, 0, 1])
    with refused("compare it, as in mask > 0"):
        lt.grid(4, mask=mask)
    with refused("it must be True at the cells that take part"):
        lt.grid(4, mask=mask < 0)
    assert links(lt.grid(4, mask=mask > 0)).keys() == {(0, 1), (1, 0), (0, 3), (3, 0)}


def test_kernels():
    with refused("pad it with zeros"):
        lt.grid(4, kernel=[2, 3])
    with refused("sets its own reach, so leave radius out"):
        lt.grid(4, kernel=[2, 3, 0], radius=1)
    close(received(lt.grid(4, kernel=[2, 3, 0]), X), 2 * np.roll(X, 1) + 3 * X)


@pytest.mark.slow
def test_reaches(memory):
    with refused("give the weights as an array"):
        lt.grid((6, 6), kernel="9-point", radius=2)
    impulse = np.pad([[1.0]], 3)
    close(received(lt.grid((7, 7), kernel=np.ones((5, 5))), impulse), np.pad(np.ones((5, 5)), 1))
    with refused("for every other cell once, use lt.all_to_all("):
        lt.ring(4, radius=2)
    close(received(lt.all_to_all(4), X), X.sum() - X)
    memory(1e6)
    with refused("use a smaller radius"):
        lt.grid((500, 500), radius=100)
    assert lt.grid((11, 11), radius=5).n_edges == 80 * 121  # Gauss's circle has 81 points


@pytest.mark.slow
def test_too_many_edges(memory):
    memory(1e6)
    with refused("use fewer, or run on grid, ring or all_to_all themselves"):
        lt.graph(lt.all_to_all(1000))
    assert lt.graph(lt.all_to_all(10)).n_edges == 90
    for topology, degree in (lt.all_to_all(1000), 999), (lt.ring(1000, radius=100), 200):
        close(received(topology, np.ones(1000)), degree)


def test_sources_of_a_graph():
    Path("edges.csv").write_text("source,target\n0,1\n")
    with refused("for a file, use lt.read_graph("):
        lt.graph("edges.csv")
    assert links(lt.read_graph("edges.csv")) == {(0, 1): 1}

    with refused("for cells without edges, give an empty list and n"):
        lt.graph([])
    close(received(lt.graph([], n=4), X), 0)

    with refused("the weights of pairs go in weights="):
        lt.graph([(0, 1, 0.5), (1, 2, 3.0)])
    assert links(lt.graph([(0, 1), (1, 2)], weights=[0.5, 3])) == {(0, 1): 0.5, (1, 2): 3}

    with refused("an edge list takes no rows="):
        lt.graph([(0, 1), (1, 2), (2, 0)], rows="source")
    assert links(lt.graph([(0, 1), (1, 2), (2, 0)])).keys() == {(0, 1), (1, 2), (2, 0)}

    with refused("rows is for matrices"):
        lt.graph(nx.DiGraph([(0, 1)]), rows="source")
    with refused("weights=1 gives all edges 1"):
        lt.graph(partly := nx.DiGraph([(0, 1, {"weight": 3}), (1, 2, {})]))
    assert list(links(lt.graph(partly, weights=1)).values()) == [1, 1]


def test_which_way_edges_run():
    with refused("may be two edges or a matrix; for edges write"):
        lt.graph([[0, 2], [1, 0]])
    with refused("so say what its rows are"):
        lt.graph([[0, 0.5], [1, 0]])
    assert links(lt.graph([(0, 2), (1, 0)])) == {(0, 2): 1, (1, 0): 1}
    assert links(lt.graph([[0, 2], [1, 0]], rows="source")) == {(0, 1): 2, (1, 0): 1}
    assert links(lt.graph([[0, 2], [1, 0]], rows="target")) == {(1, 0): 2, (0, 1): 1}

    with refused("give each link once, or leave directed=False out"):
        lt.graph([(0, 1), (1, 0)], directed=False)
    for graph in lt.graph([(0, 1)], directed=False), lt.graph([(0, 1), (1, 0)]):
        assert sorted(graph.edges.tolist()) == [[0, 1], [1, 0]]


@pytest.mark.slow
def test_traced_wiring():
    matrix = np.array([[0, 2.0, 0, 0], [0, 0, 3, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
    with refused("give fixed edges, and trace weights="):
        jax.jit(lambda matrix: lt.graph(matrix, rows="source"))(matrix)
    found = jax.jit(lambda w: received(lt.graph([(0, 1), (1, 2)], n=4, weights=w), X))(np.array([2.0, 3]))
    close(found, X @ matrix)

    with refused("so it cannot be traced by jit or vmap; loop over it"):
        jax.vmap(lambda degree: lt.random_graph(4, degree))(np.array([1, 2]))
    assert [lt.random_graph(4, degree, fixed=True).n_edges for degree in (1, 2)] == [4, 8]
