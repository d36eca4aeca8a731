import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lattice as lt
from lattice.recorders.events import Events

SINE = np.sin(0.1 * np.arange(1000))
PAIR = np.stack([SINE, np.random.default_rng(0).normal(size=1000)], axis=1)
TEXT = r"$\nonsense$"  # raises when drawn, if it is read as mathtext


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def events(rows, cells):
    return Events(np.zeros(cells, int), None, None, 50.0, 0.5, np.array(rows).reshape(-1, 2), False)


def test_traces_take_times_and_names_from_a_table(ax):
    assert lt.plot.traces(pd.DataFrame({"AVAL": [1, 2], TEXT: [3, 4]}, [0.5, 1.0]), ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), [[0.5, 3], [1, 4]])
    assert legend(ax)[0] == "AVAL"
    ax.figure.draw_without_rendering()


def test_many_traces_get_a_row_each_on_one_scale(ax):
    lt.plot.traces(np.array([[0, 0, 0, 0], [2, 1, 0, 2]]), ax=ax)
    np.testing.assert_allclose([line.get_ydata()[1] for line in ax.lines], [0.45, 1, 1.55, 3.45])


def test_raster_stacks_populations(ax):
    lt.plot.raster({"E": events([[4, 2]], 3), "I": events([[6, 0], [8, 1]], 2), "mute": events([], 1)}, ax=ax)
    assert np.vstack([line.get_xydata() for line in ax.lines]).tolist() == [[2, 2], [3, 3], [4, 4]]
    assert (legend(ax), ax.get_xlim(), ax.get_ylim()) == (["E", "I", "mute"], (0, 50), (-0.5, 5.5))


def test_phase_plane_shows_a_fixed_point_as_a_dot(ax):
    lt.plot.phase_plane(*PAIR.T, variables=("v", "w"), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), PAIR)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("v", "w")
    lt.plot.phase_plane([1, 1], [2, 2], ax=ax)
    assert [line.get_marker() for line in ax.lines] == ["None", "o"]


def test_spectrum_has_its_band(ax):
    spectrum = lt.analysis.power_spectrum(PAIR, confidence=0.9)
    lt.plot.power_spectrum(spectrum, cell=1, label="noise", ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), spectrum.power[1:, 1])
    edges = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(edges) == {*spectrum.lower[1:, 1], *spectrum.upper[1:, 1]}
    assert legend(ax) == ["noise", "90% band"]


def test_autocorrelation(ax):
    lt.plot.autocorrelation(lt.analysis.autocorrelation([1, -1, 1, -1], max_lag=2), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 1], [1, -0.75], [2, 0.5]])


def test_the_chosen_delay_and_dimension_are_ringed(ax):
    information = lt.analysis.mutual_information(SINE, max_lag=30)
    lt.plot.mutual_information(information, ax=ax)
    assert ax.lines[1].get_xydata().tolist() == [[information.values.argmin(), information.values.min()]]
    ax.clear()
    for series, label in zip(PAIR.T, ["sine", "noise"]):
        lt.plot.false_nearest_neighbors(
            lt.analysis.false_nearest_neighbors(series, delay=16), label=label, ax=ax
        )
    assert ax.lines[1].get_xydata().tolist() == [[2, 0]]
    assert legend(ax) == ["sine: unfolds in 2", "noise: does not unfold"]


def test_the_fitted_line_lies_on_the_correlation_sum_over_the_fitted_range(ax):
    result = lt.analysis.correlation_dimension(SINE, dimension=2, delay=16, fit_range=(0.05, 0.3))
    lt.plot.correlation_sum(result, ax=ax)
    radii, law = ax.lines[1].get_data()
    assert (radii[0], radii[-1]) == (0.05, 0.3)
    np.testing.assert_allclose(law, np.interp(radii, result.radii, result.sums), rtol=0.05)


def test_the_fitted_line_lies_on_the_curve_of_divergence(ax):
    logistic = np.fromiter(itertools.accumulate(range(999), lambda x, _: 4 * x * (1 - x), initial=0.3), float)
    result = lt.analysis.largest_exponent(logistic, dimension=1, dt=0.5, fit_range=(0.5, 2.5))
    assert lt.plot.divergence(result, ax=ax) is ax
    times, line = ax.lines[2].get_data()
    assert (times[0], times[-1]) == (0.5, 2.5)
    np.testing.assert_allclose(line, result.divergence[1:6], atol=0.05)
    with pytest.warns(UserWarning, match="no straight part"):
        lt.plot.divergence(lt.analysis.largest_exponent(PAIR[:, 1], dimension=1), label=TEXT, ax=ax)
    assert legend(ax)[-1].endswith(": no straight part")
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lt.plot.traces(PAIR, times=[1, 2]), "each of 1000 samples"),
        (lambda: lt.plot.traces(PAIR, labels="ab"), "each of 2 cells"),
        (lambda: lt.plot.traces(PAIR.T), "1000 cells"),
        (lambda: lt.plot.raster(PAIR), "lt.Spikes"),
        (lambda: lt.plot.phase_plane(SINE, SINE[1:]), "one length"),
        (lambda: lt.plot.divergence(SINE), "lt.analysis.largest_exponent"),
        (lambda: lt.plot.power_spectrum(SINE), "lt.analysis.power_spectrum"),
        (lambda: lt.plot.power_spectrum(lt.analysis.power_spectrum(PAIR)), "one of the 2"),
        (lambda: lt.plot.power_spectrum(lt.analysis.power_spectrum(np.ones(99))), "constant"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
