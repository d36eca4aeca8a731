"""An event-driven integration of cells that exchange spikes, in which SciPy finds each crossing."""

import heapq

import numpy as np
from scipy.integrate import solve_ivp

_INSTANT = 1e-12


def follow(slope, reset, level, x, duration, synapses, refractory=0.0, given=()):
    """The last state and the (time, cell) of each spike. x is (variables, cells), and row 0 the potential.

    A synapse is (source, target, row that jumps, size, delay). A `given` spike is (time, target, row, size).
    `level` and `refractory` may differ between cells. Spikes that arrive at one instant act as their sum.
    """
    x, time, spikes, queue = np.array(x, float), 0.0, [], sorted(given)
    release, level, refractory = (np.full(x.shape[1], value) for value in (-1.0, level, refractory))

    def fire(cell):
        x[:, cell], release[cell] = reset(x[:, cell]), time + refractory[cell]
        spikes.append((time, cell))
        for source, target, row, size, delay in synapses:
            if source == cell:
                heapq.heappush(queue, (time + delay, target, row, size))

    events = [lambda _, y, i=i: y[i] - level[i] for i in range(x.shape[1])]
    for event in events:
        event.terminal, event.direction = True, 1
    while time < duration:
        until = min([duration, *release[release > time], *(entry[0] for entry in queue[:1])])
        free = np.ones_like(x)
        free[0] = release <= time
        if until > time + _INSTANT:
            found = solve_ivp(
                lambda _, y, free=free: (free * slope(y.reshape(free.shape))).ravel(),
                (time, until),
                x.ravel(),
                "DOP853",
                events=events,
                rtol=1e-11,
                atol=1e-12,
            )
            time, x[:] = found.t[-1], found.y[:, -1].reshape(x.shape)
            if found.status == 1:
                crossed = next(i for i, times in enumerate(found.t_events) if len(times))
                x[0, crossed] = level[crossed]
                for cell in np.flatnonzero(abs(x[0] - level) < _INSTANT):
                    fire(cell)
                continue
        time, below = until, x[0] < level
        while queue and queue[0][0] <= time + _INSTANT and time < duration:
            _, target, row, size = heapq.heappop(queue)
            if row or release[target] <= time + _INSTANT:
                x[row, target] += size
        for cell in np.flatnonzero(below & (x[0] >= level)):
            fire(cell)
        if len(spikes) > 1000 and spikes[-1000][0] == time:
            raise OverflowError("an avalanche without delays never ends")
    return x, spikes
