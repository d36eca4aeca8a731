"""Sums that follow the cells that send, and arithmetic that is skipped where nothing fires."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_kernels import Fanout, Loop, neighbour_sum
from lattice_kernels.program import Program
from lattice_kernels.source import Source

import lattice as lt
from lattice.equations.resets import rarely


@pytest.mark.parametrize(("cells", "dtype"), [(37, "float64"), (1003, "float32")])
def test_three_sums_over_one_fanout(cells, dtype):
    """Two share a pass. The smaller system runs in lanes."""
    rng = np.random.default_rng(0)
    sources, targets = np.divmod(np.sort(rng.integers(0, cells**2, 30 * cells)), cells)
    weights, matrix = rng.normal(size=len(sources)).astype(dtype), np.zeros((cells, cells))
    np.add.at(matrix, (targets, sources), weights)
    pattern = Fanout(np.searchsorted(sources, np.arange(cells + 1)), targets)
    shares = np.array([0, 0.01, 0.03, 1, 0.1])[:, None]
    values = [
        (rng.normal(size=(5, cells)) * (rng.random((5, cells)) < shares)).astype(dtype) for _ in range(3)
    ]

    def body(carry, count):
        return [*carry[:3], *(neighbour_sum(x, pattern, weights) for x in carry[:3])], []

    def sums(*values):
        carry = [*values, *values]
        return Loop(body, carry, jnp.asarray(0))(carry, jnp.asarray(0), 3)[0][3:]

    for found, x in zip(jax.jit(jax.vmap(sums))(*values), values):
        np.testing.assert_allclose(found, x @ matrix.T, atol=200 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_network_is_the_same_for_any_threads_and_cuts(monkeypatch):
    rng, cells = np.random.default_rng(0), 3001
    edges = rng.integers(0, cells, (20 * cells, 2))
    network = lt.Network(
        lt.IntegrateAndFire(I=1.2, refractory=0.1),
        slow=lt.OnSpike(lt.graph(edges, cells, weights=rng.normal(size=len(edges))), g=0.05, tau=0.5),
        late=lt.OnSpike(lt.random_graph(cells, 30), g=-0.01, into="V", delay=0.255),
    )

    def run(threads, steps, backend="fused", **start):
        monkeypatch.setenv("LATTICE_THREADS", str(threads))
        return lt.simulate(network, steps=steps, dt=0.01, integrator="euler", backend=backend, **start)

    whole, expected = run(1, 200).state, run(1, 200, "xla").state
    in_parts = run(2, 100, start=run(3, 100)).state
    assert expected["late.spikes"].any()
    for name in expected:
        np.testing.assert_array_equal(in_parts[name], whole[name])
        np.testing.assert_allclose(whole[name], expected[name], atol=1e-9)


def test_only_what_a_rare_condition_selects_is_skipped():
    def body(x, count):
        shared = jnp.cos(x)
        return jnp.where(rarely(x > 1), jnp.sin(x) * shared, shared)

    text = Source(Program.from_jaxpr(jax.make_jaxpr(body)(jnp.zeros(20), 0))).text()
    before, branch = text.split("if (__builtin_expect(any(")
    assert "v_cos" in before
    assert "v_sin" in branch.split("\n  }")[0]


@pytest.mark.slow
def test_steps_that_are_joined_are_the_same_for_any_threads_and_cuts(monkeypatch):
    """Without a delay, a row goes straight from the end of one step into the next."""
    synapse = lt.OnSpike(lt.random_graph(3001, 30), g=0.02, tau=0.5)
    network = lt.Network(lt.IntegrateAndFire(I=1.2, refractory=0.1), synapse=synapse)
    record = {"V": lt.Trace("V", every=3), "spikes": lt.Spikes(times=False)}

    def run(threads, steps, backend="fused", **start):
        monkeypatch.setenv("LATTICE_THREADS", str(threads))
        return lt.simulate(network, steps=steps, dt=0.01, backend=backend, record=record, **start)

    whole, expected = run(1, 198), run(1, 198, "xla")
    in_parts = run(2, 99, start=run(3, 99))
    assert expected["spikes"].count.sum() > 1000
    np.testing.assert_array_equal(whole["spikes"].count, expected["spikes"].count)
    np.testing.assert_allclose(whole["V"], expected["V"], atol=1e-9)
    np.testing.assert_array_equal(in_parts["V"], whole["V"][33:])
    for name in expected.state:
        np.testing.assert_array_equal(in_parts.state[name], whole.state[name])
