"""Derivatives of reset cells whose couplings all have a gain of 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt


class Bent(lt.Coupling):
    def edge(self, source, target):
        return jnp.tanh(3 * (source["V"] - target["V"]))


@pytest.mark.slow
def test_a_bent_edge_beside_another_idle_coupling(unoptimised):
    """Two cells fire in one step, and the third hears each through another coupling."""
    net = lt.Network(
        lt.IntegrateAndFire(I=2.0),
        a=Bent(lt.graph([(0, 2)], n=3), 0.0),
        b=lt.Additive(lt.graph([(1, 2)], n=3), 0.0),
    )

    def end(g):
        options = {"steps": 1, "dt": 0.1, "state": {"V": np.array([0.98, 0.92, 0.5])}, "backend": "xla"}
        return lt.simulate(net.replace({"a.g": g}), **options).state["V"][2]

    np.testing.assert_allclose(jax.jvp(end, (0.0,), (1.0,))[1], (end(1e-6) - end(-1e-6)) / 2e-6, rtol=1e-6)
