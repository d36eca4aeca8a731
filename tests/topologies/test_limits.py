"""What cannot fit in memory is refused before any is taken."""

import subprocess
import sys

import numpy as np
import pytest

import lattice as lt
from lattice.core import memory

HUGE = [lt.grid((10**6, 10**6)), lt.grid((10**7,) * 3, "no-flux"), lt.ring(10**13), lt.all_to_all(10**13)]


@pytest.mark.slow
@pytest.mark.parametrize("topology", HUGE, ids=repr)
def test_a_huge_topology_is_refused_when_it_is_run_or_listed(topology):
    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(topology, g=0.1, normalize=True))
    for call in lt.simulate, lt.lyapunov:
        with pytest.raises(ValueError, match=r"GB of memory.*fewer cells"):
            call(net, steps=100)
    with pytest.raises(ValueError, match=r"GB of memory|at most"):
        _ = topology.edges


def test_edges_are_counted_without_listing_them():
    assert lt.grid((10**6, 10**6)).n_edges == 4 * 10**12
    assert lt.grid((10**6, 10**6), "no-flux").n_edges == 4 * 10**6 * (10**6 - 1)
    assert lt.chain(10**13, directed=True).n_edges == 10**13 - 1
    assert lt.all_to_all(10**13).n_edges == 10**13 * (10**13 - 1)
    assert lt.all_to_all(3).edges.tolist() == [[0, 1], [0, 2], [1, 0], [1, 2], [2, 0], [2, 1]]


def test_a_huge_given_state_is_refused():
    with pytest.raises(ValueError, match="GB of memory"):
        lt.simulate(lt.Rulkov(), steps=1, state={"x": np.broadcast_to(0.0, (10**7, 10**7))})


def test_lists_of_edges_respect_the_budget(monkeypatch):
    monkeypatch.setattr(memory, "memory_budget", lambda: 10**6)
    for call in lambda: lt.all_to_all(1000).edges, lambda: lt.random_graph(1000, 500):
        with pytest.raises(ValueError, match="edges would take"):
            call()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems ignore the limit")
def test_under_a_ulimit():
    program = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
import lattice as lt
lt.simulate(lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((15000, 15000)), g=0.1)), steps=1)
"""
    answer = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert "ValueError: a run of cells with the shape (15000, 15000)" in answer.stderr
