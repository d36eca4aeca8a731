import numpy as np
import pytest

import lattice as lt


def test_in_degrees_name_the_source_first():
    net = lt.excitatory_inhibitory(3000, 1000, K_EE=16, K_EI=5, K_IE=12, K_II=0)
    assert net.populations["E"].tolist() == list(range(3000))
    assert net.populations["I"].tolist() == list(range(3000, 4000))
    ampa, gaba = (net.inputs[name].topology.edges for name in ("ampa", "gaba"))
    assert ampa[:, 0].max() < 3000 <= gaba[:, 0].min()
    for edges, onto_e, onto_i in (ampa, 16, 5), (gaba, 12, 0):
        counts, expected = (
            np.bincount(edges[:, 1] >= 3000, minlength=2),
            np.array([onto_e * 3e3, onto_i * 1e3]),
        )
        assert (abs(counts - expected) <= 4 * np.sqrt(expected)).all()


def test_one_in_degree_leaves_the_other_graphs_alone():
    a, b = (lt.excitatory_inhibitory(50, 50, k, 4, 4, 4).inputs["ampa"].topology.edges for k in (2, 9))
    np.testing.assert_array_equal(a[a[:, 1] >= 50], b[b[:, 1] >= 50])


def test_an_impossible_in_degree_is_named():
    with pytest.raises(ValueError, match="K_II must be at most 9"):
        lt.excitatory_inhibitory(20, 10, 1, 1, 10, 10)


def test_only_the_excitatory_cells_are_driven():
    net = lt.excitatory_inhibitory(2, 3, 0, 0, 0, 0).replace(P=0.5)
    run = lt.simulate(net, steps=1, dt=0.1, integrator="euler", state={"v": 0, "w": 0}, backend="xla")
    np.testing.assert_allclose(run.state["v"], [0.05, 0.05, 0, 0, 0])


def settle(net, dt=0.1, start=None):
    record = {"v": lt.Trace("v", cells="E", every=10), "E": lt.Spikes(cells="E"), "I": lt.Spikes(cells="I")}
    return lt.simulate(net, duration=1000, transient=500, dt=dt, start=start, record=record)


def chi_squared(run):
    return run["v"].mean(1).var() / run["v"].var(0).mean()


@pytest.mark.slow
def test_silence_population_cycle_and_asynchrony():
    net = lt.excitatory_inhibitory(250, 250, 16, 15, 12, 3)
    silent, cycle = settle(net), settle(net.replace(P=0.5))
    assert silent["E"].count.sum() == silent["I"].count.sum() == 0
    assert cycle["E"].rate.mean() == pytest.approx(0.030, abs=0.002)
    assert chi_squared(cycle) == pytest.approx(0.85, abs=0.07)
    sparse = settle(lt.excitatory_inhibitory(250, 250, 2, 2, 2, 1, P=0.5))
    assert sparse["E"].rate.mean() == pytest.approx(0.026, abs=0.002)
    assert chi_squared(sparse) == pytest.approx(0.06, abs=0.05)


@pytest.mark.slow
def test_hysteresis():
    net = lt.excitatory_inhibitory(250, 250, 60, 5, 2, 1, g_E=0.1)
    rest = lt.simulate(net, steps=0, dt=0.05, state={"v": -1.2, "w": -0.62})
    runs = [rest]
    for P in 0, 0.4, 0, -1:
        runs.append(settle(net.replace(P=P), 0.05, runs[-1]))
    _, before, _, after, lost = runs
    assert before["v"].mean() == pytest.approx(-1.2, abs=0.01)
    assert after["v"].mean() == pytest.approx(1.15, abs=0.02)
    assert after["I"].rate.mean() == pytest.approx(0.026, abs=0.003)
    assert lost["v"].mean() < -1.2
