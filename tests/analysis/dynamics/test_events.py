"""The analyses of dynamics with delays, spikes and refractory times."""

import numpy as np
import pytest

import lattice as lt

LOOP = lt.graph([(0, 0)], n=1)


class Echo(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": current}


def echo(delay=2, max_delay=None):
    """x(n + 1) = x(n - delay), which repeats its past for ever."""
    return lt.Network(Echo(), own=lt.Additive(LOOP, g=1.0, delay=delay, max_delay=max_delay))


@pytest.mark.parametrize(
    ("coupling", "cause"),
    [
        (lt.Electrical(lt.ring(3), 0.1, delay=1.0), r'a delay \("link.delay"\)'),
        (lt.OnSpike(lt.ring(3), 0.1, tau=2.0), r'OnSpike \("link"\)'),
    ],
)
def test_what_rests_on_a_jacobian_is_refused(coupling, cause):
    system = lt.Network(lt.FitzHughNagumo(), link=coupling)
    for call in [
        lambda: lt.analysis.fixed_points(system),
        lambda: lt.analysis.branches(system, "I", (0, 1)),
        lambda: lt.analysis.nullclines(system, {"v": (-1, 1), "w": (-1, 1)}),
        lambda: lt.analysis.synchrony_stability(system, steps=10, dt=0.1),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.slow
def test_a_refractory_time_leaves_the_rest_as_it_is():
    (rest,) = lt.analysis.fixed_points(lt.IntegrateAndFire(I=0.5, refractory=0.3))
    assert rest.state["V"] == pytest.approx(0.5) and rest.eigenvalues == pytest.approx([-1])


@pytest.mark.slow
def test_locking_carries_on_a_past():
    run = lt.simulate(echo(), steps=7, state={"x": np.array([[1.0], [0.1], [0.2]])})
    options = {"cycles": 30, "transient": 0, "level": 0.5}
    assert lt.analysis.locking(echo(), start=run, **options).label == ["3:1"]
    assert lt.analysis.locking(echo(), state={"x": lambda t: -0.3 * t}, **options).label == ["3:1"]
    assert lt.analysis.cell_regime(echo(), start=run, steps=30, level=0.5).spikes == [10]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["xla", "fused"])
def test_a_present_that_comes_back_before_its_past_is_no_period(backend):
    for past in [0.2, 1.0, 0.2, 0.3], [1.0, 0.2, 0.3, 0.2], [0.2, 0.2, 0.2, 1.0]:
        state = {"x": np.array(past)[:, None]}
        found = lt.analysis.locking(echo(3), state=state, cycles=40, transient=0, level=0.5, backend=backend)
        assert found.label == ["4:1"]


@pytest.mark.slow
def test_a_cell_that_is_held_at_every_cycle_is_not_locked_for_that():
    cell = lt.IntegrateAndFire(I=1.5, refractory=10.0)
    found = lt.analysis.locking(cell, period=1.0, dt=0.05, cycles=6, transient=2, state={"V": 0.0})
    assert found.label == "none"


@pytest.mark.slow
def test_a_census_holds_the_pasts_of_its_starts_unless_they_are_given():
    run = lt.simulate(echo(), steps=7, state={"x": 5.0})
    found = lt.analysis.census(echo(), {"x": [1.0, 2.0, 2.0]}, start=run, steps=30)
    np.testing.assert_allclose(found.features[:, :2], [[2, 0], [1, 0]], atol=1e-7)
    pasts = np.array([[0, 0, 3.0], [0, 3, 0], [1, 1, 1]])[..., None]
    found = lt.analysis.census(echo(), {"x": pasts}, steps=30)
    np.testing.assert_allclose(found.features[:, :2], [[1, 2**0.5], [1, 0]], atol=1e-7)


@pytest.mark.slow
def test_an_orbit_diagram_against_the_delay():
    options = {"state": {"x": lambda t: -t}, "steps": 12, "transient": 0}
    found = lt.analysis.orbit_diagram(echo(max_delay=3), "delay", [1, 2, 3], **options)
    assert [set(row) for row in found.points] == [{0, 1}, {0, 1, 2}, {0, 1, 2, 3}]


def test_the_synchrony_error_is_that_of_the_present():
    state = {"x": np.array([1.0, 3.0]), "past.x": np.eye(5, 2), "refractory.left": np.array([0.0, 1.0])}
    assert lt.analysis.synchrony_error(state) == 2
