"""An oracle for cells with a reset: SciPy finds each spike, and a saltation matrix carries the Jacobian."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp


class Hybrid(NamedTuple):
    """x' = slope(x), where the first `cells` entries are potentials. `reset(x, i)` follows at `level`."""

    slope: object
    reset: object
    level: float
    cells: int


def derivative(function, x):
    """By the complex step, which is exact to rounding."""
    return np.stack([function(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(x))], axis=1)


def follow(system, x, duration):
    """The last state, its Jacobian by the first, and the (time, cell) of each spike."""
    size, time, spikes = len(x), 0.0, []
    x, jacobian = np.array(x, float), np.eye(size)

    def both(_, y):
        x, jacobian = y[:size], y[size:].reshape(size, size)
        return np.r_[system.slope(x), (derivative(system.slope, x) @ jacobian).ravel()]

    events = [lambda _, y, i=i: y[i] - system.level for i in range(system.cells)]
    for event in events:
        event.terminal, event.direction = True, 1
    while True:
        start = np.r_[x, jacobian.ravel()]
        found = solve_ivp(both, (time, duration), start, "DOP853", events=events, rtol=1e-10, atol=1e-11)
        time, x, jacobian = found.t[-1], found.y[:size, -1], found.y[size:, -1].reshape(size, size)
        if found.status == 0:
            return x, jacobian, spikes
        cell = next(i for i, times in enumerate(found.t_events) if len(times))
        after, jump = system.reset(x, cell), derivative(lambda x, cell=cell: system.reset(x, cell), x)
        shift = np.outer(system.slope(after) - jump @ system.slope(x), np.eye(size)[cell])
        x, jacobian = after, (jump + shift / system.slope(x)[cell]) @ jacobian
        spikes.append((time, cell))
