"""A model with its inputs: the right-hand side of the equations."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from tests.random_systems.reference.couplings import COUPLINGS, Coupling
from tests.random_systems.reference.models import MODELS
from tests.random_systems.reference.sources import SOURCES
from tests.random_systems.reference.synapses import SYNAPSES
from tests.random_systems.reference.wiring import per_cell

INPUTS = dict.fromkeys(COUPLINGS, Coupling) | SOURCES | SYNAPSES


class Moment(NamedTuple):
    """An instant of the exact solution, or with the other fields a stage of a step."""

    time: float
    step: int | None = None
    fraction: float = 0.0
    states: list | None = None  # at the steps so far
    earlier: object = None  # of a variable, cells and their delays: its values then


def has_jumps(case):
    """Whether it is a flow with resets or spikes. The manual promises only that its steps converge."""
    spikes = any(part.name in SYNAPSES for part in case.inputs.values())
    return bool(case.dt and (spikes or MODELS[case.model.name].reset))


class Network:
    def __init__(self, case):
        self.case, self.model = case, MODELS[case.model.name]
        self.cell_variables = self.model.variables.split()
        self.first = self.cell_variables[0]
        self.parameters = {
            k: per_cell(case, x) for k, x in (self.model.defaults | case.model.arguments).items()
        }
        self.inputs = [INPUTS[part.name](name, part, case, self.first) for name, part in case.inputs.items()]
        self.variables = self.cell_variables + [name for each in self.inputs for name in each.variables]
        self.start = {name: per_cell(case, case.state.get(name, 0)) for name in self.variables}

    def cell(self, state=(), **moved):
        return SimpleNamespace(**self.parameters | moved, **dict(state))

    def spike_levels(self):
        """What a spike rises through, and what the cell must fall to before the next."""
        sigma = max(
            (np.max(each.noise_size()) for each in self.inputs if hasattr(each, "noise_size")), default=0
        )
        level = self.model.level(self.cell())
        return level, level - self.model.rearm_depth(self.cell(), float(sigma))

    def evaluate(self, state, now):
        """The rates or the next values, and which cells fire if the model says so."""
        entering, result = {}, {}
        for each in self.inputs:
            value, equations = each.act(state, now)
            into = each.part.get("into", "current")
            entering[into], result = entering.get(into, 0) + value, result | equations
        moved = {k: x + entering.get(f"model.{k}", 0) for k, x in self.parameters.items()}
        cell, current = self.cell(state, **moved), entering.get("current", 0)
        result |= zip(self.cell_variables, self.model.rule(cell, current))
        fired = self.model.fires(cell, current) if self.model.fires else None
        return {name: result[name] + entering.get(name, 0) for name in self.variables}, fired
