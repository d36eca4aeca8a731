"""No answer depends on the units of a variable, of the parameter or of time."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lattice as lt


def in_units(equations, names):
    """A flow with its variables multiplied by `a`, `b` and `c`, the parameter by `k`, and time by `t`."""

    class Rescaled(lt.Flow):
        variables = tuple(names)
        p: float = 0.0
        a: float = 1.0
        b: float = 1.0
        c: float = 1.0
        k: float = 1.0
        t: float = 1.0

        def derivative(self, state, current):
            units = dict(zip(names, (self.a, self.b, self.c)))
            rates = equations(*(state[name] / units[name] for name in names), self.p / self.k)
            return {name: rate * units[name] / self.t for name, rate in zip(names, rates)}

    return Rescaled


Cubic = in_units(lambda x, p: [p - (x - 1) * (x - 2) * (x - 4)], "x")
Lorenz = in_units(lambda x, y, z, p: [10 * (y - x), x * (p - z) - y, x * y - 8 / 3 * z], "xyz")
Brusselator = in_units(lambda x, y, p: [p + x**2 * y - 5 * x, 4 * x - x**2 * y], "xy")
VanDerPol = in_units(lambda x, y, p: [y, (p - x**2) * y - x], "xy")
Degenerate = in_units(lambda x, y, p: [p - (x - 0.3) ** 2, jnp.exp(-y) - 1], "xy")

UNITS = [
    dict(zip("abckt", 10.0**powers))
    for powers in np.vstack(
        [
            [-9, 9, -9, 9, -9],
            [9, -9, -9, -9, 9],
            [-7, -7, -7, 0, 0],
            np.random.default_rng(0).uniform(-9, 9, (2, 5)),
        ]
    )
]
everywhere = pytest.mark.parametrize(
    "units", [UNITS[1], *(pytest.param(units, marks=pytest.mark.slow) for units in UNITS[:1] + UNITS[2:])]
)


@everywhere
def test_fixed_points(units):
    a, b, c, k, t = units.values()
    for region in (None, {"x": (0, 5 * a)}):
        points = lt.analysis.fixed_points(Cubic(**units), region)
        assert_allclose([point.state["x"] / a for point in points], [1, 2, 4])
        assert_allclose([point.eigenvalues[0] * t for point in points], [-3, 2, -6])
        assert [point.kind for point in points] == ["stable node", "unstable node", "stable node"]
    points, side = lt.analysis.fixed_points(Lorenz(p=28 * k, **units)), 72**0.5
    states = np.array([list(point.state.values()) for point in points]) / (a, b, c)
    assert_allclose(states, [(-side, -side, 27), (0, 0, 0), (side, side, 27)], atol=1e-9)
    assert [point.kind for point in points] == ["saddle-focus", "saddle", "saddle-focus"]


@pytest.mark.slow
@everywhere
def test_kinds_at_zero_and_at_a_double_root(units):
    def kinds(model, p):
        return [point.kind for point in lt.analysis.fixed_points(model(p=p * units["k"], **units))]

    assert kinds(Lorenz, 0.5) == ["stable node"]
    assert kinds(VanDerPol, -0.1) == ["stable focus"]
    assert kinds(VanDerPol, 0) == kinds(Degenerate, 0) == ["non-hyperbolic"]
    assert kinds(Degenerate, 1e-6) == ["saddle", "stable node"]
    assert kinds(Degenerate, -1e-6) == []


FOLDS = [(x - 1) * (x - 2) * (x - 4) for x in (7 + np.array([1, -1]) * 7**0.5) / 3]
BRANCHES = [
    (Cubic, (-4, 3), 1, [("fold", None)] * 2, FOLDS),
    (Brusselator, (0, 6), 1, [("Hopf", False)], [3**0.5]),
    (VanDerPol, (-1, 1.5), 1, [("Hopf", False)], [0]),
    (Lorenz, (0, 30), 2, [("branch point", None), ("Hopf", True), ("Hopf", True)], [1, 470 / 19, 470 / 19]),
]


@pytest.mark.parametrize(("model", "span", "curves", "kinds", "values"), BRANCHES)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_branches(model, span, curves, kinds, values, seed):
    units = UNITS[seed]
    found = lt.analysis.branches(model(**units), "p", np.multiply(span, units["k"]), step=0.03, seed=seed)
    assert [(point.kind, point.subcritical) for point in found.bifurcations] == kinds
    assert_allclose([point.value / units["k"] for point in found.bifurcations], values, atol=1e-7)
    assert len(found.curves) == curves


@pytest.mark.slow
@everywhere
def test_census_and_orbit_diagram(units):
    a, _, _, k, t = units.values()
    length = {"duration": 10 * t, "transient": 30 * t, "dt": 0.05 * t, "backend": "xla"}
    starts = np.linspace(0.1, 4.9, 12)
    found = lt.analysis.census(Cubic(**units), {"x": a * starts}, **length)
    assert found.labels.tolist() == (starts < 2).tolist()
    decaying = VanDerPol(p=-k, **units)
    assert len(lt.analysis.census(decaying, {"x": a * starts / 5}, state={"y": 0.0}, **length)) == 1
    length["transient"] = 100 * t
    orbits = lt.analysis.orbit_diagram(decaying, "p", [-k, k], state={"x": a, "y": 0.0}, **length)
    assert_allclose(orbits.points[:, 0] / a, [0, 2.00862], atol=1e-4)
    assert np.isnan(orbits.points[0, 1:]).all()


class Logistic(lt.Map):
    variables = ("x",)
    r: float = 3.0
    a: float = 1.0

    def update(self, state, current):
        return {"x": self.r * state["x"] * (1 - state["x"] / self.a)}


@pytest.mark.parametrize("a", [1e-9, 1e9])
def test_locking_and_period(a):
    cells = Logistic(r=np.array([0.99, 2.5, 3.2, 3.5, 3.9]), a=a)
    found = lt.analysis.locking(cells, state={"x": 0.3 * a}, level=0.7 * a, backend="xla")
    assert found.n.tolist() == [1, 1, 2, 4, 0]
    steps = np.arange(60)
    assert lt.analysis.period(a * (1 + 1e-4 * (steps % 2))) == 2
    assert lt.analysis.period(np.stack([a * (steps % 2), steps % 3 / a], axis=1)) == 6
    assert lt.analysis.period(a * np.sin(steps / 4), dt=1 / a) == pytest.approx(8 * np.pi / a, rel=1e-4)
