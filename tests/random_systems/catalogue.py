"""All that the generator draws from. A feature enters by a line in one of the four tables.

Most lines are functions of a `Draw` that return the arguments. The reference needs the equations too.
"""

import numpy as np

from tests.random_systems.draws import Cell, Draw
from tests.random_systems.parts import Case, Part

# fmt: off
MODELS = {
    "Rulkov": Cell(None, 0.3, {"x": (-1.5, 0.5), "y": (-3.6, -3.2), "x_prev": (-1, 0.2)},
                   {"alpha": (4.5, 6), "sigma": (-0.3, 0.3), "mu": (0.001, 0.01)}, bursts=True),
    "Rulkov2001": Cell(None, 0.1, {"x": (-2, 1), "y": (-2.9, -2)}, {"alpha": (2, 3.5)}, bursts=True),
    "Pacemakers": Cell(None, 0.05, {"phi": (0.01, 0.99)}, {"tau": (0.3, 0.7), "s1": (0.1, 0.5)}),
    "Logistic": Cell(None, 0.05, {"x": (0.1, 0.9)}, {"r": (2.9, 3.55)}),
    "HindmarshRose": Cell(0.05, 1, {"x": (-1.5, 1.5), "y": (-4, 1), "z": (1, 3)},
                          {"I": (2, 4), "r": (0.002, 0.02)}, bursts=True),
    "FitzHughNagumo": Cell(0.125, 0.4, {"v": (-2, 2), "w": (-0.6, 0.6)},
                           {"I": (0.3, 1.2), "phi": (0.05, 0.3)}),
    "WilsonCowan": Cell(0.1, 1, {"E": (0, 0.4), "I": (0, 0.4)}, {"P": (0.5, 2.5), "tau_i": (0.8, 2)}),
    "HodgkinHuxley": Cell(0.02, 20, {"V": (0, 60), "m": (0.05, 0.4), "h": (0.3, 0.6), "n": (0.3, 0.5)},
                          {"I": (0, 20), "g_K": (30, 40)}),
    "VanDerPol": Cell(0.1, 0.7, {"x": (-2, 2), "y": (-2, 2)}, {"mu": (0.2, 1.5)}),
    "PhaseOscillator": Cell(0.1, 0.7, {"theta": (0.01, 6.2)}, {"omega": (-4, 6)}, phase=True),
    "StuartLandau": Cell(0.1, 0.5, {"x": (-1, 1), "y": (-1, 1)}, {"omega": (-2, 4), "shear": (-1, 1)}),
    "Barkley": Cell(0.01, 1, {"u": (0.02, 0.9), "v": (0, 0.4)}, {"a": (0.6, 0.9), "epsilon": (0.03, 0.06)}),
    "RateUnit": Cell(0.1, 1, {"r": (-1, 1)}, {"bias": (-1, 1), "tau": (0.7, 2)}),
    "Izhikevich": Cell(0.1, 15, {"v": (-70, 0), "u": (-14, -8)},
                       {"I": (10, 40), "c": (-65, -50), "d": (1, 8)}, resets=True),
    "IntegrateAndFire": Cell(0.1, 1, {"V": (0, 0.89)},
                             {"I": (0.5, 3), "V_threshold": (0.9, 1.3), "V_reset": (-0.3, 0.2)}, resets=True),
    "AdaptiveExponential": Cell(0.1, 1000, {"V": (-65, -45), "w": (0, 100)},
                                {"I": (1500, 4000), "V_reset": (-65, -52)}, resets=True),
    "Quadratic": Cell(0.05, 1.5, {"v": (-1, 1.9), "w": (0, 1)}, {"I": (1, 5), "jump": (0, 0.5)}, resets=True),
}
# fmt: on
MODELS["Polynomial"] = MODELS["Quadratic"]._replace(fuses=False)

SHAPES = [
    (),
    (1,),
    (2,),
    (3,),
    (5,),
    (5,),
    (7,),
    (17,),
    (67,),
    (2, 3),
    (3, 5),
    (3, 5),
    (4, 1),
    (9, 7),
    (2, 3, 2),
]


def boundary(d):
    def end():
        fixed = {name: round(float(d.structure.uniform(*bounds)), 2) for name, bounds in d.cell.start.items()}
        return d.pick("no-flux", "no-flux", fixed, fixed[d.first])

    return d.pick("periodic", "no-flux", end(), tuple(d.pick("periodic", (end(), end())) for _ in d.shape))


