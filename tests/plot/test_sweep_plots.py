import numpy as np
import pytest
import xarray as xr

import lattice as lt
from tests.systems import Linear

AXES = {"a": [1.0, 2.0, 3.0], "$b$": [0.0, 1.0]}


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


def test_names_get_a_legend_with_the_colours_of_their_cells():
    names = np.array([["10:3", "2:1"], ["none", "2:1"], ["10:3", "10:3"]])
    ax = lt.plot.parameter_map(xr.DataArray(names, AXES, list(AXES)))
    legend, mesh = ax.get_legend(), ax.collections[0]
    colors = {
        text.get_text(): patch.get_facecolor() for text, patch in zip(legend.texts, legend.get_patches())
    }
    assert list(colors) == ["2:1", "10:3", "none"]
    np.testing.assert_allclose(mesh.to_rgba(mesh.get_array()), [[colors[n] for n in row] for row in names.T])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", r"\$b\$")


def test_signed_numbers_are_centred_on_zero():
    ax = lt.plot.parameter_map(xr.DataArray([[-1, 5], [0, np.nan], [2, -np.inf]], AXES, list(AXES)))
    assert ax.collections[0].norm(0) == 0.5


def test_a_loop_names_its_directions():
    coordinates = {"direction": ["forward", "backward"], "a": [3, 2, 1]}
    ax = lt.plot.hysteresis(xr.DataArray([[0, 0, 1], [0, 1, 1]], coordinates, list(coordinates)))
    assert {line.get_label(): list(line.get_ydata()) for line in ax.lines} == {
        "falling": [0, 0, 1],
        "rising": [0, 1, 1],
    }


def test_exponents():
    result = lt.lyapunov(Linear(a=np.array([0.5, 0.0])), steps=20, transient=20, backend="xla")
    ax = lt.plot.lyapunov_spectrum(result)
    assert ax.texts[0].get_text() == "and 1 at -∞"
    np.testing.assert_allclose(lt.plot.lyapunov_convergence(result).lines[-1].get_ydata(), np.log(0.5))
