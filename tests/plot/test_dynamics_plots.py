import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import lattice as lt
from tests.systems import Logistic


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax):
    return {line.get_label(): line for line in ax.lines}


def test_branches_are_dashed_exactly_between_the_hopf_points(ax):
    found = lt.analysis.branches(lt.FitzHughNagumo(), "I", (0, 2), step=0.1)
    lines = drawn(lt.plot.branches(found, "w", ax=ax))
    assert (lines["stable"].get_linestyle(), lines["unstable"].get_linestyle()) == ("-", "--")
    assert_allclose(lines["unstable"].get_xydata()[[0, -2]], lines["Hopf"].get_xydata())
    assert_allclose(lines["Hopf"].get_xdata(), [0.33128, 1.41872], atol=5e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("I", "w")
    with pytest.raises(ValueError, match="cell must be below 1"):
        lt.plot.branches(found, cell=1, ax=ax)


def test_nullclines_show_the_fixed_point_and_the_direction(ax):
    found = lt.analysis.nullclines(lt.FitzHughNagumo(), {"w": (-1, 2), "v": (-2.5, 2.5)}, resolution=40)
    lines = drawn(lt.plot.nullclines(found, ax=ax))
    assert set(lines) == {"dv/dt = 0", "dw/dt = 0", "stable focus"}
    assert_allclose(lines["stable focus"].get_xydata(), [[-0.62426, -1.19941]], atol=5e-6)
    (arrows,) = ax.collections
    w, v = arrows.X, arrows.Y
    assert_allclose(arrows.U / arrows.V, 0.08 * (v + 0.7 - 0.8 * w) / (v - v**3 / 3 - w), atol=1e-12)


def test_orbit_diagram_marks_divergence(ax):
    with pytest.warns(UserWarning, match="1 of 3 values diverged"):
        found = lt.analysis.orbit_diagram(Logistic(), "r", [2.0, 2.5, 4.5], steps=2, backend="xla")
    dots, lost = lt.plot.orbit_diagram(found, ax=ax).lines
    assert_allclose(dots.get_xydata()[:4], [(2, 0.5), (2, 0.5), (2.5, 0.6), (2.5, 0.6)])
    assert (lost.get_label(), list(lost.get_xdata())) == ("diverged", [4.5])


def test_return_map_pairs_entries_and_keeps_its_name_as_text(ax):
    lt.plot.return_map([1, 2, 4, 8], lag=2, name=r"$\nonsense$", ax=ax)
    assert np.array_equal(ax.lines[0].get_xydata(), [(1, 4), (2, 8)])
    ax.figure.draw_without_rendering()  # mathtext would raise here
    with pytest.raises(ValueError, match="one sequence"):
        lt.plot.return_map(np.ones((4, 2)), ax=ax)


@pytest.mark.parametrize("name", ["branches", "nullclines", "orbit_diagram"])
def test_a_system_in_place_of_a_result_is_refused(name):
    with pytest.raises(TypeError, match=f"lt.analysis.{name} returned"):
        getattr(lt.plot, name)(lt.Rulkov())
