"""One-way chains of linear cells, whose exponents are the cells' own rates of decay."""

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.analysis.lyapunov.rounding_check import has_one_way_chain
from tests.analysis.lyapunov.test_pasts import Leak

RATES = np.linspace(1.5, 0.1, 10)


def exponents(g, delay=None):
    net = lt.Network(Leak(rate=RATES), on=lt.Additive(lt.chain(10, directed=True), g=g, delay=delay))
    return lt.lyapunov(net, k=10, duration=800, transient=400, dt=0.1, backend="xla").exponents


@pytest.mark.parametrize(
    ("topologies", "expected"),
    [
        ([lt.chain(3, directed=True)], True),
        ([lt.graph([(0, 1), (1, 2), (2, 1), (2, 3)])], True),
        ([lt.graph([(0, 1)], n=3), lt.graph([(1, 2)], n=3)], True),
        ([lt.chain(2, directed=True)], False),
        ([lt.ring(5, directed=True)], False),
        ([lt.chain(5, directed=True), lt.all_to_all(5)], False),
        ([lt.grid((4, 4), "no-flux")], False),
    ],
)
def test_which_networks_are_checked(topologies, expected):
    inputs = {f"link{i}": lt.Additive(topology, g=1.0) for i, topology in enumerate(topologies)}
    assert has_one_way_chain(lt.Network(Leak(), **inputs)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("delay", [None, 1.0])
def test_exponents_are_right_or_draw_a_warning(delay):
    np.testing.assert_allclose(exponents(0.5, delay), -RATES[::-1], rtol=2e-3)
    with pytest.warns(UserWarning, match="one-way chain"):
        wrong = exponents(100.0, delay)
    assert np.abs(wrong + RATES[::-1]).max() > 0.05


@pytest.mark.slow
def test_under_jit_they_are_nan():
    found = jax.jit(exponents)(100.0)
    assert found[0] == pytest.approx(-0.1, rel=0.05)
    assert np.isnan(found).any()
