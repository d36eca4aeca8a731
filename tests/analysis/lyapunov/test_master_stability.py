import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.linalg import null_space

import lattice as lt
from lattice.core.protocol import anatomy
from tests.systems import Linear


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
    assert lt.analysis.synchrony_error(state, mask=[False, True, True]) == 3


class Plane(lt.Map):
    variables = ("x", "y")
    a: float = 0.0

    def update(self, state, current):
        return {"x": 0.5 * state["x"] + 0.2 * state["y"] + current, "y": 0.3 * state["y"] + 2 * self.a}


class Rossler(lt.Flow):
    variables = ("x", "y", "z")

    def derivative(self, state, current):
        x, y, z = state["x"], state["y"], state["z"]
        return {"x": -y - z, "y": x + 0.2 * y, "z": 0.2 + z * (x - 7)}


class Saturating(lt.Coupling):
    def edge(self, source, target):
        return jnp.tanh(2 * (source["x"] - target["x"]))


@pytest.mark.slow
def test_a_matrix_of_links_into_the_current_a_variable_and_a_parameter(unoptimised):
    points, matrix = np.array([0.4, 2 + 1j]), {"current": {"y": 1.0}, "x": {"x": 0.5}, "a": {"x": 0.25}}
    result = lt.analysis.master_stability(Plane(), points, matrix=matrix, steps=20, transient=300)
    jacobians = np.array([[0.5, 0.2], [0, 0.3]]) - points[:, None, None] * np.array([[0.5, 1], [0.5, 0]])
    np.testing.assert_allclose(result.exponents, np.log(np.abs(np.linalg.eigvals(jacobians)).max(axis=1)))


def transverse_multipliers(net, state):
    """Of the whole network's Jacobian at a synchronous fixed point, on differences between its cells."""
    inside = np.ones(net.shape, bool) if anatomy(net).mask is None else anatomy(net).mask
    flat, unravel = ravel_pytree({name: jnp.full(net.shape, value) for name, value in state.items()})

    def step(flat):
        return ravel_pytree(lt.simulate(net, steps=1, state=unravel(flat), backend="xla").state)[0]

    kept = np.tile(inside.ravel(), len(state))
    jacobian = np.asarray(jax.jit(jax.jacfwd(step))(flat))[kept][:, kept]
    basis = np.kron(np.eye(len(state)), null_space(np.ones((1, inside.sum()))))
    return np.abs(np.linalg.eigvals(basis.T @ jacobian @ basis))


@pytest.mark.parametrize(
    "inputs",
    [
        pytest.param(
            lambda: {
                "gap": lt.Electrical(lt.ring(5, directed=True), g=0.3, variable="y", into="x"),
                "syn": lt.Kinetic(lt.ring(5), g=0.2, alpha=1, beta=0.5, reversal=1, threshold=0.2, into="a"),
            },
            id="own variables",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: {
                "own": Saturating(lt.chain(5), g=np.linspace(0.1, 0.3, 5)),
                "gap": lt.Electrical(lt.graph([(0, 3), (3, 0)], n=5), g=0.4, into="x"),
            },
            id="unequal rows",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: {
                "syn": lt.Sigmoidal(
                    lt.grid((3, 3), "no-flux", kernel=np.ones((3, 3)), mask=np.tri(3, dtype=bool)),
                    g=-0.1,
                    normalize=True,
                    steepness=2,
                )
            },
            id="mask",
        ),
    ],
)
def test_against_the_jacobian_of_the_whole_network(inputs, unoptimised):
    net = lt.Network(Plane(), **inputs())
    start = dict.fromkeys(anatomy(net).variables, 0.0)
    rest = lt.simulate(net, steps=300, state=start, backend="xla").state
    rest = {name: float(values.ravel()[0]) for name, values in rest.items()}
    result = lt.analysis.synchrony_stability(net, steps=2000, transient=500, state=rest, backend="xla")
    assert result.exponents.max() == pytest.approx(np.log(transverse_multipliers(net, rest).max()), abs=1e-3)


@pytest.mark.slow
def test_rossler_through_x_and_through_y():
    """Through x, synchrony is stable for alpha from about 0.14 to 4.5; through y, from there on."""
    run = {"duration": 3000, "transient": 100, "dt": 0.02, "state": {"x": 1.0, "y": 1.0, "z": 0.0}}
    x, y = (lt.analysis.master_stability(Rossler(), [0.05, 1, 6], variable=v, into=v, **run) for v in "xy")
    assert np.sign([x.exponents, y.exponents]).tolist() == [[1, -1, 1], [1, -1, -1]]
    pair = lt.Network(Rossler(), gap=lt.Electrical(lt.chain(2), g=0.5, variable="y", into="y"))
    whole, modes = lt.lyapunov(pair, k=3, **run), lt.analysis.synchrony_stability(pair, **run)
    np.testing.assert_allclose([whole.exponents[2], modes.exponents[0]], y.exponents[1], atol=0.01)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (lambda: {"kick": lt.Sine(1, 2), "gap": lt.Electrical(lt.ring(3), 1)}, '"kick" is Sine'),
        (lambda: {"syn": lt.Sigmoidal(lt.chain(3), 0.01)}, 'no synchronous orbit.*"syn"'),
        (lambda: {"syn": lt.Sigmoidal(lt.ring(3), 1, reversal=np.arange(3))}, '"syn.reversal" differs'),
        (lambda: {"gap": lt.Electrical(lt.grid(3, boundary=0.0), 0.1)}, '"gap" has a fixed border'),
        (
            lambda: {
                "a": lt.Electrical(lt.chain(4), 0.1),
                "b": lt.Electrical(lt.graph([(0, 2), (2, 0)], n=4), 0.1, into="y"),
            },
            '"a" and "b".*do not commute',
        ),
    ],
)
def test_what_has_no_modes_is_refused(inputs, message, unoptimised):
    with pytest.raises(ValueError, match=message):
        lt.analysis.synchrony_stability(lt.Network(Plane(), **inputs()), steps=10, backend="xla")
