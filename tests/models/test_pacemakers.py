import jax
import numpy as np
import pytest

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_curves():
    phi, s = np.linspace(0.01, 0.99, 50)[:, None], np.array([-0.5, 0, 0.5, 2])
    expected = np.angle(np.exp(2j * np.pi * phi) + s) / (2 * np.pi) % 1
    np.testing.assert_allclose(jax.jit(lt.Pacemakers.phase_transition)(phi, s), expected, atol=1e-14)
    np.testing.assert_allclose(jax.jit(lt.Pacemakers().phase_resetting)(phi, s), expected - phi, atol=1e-14)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_tie_loses_no_spike(dtype):
    pair, record = lt.Pacemakers(tau=[0.25, 0.4, 0.5, 1], s1=0, s2=0), {"slow": lt.Spikes(times=False)}
    run = lt.simulate(pair, steps=1000, state={"phi": 0}, record=record, dtype=dtype, backend="xla")
    np.testing.assert_allclose(run["slow"].count, [250, 400, 500, 1000], atol=1)


@pytest.mark.slow
def test_lockings_and_exponents():
    s2 = np.array([0.4, 0.8, 0.99, 1.045, 1.1, 1.3, 1.7, 2, 2, 2, 2])
    pair = lt.Pacemakers(tau=[0.4] * 8 + [0.6, 0.8, 0.99], s1=[0.5] * 8 + [2] * 3, s2=s2)
    record = {"phi": lt.Trace(), "slow": lt.Spikes(times=False)}
    run = lt.simulate(pair, transient=5000, steps=100_000, state={"phi": 0.4}, record=record, backend="xla")
    returns = np.abs(run["phi"][1:301] - run["phi"][0]) < 1e-9
    n = np.where(returns.any(axis=0), returns.argmax(axis=0) + 1, 0)
    assert n.tolist() == [5, 0, 5, 0, 4, 2, 2, 1, 1, 1, 1]
    np.testing.assert_allclose(n * run["slow"].rate, [2, 0, 2, 0, 2, 1, 0, 0, 1, 1, 1], atol=1e-12)
    slopes = jax.jit(jax.grad(lambda phi: pair.update({"phi": phi}, 0.0)["phi"].sum()))(run["phi"])
    exponents = np.log(np.abs(slopes[:, :8])).mean(axis=0)
    expected = [-0.0436, 0, -0.2636, 0.179, -0.1109, -0.5254, -0.0589, -0.3097]
    tolerance = np.where(s2[:8] == 1.045, 0.005, 1e-4)  # the chaotic one is a sample mean
    np.testing.assert_array_less(np.abs(exponents - expected), tolerance)


@pytest.mark.parametrize("tau", [0, 1.5])
def test_tau_is_a_fraction(tau):
    with pytest.raises(ValueError, match=f"tau .*got {tau}"):
        lt.Pacemakers(tau=tau)
