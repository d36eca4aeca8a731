import jax
import numpy as np
import pytest

import lattice as lt
from tests.oracles import rulkov_trace
from tests.systems import Logistic


@pytest.mark.slow
def test_rulkov_regimes_are_as_published():
    cases = np.transpose([(3.8, -0.01), (3.8, 0.1), (4.5, 0.14), (5.5, 0.19), (7, -0.25), (7, 0.8)])
    found = jax.vmap(lambda alpha, sigma: lt.analysis.cell_regime(lt.Rulkov(alpha, sigma)))(*cases)
    assert found.label.tolist() == ["quiescent", "spiking", "bursting", "bursting", "bursting", "spiking"]


@pytest.mark.slow
def test_the_rulkov_map_of_regimes_follows_the_published_rule():
    alpha, sigma = np.meshgrid(np.linspace(2, 8, 41), np.linspace(-1, 1, 41))
    cells = lt.Rulkov(alpha, sigma)
    start = lt.simulate(cells, steps=50_000)
    x = rulkov_trace(jax.device_get(start.state), 6000, alpha=alpha, sigma=sigma)["x"]
    rule = np.select(
        [x.max(0) <= 0, (alpha > 4) & (x.min(0) < -1.0001)], ["quiescent", "bursting"], "spiking"
    )
    assert np.array_equal(lt.analysis.cell_regime(cells, steps=6000, transient=0, start=start).label, rule)


def test_hindmarsh_rose_by_its_levels():
    cells = lt.HindmarshRose(I=np.array([1.0, 2.0, 3.0, 3.6]))
    found = lt.analysis.cell_regime(cells, duration=2000, dt=0.05, backend="xla")
    assert found.label.tolist() == ["quiescent", "bursting", "bursting", "spiking"]


def test_izhikevich_by_its_intervals():
    """The resting, regularly spiking and chattering cells of Izhikevich (2003)."""
    cells = lt.Izhikevich(I=np.array([0, 10, 10]), c=np.array([-65, -65, -50]), d=np.array([8, 8, 2]))
    found = lt.analysis.cell_regime(cells, duration=500, dt=0.05, backend="xla")
    assert found.label.tolist() == ["quiescent", "spiking", "bursting"]


def test_divergence_is_marked():
    def regime(r):
        return lt.analysis.cell_regime(Logistic(r=r), steps=100, level=0.7, backend="xla")

    found = jax.vmap(regime)(np.array([2.5, 3.2, 4.5]))
    assert found.label.tolist() == ["quiescent", "spiking", "diverged"]
    assert found.spikes[1] == 50


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="must exceed 1"):
        lt.analysis.cell_regime(lt.Rulkov(), ratio=1)
    with pytest.raises(ValueError, match="steps= or duration="):
        lt.analysis.cell_regime(lt.HindmarshRose(), dt=0.1)
