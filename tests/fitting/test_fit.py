"""Most fits here have the same shapes, and share their compiled programs."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
import scipy.optimize

import lattice as lt
from lattice.fitting import methods
from tests.advice.messages import warned


class Relaxation(lt.Map):
    variables = ("x",)
    a: float = 0.9
    b: float = 0.25
    c: float = 0.0

    def update(self, state, current):
        return {"x": self.a * state["x"] + self.b + self.c + current}


def relaxation(a=0.95, b=0.2, start=1.0):
    return b / (1 - a) + (start - b / (1 - a)) * a ** np.arange(1, 101)


def noisy(seed=0):
    return relaxation() + np.random.default_rng(seed).normal(0, 0.02, 100)


def fit(x, system=None, **options):
    return lt.fit(system or Relaxation(), {"x": x}, **({"params": ["a", "b"], "window": 20} | options))


def test_exact_data_with_gaps_give_the_parameters_and_the_start():
    x = np.ma.masked_array(relaxation(), np.arange(100) % 3 == 0)
    x[15:45] = np.nan
    result = fit(x)
    assert result.parameters == pytest.approx({"a": 0.95, "b": 0.2}, rel=1e-9)
    assert (result.system.a, result.state["x"]) == pytest.approx((0.95, 1.0), rel=1e-9)
    np.testing.assert_allclose(result.prediction["x"], relaxation(), rtol=1e-9)
    assert result.converged and result.stopped == "converged"
    assert all((np.diff(result.history[result.stages == stage]) <= 0).all() for stage in result.stages)


@pytest.mark.slow
def test_standard_errors_match_the_scatter_over_repeated_experiments(compilations):
    results = [fit(noisy(0))]
    compilations.clear()
    results += [fit(noisy(seed), Relaxation(a=0.8 + seed / 500)) for seed in range(1, 50)]
    assert not compilations
    scores = np.array([(r.parameters["a"] - 0.95) / r.standard_errors["a"] for r in results])
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.3)  # three standard errors of 50 draws


def test_held_out_data_do_not_reach_the_fit():
    spoilt = noisy() + (np.arange(100) >= 80)
    clean, other = fit(noisy()), fit(spoilt)
    assert clean.parameters == other.parameters and clean.error == other.error
    errors = (other.prediction["x"] - spoilt) / spoilt[:80].std()
    assert other.error == pytest.approx(np.sqrt(np.mean(errors[:80] ** 2)))
    assert other.held_out_error == pytest.approx(1 / spoilt[:80].std(), rel=0.05)


def test_a_bound_and_a_known_start_hold():
    with warned("Unless that is a true limit, widen the bounds"):
        result = fit(relaxation(), bounds={"a": (None, 0.93)}, state={"x": 1.1})
    assert np.isnan(result.standard_errors["a"]) and "on a bound" in repr(result)
    assert fit(relaxation(), bounds={"a": (None, 0.99)}).parameters["a"] == pytest.approx(0.95)
    assert result.parameters["a"] == 0.93 and result.state["x"] == 1.1
    rest, per_b = (relaxation() - relaxation(0.93, 0, 1.1))[:80], relaxation(0.93, 1, 0)[:80]
    assert result.parameters["b"] == pytest.approx(rest @ per_b / (per_b @ per_b), rel=0.01)


def test_known_scale_and_offset():
    result = fit(1e-3 * relaxation() - 0.07, scale=1e-3, offset={"x": -0.07})
    assert result.parameters == pytest.approx({"a": 0.95, "b": 0.2}, rel=1e-8)


def test_a_first_guess_that_diverges_is_kept_and_named():
    with pytest.warns(UserWarning, match="infinite or NaN at the first guess"):
        result = fit(noisy(), Relaxation(a=1e200))
    assert result.system.a == 1e200 and not result.converged


def test_an_interrupted_fit_resumes_bit_for_bit(tmp_path, monkeypatch):
    whole, advance, calls = fit(noisy()), methods.LevenbergMarquardt.advance, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(methods.LevenbergMarquardt, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(noisy(), checkpoint=tmp_path / "fit.nc")
    resumed = fit(noisy(), checkpoint=tmp_path / "fit.nc")
    assert resumed.parameters == whole.parameters
    np.testing.assert_array_equal(resumed.history, whole.history)
    assert len(calls) == len(whole.history) - len(set(whole.stages)) + 1
    with pytest.raises(ValueError, match="another call: data"):
        fit(noisy(1), checkpoint=tmp_path / "fit.nc")


def test_a_fit_that_is_no_better_than_the_mean_says_so():
    with pytest.warns(UserWarning) as caught:
        result = fit(np.sin(np.arange(100.0) ** 2) + 4)
    assert "no better than the mean" in str(caught[0].message) and not result.converged
    assert not np.isfinite(list(result.standard_errors.values())).any()
    assert "no standard errors" in repr(result)


def test_progress_and_the_limit_of_iterations(capsys):
    with pytest.warns(UserWarning, match="fit stopped: reached the most iterations"):
        result = fit(noisy(), iterations=1, nudging=0.5, progress=True)
    assert "1/1" in capsys.readouterr().err
    assert len(result.history) == 2 and "most iterations" in result.stopped and not result.converged


def test_plot_shows_data_fit_and_the_held_out_part():
    result = fit(noisy())
    ax = lt.plot.fit(result)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[np.arange(1, 101), noisy()])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.prediction["x"])
    shaded = ax.patches[0].get_window_extent().transformed(ax.transData.inverted())
    assert shaded.intervalx == pytest.approx([80, 100])
    plt.close(ax.figure)
    with pytest.raises(ValueError, match='unknown variable "y"'):
        lt.plot.fit(result, "y")


def test_parameters_that_trade_off_are_named_and_a_dead_start_spoils_no_other():
    with pytest.warns(UserWarning, match='do not determine "b", "c":'):
        result = fit(noisy(), params=["a", "b", "c"], starts={"a": [1e200, 0.9]})
    assert result.undetermined == ("b", "c") and result.standard_errors["b"] == np.inf
    assert result.system.a == pytest.approx(0.95, abs=0.002)
    assert result.losses[0] == np.inf and result.converged


def test_own_loss_finds_the_minimum_that_scipy_finds():
    def loss(model, data):
        return jnp.where(model > data, 9, 1) * (model - data) ** 2

    result = fit(
        noisy(), params=["b"], system=Relaxation(a=0.95), loss=loss, nudging=0, window=99, state={"x": 1}
    )
    best = scipy.optimize.minimize_scalar(lambda b: float(loss(relaxation(b=b), noisy())[:80].sum()))
    assert abs(best.x - 0.2) > 5e-4
    assert result.system.b == pytest.approx(best.x, abs=1e-5)


def test_own_optimizer_and_its_best_point_when_it_blows_up():
    blowing_up = optax.adam(lambda count: jnp.where(count < 250, 0.01, np.nan))
    with pytest.warns(UserWarning, match="became infinite or NaN; the best values"):
        result = fit(relaxation(), optimizer=blowing_up, nudging=0.5)
    with pytest.warns(UserWarning, match="most iterations"):
        before = fit(relaxation(), optimizer=blowing_up, nudging=0.5, iterations=250)
    assert result.history[-1] <= before.history[-1] < before.history[0] / 100
    assert result.parameters == pytest.approx(before.parameters, rel=0.01) and not result.converged


def test_recordings_with_different_stimuli_fix_scale_and_offset():
    data = [
        {"x": 3 * relaxation(b=0.2 + current, start=start)[1::2] - 7} for current, start in [(0, 1), (0.1, 2)]
    ]
    options = {"stimuli": [lt.Constant(0.0), lt.Constant(0.1)], "state": [{"x": 1}, {"x": 2}], "every": 2}
    result = lt.fit(Relaxation(), data, params=["a", "b"], scale="fit", offset="fit", **options)
    assert (result.system.a, result.system.b) == pytest.approx((0.95, 0.2), rel=1e-7)
    assert (result.scale["x"], result.offset["x"]) == pytest.approx((3, -7), rel=1e-7)
    np.testing.assert_array_equal(result.times[1], np.arange(2, 101, 2))


PAIR = lt.Network(Relaxation(), gap=lt.Electrical(lt.chain(2), g=0.1))
X = {"x": np.arange(9.0)}


@pytest.mark.parametrize(
    ("system", "data", "options", "message"),
    [
        (PAIR, {"x": np.ones((2, 9))}, {}, r'data\["x"\] must have the shape \(time, 2\).*time first'),
        (None, [X, {"x": np.ones((9, 1))}], {}, r'data\[1\]\["x"\] must have the shape \(time,\)'),
        (None, {"v": np.ones(9)}, {}, 'unknown variable "v"'),
        (None, np.ones(9), {}, "data must be a dict"),
        (None, {"x": ["1", "2"]}, {}, "real numbers"),
        (None, {"x": [1, np.inf]}, {}, "infinite at sample 1"),
        (None, {"x": np.full(9, np.nan)}, {}, "all NaN"),
        (lt.Rulkov(), X | {"y": np.ones(5)}, {"params": ["alpha"]}, "same length"),
        (None, X, {"params": ["aa"]}, 'did you mean "a"'),
        (None, X, {"params": []}, "params must list"),
        (None, X, {"params": ["a", "model.a"]}, "twice"),
        (None, X, {"bounds": {"b": (0, 1)}}, "not fitted"),
        (None, X, {"bounds": {"a": (1, 2)}}, "starts at 0.9, outside"),
        (None, X, {"bounds": {"a": 1}}, "must be a pair"),
        (None, X, {"starts": {"a": 1}}, "one value for each start"),
        (None, X, {"holdout": 1}, "holdout must be"),
        (None, X, {"nudging": 2}, "nudging must be"),
        (None, X, {"scale": 0}, "must not be 0"),
        (None, X, {"loss": lambda a, b: ((a - b) ** 2).sum()}, "for each sample"),
        (None, X, {"optimizer": "adam"}, "optimizer must be"),
        (None, X, {"stimuli": [None, None]}, "stimuli must have one entry"),
        (PAIR, X, {"params": ["g"], "stimuli": {"gap": lt.Electrical(lt.chain(2), g=1)}}, "must not change"),
        (None, X, {"transient": 5}, "transient applies only to statistics"),
        (None, {"m": 1}, {}, "steps= or duration="),
        (None, {"m": 1}, {"steps": 9, "every": 2}, "every applies only to traces"),
        (None, {"rates": 1}, {"steps": 9}, 'did you mean "rate"'),
    ],
)
def test_bad_input_is_refused_by_name(system, data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lt.fit(system or Relaxation(), data, **({"params": ["a"]} | options))
