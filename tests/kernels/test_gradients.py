"""Derivatives on the fused back end are those that JAX takes of the same steps on xla."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from tests import capabilities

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
