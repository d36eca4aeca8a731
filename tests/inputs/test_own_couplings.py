"""Couplings that a user writes, against SciPy's integration of the same equations with a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lattice as lt
from tests.systems import Linear

pytestmark = pytest.mark.usefixtures("unoptimised")

RANDOM = np.random.default_rng(1)
W = RANDOM.normal(size=(12, 12)) * (RANDOM.random((12, 12)) < 0.2)
OMEGA, START = RANDOM.normal(size=(2, 12))


class Phase(lt.Flow):
    variables = ("theta",)
    omega: float = 0.0

    def derivative(self, state, current):
        return {"theta": self.omega + current}


class Kuramoto(lt.Coupling):
    def emit(self, state):
        return {"sin": jnp.sin(state["theta"]), "cos": jnp.cos(state["theta"])}

    def receive(self, state, total):
        return total["sin"] * jnp.cos(state["theta"]) - total["cos"] * jnp.sin(state["theta"])


class Adapting(lt.Coupling):
    """Filters what it hears, slows the cell's own frequency with that, and counts its inputs."""

    variables = ("heard",)
    tau: float = 2.0

    def emit(self, state):
        return {"wave": jnp.sin(state[self.variable]), "count": 2.0}

    def receive(self, state, total):
        return {"omega": -state["heard"], "theta": total["count"]}

    def derivative(self, state, total):
        return {"heard": (total["wave"] - state["heard"] ** 3) / self.tau}

    def initial(self, uniform):
        return {"heard": 0.5}


def solved(slope, start):
    return solve_ivp(lambda _, x: slope(x), (0, 2), start, rtol=1e-11, atol=1e-12).y[:, -1]


def run(coupling, **options):
    net = lt.Network(Phase(omega=OMEGA), link=coupling)
    return lt.simulate(net, duration=2, dt=0.01, state={"theta": START}, **options).state


@pytest.mark.parametrize(("kind", "lag"), [(Kuramoto, {}), (lt.Sinusoidal, {"lag": 0.4})])
def test_several_values(kind, lag, backend):
    exact = solved(lambda x: OMEGA + 0.7 * (W * np.sin(x - x[:, None] - lag.get("lag", 0))).sum(1), START)
    found = run(kind(lt.graph(W, rows="target"), g=0.7, **lag), backend=backend)
    np.testing.assert_allclose(found["theta"], exact, atol=1e-7)


def test_own_variables_constants_and_several_targets(backend):
    def slope(x):
        theta, heard = np.split(x, 2)
        return np.r_[OMEGA + 0.3 * (2 * W.sum(1) - heard), (W @ np.sin(theta) - heard**3) / 1.5]

    found = run(Adapting(lt.graph(W, rows="target"), g=0.3, tau=1.5), backend=backend)
    exact = solved(slope, np.r_[START, np.full(12, 0.5)])
    np.testing.assert_allclose(np.r_[found["theta"], found["link.heard"]], exact, atol=1e-7)


def test_kanekos_lattice_of_shift_maps_has_its_exact_spectrum():
    class Shift(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": 1.9 * state["x"] % 1 + current}

    class Diffusive(lt.Coupling):
        def emit(self, state):
            return {"f": 1.9 * state["x"] % 1, "n": 1}

        def receive(self, state, total):
            return total["f"] - total["n"] * (1.9 * state["x"] % 1)

    net = lt.Network(Shift(), link=Diffusive(lt.ring(8), g=0.3, normalize=True))
    exact = np.log(1.9 * np.abs(0.7 + 0.3 * np.cos(2 * np.pi * np.arange(8) / 8)))
    found = lt.lyapunov(net, steps=1000, transient=1000).exponents
    np.testing.assert_allclose(found, np.sort(exact)[::-1], atol=1e-9)


def test_a_synapse_beside_a_cell_whose_variable_has_the_same_name():
    class Radius(lt.Map):
        variables = ("r",)

        def update(self, state, current):
            return {"r": 0.9 * state["r"] + current}

    def end(model):
        net = lt.Network(model, syn=lt.AMPA(lt.ring(3), 0.2, threshold=0))
        return lt.simulate(net, steps=5, backend="xla").state[model.variables[0]]

    np.testing.assert_array_equal(end(Radius()), end(Linear()))


def test_it_follows_its_code_and_has_gradients():
    factor = [1.0]

    class Scaled(lt.Coupling):
        k: float = 1.0

        def emit(self, state):
            return factor[0] * self.k * state["x"]

    def end(k):
        net = lt.Network(Linear(a=0), link=Scaled(lt.ring(3), g=0.5, k=k))
        return lt.simulate(net, steps=3, state={"x": 1.0}, backend="xla").state["x"][0]

    for factor[0] in 1.0, 2.0:
        assert (end(1.0), jax.grad(end)(1.0)) == pytest.approx((factor[0] ** 3, 3 * factor[0] ** 3))


def coupling(**members):
    return type("Mine", (lt.Coupling,), members)(lt.ring(3), g=1.0)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "either emit.* or edge"),
        ({"emit": lambda self, state: state["v"]}, 'reads an unknown variable or total "v"'),
        ({"emit": lambda self, state: np.sin(state["x"])}, "equations of Mine must use jax.numpy"),
        ({"emit": lambda self, state: (state["x"], 1)}, r"Mine\.emit must return an array or a dict"),
        ({"emit": lambda self, state: 1j * state["x"]}, "complex"),
        ({"emit": lambda self, state: {"a": state["x"]}}, "emits several values, so it needs receive"),
        (
            {"emit": lambda self, state: 1, "receive": lambda self, s, total: {"q": total}},
            'unknown target "q"',
        ),
        ({"emit": lambda self, state: 1, "variables": ("s",)}, r"beside a map they need Mine\.update"),
        ({"emit": lambda self, state: 1, "into": "x"}, "write `into: str = ...`"),
    ],
)
def test_mistakes_are_named(members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lt.simulate(lt.Network(Linear(), link=coupling(**members)), steps=1, backend="xla")
