import jax
import numpy as np
import pytest

import lattice as lt

BEATS = 10.0 * np.arange(20)


@pytest.mark.parametrize(("delay", "lag"), [(0, 0), (2.5, 0.5), (5, 1), (7.5, 0.5), (19, 0.2)])
def test_two_clocks(delay, lag):
    onsets = [BEATS, BEATS + delay]
    assert lt.analysis.phase_lag(onsets) == pytest.approx(lag * np.pi)
    assert lt.analysis.kuramoto_order(onsets).mean == pytest.approx(np.cos(lag * np.pi / 2), abs=1e-12)


def test_order_follows_the_beat_of_two_periods_and_leaves_out_silent_cells():
    times = np.linspace(-20.1, 220.1, 97)
    order = lt.analysis.kuramoto_order([BEATS, [], 1.25 * BEATS, [3.0]], times=times)
    expected = np.where((times > 0) & (times < 190), abs(np.cos(np.pi * times * (1 / 10 - 1 / 12.5))), np.nan)
    np.testing.assert_allclose(order.values, expected, atol=1e-12)
    assert (order.active, order.mean) == (2, pytest.approx(np.nanmean(expected)))


def test_one_active_cell_is_not_synchrony():
    assert np.isnan(lt.analysis.kuramoto_order([BEATS, []]).mean)
    assert np.isnan(lt.analysis.phase_lag([BEATS, []]))


class Clock(lt.Flow):
    variables = ("x", "y")
    period: float = 1.0

    def derivative(self, state, current):
        return {"x": 2 * np.pi / self.period * state["y"], "y": -2 * np.pi / self.period * state["x"]}


@pytest.mark.slow
def test_recorded_onsets_give_the_phases_of_their_times_traced_or_not():
    clocks = Clock(period=np.array([[1.3, 4.1], [9.7, 1e4]]))
    times = np.linspace(-1.01, 52.01, 531)

    def analyse(onsets):
        return lt.analysis.kuramoto_order(onsets, times=times), lt.analysis.phase_lag(
            onsets, (2, 1), times=times
        )

    @jax.jit
    def traced(clocks):
        start, record = {"x": -0.1, "y": 1.0}, {"spikes": lt.Spikes()}
        events = lt.simulate(clocks, steps=500, dt=0.1, state=start, record=record, backend="xla")["spikes"]
        return events, analyse(events), lt.analysis.kuramoto_order(events).mean

    events, inside, mean = traced(clocks)
    trains = [events.times_of(cell) for cell in range(3)]
    phases = np.array([np.interp(times, t, 2 * np.pi * np.arange(len(t)), np.nan, np.nan) for t in trains])
    for order, lag in (inside, analyse(events)):
        np.testing.assert_allclose(order.values, abs(np.exp(1j * phases).mean(0)), atol=1e-10)
        assert lag == pytest.approx(abs(np.angle(np.nanmean(np.exp(1j * (phases[1] - phases[2]))))))
    assert mean == pytest.approx(lt.analysis.kuramoto_order(events).mean)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lt.analysis.kuramoto_order(np.zeros((9, 2))), "what lt.Bursts"),
        (lambda: lt.analysis.kuramoto_order([BEATS]), "at least two cells"),
        (lambda: lt.analysis.kuramoto_order([BEATS, BEATS[::-1]]), "cell 1 must rise"),
        (lambda: lt.analysis.kuramoto_order([BEATS, BEATS], times=5), "one axis"),
        (lambda: lt.analysis.phase_lag([BEATS, BEATS], (0, 2)), "indices below 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_the_lags_at_which_a_rulkov_pair_settles():
    @jax.jit
    def settle(sigma, g):
        cell = lt.Rulkov(sigma=sigma)
        record = {name: lt.Trace(name) for name in cell.variables} | {"bursts": lt.Bursts()}
        alone = lt.simulate(cell, steps=5000, transient=50_000, record=record, backend="xla")
        pair = lt.Network(cell, gap=lt.Electrical(lt.chain(2), g=g))

        def final_lag(share):
            later = (share * alone["bursts"].mean_period).astype(int)
            start = {name: alone[name][later * np.array([0, 1])] for name in cell.variables}
            record = {"bursts": lt.Bursts()}
            run = lt.simulate(pair, steps=50_000, transient=50_000, state=start, record=record, backend="xla")
            return lt.analysis.phase_lag(run["bursts"]) / np.pi

        return jax.vmap(final_lag)(np.linspace(0.01, 0.5, 16))

    attractors = {
        (-0.5, 0.01): [0, 1],
        (-0.5, 0.08): [0, 1],
        (0.2, 0.01): [0, 0.54, 0.76, 0.91, 1],  # published as "several"; 0.76 has a narrow basin
        (0.2, 0.08): [0, 0.9],
        (-0.15, 0.08): [0],
    }
    in_phase = {}
    for case, expected in attractors.items():
        distance = abs(np.asarray(settle(*case))[:, None] - expected)
        in_phase[case] = (distance[:, 0] < 0.05).sum()
        assert distance.min(1).max() < 0.05, case  # every start ends on an attractor
        assert distance.min(0).max() < 0.05, case  # and every attractor is reached
    assert in_phase[-0.5, 0.08] > in_phase[-0.5, 0.01]


def test_series_of_phases_give_their_order_or_are_refused():
    times = 0.05 * np.arange(400)
    phases = np.stack([times, 1.5 * times + 1], axis=1)
    expected = abs(np.cos((0.5 * times + 1) / 2))
    np.testing.assert_allclose(lt.analysis.kuramoto_order(phases=phases).values, expected)
    np.testing.assert_allclose(lt.analysis.kuramoto_order(list(phases.T % (2 * np.pi))).values, expected)
    traced = jax.jit(lambda phases: lt.analysis.kuramoto_order(phases=phases).mean)(phases[:, None])
    assert traced == pytest.approx(expected.mean())
    assert lt.analysis.phase_lag(phases=times[:, None] + [0, 5, 2], pair=(0, 2)) == pytest.approx(2)
    for analysis in (lt.analysis.kuramoto_order, lt.analysis.phase_lag):
        with pytest.raises(ValueError, match="as unwrapped phases do"):
            analysis(list(phases.T))
    with pytest.warns(UserWarning, match="read as onsets"):
        lt.analysis.phase_lag([times, times + 0.025])
    assert lt.analysis.phase_lag([times, times + 0.025], phases=False) == pytest.approx(np.pi)
