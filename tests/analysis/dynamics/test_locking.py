import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lattice as lt
from tests.systems import Logistic


class Circle(lt.Map):
    variables = ("theta",)
    omega: float = 0.0

    def update(self, state, current):
        turned = state["theta"] + self.omega
        return {"theta": turned - jnp.floor(turned)}


@pytest.mark.slow
def test_pacemakers_lock_as_published():
    def locking(tau, s1, s2):
        return lt.analysis.locking(lt.Pacemakers(tau=tau, s1=s1, s2=s2), state={"phi": 0.4})

    cases = [(0.4, 0.5, s2) for s2 in (0.4, 0.8, 0.99, 1.045, 1.1, 1.3, 1.7, 2)]
    found = jax.vmap(locking)(*np.transpose(cases + [(tau, 2, 2) for tau in (0.6, 0.8, 0.99)]))
    assert found.label.tolist() == ["5:2", "none", "5:2", "none", "4:2", "2:1", "2:0", "1:0"] + ["1:1"] * 3
    assert_allclose(found.rotation_number[found.n > 0], [0.4, 0.4, 0.5, 0.5, 0, 0, 1, 1, 1])


def test_a_rigid_rotation_has_its_own_number():
    omega = np.array([2 / 3, 7 / 300, 7 / 311, (5**0.5 - 1) / 2])
    found = lt.analysis.locking(
        Circle(omega=omega), fired=lambda old, new: new["theta"] < old["theta"], backend="xla"
    )
    assert found.label.tolist() == ["3:2", "300:7", "none", "none"]
    assert_allclose(found.rotation_number, omega, atol=1 / 2000)


def test_slow_convergence_is_no_doubling_and_divergence_is_marked():
    r = np.append(np.linspace(2.99, 2.9999, 300), [3.01, 4.5])
    found = jax.vmap(lambda r: lt.analysis.locking(Logistic(r=r), level=0.66, backend="xla"))(r)
    assert set(found.label[:-2]) == {"1:0", "none"}
    assert found.label[-2:].tolist() == ["2:1", "diverged"]


@pytest.mark.slow
def test_a_driven_integrator_follows_its_staircase():
    """Pulses of charge 0.3 fire a leaky cell at the first n for which their decayed sum reaches 1."""

    def locking(period):
        pulses = lt.PulseTrain(30 / period, period, period / 100)
        cell = lt.Network(lt.IntegrateAndFire(), drive=pulses)
        return lt.analysis.locking(cell, period=period, steps_per_cycle=200, cycles=60, transient=300)

    assert jax.vmap(locking)(np.array([1.0, 0.3])).label.tolist() == ["1:0", "7:1"]


def test_a_drive_that_is_no_multiple_of_dt_is_still_sampled_in_phase():
    cell = lt.Network(lt.IntegrateAndFire(), drive=lt.Sine(0.5, np.pi))
    assert (
        lt.analysis.locking(cell, period=np.pi, dt=0.1, cycles=9, transient=9, backend="xla").label == "1:0"
    )


def test_a_flow_needs_its_drive():
    with pytest.raises(ValueError, match="period= of its drive"):
        lt.analysis.locking(lt.FitzHughNagumo(), dt=0.1)
    with pytest.raises(TypeError, match="steps_per_cycle"):
        jax.vmap(lambda period: lt.analysis.locking(lt.FitzHughNagumo(), period=period, dt=0.1))(np.ones(2))
