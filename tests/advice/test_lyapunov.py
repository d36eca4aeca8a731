"""The refusals. tests/analysis/lyapunov follows the warnings, and has the networks that need no way out:
rings, and couplings on one topology.
"""

import re

import jax
import numpy as np
import pytest

import lattice as lt
from lattice import analysis
from tests.advice.messages import refused
from tests.advice.systems import HALVING, close
from tests.systems import Linear

pytestmark = pytest.mark.slow

RUN = {"steps": 200, "transient": 200, "backend": "xla"}
SLOPES = Linear(a=np.array([0.9, 0.5]))
ONE_CELL = {"state": {"x": 0.0}} | RUN


def exponents(system=SLOPES, **options):
    return lt.lyapunov(system, **RUN | options).exponents


def transverse(**inputs):
    """The largest multiplier across the synchronous orbit of x -> x / 2."""
    return np.exp(analysis.synchrony_stability(lt.Network(HALVING, **inputs), **ONE_CELL).exponents.max())


def test_the_arguments_of_lyapunov(memory):
    with refused("k= gives their number"):
        exponents(vectors=1)
    with refused('it needs method="cloned"'):
        exponents(delta=1e-6)
    close(exponents(delta=1e-6, method="cloned"), np.log([0.9, 0.5]), rtol=1e-6)
    memory(1e7)
    with refused("ask for the leading ones, as in k=8"):
        exponents(many := Linear(a=np.r_[0.9, np.full(999, 0.5)]))
    close(exponents(many, k=8), np.log([0.9] + [0.5] * 7))


def test_covariant_vectors(memory):
    with refused("call it in a Python loop, or use"):
        jax.jit(lambda system: analysis.covariant_vectors(system, **RUN))(SLOPES)
    found = jax.jit(lambda system: lt.lyapunov(system, vectors=True, **RUN).vectors["x"])(SLOPES)
    close(abs(found), np.eye(2))
    memory(1e6)
    with refused("keep fewer with every=") as refusal:
        analysis.covariant_vectors(SLOPES, **(long := RUN | {"steps": 8000}))
    every = int(re.search(r"every=(\d+)", str(refusal.value))[1])
    close(abs(analysis.covariant_vectors(SLOPES, every=every, **long).vectors["x"][-1]), np.eye(2))


def test_the_master_stability_function():
    with refused("leave out variable and into"):
        analysis.master_stability(HALVING, [0.2], matrix={"x": {"x": 1.0}}, into="x", **RUN)
    with refused("check the parameters, the start and dt"):
        analysis.master_stability(Linear(a=10.0), [0.2], matrix={"x": {"x": 1.0}}, **RUN)
    with refused("network must be a Network of several cells"):
        analysis.synchrony_stability(HALVING, **RUN)
    with refused("network must be a Network of 2 to"):
        transverse(gap=lt.Electrical(lt.ring(5000), 0.1))
    with refused("the network has no coupling"):
        analysis.synchrony_stability(lt.Network(Linear(a=np.full(2, 0.5))), **RUN)
    close(analysis.master_stability(HALVING, [0.2], matrix={"x": {"x": 1.0}}, **RUN).exponents, np.log(0.3))


def test_networks_without_a_synchronous_orbit():
    with refused("for mutual coupling, use lt.analysis.synchrony_stability"):
        exponents(lt.Network(HALVING, gap=lt.Electrical(lt.chain(2), 0.1)), response=[1])
    with refused('use boundary="periodic" or "no-flux"'):
        transverse(gap=lt.Electrical(lt.grid(2, 0.0), 0.1))
    close(transverse(gap=lt.Electrical(lt.grid(2, "no-flux"), 0.1)), 0.3)

    def on_a_chain(coupling, **options):
        net = lt.Network(Linear(a=0.5), link=coupling(lt.chain(3), 0.1, **options))
        return np.exp(analysis.synchrony_stability(net, **RUN | {"state": {"x": 1.0}}).exponents.max())

    with refused("or use a coupling that vanishes in step"):
        on_a_chain(lt.Additive)
    close(on_a_chain(lt.Additive, normalize=True), 0.5)


class Pair(lt.Map):
    variables = ("x", "y")

    def update(self, state, current):
        return {"x": state["x"] / 2 + current, "y": state["y"] / 4}


def test_modes_that_do_not_separate():
    def net(first, second):
        along_y = lt.Electrical(lt.graph(second, n=3, directed=False), 0.1, variable="y", into="y")
        return lt.Network(Pair(), x=lt.Electrical(lt.graph(first, n=3, directed=False), 0.1), y=along_y)

    chain, other = [(0, 1), (1, 2)], [(0, 2), (1, 2)]
    with refused("give them the same topology, or use lt.lyapunov on the network"):
        analysis.synchrony_stability(net(chain, other), **RUN)
    even = net(chain, other).replace({"x.g": np.full(3, 0.1), "y.g": np.full(3, 0.1)})
    close(exponents(even, k=2), np.log([0.5, 0.4]))
    apart = net(chain, other).replace({"x.g": np.array([0.1, 0, 0]), "y.g": np.array([0, 0.1, 0])})
    with refused("no cell feels all of"):
        analysis.synchrony_stability(apart, **RUN)
    close(exponents(apart, k=2), np.log([0.5, 0.5]))


def test_synchrony_with_a_delay():
    """The two modes go as x -> x / 2 ± x(t - 1) / 2, with the leading multipliers 1 and sqrt(1 / 2)."""
    net = lt.Network(HALVING, link=lt.Additive(lt.chain(2), g=0.5, delay=1))
    with refused("use lt.lyapunov on the network, from a start in step"):
        analysis.synchrony_stability(net, **ONE_CELL)
    close(exponents(net, k=2, **ONE_CELL), [0, np.log(0.5) / 2], atol=0.01)


def test_cells_that_respond_in_different_ways():
    """The middle of a chain of three hears two cells, and so a total of 2 where the ends hear 1."""

    class Saturating(lt.Coupling):
        def emit(self, state):
            return {"x": state["x"], "weight": 1}

        def receive(self, state, total):
            return (total["x"] - total["weight"] * state["x"]) * state["y"] ** total["weight"]

    class Alternating(Pair):
        def update(self, state, current):
            return {"x": state["x"] / 2 + current, "y": -state["y"]}

    def net(topology):
        return lt.Network(Alternating(), link=Saturating(topology, 0.1))

    run = RUN | {"state": {"x": 0, "y": 1}}
    with refused("in different ways; give all cells the same sum of weights"):
        analysis.synchrony_stability(net(lt.chain(3)), **run)
    close(analysis.synchrony_stability(net(lt.ring(3)), **run).exponents.max(), 0)  # that of y
    close(exponents(net(lt.chain(3)), k=4, **run), [0, 0, 0, np.log(0.5)], atol=0.02)
