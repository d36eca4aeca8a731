"""The couplings of docs/inputs.md, docs/delays.md and own_parts.py, edge by edge.

`j` is the source of an edge and `i` its target. Each has the variable that is read as `v`, and the coupling's
own variable and parameters.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tests.random_systems.parts import Part, on_edges
from tests.random_systems.reference.wiring import per_cell, wiring_of


class Terms(NamedTuple):
    edge: object
    defaults: dict = {}  # noqa: RUF012
    variable: str | None = None
    derivative: object = None  # of a cell and its sum
    update: object = None
    receive: object = lambda c, total: total


def release(c):
    return expit(c.steepness * (c.v - c.threshold))


def relaxed(c, total):
    rate = c.alpha * release(c) + c.beta
    steady = c.alpha * release(c) / rate
    return steady + (c.r - steady) * np.exp(-rate)


def kinetic(**defaults):
    def opening(c, total):
        return c.alpha * release(c) * (1 - c.r) - c.beta * c.r

    defaults |= {"threshold": 1, "steepness": 10}
    return Terms(lambda j, i: (i.reversal - i.v) * j.r, defaults, "r", opening, relaxed)


def depressed(c):
    return (1 - c.used) * np.tanh(c.steepness * c.v) ** 2


COUPLINGS = {
    "Electrical": Terms(lambda j, i: j.v - i.v),
    "Additive": Terms(lambda j, i: j.v),
    "Sinusoidal": Terms(lambda j, i: np.sin(j.v - i.v - i.lag), {"lag": 0}),
    "Sigmoidal": Terms(
        lambda j, i: (i.reversal - i.v) * release(j), {"reversal": 2, "threshold": -0.25, "steepness": 10}
    ),
    "Kinetic": kinetic(alpha=None, beta=None, reversal=None),
    "AMPA": kinetic(alpha=1.1, beta=0.19, reversal=1.5),
    "GABA_A": kinetic(alpha=5, beta=0.18, reversal=-2),
    "Difference": Terms(lambda j, i: j.v - i.v),
    "Saturating": Terms(lambda j, i: np.tanh(i.steepness * (j.v - i.v)), {"steepness": 1}),
    "Depressing": Terms(
        lambda j, i: depressed(j),
        {"steepness": 1},
        "used",
        lambda c, total: 0.3 * depressed(c) - 0.2 * c.used,
        lambda c, total: 0.3 * depressed(c) + 0.8 * c.used,
    ),
    "Filtered": Terms(
        lambda j, i: j.v,
        {},
        "heard",
        lambda c, total: (total - c.heard) / 2,
        lambda c, total: (total + c.heard) / 2,
        lambda c, total: c.heard,
    ),
}


class Wired:
    """What all couplings have: edges with their delays, and each cell's factor."""

    def __init__(self, name, part, case, first):
        self.name, self.part, self.case = name, part, case
        self.read, self.wiring = part.get("variable", first), wiring_of(part["topology"])
        sources, targets, _, _, mask = self.wiring
        self.gain = per_cell(case, part["g"]) * (1 if mask is None else mask)
        if part.get("normalize"):
            self.gain = self.gain / np.maximum(np.bincount(targets, minlength=len(self.gain)), 1)
        delay = part.get("delay", 0.0)
        self.delays = (
            on_edges(delay, sources, targets) if isinstance(delay, Part) else np.full(len(sources), delay)
        )

    def summed(self, on_each_edge):
        return np.bincount(self.wiring.targets, self.wiring.weights * on_each_edge, len(self.gain))


class Coupling(Wired):
    def __init__(self, name, part, case, first):
        super().__init__(name, part, case, first)
        self.terms = COUPLINGS[part.name]
        self.parameters = {key: per_cell(case, part.get(key, x)) for key, x in self.terms.defaults.items()}
        own = self.terms.variable
        self.variables = [f"{name}.{own}"] if own else []
        self.names = {"v": self.read} | ({own: f"{name}.{own}"} if own else {})

    def act(self, state, now):
        """Its input to each cell, and the equations of its own variables."""
        sources, targets, _, fixed, _ = self.wiring
        cell = self.parameters | {key: state[name] for key, name in self.names.items()}
        j, i = ({key: values[end] for key, values in cell.items()} for end in (sources, targets))
        for key, name in self.names.items():
            if self.delays.any():
                j[key] = now.earlier(name, sources, self.delays)
            for edge, held in fixed.items():
                j[key][edge] = 0 if key != "v" else held[name] if isinstance(held, dict) else held
        total = self.summed(self.terms.edge(SimpleNamespace(**j), SimpleNamespace(**i)))
        cell, equation = SimpleNamespace(**cell), self.terms.derivative if self.case.dt else self.terms.update
        return self.gain * self.terms.receive(cell, total), {x: equation(cell, total) for x in self.variables}
