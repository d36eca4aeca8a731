"""What the comparisons should give, in NumPy. The equations stand again on purpose: no code is shared."""

import zlib
from collections.abc import Callable

import numpy as np

SIGMA, G = -0.25, 0.08  # of the Rulkov lattice
DT = 0.05  # of the flows

Fields = dict[str, np.ndarray]


def rulkov_lattice(state: Fields, steps: int) -> Fields:
    """Periodic, with gap junctions to the four nearest neighbours."""
    alpha, mu, beta_e, sigma_e = 7.0, 0.0005, 0.133, 1.0
    x, y, x_prev = state["x"], state["y"], state["x_prev"]
    for _ in range(steps):
        neighbours = sum(np.roll(x, shift, axis) for shift in (1, -1) for axis in (0, 1))
        current = G / 4 * (neighbours - 4 * x)
        u = y + beta_e * current
        with np.errstate(divide="ignore"):
            x_next = np.select([x_prev > 0, x <= 0, x < alpha + u], [-1, alpha / (1 - x) + u, alpha + u], -1)
        x, y, x_prev = x_next, y - mu * (x + 1) + mu * (SIGMA + sigma_e * current), x
    return {"x": x, "y": y, "x_prev": x_prev}


def _fitzhugh_nagumo(state: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Here and below, the first axis of a state holds v and w."""
    v, w = state
    return np.stack([v - v * v * v / 3 - w + current, 0.08 * (v + 0.7 - 0.8 * w)])


def flow_on_lattice(state: np.ndarray, g: float, steps: int) -> np.ndarray:
    """FitzHugh-Nagumo cells with gap junctions and no flux through the walls, by Euler's method."""
    for _ in range(steps):
        wide = np.pad(state[0], 1, "edge")
        around = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
        state = state + DT * _fitzhugh_nagumo(state, g * (around - 4 * state[0]))
    return state


def _gap_matrix(weights: np.ndarray) -> np.ndarray:
    """What takes potentials to the currents through gap junctions. Weights have a row for each target."""
    return weights - np.diag(weights.sum(axis=1))


def flow_on_graph(
    state: np.ndarray, weights: np.ndarray, drive: np.ndarray, steps: int, integrator: str
) -> np.ndarray:
    """FitzHugh-Nagumo cells with gap junctions, by "euler" or "rk4"."""
    gaps = _gap_matrix(weights)

    def slope(at: np.ndarray) -> np.ndarray:
        return _fitzhugh_nagumo(at, drive + gaps @ at[0])

    for _ in range(steps):
        first = slope(state)
        if integrator == "euler":
            state = state + DT * first
            continue
        second = slope(state + DT / 2 * first)
        third = slope(state + DT / 2 * second)
        state = state + DT / 6 * (first + 2 * second + 2 * third + slope(state + DT * third))
    return state


def noisy_cells(state: np.ndarray, sigma: float, seed: int, stream: str, steps: int) -> np.ndarray:
    """FitzHugh-Nagumo cells with dv = ... + sigma dW, by the Euler-Maruyama scheme."""
    for step in range(steps):
        state = state + DT * _fitzhugh_nagumo(state, np.zeros(()))
        state[0] += sigma * np.sqrt(DT) * normal_draws(seed, stream, step, state.shape[1])
    return state


def normal_draws(seed: int, stream: str, step: int, cells: int) -> np.ndarray:
    """The numbers that a seed stands for: the Box-Muller transform of 31 bits of each random word."""
    words = threefry((seed, zlib.crc32(stream.encode())), np.arange(cells), np.full(cells, step))
    radius, angle = ((word // 2 + 0.5) / 2**31 for word in words)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def threefry(key: tuple[int, int], a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), in 64-bit integers."""
    keys, word = (*key, key[0] ^ key[1] ^ 0x1BD11BDA), 2**32
    a, b = (a.astype(np.int64) + keys[0]) % word, (b.astype(np.int64) + keys[1]) % word
    for done in range(1, 21):
        bits = (13, 15, 26, 6, 17, 29, 16, 24)[(done - 1) % 8]
        a = (a + b) % word
        b = a ^ ((b << bits) % word + (b >> (32 - bits)))
        if done % 4 == 0:
            turn = done // 4
            a, b = (a + keys[turn % 3]) % word, (b + keys[(turn + 1) % 3] + turn) % word
    return a, b


def delayed_chain(state: np.ndarray, g: float, lag: float, steps: int) -> np.ndarray:
    """FitzHugh-Nagumo cells that hear their neighbours `lag` steps late, by Euler's method.

    The past is constant before the start, and linear between steps.
    """
    cells, whole, part = state.shape[1], int(lag), lag % 1
    neighbours = np.eye(cells, k=1) + np.eye(cells, k=-1)
    past = [state[0]] * (whole + 2)
    for _ in range(steps):
        heard = (1 - part) * past[-1 - whole] + part * past[-2 - whole]
        current = g * (neighbours @ heard - neighbours.sum(axis=1) * state[0])
        state = state + DT * _fitzhugh_nagumo(state, current)
        past.append(state[0])
    return state


def cycle_exponents(x: np.ndarray, r: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of logistic maps with gap junctions that settle on a cycle of two steps, from its multipliers."""
    gaps, monodromy = _gap_matrix(weights), np.eye(len(x))
    for _ in range(2000):
        x = r * x * (1 - x) + gaps @ x
    for _ in range(2):
        monodromy = (np.diag(r * (1 - 2 * x)) + gaps) @ monodromy
        x = r * x * (1 - x) + gaps @ x
    return np.sort(np.log(np.abs(np.linalg.eigvals(monodromy))))[::-1] / 2


def gradient(function: Callable[[np.ndarray], complex], at: np.ndarray) -> np.ndarray:
    """By the complex step (Squire and Trapp, 1998), which takes no difference and so is right to rounding."""
    return np.array([function(at + 1e-30j * unit).imag for unit in np.eye(len(at))]) / 1e-30


def rate_network(x: np.ndarray, weights: np.ndarray, steps: int) -> np.ndarray:
    """x' = tanh(W x), for each row of x."""
    for _ in range(steps):
        x = np.tanh(x @ weights.T)
    return x
