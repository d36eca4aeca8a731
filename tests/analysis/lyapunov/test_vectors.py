"""Lyapunov vectors, against Jacobians that are written by hand, eigenvectors and velocities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.analysis import covariant_vectors
from tests.advice.messages import warned
from tests.analysis.lyapunov.test_amplification_check import FALLING, as_graph
from tests.analysis.lyapunov.test_pasts import Leak
from tests.analysis.lyapunov.test_velocity_check import Relay
from tests.systems import Henon, Linear, Logistic, Lorenz

pytestmark = pytest.mark.usefixtures("unoptimised")

HENON = {"state": {"x": 0.1, "y": 0.1}, "backend": "xla"}
NON_NORMAL = np.array([[0.9, 2.0, 0.5], [0.01, -0.6, 3.0], [0.0, 0.01, 0.3]])


class Matrix(lt.Map):
    """The map u' = NON_NORMAL u, with y = scale * u[1]."""

    variables = ("x", "y", "z")
    scale: float = 1.0

    def update(self, state, current):
        u = [state["x"], state["y"] / self.scale, state["z"]]
        x, y, z = (sum(a * b for a, b in zip(row, u)) for row in NON_NORMAL.tolist())
        return {"x": x + current, "y": y * self.scale, "z": z}


def columns(vectors, names):
    """With the shape (..., variables, k), for a lone cell."""
    return np.stack([vectors[name] for name in names], axis=-2)


def unit(vectors, axis=-1):
    return vectors / np.linalg.norm(vectors, axis=axis, keepdims=True)


def assert_parallel(found, expected, atol):
    """Along the last axis. Only `expected` may have any length."""
    expected = unit(expected) * np.sign(np.sum(found * expected, axis=-1, keepdims=True))
    np.testing.assert_allclose(found, expected, atol=atol, rtol=0)


def eigenvectors(matrix):
    """The moduli of the eigenvalues in falling order, and the vectors as rows."""
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(-abs(values))
    return abs(values[order]), vectors.real.T[order]


def henon_jacobians(x):
    return np.array([[[-2.8 * value, 1], [0.3, 0]] for value in x])


def test_the_vectors_of_henon_are_its_unstable_and_stable_directions():
    """The oracle has no QR: any vector turns into the one forwards, and into the other backwards."""
    found = covariant_vectors(Henon(), steps=300, transient=60, **HENON)
    x, y = found.states["x"], found.states["y"]
    np.testing.assert_allclose(x[1:], 1 - 1.4 * x[:-1] ** 2 + y[:-1], atol=1e-14)
    jacobians, unstable, stable = henon_jacobians(x), [np.ones(2)], [np.ones(2)]
    for earlier, later in zip(jacobians[:-1], jacobians[-2::-1]):
        unstable.append(unit(earlier @ unstable[-1]))
        stable.insert(0, unit(np.linalg.solve(later, stable[0])))
    expected, vectors = np.stack([unstable, stable], axis=1)[40:-40], columns(found.vectors, "xy")
    assert_parallel(vectors.mT[40:-40], expected, 1e-12)
    angles = np.arcsin(abs(np.linalg.det(expected)))
    np.testing.assert_allclose(found.angles[40:-40], angles[:, None, None] * (1 - np.eye(2)), atol=1e-7)

    growth = np.exp(found.finite_time_exponents[1:, None])
    np.testing.assert_allclose(jacobians[:-1] @ vectors[:-1], growth * vectors[1:], atol=1e-13)
    assert found.exponents == pytest.approx([0.42, -1.62], abs=0.06)
    assert (vectors[0].max(axis=0) > -vectors[0].min(axis=0)).all()
    np.testing.assert_allclose(found.participation_ratio, 1)
    assert found.errors.max() < 1e-12
    assert repr(found).startswith("CovariantVectors(samples=300, cells=(), exponents=[")


@pytest.mark.parametrize("chunk", [3, 1000])
def test_thinning_and_pieces_change_nothing(chunk, chunks_of):
    options = {"steps": 31, "transient": 40, **HENON}
    whole = covariant_vectors(Henon(), **options)
    chunks_of(chunk)
    thin = covariant_vectors(Henon(), every=7, **options)
    np.testing.assert_array_equal(thin.times, [7, 14, 21, 28])
    np.testing.assert_array_equal(thin.states["x"], whole.states["x"][6::7])
    assert_parallel(columns(thin.vectors, "xy").mT, columns(whole.vectors, "xy").mT[6::7], 1e-12)
    means = whole.finite_time_exponents[:28].reshape(4, 7, 2).mean(axis=1)
    np.testing.assert_allclose(thin.finite_time_exponents, means, atol=1e-12)


