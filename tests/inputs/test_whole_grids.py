"""What a coupling on a grid has beyond its edges: all targets at once, and a kernel's zeros."""

import jax
import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import warned

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.slow]
X = np.array([1.0, 2.0, 4.0, 8.0, 16.0])


class Heard(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": current}


def test_an_edge_may_mix_the_targets_of_a_grid():
    class AboveMean(lt.Coupling):
        def edge(self, source, target):
            return source["x"] - target["x"].mean()

    net = lt.Network(Heard(), link=AboveMean(lt.grid(5, boundary="periodic"), 1.0))
    end = lt.simulate(net, steps=1, state={"x": X}, backend="xla").state["x"]
    np.testing.assert_allclose(end, np.roll(X, 1) + np.roll(X, -1) - 2 * X.mean())


def test_the_derivative_by_a_weight_that_has_no_delay_warns():
    def slope(built):
        grid = lt.grid(5, boundary="periodic", kernel=built)
        net = lt.Network(Heard(), link=lt.Additive(grid, 1.0, delay=np.ones(grid.n_edges)))

        def total(kernel):
            return (
                lt.simulate(net.replace(kernel=kernel), steps=1, state={"x": X}, backend="xla")
                .state["x"]
                .sum()
            )

        return jax.grad(total)(np.array([1.0, 0.0, 1.0]))

    with warned("give those edges delays, and set it to 0 with replace"):
        np.testing.assert_allclose(slope([1.0, 0.0, 1.0]), [31, 0, 31])
    np.testing.assert_allclose(slope([1.0, 1.0, 1.0]), 31)
