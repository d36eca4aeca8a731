import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lattice as lt
from lattice.analysis.sweeps.batches import Batches
from tests.advice.messages import refused
from tests.analysis.solvable import Planar
from tests.systems import Logistic


def test_the_logistic_map_doubles_its_period_and_diverges(monkeypatch):
    monkeypatch.setattr(Batches, "_share", lambda *_: 4)  # two batches, of which the last is padded
    values = [2.5, 3.2, 3.5, 3.56, 3.83, 3.9, 4.5]
    with pytest.warns(UserWarning, match="1 of 7 values diverged"):
        found = lt.analysis.orbit_diagram(Logistic(), "r", values, backend="xla")
    assert [lt.analysis.period(row) for row in found.points[:-1]] == [1, 2, 4, 8, 3, 0]
    assert_allclose(found.points[0], 0.6)
    assert_allclose(np.sort(found.points[1, :2]), (4.2 + np.array([-1, 1]) * np.sqrt(0.2 * 4.2)) / 6.4)
    assert found.diverged.tolist() == [False] * 6 + [True]
    assert np.isnan(found.points[-1]).all()


def test_a_flow_gives_its_maxima_between_steps_or_its_rest():
    found = lt.analysis.orbit_diagram(Planar(), "mu", [-1, 0.25, 1], duration=60, dt=0.1, backend="xla")
    assert_allclose(found.points[0], [0] + [np.nan] * (found.points.shape[1] - 1), atol=1e-12)
    assert_allclose(found.points[1:, :9], np.repeat([[0.5], [1]], 9, 1), atol=5e-5)  # samples miss by 1e-3


@pytest.mark.slow
def test_maxima_do_not_overshoot_a_reset():
    found = lt.analysis.orbit_diagram(lt.IntegrateAndFire(), "I", [2.0], duration=10, dt=0.01, backend="xla")
    assert np.all((found.points > 0.989) & (found.points <= 1))


@pytest.mark.slow
def test_the_start_of_a_frozen_variable_gives_the_cycles_of_the_fast_map():
    cells = lt.Rulkov(alpha=np.array([3.0, 7.0]), mu=0.0)
    found = lt.analysis.orbit_diagram(cells, "y", [-4.3], cell=1, state={"x": -1.0})
    assert lt.analysis.period(found.points[0]) == 6


def test_period_of_a_sequence():
    steps = np.arange(700)
    assert lt.analysis.period(steps % 300) == 300
    assert lt.analysis.period(steps % 301) == 0
    assert lt.analysis.period(np.zeros(700)) == 1
    assert lt.analysis.period(1 + 5e-7 * steps) == 0  # each step is within the tolerance, but it drifts
    assert lt.analysis.period(steps % 5 + 0.01 * np.sin(steps), tolerance=0.03) == 5
    assert lt.analysis.period(np.stack([steps % 2, steps % 3], axis=1)) == 6
    assert jax.vmap(lt.analysis.period)(np.stack([steps % 2, steps % 7])).tolist() == [2, 7]


def test_period_of_a_signal():
    t = 0.05 * np.arange(2000)
    assert lt.analysis.period(np.sin(t), dt=0.05) == pytest.approx(2 * np.pi, rel=1e-8)
    assert lt.analysis.period(np.sin(2 * t) + 0.02 * np.sin(t), dt=0.05) == pytest.approx(2 * np.pi, rel=1e-7)
    noisy = np.sin(t) + np.random.default_rng(0).uniform(-0.05, 0.05, len(t))
    assert lt.analysis.period(noisy, dt=0.05, tolerance=0.3) == pytest.approx(2 * np.pi, rel=2e-3)
    for aperiodic in (np.sin(t) + np.sin(2**0.5 * t), np.exp(-t / 500) * np.sin(t), t, 0 * t):
        assert np.isnan(lt.analysis.period(aperiodic, dt=0.05))


@pytest.mark.slow
def test_periods_of_the_fitzhugh_nagumo_cycle_and_where_it_coexists_with_rest():
    cells = lt.FitzHughNagumo(I=np.array([1.0, 0.3241, 0.3243, 0.3312]))
    record, far = {"v": lt.Trace()}, {"v": 2.0, "w": 0.0}
    v = lt.simulate(cells, duration=500, transient=8000, dt=0.05, state=far, record=record)["v"]
    assert lt.analysis.period(v[:, 0], dt=0.05) == pytest.approx(36.70, abs=0.005)
    assert (np.ptp(v[:, 1:], axis=0) > 1).tolist() == [False, True, True]
    assert lt.analysis.fixed_points(lt.FitzHughNagumo(I=0.3312))[0].stable


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="at least one number"):
        lt.analysis.orbit_diagram(Logistic(), "r", [])
    with pytest.raises(ValueError, match="needs a time step"):
        lt.analysis.orbit_diagram(Planar(), "mu", [1], duration=1)
    with pytest.raises(ValueError, match="must be finite"):
        lt.analysis.period([1, np.nan])
    with pytest.raises(ValueError, match="one signal"):
        lt.analysis.period(np.ones((9, 2)), dt=0.1)


@pytest.mark.slow
def test_a_cell_outside_the_mask_is_refused(unoptimised):
    pair = lt.Network(Logistic(), link=lt.Additive(lt.grid(3, "no-flux", mask=[0, 1, 1]), g=0.1))
    with refused("lies outside the mask of the grid; choose one within it"):
        lt.analysis.orbit_diagram(pair, "r", [2.0])
    found = lt.analysis.orbit_diagram(pair, "r", [2.0], cell=1, state={"x": 0.4}, backend="xla")
    assert_allclose(found.points, 1 - (1 - 0.1) / 2)
