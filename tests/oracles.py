"""References in plain NumPy, which share no code with the package."""

import numpy as np


def grid_current(x, g, boundary="periodic", normalize=True):
    """The current through gap junctions between nearest neighbours."""
    total, degree = np.zeros_like(x), np.zeros_like(x)
    for axis, side in enumerate(x.shape):
        for shift, edge in [(1, 0), (-1, side - 1)]:
            linked = (np.indices(x.shape)[axis] != edge) | (boundary == "periodic")
            total += linked * (np.roll(x, shift, axis) - x)
            degree += linked
    return g * total / (np.maximum(degree, 1) if normalize else 1)


def rulkov_trace(state, steps, current=lambda x: 0, alpha=7.0, sigma=-0.25):
    """The states after 1, 2, ... steps, by variable."""
    x, y, before = state["x"], state["y"], state["x_prev"]
    rows = []
    for _ in range(steps):
        I = current(x)
        u = y + 0.133 * I
        new = np.select([before > 0, x <= 0, x < alpha + u], [-1, alpha / (1 - x) + u, alpha + u], -1)
        x, y, before = new, y - 0.0005 * (x + 1) + 0.0005 * (sigma + I), x
        rows.append((x, y, before))
    return dict(zip(["x", "y", "x_prev"], np.swapaxes(rows, 0, 1)))


def rulkov_start(shape):
    """A start from which some cells spike at once and others stay silent."""
    rng = np.random.default_rng(0)
    return {"x": rng.uniform(-2, 0.5, shape), "y": rng.uniform(-4.6, -3.9, shape), "x_prev": -np.ones(shape)}


def onsets(values, level, rearm):
    """The indices at which a series rises through `level`, having been down to `rearm`."""
    found, armed = [], False
    for index, value in enumerate(values):
        if armed and value > level:
            found.append(index)
        armed = value <= rearm or (armed and value <= level)
    return np.array(found, int)
