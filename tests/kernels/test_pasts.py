"""Rings of rows in the carry of a kernel, against a loop of JAX or the xla back end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_kernels import CannotFuse, Everyone, Loop, neighbour_sum

import lattice as lt
from lattice.core import history

STEPS = 23


def echoing(total, lag):
    """A body with a ring and its tangent, which may read the row that it has just written."""

    def step(ring, x, count):
        ring = history.write(ring, count, x)
        late = history.Window.at(lag, 2, x.dtype).read(ring, count)
        return ring, jnp.sin(late + 0.1 * total(late)) - 0.3 * x

    def body(carry, count):
        after, tangents = jax.jvp(lambda ring, x: step(ring, x, count), carry[:2], carry[2:])
        return [*after, *tangents], []

    return body


@pytest.mark.parametrize(("cells", "dtype"), [((), "float64"), ((11,), "float32")])
def test_members_with_their_own_delays_and_tangents(cells, dtype):
    rng = np.random.default_rng(0)
    carry = [jnp.asarray(rng.normal(size=shape), dtype) for shape in [(7, *cells), cells] * 2]
    first, lags = jnp.asarray(5), jnp.linspace(0, 4.5, 19)

    def fused(lag):
        loop = Loop(echoing(lambda x: neighbour_sum(x, Everyone()), lag), carry, first)
        return loop(carry, first, STEPS)[0]

    def plain(lag):
        return jax.lax.scan(echoing(jnp.sum, lag), carry, first + jnp.arange(STEPS))[0]

    expected, tolerance = jax.jit(jax.vmap(plain))(lags), 1e4 * np.finfo(dtype).eps
    together, alone = jax.jit(jax.vmap(fused))(lags), jax.jit(fused)(lags[1])
    for right, of_all, of_one in zip(expected, together, alone):
        np.testing.assert_allclose(of_all, right, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(of_one, right[1], rtol=tolerance, atol=tolerance)


def test_a_delayed_grid_that_is_blocked_in_time(monkeypatch):
    network = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((150, 203)), g=0.05, delay=3.5))

    def final(backend, threads):
        monkeypatch.setenv("LATTICE_THREADS", str(threads))
        return lt.simulate(network, steps=70, seed=1, backend=backend).state

    one, three, expected = final("fused", 1), final("fused", 3), final("xla", 1)
    for name in expected:
        np.testing.assert_array_equal(one[name], three[name])
        np.testing.assert_allclose(one[name], expected[name], atol=1e-8)


def test_a_slot_that_a_cell_decides_is_refused():
    def body(carry, count):
        return [carry[0], history.read(carry[0], (carry[1] > 0).astype(int))], []

    with pytest.raises(CannotFuse, match="slots that no cell decides"):
        Loop(body, [jnp.zeros(3), jnp.zeros(())], jnp.asarray(0))