@pytest.mark.parametrize("scale", [1, 1e-7, 1e7])
def test_those_of_a_non_normal_map_are_its_eigenvectors_in_any_units(scale):
    moduli, expected = eigenvectors(NON_NORMAL)
    expected, state = unit(expected * [1, scale, 1]), {"x": 1.0, "y": scale, "z": 1.0}
    found = covariant_vectors(Matrix(scale=scale), steps=5, transient=120, state=state, backend="xla")
    vectors = columns(found.vectors, "xyz").mT
    np.testing.assert_allclose(abs(vectors), np.broadcast_to(abs(expected), (5, 3, 3)), rtol=1e-9)
    assert_parallel(vectors, expected, 1e-9)
    np.testing.assert_allclose(found.finite_time_exponents, np.tile(np.log(moduli), (5, 1)), rtol=1e-9)
    sines = np.linalg.norm(np.cross(expected[:, None], expected), axis=-1)
    np.testing.assert_allclose(np.sin(found.angles[0]), sines, rtol=1e-6)


def test_the_last_vectors_of_lyapunov_are_the_eigenvectors_made_orthonormal_in_turn():
    options = {"steps": 120, "state": {"x": 1.0, "y": 1e-4, "z": 1.0}, "backend": "xla"}
    found = lt.lyapunov(Matrix(scale=1e-4), vectors=True, **options)
    expected = np.linalg.qr((eigenvectors(NON_NORMAL)[1] * [1, 1e-4, 1]).T)[0]
    assert_parallel(columns(found.vectors, "xyz").T, expected.T, 1e-10)
    end = np.linalg.matrix_power(NON_NORMAL, 120) @ np.ones(3) * [1, 1e-4, 1]
    np.testing.assert_allclose([found.state[name] for name in "xyz"], end, rtol=1e-10)
    plain = lt.lyapunov(Matrix(scale=1e-4), **options)
    assert (plain.vectors, plain.state) == (None, None)
    np.testing.assert_array_equal(plain.exponents, found.exponents)


def test_a_short_transient_draws_a_warning_that_bounds_the_error():
    options = {"steps": 3, "state": dict.fromkeys("xyz", 1.0), "backend": "xla"}
    expected = eigenvectors(NON_NORMAL)[1]
    with warned("the forward pass has not converged", "give it a longer transient="):
        early = covariant_vectors(Matrix(), transient=4, backward_transient=120, **options)
    with warned("pass a longer backward_transient="):
        late = covariant_vectors(Matrix(), transient=120, backward_transient=4, **options)
    assert_parallel(
        columns(covariant_vectors(Matrix(), transient=120, **options).vectors, "xyz").mT, expected, 1e-9
    )
    for found in early, late:
        errors = np.linalg.norm(np.cross(columns(found.vectors, "xyz").mT, expected), axis=-1).max(axis=0)
        assert errors.max() > 1e-3
        assert (errors < 10 * found.errors + 1e-12).all()


class Turning(lt.Map):
    """x outgrows y for 25 steps, and from then on y outgrows x."""

    variables = ("x", "y")

    def update(self, state, current):
        return {"x": 0.5 * state["x"], "y": current * state["y"]}


@pytest.mark.slow
def test_vectors_that_agree_after_the_transient_and_part_later_draw_a_warning():
    system = lt.Network(Turning(), gain=lt.Stimulus(lambda t: jnp.where(t < 25, 0.25, 1.0)))
    options = {"k": 1, "transient": 20, "state": {"x": 1.0, "y": 1.0}, "backend": "xla"}
    assert covariant_vectors(system, steps=5, **options).errors[0] < 1e-4
    with pytest.warns(UserWarning, match="forward pass has not converged"):
        covariant_vectors(system, steps=60, **options)


def test_bad_input_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match="vectors must be True or False"):
        lt.lyapunov(Henon(), steps=10, vectors=2)
    with pytest.raises(ValueError, match="too few for a sample with every=11"):
        covariant_vectors(Henon(), steps=10, every=11)
    with pytest.raises(ValueError, match="every must be at least 1"):
        covariant_vectors(Henon(), steps=10, every=0)
    with pytest.raises(ValueError, match="backward_transient must be at least 0"):
        covariant_vectors(Henon(), steps=10, backward_transient=-1)
    with pytest.raises(ValueError, match="k must be at most 2"):
        covariant_vectors(Henon(), steps=10, k=3)
    with pytest.raises(ValueError, match=r"would take .* GB.* every=\d+ or more"):
        covariant_vectors(Henon(), steps=10**13)
    with pytest.raises(lt.DivergenceError, match="diverged"):
        covariant_vectors(Henon(), steps=10, transient=40, state={"x": 9.0, "y": 0.0}, backend="xla")


