"""The exact solution of a flow with resets and spikes."""

import itertools

import numpy as np

from tests.inputs import spiking_oracle
from tests.random_systems.reference.network import Moment, Network

MOST_SLOPES = 50_000  # an orbit may slide along a jump of its equations


def solvable(case):
    """The case without what has no exact solution here, and with nothing that depends on `dt`."""

    def reduced(part):
        moves_reset = part.get("into") in [f"model.{x}" for x in ("V_threshold", "V_reset", "c", "d", "jump")]
        if "sigma" in part or "rate" in part or moves_reset:
            return None
        if part.name == "OnSpike":
            return (
                None
                if case.model.name == "PhaseOscillator"
                else part.but(level=None, rearm=None, variable=None)
            )
        if part.name == "Sampled":
            return part.but(dt=part.get("dt", case.dt))
        return part.but(delay=None, max_delay=None)

    steps = case.transient + case.steps
    return case.with_inputs(reduced).but(record={}, transient=0, steps=steps, dtype="float64")


def follow(case, duration):
    """The last state, and the (time, cell) of each spike."""
    network = Network(case)
    rows, cell, cells = network.variables, network.cell(), len(network.start[network.first])
    # The oracle knows neither the time nor which cell it resets, so both are further rows.
    start = [*network.start.values(), np.zeros(cells), np.arange(cells)]

    calls = itertools.count()

    def slope(x):
        if next(calls) > MOST_SLOPES:
            raise OverflowError("too much work for SciPy")
        rates, _ = network.evaluate(dict(zip(rows, x)), Moment(x[-2, 0]))
        return np.array([*rates.values(), np.ones(cells), np.zeros(cells)])

    def reset(column):
        if network.model.reset is None:
            return np.r_[column[0] + 1e-10, column[1:]]  # beyond the level, so that the crossing counts once
        after = network.model.reset(network.cell(zip(rows, column)))
        return np.r_[[np.broadcast_to(x, cells)[int(column[-1])] for x in after], column[len(after) :]]

    synapses, given = [], []
    for each in network.inputs:
        given += [(time, 0, 0, 0.0) for time in getattr(each, "edges", ())]
        if each.part.name not in ("OnSpike", "SpikeTimes"):
            continue
        row = rows.index(each.variables[0] if each.variables else each.part["into"])
        if each.part.name == "OnSpike":
            sources, targets, weights, fixed, _ = each.wiring
            edges = zip(sources, targets, [row] * len(sources), each.gain[targets] * weights, each.delays)
            synapses += [edge for k, edge in enumerate(edges) if k not in fixed]
        else:
            for time, sizes in each.spikes():
                given += [(time, i, row, size) for i, size in enumerate(sizes * each.reached)]

    level, refractory = network.model.level(cell), getattr(cell, "refractory", 0.0)
    end, spikes = spiking_oracle.follow(slope, reset, level, start, duration, synapses, refractory, given)
    return dict(zip(network.cell_variables, end)), spikes
