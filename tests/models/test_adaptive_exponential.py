"""The cell of Brette and Gerstner (2005), against SciPy with events."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lattice as lt


def slope(t, state):
    V, w = min(state[0], -10), state[1]
    return (-30 * (V + 70.6) + 60 * np.exp((V + 50.4) / 2) - w + 1000) / 281, (4 * (V + 70.6) - w) / 144


def next_spike(w, cut):
    """The interval from a reset, and w after the next one."""

    def spike(t, state):
        return state[0] - cut

    spike.terminal = True
    path = solve_ivp(slope, (0, 500), [-70.6, w], "DOP853", events=spike, rtol=1e-10, atol=1e-10)
    return path.t[-1], path.y[1, -1] + 80.5


@functools.cache
def orbit(cut):
    spikes = [next_spike(0.0, cut)]
    while len(spikes) < 15:
        spikes.append(next_spike(spikes[-1][1], cut))
    return np.transpose(spikes)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_intervals_at_the_usual_step(dtype):
    """From -15 mV, the upstroke is 2e-7 ms from infinity, so that cut stands for any higher one."""
    cells = lt.AdaptiveExponential(I=1000, V_spike=np.array([-40.4, 20]))
    options = {"state": {"V": -70.6, "w": 0}, "record": {"s": lt.Spikes(precise=True)}, "dtype": dtype}
    spikes = lt.simulate(cells, duration=500, dt=0.1, backend="xla", **options)["s"]
    for cell, (cut, error) in enumerate([(-40.4, 0.01), (-15, 0.1)]):
        np.testing.assert_allclose(np.diff(spikes.times_of(cell)[:15], prepend=0), orbit(cut)[0], atol=error)


@pytest.mark.slow
def test_exponents_are_right_or_come_with_a_warning():
    period, w = orbit(-40.4)[:, -1]
    for _ in range(10):
        period, w = next_spike(w, -40.4)
    multiplier = (next_spike(w + 0.01, -40.4)[1] - next_spike(w - 0.01, -40.4)[1]) / 0.02
    options = {"k": 2, "dt": 0.1, "steps": 300_000, "transient": 20_000, "backend": "xla"}
    found = lt.lyapunov(lt.AdaptiveExponential(I=1000), **options).exponents
    np.testing.assert_allclose(found, [0, np.log(multiplier) / period], atol=2e-4)
    with pytest.warns(UserWarning, match="lower spike_level"):
        lt.lyapunov(lt.AdaptiveExponential(I=1000, V_spike=0), **options)
