import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lattice as lt
from tests.analysis.solvable import line
from tests.systems import Logistic, Lorenz


def test_fitzhugh_nagumo_rests_at_a_focus():
    (rest,) = lt.analysis.fixed_points(lt.FitzHughNagumo())
    assert_allclose([rest.state["v"], rest.state["w"]], [-1.19941, -0.62426], atol=5e-6)
    assert_allclose(rest.eigenvalues, [-0.2513 + 0.2119j, -0.2513 - 0.2119j], atol=7e-5)
    assert_allclose(rest.jacobian, [[1 - rest.state["v"] ** 2, -1], [0.08, -0.064]])
    assert (rest.stable, rest.kind) == (True, "stable focus")


def test_wilson_cowan_has_a_saddle_between_two_stable_states():
    points = lt.analysis.fixed_points(lt.WilsonCowan(), {"E": (0, 0.5), "I": (0, 0.5)})
    states = [(point.state["E"], point.state["I"]) for point in points]
    assert_allclose(states, [(0, 0), (0.1897, 0.0681), (0.4398, 0.2259)], atol=5e-5)
    assert [point.stable for point in points] == [True, False, True]
    assert points[1].kind == "saddle"
    assert len(lt.analysis.fixed_points(lt.WilsonCowan(), {"E": (0.1, 0.3)})) == 1


def test_lorenz_needs_no_region():
    points, side = lt.analysis.fixed_points(Lorenz()), np.sqrt(72)
    states = [list(point.state.values()) for point in points]
    assert_allclose(states, [(-side, -side, 27), (0, 0, 0), (side, side, 27)], atol=1e-12)
    assert_allclose(points[1].eigenvalues, [(-11 + 1201**0.5) / 2, -8 / 3, (-11 - 1201**0.5) / 2])
    assert [point.kind for point in points] == ["saddle-focus", "saddle", "saddle-focus"]


def test_a_map_is_judged_by_the_modulus():
    zero, other = lt.analysis.fixed_points(Logistic(r=3.2))
    assert_allclose([zero.eigenvalues[0], other.eigenvalues[0], other.jacobian[0, 0]], [3.2, -1.2, -1.2])
    assert other.kind == "unstable node"
    assert lt.analysis.fixed_points(Logistic(r=2.8))[1].kind == "stable node"


def test_rulkov_rests_where_the_closed_form_says():
    (rest,) = lt.analysis.fixed_points(lt.Rulkov(alpha=3.8, sigma=-0.01))
    assert_allclose(list(rest.state.values()), [-1.01, -1.01 - 3.8 / 2.01, -1.01])
    assert np.log(abs(rest.eigenvalues[0])) == pytest.approx(-0.0102, abs=5e-5)


def test_a_network_with_a_constant_current_has_a_mode_for_each_pattern():
    ring = lt.Electrical(lt.ring(4), g=0.3)
    (rest,) = lt.analysis.fixed_points(lt.Network(lt.FitzHughNagumo(), gap=ring, bias=lt.Constant(0.2)))
    v = min(np.roots([-1 / 3, 0, -0.25, 0.2 - 0.875]), key=lambda root: abs(root.imag)).real
    modes = [np.linalg.eigvals([[1 - v**2 - 0.3 * k, -1], [0.08, -0.064]]) for k in (0, 2, 2, 4)]
    assert_allclose(rest.state["v"], np.full(4, v))
    assert_allclose(np.poly(rest.eigenvalues), np.poly(np.ravel(modes)))


def test_a_rest_beyond_the_threshold_is_none():
    assert lt.analysis.fixed_points(lt.IntegrateAndFire(I=0.7))[0].state == pytest.approx({"V": 0.7})
    assert lt.analysis.fixed_points(lt.IntegrateAndFire(I=1.2)) == []


def test_a_double_root_is_one_point_and_a_near_miss_is_none():
    parabola = line(lambda x, p: x**2 - 0.6 * x + 0.09 + p)
    (point,) = lt.analysis.fixed_points(parabola)
    assert (point.state["x"], point.kind, point.stable) == (pytest.approx(0.3), "non-hyperbolic", False)
    assert lt.analysis.fixed_points(parabola.replace(p=1e-9)) == []
    assert len(lt.analysis.fixed_points(parabola.replace(p=-1e-9))) == 2


def test_a_tail_that_underflows_is_no_root():
    assert lt.analysis.fixed_points(line(lambda x, p: jnp.exp(-(x**2)))) == []


def test_nullclines_are_the_cubic_and_the_line():
    found = lt.analysis.nullclines(lt.FitzHughNagumo(), {"w": (-1, 2), "v": (-2.5, 2.5)}, resolution=40)
    ((w, v),), ((line_w, line_v),) = ([piece.T for piece in found.curves[name]] for name in "vw")
    assert_allclose(w, v - v**3 / 3, atol=1e-12)
    assert_allclose(line_w, (line_v + 0.7) / 0.8, atol=1e-12)
    assert_allclose([w.min(), w.max(), line_w.min(), line_w.max()], [-1, 2, -1, 2], atol=1e-12)
    assert [point.kind for point in found.fixed_points] == ["stable focus"]


def test_nullclines_keep_the_edges_and_drop_a_pole():
    class Pole(lt.Flow):
        variables = ("x", "y")

        def derivative(self, state, current):
            return {"x": state["y"] - 1 / (state["x"] - 0.52), "y": -state["y"] * (1 - state["x"])}

    found = lt.analysis.nullclines(Pole(), {"x": (0, 2), "y": (0, 3)}, resolution=40)
    x, y = np.concatenate(found.curves["x"]).T
    assert_allclose(y, 1 / (x - 0.52))
    x, y = np.concatenate(found.curves["y"]).T
    assert_allclose(y * (1 - x), 0, atol=1e-12)
    assert (x[y == 0].min(), x[y == 0].max(), y.max()) == pytest.approx((0, 2, 3))


@pytest.mark.parametrize(
    ("inputs", "arguments", "message"),
    [
        ({"drive": lt.Sine(0.1, 10.0)}, {}, "changes with time"),
        ({"drive": lt.Pulse(0.1, 500.0, 1.0)}, {}, "changes with time"),
        ({"noise": lt.WhiteNoise(0.1)}, {}, "has noise"),
        ({"noise": lt.OUNoise(0.1, 1.0)}, {}, "has noise"),
        ({"gap": lt.Electrical(lt.ring(501), g=0.1)}, {}, "1,002 unknowns"),
        ({}, {"region": {"V": (0, 1)}}, 'did you mean "v"'),
        ({}, {"region": {"v": (1, 0)}}, "low below high"),
        ({}, {"region": {"v": (0, 1)}, "frozen": {"v": 0}}, "is frozen"),
        ({}, {"frozen": {"v": 0, "w": 0}}, "at least one free"),
    ],
)
def test_what_has_no_meaning_is_refused(inputs, arguments, message):
    with pytest.raises(ValueError, match=message):
        lt.analysis.fixed_points(lt.Network(lt.FitzHughNagumo(), **inputs), **arguments)


def test_other_refusals_give_the_way_out():
    with pytest.raises(TypeError, match="call it"):
        lt.analysis.fixed_points(lt.Rulkov)
    with pytest.raises(TypeError, match="Python loop"):
        jax.jit(lt.analysis.fixed_points)(Logistic())
    with pytest.raises(ValueError, match=r"frozen=\{'z'"):
        lt.analysis.nullclines(Lorenz(), {"x": (0, 1), "y": (0, 1)})
