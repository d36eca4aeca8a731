"""Counts under noise, and onsets that outgrow the memory."""

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.recorders import backlog
from lattice.simulation import pace, sample_buffers


class OwnLevel(lt.FitzHughNagumo):
    def spike_level(self):
        return 0.9


def noisy(model, sigma, record, **options):
    net = lt.Network(model, noise=lt.WhiteNoise(np.full(16, sigma)))
    return lt.simulate(net, record=record, **options)


@pytest.mark.parametrize("dt", [0.05, 0.001])
def test_fitzhugh_nagumo_fires_as_often_at_any_step(dt):
    steps = round(1000 / dt)
    record = {"spikes": lt.Spikes(), "rate": lt.Rate(window=steps, every=steps)}
    run = noisy(lt.FitzHughNagumo(I=0.5), 0.1, record, steps=steps, dt=dt)
    assert run["spikes"].count.mean() == pytest.approx(25.5, abs=1)
    assert run["rate"][0] == pytest.approx(run["spikes"].rate.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sigma"),
    [(lt.HindmarshRose(I=4), 0.1), (lt.HodgkinHuxley(I=20), 2), (lt.VanDerPol(), 0.3)],
)
def test_other_flows_fire_about_as_often_as_without_noise(model, sigma):
    options = {"record": {"s": lt.Spikes(times=False)}, "transient": 500, "duration": 1000}
    expected = lt.simulate(model, dt=0.02, backend="xla", **options)["s"].count
    for dt in (0.02, 0.002):
        assert noisy(model, sigma, dt=dt, **options)["s"].count.mean() == pytest.approx(expected, rel=0.08)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("model", "level"), [(lt.FitzHughNagumo, 0.9), (OwnLevel, None)])
def test_chatter_is_reported(model, level):
    def count(sigma, rearm=None):
        record = {"s": lt.Spikes(level=level, rearm=rearm, times=False)}
        net = lt.Network(model(I=np.full(4, 0.5)), noise=lt.WhiteNoise(sigma))
        return lt.simulate(net, duration=200, dt=0.01, record=record, backend="xla")["s"].count

    with pytest.warns(UserWarning, match="rearm="):
        assert count(0.1).mean() > 8
    with pytest.warns(UserWarning, match="rearm="):
        jax.make_jaxpr(count)(0.1)
    assert count(1e-4).max() <= 6
    assert count(0.1, rearm=0).max() <= 6


@pytest.mark.usefixtures("unoptimised")
def test_too_many_onsets_are_refused_early_and_the_checkpoint_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(pace, "steps_per_chunk", lambda *args: 64)
    monkeypatch.setattr(backlog, "_SLICE_BYTES", 1)
    cells = lt.IntegrateAndFire(I=np.full(50, 2.5), g=0)
    options = {"steps": 6400, "dt": 0.1, "state": {"V": 0.1}, "backend": "xla", "checkpoint": tmp_path / "c"}
    record = {"a": lt.Spikes(), "b": lt.Spikes()}
    with monkeypatch.context() as patch:
        patch.setattr(sample_buffers, "memory_budget", lambda: 2 * 10**6)
        with pytest.raises(ValueError, match=r"first \d{3} steps.*times=False"):
            lt.simulate(cells, record=record, **options)
    assert (tmp_path / "c").exists()
    run = lt.simulate(cells, record=record, **options)
    np.testing.assert_allclose(run["b"].times_of(7), 0.4 * np.arange(1, 1601))


@pytest.mark.slow
def test_weak_noise_loses_no_spike_of_a_shallow_cycle():
    cell = lt.FitzHughNagumo(a=-0.98, b=0.0, phi=1.0)  # v swings by about 0.3 around 0.98
    options = {"record": {"s": lt.Spikes()}, "transient": 300, "duration": 300, "dt": 0.02, "backend": "xla"}
    for sigma in (0.0, 0.003):
        np.testing.assert_allclose(noisy(cell, sigma, **options)["s"].period, 2 * np.pi, rtol=0.03)
