"""The table of the classes that a file may name, with the names and fields under which they are stored.

The table is part of the format: rows and fields may be added, but never renamed or removed. A class may move
or be renamed freely, and one whose fields change gets functions that translate to and from the stored ones.
"""

import dataclasses
from collections.abc import Callable, Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lattice.core import checks
from lattice.core.cells import Cells
from lattice.core.component import Component, inherits, roles
from lattice.core.operators import Wiring
from lattice.core.result import Result
from lattice.equations.model import Model, ResetFlow
from lattice.inputs.base import Input
from lattice.inputs.builtin_couplings import (
    AMPA,
    GABA_A,
    Additive,
    Electrical,
    Kinetic,
    Sigmoidal,
    Sinusoidal,
)
from lattice.inputs.coupling import Coupling
from lattice.inputs.network import Network
from lattice.inputs.noise import HeldNoise, OUNoise, WhiteNoise
from lattice.inputs.populations import SteadyDrive
from lattice.inputs.sampled import Sampled
from lattice.inputs.spike_trains import Poisson, SpikeTimes
from lattice.inputs.spikes import OnSpike
from lattice.inputs.stimuli import Constant, Pulse, PulseTrain, Sine, Stimulus
from lattice.models.adaptive_exponential import AdaptiveExponential
from lattice.models.barkley import Barkley
from lattice.models.fitzhugh_nagumo import FitzHughNagumo
from lattice.models.hindmarsh_rose import HindmarshRose
from lattice.models.hodgkin_huxley import HodgkinHuxley
from lattice.models.integrate_and_fire import IntegrateAndFire
from lattice.models.izhikevich import Izhikevich
from lattice.models.pacemakers import Pacemakers
from lattice.models.phase_oscillator import PhaseOscillator
from lattice.models.rulkov import Rulkov
from lattice.models.rulkov_2001 import Rulkov2001
from lattice.models.stuart_landau import StuartLandau
from lattice.models.van_der_pol import VanDerPol
from lattice.models.wilson_cowan import WilsonCowan
from lattice.recorders.chi import Chi, ChiResult
from lattice.recorders.events import Bursts, Events, Spikes
from lattice.recorders.peaks import Peaks
from lattice.recorders.phases import PhaseOrder, PhaseOrderResult, PhaseVelocity
from lattice.recorders.rates import Rate
from lattice.recorders.synchrony import Memory, MemoryResult, Synchrony, SynchronyResult
from lattice.recorders.traces import Activity, Measure, Trace
from lattice.topologies.complete import Complete, all_to_all
from lattice.topologies.graph import Graph, checked_shape
from lattice.topologies.grid import Grid, grid_fields, grid_from_fields

Fields = dict[str, Any]


class Stored(NamedTuple):
    """A row of the table.

    Attributes:
        name: What a file calls the class.
        cls: The class.
        fields: The names of the stored fields, separated by spaces. Any other field needs format 2.
        take_apart: Gives the stored fields of an instance. By default they are its attributes.
        build: Takes the stored fields as keywords. By default they become the attributes.
        since: The first format that has the class.
    """

    name: str
    cls: type
    fields: str
    take_apart: Callable[..., Fields] | None = None
    build: Callable[..., object] | None = None
    since: int = 1


def _network_fields(network: Network) -> Fields:
    return {"model": network.model, "inputs": network.inputs, "populations": dict(network._populations)}


def _network(model: Model, inputs: Mapping[str, Input], populations: Mapping[str, Cells]) -> Network:
    return Network(model, populations={name: cells.choice for name, cells in populations.items()}, **inputs)


def _graph_fields(graph: Graph) -> Fields:
    fields = {name: getattr(graph, name) for name in ("n", "edges", "names", "weights")}
    return fields | {"shape": graph.shape} if len(graph.shape) > 1 else fields


def _graph(
    n: int,
    edges: np.ndarray,
    names: tuple[str, ...] | None,
    weights: np.ndarray | None,
    shape: tuple[int, ...] | None = None,
) -> Graph:
    if edges.shape[1:] != (2,) or not np.all((edges >= 0) & (edges < n)):
        raise ValueError(f"the edges of a graph must be pairs of cells below {n}")
    sides = None if shape is None else checked_shape(shape)
    if sides and prod(sides) != n:
        raise ValueError(f"a graph of {n} cells cannot have the shape {sides}")
    return Graph(Wiring(n, edges, names), weights, sides)


def _events_fields(events: Events) -> Fields:
    fields = {name: getattr(events, name) for name in ("count", "first", "last", "duration")}
    fields["dt"] = float(events._dt)
    return fields if events._log is None else fields | {"times": events.times, "cells": events.cells}


