"""An event-driven integration of cells that exchange spikes, in which SciPy finds each crossing."""

import heapq

import numpy as np
from scipy.integrate import solve_ivp


def follow(slope, reset, level, x, duration, synapses, refractory=0.0):
    """The last state and the (time, cell) of each spike. x is (variables, cells), and row 0 the potential.

    A synapse is (source, target, row that jumps, size, delay).
    """
    x, time, spikes, queue = np.array(x, float), 0.0, [], []
    release = np.full(x.shape[1], -1.0)

    def fire(cell):
        x[:, cell], release[cell] = reset(x[:, cell]), time + refractory
        spikes.append((time, cell))
        for source, target, row, size, delay in synapses:
            if source == cell:
                heapq.heappush(queue, (time + delay, target, row, size))

    events = [lambda _, y, i=i: y[i] - level for i in range(x.shape[1])]
    for event in events:
        event.terminal, event.direction = True, 1
    while time < duration:
        until = min([duration, *release[release > time], *(entry[0] for entry in queue[:1])])
        free = np.ones_like(x)
        free[0] = release <= time
        if until > time:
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
                fire(next(i for i, times in enumerate(found.t_events) if len(times)))
                continue
        if queue and queue[0][0] <= time:
            _, target, row, size = heapq.heappop(queue)
            if row or release[target] <= time:
                x[row, target] += size
            if x[0, target] >= level:
                fire(target)
    return x, spikes
