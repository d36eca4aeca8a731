"""A few systems with closed forms, shared so that little compiles."""

import functools

import numpy as np

import lattice as lt
from tests.systems import Linear

simulate = functools.partial(lt.simulate, backend="xla")
close = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-12)

HALVING = Linear(a=0.5)
FIRING = lt.IntegrateAndFire(I=2.0)  # from V = 0 it fires every ln 2
ITSELF = lt.graph([(0, 0)], n=1)


class Charge(lt.Flow):
    variables = ("x",)
    drift: float = 0.0

    def derivative(self, state, current):
        return {"x": self.drift + current}


def halved(system=HALVING, x=8.0, **options):
    """Three steps, through 4, 2 and 1 unless told otherwise."""
    return simulate(system, **{"steps": 3, "state": {"x": x}} | options)


def traced(**options):
    return halved(record={"x": lt.Trace()}, **options)


def received(topology, x):
    """The weighted sum of `x` over the inputs of each cell."""
    net = lt.Network(Linear(a=0.0), link=lt.Additive(topology, g=1.0))
    return halved(net, np.asarray(x, float), steps=1).state["x"]


def links(topology):
    """The weight of each edge, by the names or numbers of its ends."""
    names = topology.names or range(topology.n)
    weights = getattr(topology, "weights", None)
    weights = np.ones(topology.n_edges) if weights is None else weights
    return {(names[a], names[b]): weight for (a, b), weight in zip(topology.edges, weights.tolist())}