def _events(times: np.ndarray | None = None, cells: np.ndarray | None = None, **fields: float) -> object:
    log = None
    if times is not None and cells is not None:
        steps = times / fields["dt"]
        whole = np.array_equal(np.rint(steps) * fields["dt"], times)  # unless they were located within steps
        log = np.stack([np.rint(steps).astype(cells.dtype) if whole else steps, cells], 1)
    return _assemble(Events, fields | {"log": log, "packed": False})


_KINETIC = "topology g normalize alpha beta reversal threshold steepness"

PARTS = (
    Stored("Network", Network, "model inputs populations", _network_fields, _network),
    # Models
    Stored(
        "AdaptiveExponential",
        AdaptiveExponential,
        "I C g_L E_L V_T Delta_T tau_w a b V_reset V_spike",
        since=2,
    ),
    Stored("Barkley", Barkley, "a b epsilon", since=2),
    Stored("FitzHughNagumo", FitzHughNagumo, "I a b phi"),
    Stored("HindmarshRose", HindmarshRose, "I r x_rest a b c d s"),
    Stored("HodgkinHuxley", HodgkinHuxley, "I C g_Na g_K g_L E_Na E_K E_L"),
    Stored("IntegrateAndFire", IntegrateAndFire, "I g C V_rest V_threshold V_reset"),
    Stored("Izhikevich", Izhikevich, "I a b c d"),
    Stored("Pacemakers", Pacemakers, "tau s1 s2"),
    Stored("PhaseOscillator", PhaseOscillator, "omega", since=2),
    Stored("Rulkov", Rulkov, "alpha sigma mu beta_e sigma_e"),
    Stored("Rulkov2001", Rulkov2001, "alpha sigma beta", since=2),
    Stored("StuartLandau", StuartLandau, "mu omega shear", since=2),
    Stored("VanDerPol", VanDerPol, "mu"),
    Stored("WilsonCowan", WilsonCowan, "P Q c1 c2 c3 c4 a_e a_i theta_e theta_i r_e r_i tau_e tau_i"),
    # Topologies
    Stored("all_to_all", Complete, "n", build=all_to_all),
    Stored("graph", Graph, "n edges names weights", _graph_fields, _graph),
    Stored("grid", Grid, "shape periodic directed", grid_fields, grid_from_fields),
    # Couplings
    Stored("Additive", Additive, "topology g normalize", since=2),
    Stored("AMPA", AMPA, _KINETIC),
    Stored("Electrical", Electrical, "topology g normalize"),
    Stored("GABA_A", GABA_A, _KINETIC),
    Stored("Kinetic", Kinetic, _KINETIC),
    Stored("OnSpike", OnSpike, "topology g normalize tau reversal level rearm", since=2),
    Stored("Sigmoidal", Sigmoidal, "topology g normalize reversal threshold steepness"),
    Stored("Sinusoidal", Sinusoidal, "topology g normalize lag", since=2),
    # Stimuli and noise
    Stored("Constant", Constant, "cells amplitude"),
    Stored("HeldNoise", HeldNoise, "cells sigma shared"),
    Stored("OUNoise", OUNoise, "cells sigma shared tau"),
    Stored("Poisson", Poisson, "cells g tau reversal rate", since=2),
    Stored("Pulse", Pulse, "cells amplitude start duration"),
    Stored("PulseTrain", PulseTrain, "cells amplitude period duration start count"),
    Stored("Sampled", Sampled, "cells values dt start interpolate"),
    Stored("Sine", Sine, "cells amplitude period phase"),
    Stored("SpikeTimes", SpikeTimes, "cells g tau reversal times targets weights", since=2),
    Stored("SteadyDrive", SteadyDrive, "cells P"),
    Stored("Stimulus", Stimulus, "function amplitude cells", build=Stimulus),
    Stored("WhiteNoise", WhiteNoise, "cells sigma shared"),
    # Recorders, which the identity of a checkpoint names
    Stored("Activity", Activity, "cells variable every window level"),
    Stored("Bursts", Bursts, "cells variable level rearm times"),
    Stored("Chi", Chi, "cells variable every"),
    Stored("Measure", Measure, "cells function every"),
    Stored("Memory", Memory, "cells variable every reference"),
    Stored("Peaks", Peaks, "cells variable"),
    Stored("PhaseOrder", PhaseOrder, "cells variable center every", since=2),
    Stored("PhaseVelocity", PhaseVelocity, "cells variable center", since=2),
    Stored("Rate", Rate, "cells variable level rearm window every"),
    Stored("Spikes", Spikes, "cells variable level rearm times"),
    Stored("Synchrony", Synchrony, "cells variable every"),
    Stored("Trace", Trace, "cells variable every"),
)

