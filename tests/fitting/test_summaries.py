import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import lattice as lt
from tests.systems import Linear


class Flip(lt.Map):
    """Each cell alternates between b + a and b - a, so m = a^2 + var(b) and q = a^2 in step."""

    variables = ("x", "sign")
    a: float = 1.0
    b: float = 0.0

    def update(self, state, current):
        return {"x": self.b + self.a * state["sign"], "sign": -state["sign"]}


def test_m_and_q():
    cells, bounds = Flip(b=np.array([0.0, 1.0])), {"b": ([0, 0], [0, 9])}
    options = {"steps": 10, "state": {"x": 0, "sign": 1}, "backend": "xla", "bounds": bounds}
    result = lt.fit(cells, {"m": 5, "q": 4}, params=["a", "b"], **options)
    assert result.system.a == pytest.approx(2) and result.system.b == pytest.approx([0, 2])
    assert result.held_out_error < 1e-6
    ax = lt.plot.fit(result)
    np.testing.assert_allclose([line.get_xydata()[0] for line in ax.lines[:2]], [(5, 5), (4, 4)])
    plt.close(ax.figure)


def test_a_target_out_of_reach_is_a_poor_fit():
    cells, bounds = Flip(b=np.array([0.0, 1.0])), {"a": (0, 1.5), "b": ([0, 0], [0, 9])}
    options = {"steps": 10, "state": {"x": 0, "sign": 1}, "backend": "xla", "bounds": bounds}
    with pytest.warns(UserWarning, match="miss their targets by 31%"):  # q stops at 2.25
        assert not lt.fit(cells, {"m": 5, "q": 4}, params=["a", "b"], **options).converged


def test_own_statistic_must_have_the_shape_of_its_target():
    options = {"record": {"x": lt.Trace()}, "measure": lambda run: {"top": run["x"].max()}, "backend": "xla"}
    with pytest.raises(ValueError, match=r'data\["top"\] must have the shape \(\)'):
        lt.fit(Flip(), {"top": [1, 2]}, params=["a"], steps=4, **options)


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", [None, 0.5])
def test_rate_of_an_integrate_and_fire_cell(surrogate):
    rate = 1 / np.log(2 / (2 - 1))  # at I = 2
    options = {"duration": 100, "dt": 0.05, "integrator": "euler", "backend": "xla", "surrogate": surrogate}
    result = lt.fit(lt.IntegrateAndFire(I=1.5), {"rate": rate}, params=["I"], **options)
    assert result.parameters["I"] == pytest.approx(2, rel=0.03)  # Euler's error is dt / 2


@pytest.mark.slow
def test_finite_differences_of_a_reset_variable_draw_no_warning_of_gradients():
    options = {"duration": 50, "dt": 0.1, "record": {"u": lt.Trace("u")}, "backend": "xla"}
    top = lt.simulate(lt.Izhikevich(I=10.0), **options)["u"].max()
    found = lt.fit(
        lt.Izhikevich(I=9.5),
        {"top": top},
        params=["I"],
        measure=lambda run: {"top": run["u"].max()},
        **options,
    )
    assert lt.simulate(found.system, **options)["u"].max() == pytest.approx(top, abs=0.02)


def scores(make, measure, truth, guesses, **options):
    """For the data of many seeds, how many standard errors the fit is off. NaN if it warns."""
    options |= {"record": {"x": lt.Trace()}, "backend": "xla"}
    found = []
    for seed, guess in enumerate(guesses):
        data = measure(lt.simulate(make(truth), seed=10_000 + seed, **options))
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            result = lt.fit(make(guess), data, params=["g"], measure=measure, seed=100 * seed, **options)
        found.append(np.nan if heard else (result.parameters["g"] - truth) / result.standard_errors["g"])
    return np.array(found)


def correlations(run):
    return {"correlations": jnp.corrcoef(run["x"].T)[np.triu_indices(run["x"].shape[1], 1)]}


class Chaotic(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": jnp.sin(3 * state["x"] + current)}


@pytest.mark.slow
def test_errors_cover_the_scatter_of_rough_statistics():
    def make(g):
        return lt.Network(Chaotic(), on=lt.Additive(lt.ring(8), g=g), noise=lt.WhiteNoise(0.1))

    found = scores(make, correlations, 0.6, [0.4, 0.6, 1.0, 2.0] * 4, steps=200)
    assert np.isfinite(found).sum() >= 4 and np.nanmax(np.abs(found)) < 3


@pytest.mark.slow
def test_errors_of_smooth_statistics_err_on_the_safe_side_by_little():
    def make(g):
        return lt.Network(Linear(a=0.3), on=lt.Additive(lt.ring(8), g=g), noise=lt.WhiteNoise(1.0))

    found = scores(make, correlations, 0.2, [0.15] * 24, steps=200)
    assert np.isfinite(found).sum() >= 22 and 0.4 < np.sqrt(np.nanmean(found**2)) < 1.2