def grid(d, **neighbourhood):
    return Part("grid", shape=d.shape, boundary=boundary(d), mask=d.maybe(d.mask(), 0.35), **neighbourhood)


def kernel(d):
    """At times of more than 49 weights, from where on the sum takes another method."""
    large = {1: (51,), 2: (7, 9), 3: (3, 5, 5)}[len(d.shape)]
    return d.weights(large if d.chance(0.2) else tuple(d.pick(1, 3, 3, 5) for _ in d.shape))


def line(d, name, most):
    return Part(name, n=d.n, directed=d.chance(0.4), radius=d.pick(1, d.whole(1, max(most, 1))))


def edge_list(d):
    edges = d.edges(min(0.5, 3 / d.n))
    return Part("graph", source=edges, shape=d.shape, weights=d.maybe(d.weights((len(edges),)), 0.7))


def matrix(d):
    """With 64 cells or more it is summed as a dense one. A weight of 0 would change its edges."""
    weights = (d.structure.random((d.n, d.n)) < 0.5) * d.numbers(0.2, 1, (d.n, d.n)) * min(1, 4 / d.n)
    return Part("graph", source=weights, rows=d.pick("source", "target"), shape=d.shape)


def random_graph(d):
    sources = d.maybe(slice(3), 0.3)
    return Part("random_graph", n=d.n, in_degree=2, seed=d.whole(0, 9), sources=sources, fixed=d.chance(0.5))


def in_a_line(d):
    return len(d.shape) == 1 and d.n > 1


def flat(d):
    """Whether a topology without a shape will do."""
    return len(d.shape) == 1 or d.has_full_shape


