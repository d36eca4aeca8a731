"""Maps, and flows without jumps by the textbook Runge-Kutta schemes."""

import functools

import numpy as np

from tests.random_systems.reference.network import Moment, Network
from tests.random_systems.reference.wiring import per_cell

# For each stage, its fraction of the step and its weight. Each starts from the slope of the one before.
SCHEMES = {
    "euler": [(0, 1)],
    "heun": [(0, 1 / 2), (1, 1 / 2)],
    "rk4": [(0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)],
}


def interpolated(case, past, cells, when):
    """Lagrange's polynomial through the steps around each time, of which none lies ahead."""
    points = 4 if case.integrator == "rk4" else 2
    last = np.minimum(np.ceil(when) + points // 2 - 1, len(past) - 1).astype(int)
    steps, total = [last - k for k in range(points)], 0
    for own in steps:
        weight = np.prod([(when - other) / (own - other) for other in steps if other is not own], axis=0)
        total = total + weight * past[np.maximum(own, 0), cells]
    return total


def moment(case, states, stage, fraction):
    step = len(states) - 1

    def earlier(name, cells, delays):
        """The further a delay is below one step, the more it takes from the stage itself."""
        at = functools.partial(interpolated, case, np.array([state[name] for state in states]), cells)
        lags = np.round(delays / (case.dt or 1), 13)
        return at(step + fraction - lags) + np.maximum(1 - lags, 0) * (
            stage[name][cells] - at(step + fraction)
        )

    return Moment((step + fraction) * (case.dt or 1), step, fraction, states, earlier)


def runge_kutta(network, states):
    case, start = network.case, states[-1]
    end, slope = dict(start), dict.fromkeys(start, 0)
    for fraction, weight in SCHEMES[case.integrator or "rk4"]:
        stage = {name: start[name] + fraction * case.dt * slope[name] for name in start}
        slope, _ = network.evaluate(stage, moment(case, states, stage, fraction))
        end = {name: end[name] + weight * case.dt * slope[name] for name in start}
    return end


def detected(network, synapse, before, after, fired):
    """Which cells of a map send a spike through an `OnSpike`, and whose next rise will count."""
    part, armed = synapse.part, before[f"{synapse.name}.armed"]
    level, rearm = [per_cell(network.case, part["level"])] * 2 if "level" in part else network.spike_levels()
    if "rearm" in part:
        rearm = np.minimum(level, per_cell(network.case, part["rearm"]))
    if fired is None or "level" in part:
        fired = armed & (before[synapse.read] <= level) & (after[synapse.read] > level)
    return {
        f"{synapse.name}.fired": fired,
        f"{synapse.name}.armed": (after[synapse.read] <= rearm) | (armed & ~fired),
    }


def follow(case):
    """Each variable as (step, cell) from the end of the transient on, and the model's own spikes or None."""
    network = Network(case)
    states, spikes = [dict(network.start)], []
    synapses = [each for each in network.inputs if each.part.name == "OnSpike"]
    for each in synapses:
        nobody = np.zeros(len(each.gain), bool)
        states[0] |= {f"{each.name}.fired": nobody, f"{each.name}.armed": ~nobody}
    for _ in range(case.transient + case.steps):
        if case.dt:
            state, fired = runge_kutta(network, states), None
        else:
            state, fired = network.evaluate(states[-1], moment(case, states, states[-1], 0))
        for each in synapses:
            state |= detected(network, each, states[-1], state, fired)
        states.append(state)
        spikes.append(fired)
    orbit = {
        name: np.array([state[name] for state in states[case.transient :]]) for name in network.variables
    }
    return orbit, None if fired is None else np.array(spikes[case.transient :])
