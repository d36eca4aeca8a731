"""The Numba side of regions.py. It reads the inputs from a file, and prints times and results as JSON.

The past of a region is contiguous and is stored twice over, so that no index wraps. Places and factors are
worked out before the loop, and the sum that ends a step also starts the next.
"""

import functools
import json
import sys

import numba
import numpy as np

from benchmarks.harness import interleave

GROUP = 16  # members that share the innermost loop


@numba.njit(fastmath=True, inline="always")
def slope(x, y, mu, omega, current):
    growth = mu - x * x - y * y
    return growth * x - omega * y + current, growth * y + omega * x


@numba.njit(fastmath=True, inline="always")
def heun(x, y, before, after, strength, g, mu, omega, dt):
    a, b = slope(x, y, mu, omega, g * (before - strength * x))
    c, d = slope(x + dt * a, y + dt * b, mu, omega, g * (after - strength * (x + dt * a)))
    return x + dt / 2 * (a + c), y + dt / 2 * (b + d)


def alone(places, older, newer, slots, strength, omega, x, y, g, mu, dt, steps):
    n, x, y = len(x), x.copy(), y.copy()
    past, before = np.repeat(x, 2 * slots), (older + newer) @ x
    for step in range(steps):
        now = step % slots
        for i in range(n):
            past[2 * slots * i + now] = past[2 * slots * i + now + slots] = x[i]
        first, second = past[now:], past[now + 1 :]
        for i in numba.prange(n):
            after = 0.0
            for j in range(n):
                after += older[i, j] * first[places[i, j]] + newer[i, j] * second[places[i, j]]
            x[i], y[i] = heun(x[i], y[i], before[i], after, strength[i], g, mu, omega[i], dt)
            before[i] = after
    return x


one, threaded = numba.njit(fastmath=True)(alone), numba.njit(fastmath=True, parallel=True)(alone)


def by_regions(places, older, newer, slots, strength, omega, x, y, g, mu, dt, steps):
    return threaded(places, older, newer, slots, strength, omega, x, y, g[0], mu[0], dt, steps)[None]


@numba.njit(parallel=True)
def by_members(places, older, newer, slots, strength, omega, x, y, g, mu, dt, steps):
    ends = np.empty((len(g), len(x)))
    for m in numba.prange(len(g)):
        ends[m] = one(places, older, newer, slots, strength, omega, x, y, g[m], mu[m], dt, steps)
    return ends


@numba.njit(fastmath=True)
def group(places, older, newer, slots, strength, omega, x0, y0, g, mu, dt, steps):
    """As `alone`, with the members as the contiguous axis."""
    n, after = len(x0), np.empty(GROUP)
    x, y = np.repeat(x0, GROUP).reshape(n, GROUP), np.repeat(y0, GROUP).reshape(n, GROUP)
    past = np.repeat(x0, 2 * slots * GROUP).reshape(-1, GROUP)
    before = np.repeat((older + newer) @ x0, GROUP).reshape(n, GROUP)
    for step in range(steps):
        now = step % slots
        for i in range(n):
            for m in range(len(g)):
                past[2 * slots * i + now, m] = past[2 * slots * i + now + slots, m] = x[i, m]
        first, second = past[now:], past[now + 1 :]
        for i in range(n):
            after[:] = 0
            for j in range(n):
                place, a, b = places[i, j], older[i, j], newer[i, j]
                for m in range(len(g)):
                    after[m] += a * first[place, m] + b * second[place, m]
            for m in range(len(g)):
                x[i, m], y[i, m] = heun(
                    x[i, m], y[i, m], before[i, m], after[m], strength[i], g[m], mu[m], omega[i], dt
                )
                before[i, m] = after[m]
    return x.T


@numba.njit(parallel=True)
def by_groups(places, older, newer, slots, strength, omega, x, y, g, mu, dt, steps):
    ends = np.empty((len(g), len(x)))
    for k in numba.prange(len(g) // GROUP):
        a, b = k * GROUP, (k + 1) * GROUP
        ends[a:b] = group(places, older, newer, slots, strength, omega, x, y, g[a:b], mu[a:b], dt, steps)
    return ends


def main() -> None:
    data = dict(np.load(sys.argv[1]))
    weights, dt, steps = data["weights"], float(data["dt"]), int(data["steps"])
    whole, part = np.divmod(data["delays"] / dt - 1, 1)  # as seen from the end of a step
    slots = int(whole.max()) + 2
    places = (2 * slots * np.arange(len(weights)) + slots - whole - 1).astype(np.uint32)
    tables = places, weights * part, weights * (1 - part), slots, weights.sum(1)
    arguments = *tables, *(data[name] for name in ("omega", "x", "y", "g", "mu")), dt
    loops = {"Numba, a member to a thread": by_members}
    if len(data["g"]) == 1:
        loops["Numba, regions shared by threads"] = by_regions
    if len(data["g"]) % GROUP == 0:
        loops["Numba, members along the vectors"] = by_groups
    runs = {name: functools.partial(loop, *arguments, steps) for name, loop in loops.items()}
    seconds = interleave(runs, int(data["rounds"]))
    report = {name: {"seconds": seconds[name], "x": run().tolist()} for name, run in runs.items()}
    print(json.dumps(report))


if __name__ == "__main__":
    main()
