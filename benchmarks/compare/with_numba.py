"""Numba with `fastmath`, no allocation in the loops, and `prange` over rows or over systems."""

import numpy as np
from numba import njit, prange

from benchmarks.compare.workloads import (
    BACKGROUND,
    CHAIN_DT,
    DRIVEN,
    SIGMA,
    STEEPNESS,
    Data,
    G,
    Job,
    staggered,
)

FAST = {"fastmath": True, "error_model": "numpy"}
CELLS = 10


@njit(inline="always", **FAST)
def _cell(x, before, y, around):
    current = G / 4 * (around - 4 * x)
    rising = 7 / (1 - min(x, 0.0)) + (y + 0.133 * current)
    new = rising if (before <= 0) & ((x <= 0) | (x < rising)) else -1.0
    return new, y + 0.0005 * (SIGMA - 1 - x + current)


@njit(parallel=True, **FAST)
def _lattice_step(all_x, all_next, all_y):
    n = len(all_x)
    for row in prange(n):
        i = np.int64(row)
        x, up, down, new, y = all_x[i], all_x[i - 1], all_x[(i + 1) % n], all_next[i], all_y[i]
        for j in (0, n - 1):
            new[j], y[j] = _cell(x[j], new[j], y[j], x[j - 1] + x[(j + 1) % n] + (up[j] + down[j]))
        for j in range(n - 2):
            k = j + 1
            new[k], y[k] = _cell(x[k], new[k], y[k], x[j] + x[j + 2] + (up[k] + down[k]))


def rulkov(data: Data) -> Job:
    def job(steps: int) -> np.ndarray:
        x, other, y = staggered(data["x"], data["x_prev"], data["y"])
        for _ in range(steps):
            _lattice_step(x, other, y)
            x, other = other, x
        return x

    return job


def _chain_with(coupling):
    @njit(**FAST)
    def run(g, background, steps):
        now, mid, total, current = (
            np.zeros((3, CELLS)),
            np.zeros((3, CELLS)),
            np.zeros((3, CELLS)),
            np.zeros(CELLS),
        )
        current[0] = DRIVEN
        for _ in range(steps):
            for weight, ahead in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
                for i in range(1, CELLS):
                    current[i] = background + g * coupling(mid[0, i - 1], mid[0, i])
                for i in range(CELLS):
                    x, y, z = mid[0, i], mid[1, i], mid[2, i]
                    slopes = (
                        y + (3 - x) * x * x - z + current[i],
                        1 - 5 * x * x - y,
                        0.005 * (4 * (x + 1.6) - z),
                    )
                    for v in range(3):
                        total[v, i] += weight * slopes[v]
                        mid[v, i] = now[v, i] + ahead * CHAIN_DT * slopes[v]
            for v in range(3):
                for i in range(CELLS):
                    mid[v, i] = now[v, i] = now[v, i] + CHAIN_DT / 6 * total[v, i]
                    total[v, i] = 0
        return now[0]

    return run


def chain(data: Data) -> Job:
    run = _chain_with(njit(lambda before, x: before - x, inline="always"))
    return lambda steps: run(1.0, BACKGROUND, steps)


def chains(data: Data) -> Job:
    one = _chain_with(njit(lambda pre, x: (2 - x) / (1 + np.exp(-STEEPNESS * (pre + 0.25))), inline="always"))

    @njit(parallel=True, **FAST)
    def run(g, background, steps):
        ends = np.empty((len(g) * len(background), CELLS))
        for k in prange(len(ends)):
            ends[k] = one(g[k // len(background)], background[k % len(background)], steps)
        return ends

    return lambda steps: run(data["g"], data["background"], steps)


@njit(parallel=True, **FAST)
def _exponents(alphas, sigmas, steps):
    found = np.empty(len(alphas) * len(sigmas))
    for k in prange(len(found)):
        alpha, sigma = alphas[k // len(sigmas)], sigmas[k % len(sigmas)]
        x, y, before, dx, dy, total = -1.0, -3.5, -1.0, 0.6, 0.8, 0.0
        for step in range(steps):
            inverse = 1 / (1 - min(x, 0.0))
            new, moved = alpha * inverse + y, (alpha * inverse * inverse * dx if x <= 0 else 0.0) + dy
            if before > 0 or (x > 0 and x >= new):
                new, moved = -1.0, 0.0
            x, y, before, dx, dy = new, y + 0.0005 * (sigma - 1 - x), x, moved, dy - 0.0005 * dx
            if step % 64 == 63 or step == steps - 1:
                length = np.sqrt(dx * dx + dy * dy)
                dx, dy, total = dx / length, dy / length, total + np.log(length)
        found[k] = total / steps
    return found


def exponents(data: Data) -> Job:
    return lambda steps: _exponents(data["alpha"], data["sigma"], steps)
