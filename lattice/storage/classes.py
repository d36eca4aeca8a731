"""The classes that a file may name, and the names and fields under which they are stored.

These names are part of the format. A class that is renamed or restructured gets a row in `_FORMS`.
"""

import dataclasses
import functools
import importlib
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lattice.core import checks
from lattice.core.component import Component, roles
from lattice.core.result import Result
from lattice.network.complete import Complete, all_to_all
from lattice.network.grid import Grid
from lattice.network.network import Network
from lattice.network.sparse import Graph, Wiring
from lattice.network.stimuli import Stimulus
from lattice.simulation.recorders.events import Events


class _Form(NamedTuple):
    name: str
    fields: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]


def _graph(n: int, edges: np.ndarray, names: Any, weights: Any) -> Graph:
    if edges.shape[1:] != (2,) or not np.all((edges >= 0) & (edges < n)):
        raise ValueError(f"the edges of a graph must be pairs of cells below {n}")
    return Graph(Wiring(n, edges, names), weights)


def _onsets(events: Events) -> dict[str, Any]:
    fields = {name: value for name, value in _plain(events).items() if name not in ("log", "packed")}
    fields["dt"] = float(fields["dt"])
    return fields if events._log is None else fields | {"times": events.times, "cells": events.cells}


def _events(times: Any = None, cells: Any = None, **fields: Any) -> Events:
    log = None if times is None else np.stack([np.rint(times / fields["dt"]).astype(cells.dtype), cells], 1)
    return _assemble(Events, fields | {"log": log, "packed": False})


_FORMS: dict[type, _Form] = {
    Network: _Form(
        "Network",
        lambda net: {"model": net.model, "inputs": net.inputs, "populations": dict(net._populations)},
        lambda model, inputs, populations: Network(
            model, populations={name: cells.choice for name, cells in populations.items()}, **inputs
        ),
    ),
    Grid: _Form(
        "grid",
        lambda grid: {"shape": grid.shape, "periodic": grid.periodic, "directed": grid.directed},
        lambda shape, periodic, directed: Grid(shape, periodic, directed),
    ),
    Graph: _Form("graph", lambda g: {k: getattr(g, k) for k in ("n", "edges", "names", "weights")}, _graph),
    Complete: _Form("all_to_all", lambda topology: {"n": topology.n}, all_to_all),
    Stimulus: _Form(
        "Stimulus", lambda s: {k: getattr(s, k) for k in ("function", "amplitude", "cells")}, Stimulus
    ),
    Events: _Form("Events", _onsets, _events),
}


def is_builtin(cls: type) -> bool:
    """Whether a class is the package's own."""
    return cls.__module__.partition(".")[0] == "lattice"


def has_own_code(part: Component) -> bool:
    """Whether a component is of a user's class, or holds a user's function."""
    values = (getattr(part, field.name) for field in dataclasses.fields(part))
    return not is_builtin(type(part)) or any(map(callable, values))


def name_of(cls: type) -> str:
    """What a file calls a class."""
    if cls in _FORMS:
        return _FORMS[cls].name
    return cls.__name__.removesuffix("Result") if issubclass(cls, Result) else cls.__name__


def fields_of(value: Any) -> dict[str, Any]:
    """What a file holds of a component or a result."""
    return _FORMS[type(value)].fields(value) if type(value) in _FORMS else _plain(value)


def build(cls: type, fields: Mapping[str, Any]) -> Any:
    """Undo `fields_of`, with the checks of the class."""
    return _FORMS[cls].build(**fields) if cls in _FORMS else _assemble(cls, fields)


@functools.cache
def whitelist(base: type) -> dict[str, type]:
    """The package's own kinds of component or of record, by their names in a file."""
    folders = ("lattice.models", "lattice.network", "lattice.simulation.recorders")
    for folder in folders:
        for module in pkgutil.iter_modules(importlib.import_module(folder).__path__):
            importlib.import_module(f"{folder}.{module.name}")
    return {name_of(cls): cls for cls in _descendants(base) if cls.__module__.startswith(folders)}


def _descendants(cls: Any) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield from (child, *_descendants(child))


def _plain(value: Any) -> dict[str, Any]:
    return {field.name.lstrip("_"): getattr(value, field.name) for field in dataclasses.fields(value)}


def _assemble(cls: type, stored: Mapping[str, Any]) -> Any:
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
