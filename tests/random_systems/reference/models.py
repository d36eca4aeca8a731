"""The equations of docs/models.md and of own_parts.py. `c` has a cell's variables and parameters."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, exprel


class Equations(NamedTuple):
    variables: str
    defaults: dict
    rule: object  # of the cell and its current: the rates or the next values, in the order of the variables
    level: object = lambda c: 0.0
    reset: object = None
    fires: object = None  # for a map that itself says when
    burst_levels: object = None
    rearm_depth: object = lambda c, sigma: 0.0


def rulkov(c, current):
    u = c.y + c.beta_e * current
    cases = [c.x_prev > 0, c.x <= 0, c.x < c.alpha + u]
    x = np.select(cases, [-1, c.alpha / (1 + abs(c.x)) + u, c.alpha + u], -1)
    return x, c.y - c.mu * (c.x + 1) + c.mu * (c.sigma + c.sigma_e * current), c.x


def kicked(phi, s):
    return np.arctan2(np.sin(2 * np.pi * phi), np.cos(2 * np.pi * phi) + s) / (2 * np.pi) % 1


def pacemakers(c, current):
    p = kicked(c.phi + current, c.s2)
    return (np.where(p < 1 - c.tau, p + c.tau, c.tau * (1 - kicked((1 - p) / c.tau, c.s1))),)


def hindmarsh_rose(c, current):
    return (
        c.y - c.a * c.x**3 + c.b * c.x**2 - c.z + c.I + current,
        c.c - c.d * c.x**2 - c.y,
        c.r * (c.s * (c.x - c.x_rest) - c.z),
    )


def wilson_cowan(c, current):
    def change(activity, x, a, theta):
        shift = 1 / (1 + np.exp(a * theta))
        return -activity + (1 - shift - activity) * (expit(a * (x - theta)) - shift)

    return (
        change(c.E, 12 * c.E - 4 * c.I + c.P + current, 1.2, 2.8),
        change(c.I, 13 * c.E - 11 * c.I, 1, 4) / c.tau_i,
    )


def hodgkin_huxley(c, current):
    V, m, h, n = c.V, c.m, c.h, c.n
    return (
        120 * m**3 * h * (115 - V) + c.g_K * n**4 * (-12 - V) + 0.3 * (10.6 - V) + c.I + current,
        (1 - m) / exprel((25 - V) / 10) - 4 * np.exp(-V / 18) * m,
        0.07 * np.exp(-V / 20) * (1 - h) - h / (np.exp((30 - V) / 10) + 1),
        0.1 * (1 - n) / exprel((10 - V) / 10) - 0.125 * np.exp(-V / 80) * n,
    )


def stuart_landau(c, current):
    z = c.x + 1j * c.y
    change = (1 + 1j * c.omega) * z - (1 + 1j * c.shear) * abs(z) ** 2 * z + current
    return change.real, change.imag


def barkley(c, current):
    v = np.select([c.u > 1 + 1e-6, c.u < 0], [np.minimum(c.v, c.a / 2), np.maximum(c.v, 0)], c.v)
    return c.u * (1 - c.u) * (c.u - (v + 0.05) / c.a) / c.epsilon + current, c.u - c.v


def adaptive_exponential(c, current):
    upstroke = 30 * 2 * np.exp(np.minimum((c.V + 50.4) / 2, 50))  # a trial step of SciPy may overshoot
    return (-30 * (c.V + 70.6) + upstroke - c.w + c.I + current) / 281, (4 * (c.V + 70.6) - c.w) / 144


MODELS = {
    "Rulkov": Equations(
        "x y x_prev",
        {"alpha": 7, "sigma": -0.25, "mu": 0.0005, "beta_e": 0.133, "sigma_e": 1},
        rulkov,
        burst_levels=lambda c: (-np.sqrt(c.alpha) / 2, 1 - np.sqrt(c.alpha)),
    ),
    "Rulkov2001": Equations(
        "x y",
        {"alpha": 4.1},
        lambda c, current: (c.alpha / (1 + c.x**2) + c.y + current, c.y - 0.001 * c.x - 0.001),
        burst_levels=lambda c: (0, -1.6),
    ),
    "Pacemakers": Equations(
        "phi",
        {"tau": 0.4, "s1": 0.5, "s2": 0.4},
        pacemakers,
        fires=lambda c, current: kicked(c.phi + current, c.s2) >= 1 - c.tau,
    ),
    "Logistic": Equations(
        "x", {"r": 2.8}, lambda c, current: (c.r * np.maximum(c.x * (1 - c.x), 0) + current,), lambda c: 0.6
    ),
    "HindmarshRose": Equations(
        "x y z",
        {"I": 0, "r": 0.005, "x_rest": -1.6, "a": 1, "b": 3, "c": 1, "d": 5, "s": 4},
        hindmarsh_rose,
        lambda c: 0.5,
        burst_levels=lambda c: (0.5, 0.85 * -4 / 3),
        rearm_depth=lambda c, sigma: min(5 * sigma, 0.75),
    ),
    "FitzHughNagumo": Equations(
        "v w",
        {"I": 0, "phi": 0.08},
        lambda c, current: (c.v - c.v**3 / 3 - c.w + c.I + current, c.phi * (c.v + 0.7 - 0.8 * c.w)),
        lambda c: 1,
        rearm_depth=lambda c, sigma: min(10 * sigma, 1),
    ),
    "WilsonCowan": Equations(
        "E I",
        {"P": 0, "tau_i": 1},
        wilson_cowan,
        lambda c: 0.2,
        rearm_depth=lambda c, sigma: min(sigma / 2, 0.04),
    ),
    "HodgkinHuxley": Equations(
        "V m h n",
        {"I": 0, "g_K": 36},
        hodgkin_huxley,
        lambda c: 50,
        rearm_depth=lambda c, sigma: min(10 * sigma, 25),
    ),
    "VanDerPol": Equations(
        "x y",
        {"mu": 1},
        lambda c, current: (c.y, c.mu * (1 - c.x**2) * c.y - c.x + current),
        rearm_depth=lambda c, sigma: min(5 * sigma, 0.5),
    ),
    "PhaseOscillator": Equations("theta", {"omega": 1}, lambda c, current: (c.omega + current,)),
    "StuartLandau": Equations(
        "x y",
        {"omega": 1, "shear": 0},
        stuart_landau,
        rearm_depth=lambda c, sigma: min(5 * sigma, np.sqrt(0.5 + np.hypot(0.5, sigma)) / 2),
    ),
    "Barkley": Equations(
        "u v",
        {"a": 0.8, "epsilon": 0.02},
        barkley,
        lambda c: 0.5,
        rearm_depth=lambda c, sigma: min(5 * sigma, 0.3),
    ),
    "RateUnit": Equations(
        "r", {"tau": 1, "bias": 0}, lambda c, current: ((np.tanh(c.bias + current) - c.r) / c.tau,)
    ),
    "Izhikevich": Equations(
        "v u",
        {"I": 0, "c": -65, "d": 2},
        lambda c, current: (0.04 * c.v**2 + 5 * c.v + 140 - c.u + c.I + current, 0.02 * (0.2 * c.v - c.u)),
        lambda c: 30,
        lambda c: (c.c, c.u + c.d),
    ),
    "IntegrateAndFire": Equations(
        "V",
        {"I": 0, "V_threshold": 1, "V_reset": 0},
        lambda c, current: (-c.V + c.I + current,),
        lambda c: c.V_threshold,
        lambda c: (c.V_reset,),
    ),
    "AdaptiveExponential": Equations(
        "V w",
        {"I": 0, "V_reset": -70.6},
        adaptive_exponential,
        lambda c: -40.4,
        lambda c: (c.V_reset, c.w + 80.5),
    ),
    "Quadratic": Equations(
        "v w",
        {"I": 1, "jump": 0.1},
        lambda c, current: (c.v**2 + c.I - c.w + current, -c.w / 2),
        lambda c: 2,
        lambda c: (-1 - c.w / 10, c.w + c.jump),
    ),
}
MODELS["Polynomial"] = MODELS["Quadratic"]
