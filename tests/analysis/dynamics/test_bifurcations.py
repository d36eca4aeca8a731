import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

import lattice as lt
from tests.analysis.solvable import Planar, line
from tests.systems import Logistic, Lorenz


def check(found, kinds, values, atol=1e-9):
    assert [point.kind for point in found.bifurcations] == kinds
    assert_allclose([point.value for point in found.bifurcations], values, rtol=0, atol=atol)


def hopf_currents(shift=0.0):
    """Where the trace of the FitzHugh-Nagumo Jacobian, less `shift`, is zero."""
    v = np.array([-1, 1]) * np.sqrt(1 - 0.064 - shift)
    return (v + 0.7) / 0.8 - v + v**3 / 3


def test_fitzhugh_nagumo_has_two_subcritical_hopf_points():
    found = lt.analysis.branches(lt.FitzHughNagumo(), "I", (0, 2))
    check(found, ["Hopf"] * 2, hopf_currents())
    check(found, ["Hopf"] * 2, [0.33128, 1.41872], atol=5e-6)
    assert [point.subcritical for point in found.bifurcations] == [True, True]
    assert found.bifurcations[0].eigenvalue == pytest.approx(1j * np.sqrt(0.08 - 0.064**2))
    (curve,), (low, high) = found.curves, hopf_currents()
    v = curve.state["v"]
    assert_allclose(curve.values, (v + 0.7) / 0.8 - v + v**3 / 3, atol=1e-12)
    assert_allclose(curve.values[[0, -1]], [0, 2], atol=1e-12)
    assert np.array_equal(curve.stable, (curve.values < low - 1e-9) | (curve.values > high + 1e-9))


@pytest.mark.slow
def test_wilson_cowan_has_three_states_between_its_folds():
    def drive(E):
        """The P at which E is at rest."""
        zero_e, zero_i = 1 / (1 + np.exp(1.2 * 2.8)), 1 / (1 + np.exp(4))
        I = brentq(lambda I: (1 - zero_i - I) * (1 / (1 + np.exp(4 - 13 * E + 11 * I)) - zero_i) - I, -1, 0.9)
        return 2.8 - np.log(1 / (E / (1 - zero_e - E) + zero_e) - 1) / 1.2 - 12 * E + 4 * I

    low = minimize_scalar(drive, bounds=(0.2, 0.44)).fun
    high = -minimize_scalar(lambda E: -drive(E), bounds=(0, 0.18)).fun
    found = lt.analysis.branches(lt.WilsonCowan(), "P", (-1, 1))
    check(found, ["fold"] * 2, [low, high])
    check(found, ["fold"] * 2, [-0.395, 0.30], atol=0.005)
    assert len(found.curves) == 1


def test_the_logistic_map_exchanges_stability_and_flips():
    found = lt.analysis.branches(Logistic(), "r", (0.5, 4))
    check(found, ["branch point", "flip"], [1, 3], atol=1e-7)
    assert len(found.curves) == 2


def test_lorenz_has_a_pitchfork_and_a_hopf_point_on_each_arm():
    found = lt.analysis.branches(Lorenz(), "rho", (0, 30), step=0.03)
    check(found, ["branch point", "Hopf", "Hopf"], [1, 470 / 19, 470 / 19])
    assert [point.subcritical for point in found.bifurcations] == [None, True, True]
    assert len(found.curves) == 2


def test_the_fast_rulkov_map_folds_and_ends_at_its_jump():
    found = lt.analysis.branches(lt.Rulkov(alpha=7.0), "y", (-8, -3), step=0.03)
    check(found, ["fold"], [1 - 2 * np.sqrt(7)])
    (curve,) = found.curves
    x = curve.state["x"]
    assert_allclose(curve.state["y"], x - 7 / (1 - x))
    assert np.array_equal(curve.stable, x < 1 - np.sqrt(7) - 1e-8)
    assert x.max() == pytest.approx(0, abs=1e-7)


@pytest.mark.slow
def test_rulkov_leaves_rest_at_a_neimark_sacker_point():
    found = lt.analysis.branches(lt.Rulkov(alpha=7.0), "sigma", (-1, 0))
    check(found, ["Neimark-Sacker"], [2 - np.sqrt(7 / (1 - 0.0005))])


@pytest.mark.slow
def test_the_delayed_logistic_map_gives_birth_to_a_stable_circle():
    class Delayed(lt.Map):
        variables = ("x", "y")
        r: float = 2.0

        def update(self, state, current):
            return {"x": self.r * state["x"] * (1 - state["y"]), "y": state["x"]}

    (point,) = lt.analysis.branches(Delayed(), "r", (1.5, 2.5), {"x": (0.1, 1)}).bifurcations
    assert (point.kind, point.subcritical) == ("Neimark-Sacker", False)
    assert (point.value, point.eigenvalue) == pytest.approx((2, np.exp(1j * np.pi / 3)))


@pytest.mark.parametrize(("a", "subcritical"), [(-0.26, False), (-0.25, None), (-0.24, True)])
def test_quadratic_terms_count_towards_criticality(a, subcritical):
    region = {"x": (-0.1, 0.1), "y": (-0.1, 0.1)}
    (point,) = lt.analysis.branches(Planar(a=a, b=1), "mu", (-1, 1), region, step=0.1).bifurcations
    assert point.subcritical is subcritical


@pytest.mark.slow
def test_a_ring_has_a_hopf_point_for_each_mode():
    ring = lt.Network(lt.FitzHughNagumo(), gap=lt.Electrical(lt.ring(3), g=0.02), bias=lt.Constant(0.0))
    found = lt.analysis.branches(ring, "bias.amplitude", (0, 1))
    check(found, ["Hopf"] * 2, [hopf_currents()[0], hopf_currents(0.06)[0]])
    assert found.bifurcations[1].subcritical is None  # two pairs cross at once
    assert found.curves[0].state["v"].shape[1:] == (3,)


def test_a_closed_branch_is_followed_once():
    found = lt.analysis.branches(line(lambda x, p: 1 - x**2 - p**2), "p", (-2, 2))
    check(found, ["fold"] * 2, [-1, 1])
    (curve,) = found.curves
    assert np.ptp(np.unwrap(np.arctan2(curve.state["x"], curve.values))) == pytest.approx(2 * np.pi)


def test_a_corner_is_passed_and_is_no_fold():
    found = lt.analysis.branches(line(lambda x, p: p - 0.1 * jnp.abs(x)), "p", (-1, 1), step=0.05)
    check(found, ["border"], [0])


def test_a_branch_ends_at_the_region_or_far_out():
    hyperbola = line(lambda x, p: p * x - 1)
    (curve,) = lt.analysis.branches(hyperbola, "p", (0, 1), {"x": (0, 5)}, step=0.1).curves
    assert_allclose(curve.state["x"][[0, -1]], [5, 1])
    (curve,) = lt.analysis.branches(hyperbola, "p", (0, 1), step=0.1).curves
    assert curve.state["x"].max() > 1000


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match='did you mean "rho"'):
        lt.analysis.branches(Lorenz(), "rh", (0, 1))
    with pytest.raises(ValueError, match="span must be a pair"):
        lt.analysis.branches(Lorenz(), "rho", np.linspace(0, 1, 5))
    with pytest.raises(ValueError, match="at most 1"):
        lt.analysis.branches(lt.Pacemakers(), "tau", (0.5, 2))
    with pytest.raises(ValueError, match="not isolated"):
        lt.analysis.branches(line(lambda x, p: 0 * x), "p", (0, 1), starts=2)