RESULTS = (
    Stored("Chi", ChiResult, "chi_squared cell_variance mean_field"),
    Stored("Events", Events, "count first last duration dt times cells", _events_fields, _events),
    Stored("Memory", MemoryResult, "c every"),
    Stored("PhaseOrder", PhaseOrderResult, "mean values angle", since=2),
    Stored("Synchrony", SynchronyResult, "m q m_t mean_field"),
)

# Fields that a class and all its subclasses gained with format 2. A file leaves them out while they have
# their default, so that a system which uses none of them stays in format 1.
ADDED_FIELDS: dict[type, str] = {
    Input: "into",
    Coupling: "variable delay max_delay",
    ResetFlow: "refractory",
    HeldNoise: "strength",
    OUNoise: "strength",
    WhiteNoise: "strength calculus",
    Bursts: "precise",
    Spikes: "precise",
}

_BY_CLASS = {row.cls: row for row in (*PARTS, *RESULTS)}
_BY_NAME = {"part": {row.name: row.cls for row in PARTS}, "result": {row.name: row.cls for row in RESULTS}}


def class_named(kind: str, name: str) -> type | None:
    """The package's class that a file calls by this name. `kind` is "part" or "result"."""
    return _BY_NAME[kind].get(name)


def is_builtin(cls: type) -> bool:
    """Whether a class is in the table. Any other counts as the user's own."""
    return cls in _BY_CLASS


def name_of(cls: type) -> str:
    """What a file calls a class."""
    return _BY_CLASS[cls].name if cls in _BY_CLASS else cls.__name__


def fields_of(value: Component | Result) -> Fields:
    """What a file holds of a component or a result. A leading underscore is no part of a stored name."""
    row = _BY_CLASS.get(type(value))
    if row and row.take_apart:
        return row.take_apart(value)
    fields = {field.name.lstrip("_"): field for field in dataclasses.fields(value)}
    added = added_fields(type(value))
    names = row.fields.split() if row else [name for name in fields if name not in added]
    names += [name for name in added if not _is_default(getattr(value, name), fields[name].default)]
    return {name: getattr(value, fields[name].name if name in fields else name) for name in names}


def added_fields(cls: type) -> list[str]:
    """The fields of a class that format 1 does not have."""
    added = [name for base, names in ADDED_FIELDS.items() if issubclass(cls, base) for name in names.split()]
    return [
        name for name in added if name != "refractory" or inherits(cls, name)
    ]  # a user's class may have its own


def _is_default(value: object, default: object) -> bool:
    return value is default or (isinstance(value, str | bool) and value == default)


def format_of(value: object) -> int:
    """The oldest format that can hold all the components and results in a value."""
    if isinstance(value, Mapping | list | tuple):
        return max(map(format_of, value.values() if isinstance(value, Mapping) else value), default=1)
    if not isinstance(value, Component):
        return row.since if (row := _BY_CLASS.get(type(value))) else 1
    fields, row = fields_of(value), _BY_CLASS.get(type(value))
    newer = fields.keys() - row.fields.split() if row else fields.keys() & added_fields(type(value))
    kin = next((_BY_CLASS[cls] for cls in type(value).__mro__ if cls in _BY_CLASS), None)
    since = kin.since if kin else 2 if isinstance(value, Coupling) else 1
    return max(
        2 if newer else since,
        format_of([item for item in fields.values() if isinstance(item, Component | Mapping)]),
    )


def build(cls: type, fields: Mapping[str, object]) -> object:
    """Undo `fields_of`, with the checks of the class."""
    row = _BY_CLASS.get(cls)
    return row.build(**fields) if row and row.build else _assemble(cls, fields)


def _assemble(cls: type, stored: Mapping[str, object]) -> object:
    """Set the fields directly, since a constructor may take other arguments. New fields get their default."""
    fields = {field.name.lstrip("_"): field for field in dataclasses.fields(cls)}
    for name in stored.keys() - fields.keys():
        raise ValueError(f'the file gives {cls.__name__} a field "{name}", which it does not have here')
    made: Any = object.__new__(cls)
    for name, field in fields.items():
        value = stored.get(name, field.default)
        if value is dataclasses.MISSING:
            raise ValueError(f'{cls.__name__} has a field "{name}", which the file lacks')
        if isinstance(made, Component) and roles(cls)[field.name] in ("cellwise", "table"):
            value = None if value is None else checks.finite(f'parameter "{name}"', value)
        vars(made)[field.name] = value
    if isinstance(made, Component):
        made._check()
    return made
