import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_kernels import CannotFuse

import lattice as lt
from lattice.backends.fused_adjoint import Reversal
from tests import oracles

pytestmark = pytest.mark.usefixtures("unoptimised")

NET = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((3, 5)), g=0.08, normalize=True))
SILENT = oracles.rulkov_start((3, 5)) | {
    "x": np.linspace(-2.5, -2, 15).reshape(3, 5),
    "y": np.full((3, 5), -4.6),
}


def loss(net, backend="auto"):
    return lt.simulate(net, steps=70, state=SILENT, record={"x": lt.Trace()}, backend=backend)["x"].sum()


def reference(g=0.08, alpha=7.0):
    return oracles.rulkov_trace(SILENT, 70, lambda x: oracles.grid_current(x, g), alpha=alpha)["x"].sum()


def slope(name, value):
    return (reference(**{name: value + 1e-5}) - reference(**{name: value - 1e-5})) / 2e-5


def test_jit_with_no_traced_argument(backend):
    assert jax.jit(lambda: loss(NET, backend))() == pytest.approx(reference(), rel=1e-12)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_gradient_of_a_whole_network(wrap):
    gradient = jax.grad(wrap(loss))(NET).parameters
    assert gradient["gap.g"] == pytest.approx(slope("g", 0.08), rel=1e-4)
    assert gradient["model.alpha"] == pytest.approx(slope("alpha", 7.0), rel=1e-6)


def test_jvp():
    _, tangent = jax.jvp(lambda alpha: loss(NET.replace(alpha=alpha)), (7.0,), (1.0,))
    assert tangent == pytest.approx(slope("alpha", 7.0), rel=1e-6)


@pytest.mark.slow
def test_a_second_derivative_is_taken_by_xla():
    def of(alpha, backend="auto"):
        return loss(NET.replace(alpha=alpha), backend)

    bend = (reference(alpha=7.001) - 2 * reference() + reference(alpha=6.999)) / 1e-6
    assert jax.jit(jax.hessian(of))(7.0) == pytest.approx(bend, rel=1e-3)
    with pytest.raises(ValueError, match="only first derivatives"):
        jax.hessian(of)(7.0, "fused")


def test_gradients_and_batches_in_either_order():
    def of(alpha):
        return loss(NET.replace(alpha=alpha), "fused")

    alphas = np.linspace(6.8, 7.2, 5)
    expected = [slope("alpha", alpha) for alpha in alphas]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(of)))(alphas), expected, rtol=1e-6)
    total = jax.jit(lambda alphas: jax.vmap(of)(alphas).sum())
    np.testing.assert_allclose(jax.grad(total)(alphas), expected, rtol=1e-6)


def test_value_traced_through_a_closure():
    def scaled(k):
        record = {"m": lt.Measure(lambda state: k * state["x"].sum())}
        return lt.simulate(NET, steps=70, state=SILENT, record=record)["m"].sum()

    assert jax.grad(scaled)(2.0) == pytest.approx(reference(), rel=1e-12)


def test_vmap_over_systems_seeds_and_states(backend):
    def run(net, seed, y):
        return lt.simulate(
            net, steps=50, seed=seed, state={"y": y}, record={"s": lt.Spikes()}, backend=backend
        )

    # As many runs as columns of cells, so that mixing up the axes would broadcast.
    cases = [(NET.replace(g=0.02 * k), k, -3.9 - 0.02 * k) for k in range(5)]
    batch = jax.vmap(run)(*jax.tree.map(lambda *leaves: jnp.array(leaves), *cases))
    for k, case in enumerate(cases):
        alone = run(*case)
        np.testing.assert_allclose(batch.state["x"][k], alone.state["x"], atol=1e-9)
        assert alone["s"].count.min() > 1
        for name in ("rate", "period", "mean_period"):
            np.testing.assert_allclose(getattr(batch["s"], name)[k], getattr(alone["s"], name))
        np.testing.assert_allclose(np.cos(batch["s"].phases[k]), np.cos(alone["s"].phases), atol=1e-9)


@pytest.mark.slow
def test_a_large_lattice_keeps_its_threads_its_clock_and_its_gradient():
    def total(g, side):
        net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((side, side)), g=g), drive=lt.Sine(0.1, 7))
        state = {name: np.tile(values[:2, :2], (side // 2,) * 2) for name, values in SILENT.items()}
        return lt.simulate(net, steps=9, state=state, backend="xla").state["x"].mean()

    large, small = (jax.jit(jax.value_and_grad(total), static_argnums=1)(0.02, side) for side in (256, 2))
    np.testing.assert_allclose(large, small, rtol=1e-9)
    assert "small_call" not in jax.jit(total, static_argnums=1).lower(0.02, 256).compile().as_text()


def test_the_back_end_is_known_inside_jit(backend):
    seen = []
    jax.make_jaxpr(lambda cell: seen.append(lt.simulate(cell, steps=3, backend=backend).backend))(lt.Rulkov())
    assert seen == [backend]


@pytest.mark.slow
def test_a_derivative_whose_kernel_fails_to_build_ran_on_xla(monkeypatch):
    def end(cell):
        run = lt.simulate(cell, steps=7)
        return run.state["x"], run

    def fail(*arguments):
        raise CannotFuse("the compiler ran out of memory for the way back")

    gradient = jax.grad(jax.jit(end), has_aux=True)
    monkeypatch.setattr(Reversal, "run", fail)
    with pytest.warns(UserWarning, match='derivative runs on the slower "xla"'):
        assert gradient(lt.Rulkov2001())[1].backend == "xla"
    assert gradient(lt.Rulkov2001())[1].backend == "xla"  # from JAX's cache
    assert jax.jit(end)(lt.Rulkov2001())[1].backend == "fused"
