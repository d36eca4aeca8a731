"""Matrices and functions of an edge, against NumPy with a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.backends.sums import graph_tables
from lattice.storage.stored_classes import format_of

BACKENDS = ["xla", "fused"]


class Leaky(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": 0.5 * jnp.sin(state["x"]) + current}


class Pull(lt.Coupling):
    """It is 0 / 0 between a cell and itself, where there is no edge."""

    gain: float = 1.0

    def edge(self, source, target):
        gap = source["x"] - target["x"]
        return jnp.sin(self.gain * gap) / gap * source["x"]


def matrix(n, density, seed=0):
    """With a row per target, a hub, and a cell without inputs."""
    generator = np.random.default_rng(seed)
    present = generator.random((n, n)) < density
    present[1], present[0] = True, False
    np.fill_diagonal(present, False)
    return np.where(present, generator.normal(size=(n, n)), 0)


def pull(weights, x, gain):
    gap = x - x[:, None] + np.eye(len(x))
    return (weights * np.sin(gain * gap) / gap * x).sum(1)


def every_kind(n):
    """A network with each form of sum, and its step in NumPy."""
    dense, sparse, gain = matrix(n, 0.7), matrix(n, 0.05), np.linspace(0.5, 1.5, n)
    network = lt.Network(
        Leaky(),
        gap=lt.Electrical(lt.graph(dense, rows="target"), g=0.01),
        plain=lt.Additive(lt.graph(dense != 0, rows="target"), g=0.003),
        dense=Pull(lt.graph(dense, rows="target"), g=0.02, gain=gain),
        sparse=Pull(lt.graph(sparse, rows="target"), g=0.03),
        everyone=Pull(lt.all_to_all(n), g=0.004),
    )

    def step(x):
        linear = 0.01 * (dense @ x - dense.sum(1) * x) + 0.003 * (dense != 0) @ x
        pulls = 0.02 * pull(dense, x, gain[:, None]) + 0.03 * pull(sparse, x, 1)
        return 0.5 * np.sin(x) + linear + pulls + 0.004 * pull(1 - np.eye(n), x, 1)

    return network, step


def test_each_form_of_sum_is_that_of_a_matrix(backend, unoptimised):
    network, step = every_kind(301)
    x = np.random.default_rng(1).normal(size=301)
    run = lt.simulate(network, steps=3, state={"x": x}, backend=backend)
    np.testing.assert_allclose(run.state["x"], step(step(step(x))), rtol=1e-10, atol=1e-13)


@pytest.mark.slow
def test_tangents_on_fused_are_those_of_jax(unoptimised):
    network, _ = every_kind(70)
    slow, fast = (lt.lyapunov(network, k=8, steps=100, seed=0, backend=backend) for backend in BACKENDS)
    np.testing.assert_allclose(fast.exponents, slow.exponents, rtol=1e-9)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    "n", [7, pytest.param(70, marks=pytest.mark.slow)], ids=["members in lanes", "matrices"]
)
def test_an_ensemble_has_weights_of_its_own(n, backend):
    weights, x = matrix(n, 0.6), np.random.default_rng(1).normal(size=n)
    graph = lt.graph(weights, rows="target")
    network = lt.Network(
        Leaky(), a=Pull(graph, g=0.02), b=lt.Additive(graph, g=0.01), c=Pull(lt.all_to_all(n), g=0.03)
    )

    def last(scale):
        scaled = network.replace({"a.weights": scale * graph.weights, "b.weights": -scale * graph.weights})
        return lt.simulate(scaled, steps=1, state={"x": x}, backend=backend).state["x"]

    scales = np.linspace(1, 2, 5)
    weighted = 0.02 * pull(weights, x, 1) - 0.01 * weights @ x
    expected = 0.5 * np.sin(x) + 0.03 * pull(1 - np.eye(n), x, 1) + scales[:, None] * weighted
    np.testing.assert_allclose(jax.vmap(last)(scales), expected, rtol=1e-10)


@pytest.mark.parametrize("density", [0.05, pytest.param(0.7, marks=pytest.mark.slow)])
def test_gradients_are_right_and_take_no_scatter(density, unoptimised):
    n, generator = 70, np.random.default_rng(2)
    graph = lt.graph(matrix(n, density), rows="target")
    network = lt.Network(
        Leaky(), a=Pull(graph, g=0.1), b=lt.Additive(graph, g=0.2), c=Pull(lt.all_to_all(n), g=0.3)
    )
    point = [np.append(0, graph.weights[1:]), generator.normal(size=n), np.array(0.7)]  # 0 is an edge too

    def by_lattice(weights, x, gain):
        changed = network.replace(
            {"a.weights": weights, "b.weights": weights, "a.gain": gain, "c.gain": gain}
        )
        return (lt.simulate(changed, steps=1, state={"x": x}, backend="xla").state["x"] ** 2).sum()

    def by_numpy(weights, x, gain):
        full = np.zeros((n, n), complex)
        full[graph.edges[:, 1], graph.edges[:, 0]] = weights
        current = 0.1 * pull(full, x, gain) + 0.2 * full @ x + 0.3 * pull(1 - np.eye(n), x, gain)
        return ((0.5 * np.sin(x) + current) ** 2).sum()

    traced = jax.jit(jax.grad(by_lattice, (0, 1, 2))).lower(*point)
    assert "scatter" not in traced.as_text()
    for i, gradient in enumerate(traced.compile()(*point)):
        direction = generator.normal(size=gradient.shape)
        moved = [value + 1e-20j * direction if i == j else value for j, value in enumerate(point)]
        assert np.vdot(gradient, direction) == pytest.approx(by_numpy(*moved).imag * 1e20, rel=1e-8)


@pytest.mark.slow
def test_threads_change_no_bit_in_float32(monkeypatch):
    (network, step), states = every_kind(600), []
    x = np.random.default_rng(1).normal(size=600).astype("float32")
    for threads in "1", "2", "5":
        monkeypatch.setenv("LATTICE_THREADS", threads)
        states.append(
            lt.simulate(network, steps=1, state={"x": x}, dtype="float32", backend="fused").state["x"]
        )
    np.testing.assert_array_equal(states[1:], [states[0]] * 2)
    np.testing.assert_allclose(states[0], step(x.astype(float)), atol=1e-5)


class Bent(lt.Coupling):
    def edge(self, source, target):
        return jnp.sin(2 * (source["V"] - target["V"]))


@pytest.mark.slow
def test_reset_cells_keep_second_order_with_a_function_of_an_edge(backend, unoptimised):
    from scipy.integrate import solve_ivp

    weights, start, drive = np.abs(matrix(5, 0.7)), np.linspace(0, 0.8, 5), np.linspace(1.5, 2, 5)

    def slope(_, V):
        return drive - V + 0.2 * (weights * np.sin(2 * (V - V[:, None]))).sum(1)

    def fires(_, V):
        return V.max() - 1

    fires.terminal, time, exact = True, 0, start
    while time < 3:
        piece = solve_ivp(slope, (time, 3), exact, events=fires, rtol=1e-11, atol=1e-12)
        time, exact = piece.t[-1], np.where(piece.y[:, -1] > 1 - 1e-9, 0, piece.y[:, -1])

    network = lt.Network(lt.IntegrateAndFire(I=drive), bent=Bent(lt.graph(weights, rows="target"), g=0.2))
    for dt in 0.01, 0.001:
        run = lt.simulate(network, duration=3, dt=dt, state={"V": start}, backend=backend)
        np.testing.assert_allclose(run.state["V"], exact, atol=dt**2, rtol=0)


def test_tables_are_made_once_for_many_runs(monkeypatch, unoptimised):
    made, known_matrix = [], graph_tables.Tables.known_matrix
    monkeypatch.setattr(
        graph_tables.Tables, "known_matrix", lambda *given: made.append(1) or known_matrix(*given)
    )
    weights, x = matrix(64, 0.7), np.linspace(0, 1, 64)
    network = lt.Network(Leaky(), a=lt.Additive(lt.graph(weights, rows="target"), g=1.0))
    doubled = network.replace({"a.weights": 2 * network.inputs["a"].topology.weights})
    for system, factor in [(network, 1), (doubled, 2)] * 2:
        run = lt.simulate(system, steps=1, state={"x": x}, backend="xla")
        np.testing.assert_allclose(run.state["x"], 0.5 * np.sin(x) + factor * weights @ x, atol=1e-13)
    assert len(made) == 2


@pytest.mark.parametrize("beside_a_grid", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_graph_may_have_the_shape_of_a_grid(beside_a_grid, backend, unoptimised):
    shape, dense, sparse = (7, 11), matrix(77, 0.7), matrix(77, 0.05)
    x, gain = np.random.default_rng(1).normal(size=(2, *shape))
    shaped = lt.graph(dense, rows="target", shape=shape)
    inputs = {"a": Pull(shaped, g=0.1, gain=gain), "b": lt.Additive(shaped, g=0.2)}
    inputs["flat"] = Pull(lt.graph(sparse, rows="target"), g=0.3)
    flat = x.ravel()
    current = 0.1 * pull(dense, flat, gain.reshape(-1, 1)) + 0.2 * dense @ flat + 0.3 * pull(sparse, flat, 1)
    expected = 0.5 * np.sin(x) + current.reshape(shape)
    if beside_a_grid:
        inputs["near"] = lt.Additive(lt.grid(shape), g=1.0)
        expected += sum(np.roll(x, shift, axis) for shift in (-1, 1) for axis in (0, 1))
    run = lt.simulate(lt.Network(Leaky(), **inputs), steps=1, state={"x": x}, backend=backend)
    np.testing.assert_allclose(run.state["x"], expected, atol=1e-12)


def test_the_shape_of_a_graph_is_stored_and_checked(tmp_path, unoptimised):
    shaped, flat = lt.graph([(0, 1)], shape=(2, 3), directed=False), lt.graph([(0, 1)], shape=(6,))
    assert (format_of(shaped), format_of(flat)) == (2, 1)
    network = lt.Network(lt.Rulkov(), gap=lt.Electrical(shaped, g=0.1))
    lt.simulate(network, steps=1, backend="xla").save(tmp_path / "run.npz")
    assert lt.load(tmp_path / "run.npz").system.shape == (2, 3)
    with pytest.raises(ValueError, match=r"6 by shape=\(2, 3\), 4 by the source"):
        lt.graph(np.ones((4, 4)), shape=(2, 3))
    with pytest.raises(ValueError, match="each side of shape"):
        lt.graph([(0, 1)], shape=(-2, -3))
    with pytest.raises(ValueError, match="must agree on the shape"):
        network.with_inputs(other=lt.Electrical(lt.graph([(0, 1)], shape=(6, 1)), g=0.1))
