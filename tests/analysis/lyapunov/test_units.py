import numpy as np
import pytest

import lattice as lt
from tests.systems import Linear

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error")


class Rescaled(lt.Flow):
    """A van der Pol cell that drives a third variable, in other units."""

    variables = ("x", "y", "z")
    a: float = 1.0
    b: float = 1.0
    c: float = 1.0
    time: float = 1.0

    def derivative(self, state, current):
        x, y, z = state["x"] / self.a, state["y"] / self.b, state["z"] / self.c
        slopes = {"x": self.a * y, "y": self.b * ((1 - x**2) * y - x), "z": self.c * (x - 2 * z)}
        return {name: slope / self.time + current * (name == "x") for name, slope in slopes.items()}


def cell(cell, **options):
    return lt.lyapunov(cell, **options).exponents


def clones(cell, **options):
    return lt.lyapunov(cell, method="cloned", **options).exponents


def ring(cell):
    return lt.Network(cell, gap=lt.Electrical(lt.ring(3), g=0.3 / cell.time))


def network(cell, **options):
    return lt.lyapunov(ring(cell), **options).exponents


def synchrony(cell, **options):
    return lt.analysis.synchrony_stability(ring(cell), **options).exponents


def in_units(analysis, a, b, c, time):
    options = {"duration": 200 * time, "dt": 0.02 * time, "state": {"x": 2 * a, "y": 0.0, "z": 0.0}}
    return time * analysis(Rescaled(a, b, c, time), backend="xla", **options)


@pytest.mark.parametrize(
    "analysis", [cell, *(pytest.param(f, marks=slow) for f in (clones, network, synchrony))]
)
def test_no_exponent_depends_on_units(analysis):
    plain = in_units(analysis, 1.0, 1.0, 1.0, 1.0)
    factors = 10 ** np.random.default_rng(0).uniform(-9, 9, (3 if analysis is synchrony else 12, 4))
    for units in [(1e-9, 1e9, 1e-9, 1e9), *factors]:
        # Two norms give estimates that differ by a few over the duration.
        np.testing.assert_allclose(in_units(analysis, *map(float, units)), plain, atol=0.02)


class Cubic(lt.Flow):
    variables = ("c",)

    def derivative(self, state, current):
        u = state["c"] / 1e-7
        return {"c": -1e-7 * (u - 1) * (u - 2) * (u - 4)}


def test_clones_of_a_small_variable():
    found = clones(Cubic(), duration=20, transient=20, dt=0.01, state={"c": 0.0}, backend="xla")
    np.testing.assert_allclose(found, [-3], atol=1e-4)


@pytest.mark.parametrize(("cells", "dtype"), [(200, "float64"), pytest.param(1, "float32", marks=slow)])
def test_underflow_is_no_collapse(cells, dtype):
    found = cell(Linear(a=np.full(cells, 1e-9)), k=1, steps=800, dtype=dtype, backend="xla")
    np.testing.assert_allclose(found, [np.log(1e-9)], rtol=1e-6)