def test_transformations_are_refused_by_name():
    def largest(system):
        return covariant_vectors(system, steps=5, **HENON).exponents[0]

    for call in [
        lambda: jax.jit(lambda: largest(Henon()))(),
        lambda: jax.vmap(lambda a: largest(Henon(a=a)))(jnp.ones(2)),
        lambda: jax.grad(lambda a: largest(Henon(a=a)))(1.4),
        lambda: lt.sweep(largest, Henon(), {"a": [1.3, 1.4]}),
    ]:
        with pytest.raises(TypeError, match="covariant_vectors cannot run under jit"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "backend", "atol"), [("float64", "fused", 1e-5), ("float32", "xla", 2e-3)])
def test_the_neutral_vector_of_lorenz_lies_along_the_flow(dtype, backend, atol):
    found = covariant_vectors(
        Lorenz(), duration=10, transient=30, dt=0.002, every=25, dtype=dtype, backend=backend,
        state={"x": 1.0, "y": 2.0, "z": 20.0},
    )  # fmt: skip
    x, y, z = (found.states[name] for name in "xyz")
    velocity = np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], axis=-1)
    assert_parallel(columns(found.vectors, "xyz")[..., 1], velocity, atol)
    speeding = np.diff(np.log(np.linalg.norm(velocity, axis=-1))) / 0.05
    np.testing.assert_allclose(found.finite_time_exponents[1:, 1], speeding, atol=100 * atol)
    assert (found.backend, found.device, found.vectors["x"].dtype) == (backend, "cpu", dtype)
    assert found.times[-1] == pytest.approx(10)


@pytest.mark.slow
def test_the_neutral_vector_of_coupled_reset_cells_lies_along_the_flow():
    pair = lt.Network(lt.IntegrateAndFire(I=1.1), gap=lt.Electrical(lt.chain(2), g=0.2))
    found = covariant_vectors(
        pair, duration=10, transient=60, dt=0.005, every=40, state={"V": np.array([0, 0.6])}
    )
    v = found.states["V"]
    assert_parallel(found.vectors["V"][:, 0], 1.1 - v + 0.2 * (v[:, ::-1] - v), 2e-3)


@pytest.mark.slow
def test_both_starts_keep_to_one_noisy_chaotic_orbit():
    """If their orbits differed in the last bit, their vectors would soon have nothing in common."""
    noisy = lt.Network(Henon(), noise=lt.WhiteNoise(1e-3))
    found = covariant_vectors(noisy, steps=500, transient=500, seed=3, state=HENON["state"], backend="fused")
    assert found.errors.max() < 1e-12
    x, y, vectors = found.states["x"], found.states["y"], columns(found.vectors, "xy")
    assert np.std(x[1:] - (1 - 1.4 * x[:-1] ** 2 + y[:-1])) == pytest.approx(1e-3, rel=0.15)
    growth = np.exp(found.finite_time_exponents[1:, None])
    np.testing.assert_allclose(henon_jacobians(x[:-1]) @ vectors[:-1], growth * vectors[1:], atol=1e-13)


@pytest.mark.slow
def test_a_masked_network_has_its_eigenvectors_and_their_participation():
    mask, rates = np.array([[True, True, False], [True, True, True]]), np.linspace(0.9, 0.1, 6).reshape(2, 3)
    net = lt.Network(Linear(a=rates), on=lt.Additive(lt.grid((2, 3), "no-flux", mask=mask), g=0.1))
    places = np.argwhere(mask)
    expected = eigenvectors(np.diag(rates[mask]) + 0.1 * (abs(places[:, None] - places).sum(axis=-1) == 1))[1]
    found = covariant_vectors(net, steps=24, every=12, transient=203)
    assert not found.vectors["x"][..., ~mask].any()
    assert_parallel(found.vectors["x"][..., mask], expected, 1e-9)
    np.testing.assert_allclose(found.participation_ratio, [1 / (expected**4).sum(axis=1)] * 2)


@pytest.mark.slow
def test_with_a_delay_a_vector_has_its_past_in_order_of_time():
    """The solutions of x' = -x + 0.5 x(t - 1) tend to exp(rate t), where rate = -1 + 0.5 exp(-rate)."""
    echo, rate = (
        lt.Network(Leak(rate=1.0), own=lt.Additive(lt.graph([(0, 0)], n=1), 0.5, delay=1)),
        -0.31492306,
    )
    options = {"k": 1, "steps": 13, "transient": 403, "dt": 0.05, "backend": "xla"}
    found, last = covariant_vectors(echo, **options), lt.lyapunov(echo, vectors=True, **options)
    np.testing.assert_allclose(found.finite_time_exponents, rate, rtol=1e-5)
    (past,) = set(found.vectors) - {"x"}
    expected = np.exp(rate * 0.05 * np.arange(-20, 0))
    for each in found.vectors, found.states, last.vectors, last.state:
        shares = each[past][..., -20:, 0] / each["x"]
        np.testing.assert_allclose(shares, np.broadcast_to(expected, shares.shape), rtol=1e-5)