# Each line is false where it does not fit.
TOPOLOGIES = {
    "nearest neighbours": grid,
    "radius": lambda d: grid(d, radius=d.pick(1.5, 2, 5)),
    "moore": lambda d: grid(d, kernel="moore", radius=d.pick(None, 2, 3)),
    "named kernel": lambda d: len(d.shape) == 2 and grid(d, kernel=d.pick("9-point", "hexagonal")),
    "own kernel": lambda d: grid(d, kernel=kernel(d), sums=d.maybe("direct", 0.3)),
    "chain": lambda d: in_a_line(d) and line(d, "chain", d.n - 1),
    "ring": lambda d: in_a_line(d) and line(d, "ring", (d.n - 1) // 2),
    "all to all": lambda d: flat(d) and d.n > 1 and Part("all_to_all", n=d.n),
    "random graph": lambda d: flat(d) and d.n > 3 and random_graph(d),
    "edges": edge_list,
    "matrix": matrix,
    "file": lambda d: (
        flat(d) and Part("read_graph", path=Part("edge_file", edges=d.edges(2 / d.n)), n=d.n, first=0)
    ),
}


def fitting(d, table):
    """The name of a random line that fits, and what it gives."""
    while not (drawn := table[name := d.pick(*table)](d)) and drawn != {}:
        pass
    return name, drawn


def wired(d):
    """The arguments of any coupling but `g`, and about how many inputs add up in a cell."""
    _, topology = fitting(d, TOPOLOGIES)
    d.has_full_shape |= "shape" in topology
    reach = (2 * topology.get("radius", 1) + 1) ** len(d.shape) / 2
    inputs = d.n if topology.name == "all_to_all" else max(reach, np.size(topology.get("kernel")) / 3)
    normalize = d.maybe(True, 0.3)
    return {"topology": topology, "normalize": normalize, **d.delay()}, 1 if normalize else inputs


def coupling(d, sent, own=lambda v: {}):
    """`sent(v)` is the size of what travels along an edge if it reads v, and `own(v)` its other arguments."""
    if not d.shape:
        return False
    (arguments, inputs), (into, size) = wired(d), d.target()
    read = d.maybe(d.pick(*d.cell.start), 0.3)
    g = d.strength(size / inputs / sent(read))
    return {**arguments, "g": g, "variable": read, "into": into or (read and "current"), **own(read)}


def chemical(d, **rates):
    def voltages(v):
        steepness = d.parameter(3 / d.span(v), 10 / d.span(v))
        return {"reversal": d.level(v), "threshold": d.level(v), "steepness": steepness, **rates}

    return coupling(d, d.span, voltages)


def smooth_step(d):
    return coupling(d, lambda v: 1, lambda v: {"steepness": d.parameter(1 / d.span(v), 3 / d.span(v))})


def synapse(d, inputs=1):
    """A jump, a current or a conductance, which may be faster than a step."""
    kind = d.pick("jump", "jump", "current", "conductance")
    into, size = d.target(jumps=kind == "jump")
    if kind == "jump":
        return {"into": into, "g": d.strength(size / inputs)}
    reversal = d.level() if kind == "conductance" else None
    g = d.strength(size / inputs / (1 if reversal is None else d.span()))
    return {"into": into, "g": g, "tau": d.time(0.3, 12), "reversal": reversal}


def on_spike(d):
    arguments, inputs = wired(d)
    return arguments | synapse(d, inputs**0.5) | (crossing(d) if d.cell.phase or d.chance(0.25) else {})


def spike_times(d):
    count = d.pick(0, 1, 3, 8, 8)
    times = d.times(0, d.steps, (count,))
    times[1:2] = times[:1]
    times[3:4] = np.round(times[2:3] + 0.3 * d.dt, 9)[: count > 3]
    targets = d.maybe([d.whole(0, min(d.n - 1, 2)) for _ in times], 0.6) if d.shape and count else None
    own = {"times": times, "targets": targets, "weights": d.maybe(d.weights((count,)), 0.7)}
    return own | synapse(d) | {"cells": d.cells()}


def source(d, key, scale=1.0, **own):
    into, size = d.target()
    return {key: d.strength(scale * size, signed=key != "sigma"), **own, "into": into, "cells": d.cells()}


def sampled(d):
    into, size = d.target()
    values = d.typed(d.numbers(-size, size, (d.pick(1, 4, 30), *d.pick((), d.shape * (d.n < 8))), zeros=0.1))
    timing = {"dt": d.maybe(d.times(0.25, 3), 0.7), "start": d.maybe(d.times(0, 8))}
    return {"values": values, **timing, "interpolate": d.maybe(True), "into": into, "cells": d.cells()}


def pulse_train(d):
    timing = {"period": d.time(4, 9), "duration": d.time(1, 4), "start": d.maybe(d.time(0, 6))}
    return source(d, "amplitude", **timing, count=d.maybe(int(d.values.integers(4))))


def noise(d, scale=0.5, **own):
    strength = d.maybe(Part("cosine_of", variable=d.first, scale=d.span()), 0.3)
    return source(d, "sigma", scale, shared=d.maybe(True, 0.25), strength=strength, **own)


def white_noise(d):
    arguments = noise(d, 0.5 * d.dt**0.5)
    can_choose = arguments["strength"] and d.integrator != "euler"
    return arguments | {"calculus": d.maybe("stratonovich") if can_choose else None}


INPUTS = {
    "Electrical": lambda d: coupling(d, d.span),
    "Additive": lambda d: coupling(d, d.size),
    "Sinusoidal": lambda d: d.span() < 10 and coupling(d, lambda v: 1, lambda v: {"lag": d.strength(1.5)}),
    "Sigmoidal": chemical,
    "Kinetic": lambda d: chemical(d, alpha=d.strength(3, signed=False), beta=d.parameter(0.1, 1)),
    "AMPA": chemical,
    "GABA_A": chemical,
    "Difference": lambda d: coupling(d, d.span),
    "Saturating": smooth_step,
    "Depressing": smooth_step,
    "Filtered": lambda d: coupling(d, d.size),
    "OnSpike": lambda d: bool(d.shape) and on_spike(d),
    "Poisson": lambda d: {"rate": d.strength(0.8 / d.dt, signed=False), **synapse(d, 5), "cells": d.cells()},
    "SpikeTimes": spike_times,
    "Constant": lambda d: source(d, "amplitude"),
    "Pulse": lambda d: source(d, "amplitude", start=d.time(0, 15), duration=d.time(1, 12)),
    "PulseTrain": pulse_train,
    "Sine": lambda d: source(d, "amplitude", period=d.time(5, 30), phase=d.maybe(d.strength(3))),
    "Sampled": sampled,
    "Stimulus": lambda d: source(d, "amplitude", function=Part("chirp", period=round(12 * d.dt, 9))),
    "WhiteNoise": white_noise,
    "HeldNoise": noise,
    "OUNoise": lambda d: noise(d, tau=d.time(0.5, 20)),
}
SPIKES = {name: INPUTS[name] for name in ("OnSpike", "Poisson", "SpikeTimes")}
COUPLINGS = dict(list(INPUTS.items())[: list(INPUTS).index("OnSpike") + 1])


def input_variables(part):
    """Those that other inputs may enter, and recorders watch."""
    own = {"Kinetic": ["r"], "AMPA": ["r"], "GABA_A": ["r"], "Depressing": ["used"], "Filtered": ["heard"]}
    return ["s"] if part.name == "OnSpike" and "tau" in part else own.get(part.name, [])


def crossing(d):
    """A level of one's own, on any variable of the cell."""
    variable = d.maybe(d.pick(*d.cell.start), 0.3)
    return {
        "variable": variable,
        "level": d.level(variable),
        "rearm": d.maybe(d.level(variable), 0.4 * (not d.cell.phase)),
    }


def every(d):
    return d.pick(1, 1, 2, 3, 5, 9)


def watched(d):
    return {"variable": d.maybe(d.variable()), "every": every(d)}


def onsets(d, own_level):
    return (crossing(d) if own_level else {}) | {"times": d.maybe(False, 0.2), "precise": d.maybe(True)}


def rate(d):
    steps = every(d)
    return {"every": steps, "window": steps * d.whole(1, 4), **(crossing(d) if d.chance(0.3) else {})}


def angle(d):
    if len(d.cell.start) == 1 or d.chance(0.3):
        return {"variable": None if d.cell.phase else d.first}
    pair = tuple(d.cell.start)[:2]
    return {"variable": pair, "center": tuple(sum(d.cell.start[name]) / 2 for name in pair)}


def measure(d):
    return {
        "function": Part(d.pick("mean_of", "variance_of", "extremes_of"), variable=d.variable()),
        "every": every(d),
    }


RECORDERS = {
    "Trace": watched,
    "Measure": measure,
    "Activity": lambda d: {"every": every(d), "window": d.whole(1, 6), "level": d.maybe(d.level())},
    "Peaks": lambda d: {"variable": d.maybe(d.variable())},
    "Spikes": lambda d: onsets(d, d.chance(0.3)),
    "Bursts": lambda d: onsets(d, not d.cell.bursts or d.chance(0.3)),
    "Rate": rate,
    "Synchrony": watched,
    "Chi": watched,
    "Memory": watched,
    "PhaseOrder": lambda d: angle(d) | {"every": every(d)},
    "PhaseVelocity": angle,
}


def draw_case(seed, variant=0):
    """The structure of this seed, with one of its sets of values."""
    d = Draw(seed, variant)
    # Resets meet the most other features, so they get more than their share.
    name = d.pick(*MODELS, *(name for name, cell in MODELS.items() if cell.resets))
    d.cell, d.shape, d.steps = MODELS[name], d.pick(*SHAPES), d.pick(20, 26, 36, 54)
    if d.is_flow:
        d.dt, d.integrator = d.cell.dt, d.pick("rk4", "rk4", "heun", "euler")
    if d.n > 2:
        d.populations = d.maybe({"E": slice(2), "I": slice(2, None)}, 0.3)

    parameters = {key: d.parameter(*bounds) for key, bounds in d.cell.parameters.items()}
    model = Part(name, **parameters, refractory=d.maybe(d.time(0, 5), 0.5 * d.cell.resets))
    state = {key: d.typed(d.numbers(*bounds, d.shape)) for key, bounds in d.cell.start.items()}

    tables = [COUPLINGS] * bool(d.shape and d.chance(0.8)) + [SPIKES] * d.chance(
        0.8 if d.cell.resets else 0.2
    )
    inputs = {}
    for key, table in zip("abcd", tables + [INPUTS] * d.pick(0, 1, 1, 2, 2)):
        kind, arguments = fitting(d, table)
        inputs[key] = Part(kind, **arguments)
        d.input_variables += [f"{key}.{variable}" for variable in input_variables(inputs[key])]
        if kind == "OUNoise":
            state[f"{key}.current"] = 0.0

    record = {}
    for key in "xyz"[: d.whole(1, 3)]:
        kind, arguments = fitting(d, RECORDERS)
        record[key] = Part(kind, **arguments, cells=d.cells())

    return Case(
        model,
        d.shape,
        state,
        d.steps,
        inputs,
        record,
        d.populations,
        transient=d.pick(0, 0, 7),
        dt=d.cell.dt,
        integrator=d.integrator,
        dtype=d.pick("float64", "float64", "float64", "float32"),
        seed=int(d.values.integers(2**32)),
        backend=d.pick("fused", "fused", "xla") if d.cell.fuses else "xla",
        fuses=d.cell.fuses,
        optimised=d.chance(0.2),
        choice=seed,
    )
