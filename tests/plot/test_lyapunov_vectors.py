import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import lattice as lt
from tests.systems import Henon, Linear

pytestmark = pytest.mark.usefixtures("unoptimised")


def two_axes():
    return Figure().subplots(1, 2)


def test_a_chain_is_drawn_over_time_or_at_one_sample():
    net = lt.Network(Linear(a=np.array([0.9, 0.5, 0.1])), on=lt.Additive(lt.chain(3), g=0.001))
    found = lt.analysis.covariant_vectors(net, k=2, steps=20, every=10, transient=200, backend="xla")
    levels = np.log10(abs(found.vectors["x"]))
    left, right = lt.plot.lyapunov_vector(found, decades=4, ax=two_axes())
    assert_array_equal(left.images[0].get_array(), found.states["x"])
    assert levels[:, 0].min() < -4
    assert_allclose(right.images[0].get_array(), np.maximum(levels[:, 0], -4), atol=1e-5)
    assert right.images[0].get_extent() == [-0.5, 2.5, 5, 25]

    left, right = lt.plot.lyapunov_vector(found, index=1, sample=0, ax=two_axes())
    assert_array_equal(left.lines[0].get_ydata(), found.states["x"][0])
    assert_allclose(right.lines[0].get_ydata(), levels[0, 1], atol=1e-12)
    assert (left.get_ylabel(), right.get_title()) == ("x", "Lyapunov vector 2")

    for options, words in [
        ({"index": 2}, "index counts from 0"),
        ({"sample": -3}, "sample must be at least -2"),
        ({"variable": "v"}, 'unknown variable "v"'),
        ({"decades": 0}, "decades"),
        ({"ax": left}, "ax must be two axes"),
    ]:
        with pytest.raises(ValueError, match=words):
            lt.plot.lyapunov_vector(found, **options)
    with pytest.raises(TypeError, match="covariant_vectors or lyapunov, got dict"):
        lt.plot.lyapunov_vector(found.vectors)


@pytest.mark.slow
def test_a_grid_shows_all_variables_of_a_vector_within_its_mask():
    mask = np.array([[True, True, False], [True, True, True]])
    net = lt.Network(Henon(a=0.2), on=lt.Additive(lt.grid((2, 3), "no-flux", mask=mask), g=0.01))
    options = {"k": 1, "steps": 10, "state": {"x": 0.1, "y": 0.2}, "backend": "xla"}
    found = lt.lyapunov(net, vectors=True, **options)
    left, right = lt.plot.lyapunov_vector(found, variable="y", ax=two_axes())
    assert_array_equal(left.images[0].get_array()[mask], found.state["y"][mask])
    amplitudes = np.hypot(found.vectors["x"][0], found.vectors["y"][0])
    assert_allclose(10 ** right.images[0].get_array()[mask], amplitudes[mask])
    assert_array_equal(right.images[0].get_array().mask, ~mask)
    with pytest.raises(ValueError, match="vectors=True"):
        lt.plot.lyapunov_vector(lt.lyapunov(net, **options))
