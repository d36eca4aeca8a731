"""Derivatives on the fused back end are those that JAX takes of the same steps on xla."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_kernels import CannotFuse
from lattice_kernels.derivatives import adjoint

import lattice as lt
from tests import capabilities
from tests.kernels.test_random_models import random_model

pytestmark = pytest.mark.usefixtures("unoptimised")

RANDOM = np.random.default_rng(0)
EDGES = RANDOM.integers(0, 12, (30, 2))
FHN = lt.FitzHughNagumo(I=np.linspace(0.3, 0.6, 12))


def blend(tree):
    """One number that every entry of the float arrays has a share in."""
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)]
    return sum(jnp.sum(jnp.sin(x.ravel() + np.arange(x.size))) for x in leaves)


def loss_of(backend, record=None, **options):
    def loss(net, state):
        run = lt.simulate(net, state=state, record=record, backend=backend, **options)
        return blend((run.state, run.records)), run

    return loss


def assert_close(found, expected, tolerance):
    for (path, a), b in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(b).all()
        np.testing.assert_allclose(a, b, atol=tolerance * (1e-3 + np.abs(b).max()), rtol=0, err_msg=str(path))


def compare(net, state=None, tolerance=1e-9, forward=False, **options):
    """The gradient by all parameters and the start."""
    (expected, _), (found, run) = (
        jax.jit(jax.grad(loss_of(backend, **options), (0, 1), has_aux=True))(net, state)
        for backend in ("xla", "fused")
    )
    assert run.backend == "fused"
    assert_close(found, expected, tolerance)
    if forward:
        direction = jax.tree.map(lambda x: jnp.cos(jnp.arange(x.size, dtype=x.dtype)).reshape(x.shape), found)
        push = jax.jit(lambda *pair: jax.jvp(loss_of("fused", **options), *pair, has_aux=True)[1])
        slope = sum(map(np.vdot, jax.tree.leaves(expected), jax.tree.leaves(direction)))
        assert push((net, state), direction) == pytest.approx(slope, rel=100 * tolerance)


@pytest.mark.slow
def test_a_lattice_with_noise_a_stimulus_and_records():
    shape = (5, 11)
    net = lt.Network(
        lt.FitzHughNagumo(I=RANDOM.uniform(0.3, 0.6, shape)),
        gap=lt.Electrical(lt.grid(shape, ("periodic", "no-flux")), g=0.1),
        drive=lt.Sine(0.1, 7.0),
        noise=lt.WhiteNoise(0.05),
    )
    record = {
        "all": lt.Trace(every=7),
        "some": lt.Trace("w", cells=[3, 40, 3]),
        "square": lt.Measure(lambda state: jnp.sqrt((state["v"] ** 2).sum()), every=5),
        "synchrony": lt.Synchrony(),
    }
    state = {"v": RANDOM.normal(size=shape)}
    compare(net, state, forward=True, record=record, steps=401, dt=0.02, integrator="heun")


def coupled(topology, kind=lt.Electrical, **options):
    return lt.Network(lt.FitzHughNagumo(I=0.4), link=kind(topology, g=0.05, **options))


def all_rows(masked):
    return capabilities.Case.of("grad", masked).network


CASES = {
    "lone": lambda: lt.HodgkinHuxley(I=10.0),
    "weighted_graph": lambda: coupled(lt.graph(EDGES, n=12, weights=np.linspace(0.5, 1, 30))),
    "matrix": lambda: coupled(lt.graph(np.random.default_rng(1).uniform(0, 0.1, (70, 70)), rows="target")),
    "everyone": lambda: coupled(lt.all_to_all(13)),
    "window": lambda: coupled(lt.ring(60, radius=20)),
    "wide_kernel": lambda: coupled(
        lt.grid((12, 7), ("no-flux", "periodic"), kernel=np.random.default_rng(2).uniform(0, 0.1, (9, 9)))
    ),
    "edge_function": lambda: coupled(lt.graph(EDGES, n=12), capabilities.Saturating),
    "edge_function_of_everyone": lambda: coupled(lt.all_to_all(9), capabilities.Saturating),
    "delay": lambda: coupled(lt.ring(9), delay=0.33),
    "short_delay": lambda: coupled(lt.ring(9), delay=0.03),
    "resets": lambda: lt.Network(lt.Izhikevich(I=np.linspace(30, 60, 9)), gap=lt.Electrical(lt.ring(9), 0.1)),
    "spikes": lambda: lt.Network(
        lt.Izhikevich(I=np.linspace(30, 60, 12)),
        link=lt.OnSpike(lt.graph(EDGES, n=12, weights=np.linspace(0.5, 1, 30)), g=0.5, tau=2.0, delay=0.25),
    ),
    "capabilities": lambda: all_rows(False),
    "masked_capabilities": lambda: all_rows(True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_sum_and_of_step(name):
    compare(CASES[name](), steps=300, dt=0.02, integrator="euler" if "capab" in name else "heun")


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-3)])
def test_a_lattice_of_maps_with_a_last_short_block(dtype, tolerance):
    shape = (40, 33)
    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid(shape), g=0.08, normalize=True))
    state = {name: RANDOM.uniform(-2, 1, shape) for name in ("x", "x_prev")}
    record = {"y": lt.Trace("y", every=3)}
    compare(net, state, tolerance, record=record, steps=37 if dtype == "float64" else 11, dtype=dtype)


@pytest.mark.slow
def test_values_that_functions_of_time_and_measures_capture():
    def loss(phases, scale, backend):
        drive = lt.Stimulus(lambda t: jnp.cumsum(jnp.sin(t + phases)))
        record = {"m": lt.Measure(lambda state: jnp.log(scale * state["v"] ** 2).max(), every=7)}
        net = lt.Network(FHN, drive=drive, gap=lt.Electrical(lt.ring(12), 0.1))
        run = lt.simulate(net, steps=263, dt=0.02, integrator="euler", record=record, backend=backend)
        return blend(run.records)

    gradient = jax.jit(jax.grad(loss, (0, 1)), static_argnums=2)
    assert_close(*(gradient(np.arange(12.0), 2.0, backend) for backend in ("fused", "xla")), 1e-9)


@pytest.mark.slow
def test_the_derivative_of_each_operation_and_of_a_random_model():
    model, plan = random_model(0)
    a, b = np.random.default_rng(3).uniform(0.1, 0.9, (2, 50))

    def results(a, b):
        return model.update({"a": a, "b": b}, 0.0)

    # What lies outside an operation's domain, or follows from that, would make the whole gradient NaN.
    values, slopes = jax.device_get(jax.jit(lambda *start: jax.jvp(results, start, start))(a, b))
    usable = [True] * 3
    for name, (_, operands) in zip(model.variables[2:], plan):
        usable.append(all(usable[i] for i in operands) and (np.abs([values[name], slopes[name]]) < 1e6).all())
    kept = [name for name, ok in zip(model.variables[2:], usable[3:]) if ok]
    assert len(kept) > 0.8 * len(plan)

    def combined(a, b):
        found = results(a, b)
        return sum(np.cos(i) * found[name] for i, name in enumerate(kept))

    class Combined(lt.Map):
        variables = ("a", "b")

        def update(self, state, current):
            return {"a": combined(**state), "b": state["b"]}

    def fused(a, b):
        return lt.simulate(Combined(), steps=1, state={"a": a, "b": b}, backend="fused").state["a"].sum()

    found, expected = (jax.jit(jax.grad(f, (0, 1)))(a, b) for f in (fused, lambda a, b: combined(a, b).sum()))
    assert_close(found, expected, 1e-9)


def test_a_gradient_does_not_depend_on_the_threads(monkeypatch):
    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((200, 203)), g=0.08))
    gradient = jax.jit(jax.grad(lambda net: lt.simulate(net, steps=100, backend="fused").state["x"].mean()))
    found = []
    for threads in "1", "3":
        monkeypatch.setenv("LATTICE_THREADS", threads)
        found.append(jax.tree.leaves(jax.device_get(gradient(net))))
    assert np.any(found[0])
    np.testing.assert_array_equal(*found)


@pytest.mark.slow
def test_memory_grows_like_the_root_of_the_steps():
    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((200, 203)), g=0.08))
    gradient = jax.jit(
        jax.grad(lambda net: lt.simulate(net, steps=10_000, backend="fused").state["x"].mean())
    )
    states = gradient.lower(net).compile().memory_analysis().temp_size_in_bytes / (3 * 8 * 200 * 203)
    assert states < 3 * 100


@pytest.mark.slow
def test_a_derivative_without_a_kernel_falls_back_or_is_refused():
    net = coupled(lt.graph(EDGES, n=12, weights=np.linspace(0.5, 1, 30)), capabilities.Saturating)

    def gradient(backend):
        return jax.jit(jax.grad(loss_of(backend, steps=5, dt=0.1, integrator="euler"), has_aux=True))(
            net, None
        )

    (found, run), (expected, _) = gradient("auto"), gradient("xla")
    assert run.backend == "xla"
    assert_close(found, expected, 1e-12)
    with pytest.raises(ValueError, match="weights of a function of an edge"):
        gradient("fused")


@pytest.mark.slow
def test_a_compiler_that_fails_on_the_backward_kernel_costs_only_time(monkeypatch):
    def fail(*_):
        raise CannotFuse("the disk is full")

    def last(alpha, backend):
        return lt.simulate(lt.Rulkov(alpha=alpha), steps=13, state={"x": -1.0}, backend=backend).state["y"]

    monkeypatch.setattr(adjoint, "Loop", fail)
    with pytest.warns(UserWarning, match="the disk is full"):
        assert jax.grad(last)(5.0, "auto") == pytest.approx(jax.grad(last)(5.0, "xla"))