@pytest.mark.slow
def test_equal_exponents_draw_a_warning_and_leave_the_other_vectors_alone():
    ring = lt.Network(Linear(a=0.5), on=lt.Additive(lt.ring(4), g=0.1))  # with 0.7, 0.5 twice, and 0.3
    with pytest.warns(UserWarning, match="of 4 (is|are) uncertain.*symmetric ring"):
        found = covariant_vectors(ring, steps=3, transient=200, backend="xla")
    np.testing.assert_array_equal(found.errors > 1e-9, [False, True, True, False])
    assert_parallel(found.vectors["x"][:, [0, 3]], np.array([[1, 1, 1, 1], [1, -1, 1, -1]]), 1e-12)


@pytest.mark.slow
def test_a_direction_that_a_singular_step_wipes_out_is_nan():
    with pytest.warns(UserWarning, match="vector 2 of 2 is NaN.* singular step .* k=1"):
        found = covariant_vectors(Henon(b=0.0), steps=20, transient=40, **HENON)
    np.testing.assert_allclose(abs(found.vectors["x"]), [[1, np.nan]] * 20)
    np.testing.assert_allclose(found.finite_time_exponents[1:, 0], np.log(2.8 * abs(found.states["x"][:-1])))
    assert np.isnan([found.exponents[1], found.errors[1], *found.angles[0, [0, 1], [1, 0]]]).all()
    last = lt.lyapunov(Henon(b=0.0), steps=20, vectors=True, **HENON)
    np.testing.assert_allclose(abs(last.vectors["x"]), [1, np.nan])


@pytest.mark.slow
def test_a_superstable_orbit_has_no_vector():
    with warned("vector 1 of 1", "singular step", "choose another start or other parameters"):
        found = covariant_vectors(Logistic(r=2.0), steps=9, transient=40, state={"x": 0.5}, backend="xla")
    assert np.isnan(found.vectors["x"]).all()
    assert (found.states["x"] == 0.5).all()
    found = covariant_vectors(Logistic(r=2.5), steps=9, transient=40, state={"x": 0.5}, backend="xla")
    assert found.exponents[0] == pytest.approx(np.log(0.5))


@pytest.mark.slow
def test_a_singular_step_within_the_transient_does_no_harm():
    found = covariant_vectors(Logistic(r=3.9), steps=9, transient=40, state={"x": 0.5}, backend="xla")
    slopes = 3.9 * (1 - 2 * found.states["x"][:-1])
    np.testing.assert_allclose(found.finite_time_exponents[1:, 0], np.log(abs(slopes)))


@pytest.mark.slow
def test_an_interval_that_loses_digits_is_shortened():
    net = lt.Network(Linear(a=np.array([1.0, 1e-3, 1e-4, 1e-5])), on=lt.Additive(lt.chain(4), g=1e-3))
    moduli, expected = eigenvectors(np.diag(net.model.a) + 1e-3 * (np.eye(4, k=1) + np.eye(4, k=-1)))
    found = covariant_vectors(net, k=2, steps=40, every=20, transient=100, backend="xla")
    assert_parallel(found.vectors["x"], expected[:2], 1e-9)
    np.testing.assert_allclose(found.exponents, np.log(moduli[:2]), atol=1e-9)


@pytest.mark.slow
def test_the_checks_of_lyapunov_apply():
    with pytest.warns(UserWarning) as heard:
        covariant_vectors(Relay(), k=1, duration=20, transient=40, dt=0.02, every=50, backend="xla")
        covariant_vectors(as_graph(FALLING, 0.0), k=20, steps=4000, transient=2000, every=1000, backend="xla")
    messages = "\n".join(str(warning.message) for warning in heard)
    assert "the vectors are unreliable, as the derivative jumps" in messages
    assert "rounding decides their growth" in messages
    assert {warning.filename for warning in heard} == {__file__}


@pytest.mark.slow
@pytest.mark.parametrize(("method", "atol"), [("tangent", 1e-12), ("cloned", 1e-6)])
def test_the_last_vectors_of_lyapunov_under_jit_and_vmap(method, atol):
    def last(a):
        net = lt.Network(Linear(a=jnp.array([0.9, a, 0.2])), on=lt.Additive(lt.chain(3), g=0.1))
        return lt.lyapunov(net, k=1, steps=150, method=method, vectors=True, backend="xla")

    links = 0.1 * (np.eye(3, k=1) + np.eye(3, k=-1))
    expected = np.array([eigenvectors(np.diag([0.9, a, 0.2]) + links)[1][:1] for a in (0.4, 0.6)])
    assert_parallel(jax.jit(jax.vmap(last))(np.array([0.4, 0.6])).vectors["x"], expected, atol)
