import numpy as np
import pytest

import lattice as lt
from tests.systems import Linear, Logistic


def test_a_linear_map_with_complex_couplings():
    points = np.array([0, 0.3, 0.2 + 0.5j, 2.5])
    result = lt.analysis.master_stability(Linear(a=0.9), points, steps=100)
    np.testing.assert_allclose(result.exponents, np.log(np.abs(0.9 - points)), atol=1e-12)


@pytest.mark.parametrize(("g", "verdict"), [(0.1, "stable"), (0.9, "unstable")])
def test_a_directed_ring(g, verdict):
    net = lt.Network(Linear(a=0.9), gap=lt.Electrical(lt.ring(4, directed=True), g=g * 2))
    result = lt.analysis.synchrony_stability(net, steps=100)
    np.testing.assert_allclose(result.couplings, [2 * g * (1 + 1j), 4 * g])
    assert result.verdict == verdict


@pytest.mark.slow
def test_hindmarsh_rose_table():
    cell = lt.HindmarshRose(I=3, r=0.006, x_rest=-1.56)
    alphas = [0, 0.25, 0.5, 0.75, 0.9, 0.95, 1.2, 2]
    result = lt.analysis.master_stability(cell, alphas, duration=50_000, transient=1000, dt=0.02)
    expected = [0.011, 0.046, 0.024, 0.010, 0.002, -0.002, -0.016, -0.035]
    assert np.all(np.abs(result.exponents - expected) < 5e-4 + 4 * result.standard_errors)
    assert result.standard_errors.max() < 1e-3


def test_synchrony_error():
    state = {"x": np.array([1.0, 2.0, 4.0]), "y": np.array([0.0, -1.0, 0.0])}
    assert lt.analysis.synchrony_error(state) == (2 + 3) / 2


def test_other_inputs_are_refused():
    net = lt.Network(Logistic(), synapse=lt.Sigmoidal(lt.ring(3), g=0.1))
    with pytest.raises(ValueError, match='"synapse" is Sigmoidal'):
        lt.analysis.synchrony_stability(net, steps=10)
