"""Cells outside a mask, and phases that have grown, must not show in any analysis."""

import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from tests.systems import Linear

pytestmark = pytest.mark.usefixtures("unoptimised")

MASK = np.array([True, True, False])


class Bistable(lt.Map):
    variables = ("x",)
    a: float = 0.5

    def update(self, state, current):
        return {"x": jnp.tanh(self.a * state["x"]) + current}


def masked(cell, g=0.1, kernel=None):
    return lt.Network(cell, gap=lt.Electrical(lt.grid(3, "no-flux", kernel=kernel, mask=MASK), g=g))


def test_an_unstable_cell_outside_adds_no_exponent():
    found = lt.lyapunov(masked(Linear(a=np.array([0.5, 0.5, 1.2]))), steps=20, transient=80, backend="xla")
    np.testing.assert_allclose(found.exponents, np.log([0.5, 0.3]))
    assert found.dimension == 0


@pytest.mark.slow
def test_a_bistable_cell_outside_adds_no_attractor_or_branch():
    net = masked(Bistable(a=np.array([0.5, 0.5, 3.0])))
    assert len(lt.analysis.census(net, 12, region={"x": (-1, 1)}, steps=20, transient=60, backend="xla")) == 1
    found = lt.analysis.branches(net, "g", (0.1, 1), starts=8)
    assert len(found.curves) == 1
    assert [(point.kind, round(point.value, 6)) for point in found.bifurcations] == [("flip", 0.75)]


def test_a_cell_outside_has_no_regime():
    found = lt.analysis.cell_regime(masked(lt.Rulkov(alpha=7.0, sigma=0.8), g=0), steps=5000, backend="xla")
    assert found.label[2] == "outside"
    assert list(found.spikes > 0) == list(MASK)


def test_a_response_is_judged_by_the_kernel_and_the_mask():
    run = {"steps": 20, "backend": "xla"}
    found = lt.lyapunov(masked(Linear(a=0.5), kernel=[1.0, 0, 0]), response=[1, 2], **run)
    np.testing.assert_allclose(found.exponents, [np.log(0.4)])
    cancelling = lt.Network(Linear(a=0.5), gap=lt.Additive(lt.grid(3, "no-flux", kernel=[1.0, 0, -1]), g=0.1))
    with pytest.raises(ValueError, match=r"cell [02] feeds cell 1"):
        lt.lyapunov(cancelling, response=[0, 2], **run)
    with pytest.raises(ValueError, match="no cell within the mask"):
        lt.lyapunov(masked(Linear()), response=[2], **run)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tangent", "cloned"])
def test_phases_that_have_turned_a_million_times(method):
    """A locked pair has the exponents 0 and -sqrt(4 g^2 - detuning^2)."""
    pair = lt.Network(lt.PhaseOscillator(omega=np.array([1, 1.6])), link=lt.Sinusoidal(lt.chain(2), g=0.5))
    state = {"theta": 2e6 * np.pi + np.array([0, 1.0])}
    found = lt.lyapunov(pair, duration=50, transient=30, dt=0.05, state=state, method=method, backend="xla")
    np.testing.assert_allclose(found.exponents, [0, -0.8], atol=1e-5)


@pytest.mark.slow
def test_a_fit_cell_by_cell_with_a_mask_and_a_coupling_of_ones_own():
    class Saturating(lt.Coupling):
        steepness: float = 2.0

        def edge(self, source, target):
            return jnp.tanh(self.steepness * (source["v"] - target["v"]))

    mask = np.tri(8, dtype=bool)
    net = lt.Network(lt.FitzHughNagumo(I=0.5), link=Saturating(lt.grid((8, 8), mask=mask), g=0.1, into="w"))
    scheme = {"dt": 0.1, "integrator": "euler"}
    run = lt.simulate(net, steps=40, record={name: lt.Trace(name) for name in "vw"}, backend="xla", **scheme)
    data = {name: np.where(mask, run[name], 99.0) for name in "vw"}
    guess = net.replace({"g": 0.13, "steepness": 1.5})
    found = lt.fit(guess, data, params=["g", "steepness"], window=8, **scheme).system.parameters
    np.testing.assert_allclose([found["link.g"], found["link.steepness"]], [0.1, 2], rtol=1e-3)
