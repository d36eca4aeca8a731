"""Runs as xarray and as files."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, cast

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import State
from lattice.core.component import parameters_of
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.equations.model import Model
from lattice.recorders.base import Legend
from lattice.simulation.in_flight import due_names
from lattice.simulation.origins import fixed_dt
from lattice.simulation.run import Ran, Run
from lattice.storage import atomic, code_check, json_nodes, netcdf, stored_classes
from lattice.storage.hdf5_checks import Malformed
from lattice.storage.identity import differences, facts_of
from lattice.storage.named_arrays import Axes, Labelled, allowed, printable

if TYPE_CHECKING:
    import xarray

_MAPPED_BYTES = 2**26  # a larger record is not read by `load`, but mapped


class Contents:
    """What the file of a run holds. A stream adds its records before the run, and the rest afterwards."""

    def __init__(self, system: System, setting: Setting, steps: int, legends: Mapping[str, Legend]) -> None:
        self.arrays = Labelled(system, setting, steps, legends)
        self.records: dict[str, object] = {}
        self.mapped: list[str] = []
        self.attrs: dict[str, object] = {}
        self.description: dict[str, object] = {}

    @classmethod
    def of(cls, run: Run) -> "Contents":
        if checks.is_traced(run) or np.ndim(run.step):
            raise TypeError(
                "only one run, outside jit and vmap, can be labelled or saved; pick one of a batch with "
                "jax.tree.map(lambda x: x[i], runs)"
            )
        contents = cls(run.system, run._setting, run._steps, dict(run._legends))
        contents.add_run(run)
        return contents

    def add_record(self, name: str, value: object, mapped: bool = False) -> list[str]:
        """Add a record, and return the names of its variables."""
        known, value = len(self.arrays.variables), jax.tree.map(np.asanyarray, value)
        self.records[name] = json_nodes.encode(value, (name,), self.arrays, self.arrays.records[name])
        added = list(self.arrays.variables)[known:]
        for variable in added:
            values = self.arrays.variables[variable].values
            if mapped or isinstance(values, np.memmap) or values.nbytes > _MAPPED_BYTES:
                self.mapped.append(variable)
        return added

    def add_run(self, run: Run) -> None:
        """Add all that is not there yet."""
        records, legends = {}, dict(run._legends)
        for name in run.records:
            legend = legends[name]
            if name not in self.records:
                self.add_record(name, run[name])
            cells = json_nodes.encode(legend.cells, (name, "chosen"), self.arrays, Axes())
            records[name] = legend._asdict() | {"cells": cells, "value": self.records[name]}
        system = jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else float(leaf), run.system)
        facts = {
            "step": int(run.step),
            "steps": run._steps,
            "dt": float(run.dt),
            "seed": int(run.seed),
            "dtype": run._setting.dtype.name,
            "integrator": run._setting.integrator,
            "backend": run.backend,
            "device": run.device,
        }
        root = ("model",) if isinstance(system, Model) else ()
        self.description = facts | {
            "shape": run._setting.shape,
            "diverged": bool(run.diverged),
            **({"offset": float(run._offset)} if run._offset else {}),
            "state": self._add_state(run),
            "system": json_nodes.encode(system, root, self.arrays, self.arrays.cells),
            "records": records,
            "mapped": self.mapped,
        }
        self.attrs = {name: value for name, value in facts.items() if value is not None} | _summary(system)

    def _add_state(self, run: Run) -> json_nodes.Node:
        pasts, pairs = anatomy(run.system).layout(run._setting.shape).pasts.names, []
        for name, values in run.state.items():
            place, axes = ("state", name), self.arrays.cells
            if name in pasts:
                axes = self.arrays.of_past(place, len(values), float(run.dt))
            elif name in due_names(run.system):
                axes = self.arrays.of_past(place, len(values), float(run.dt), ahead=True)
            pairs.append([name, json_nodes.encode(values, place, self.arrays, axes)])
        return {"dict": pairs}

    def header(self, run: Run) -> dict[str, object]:
        """The attributes of the file."""
        description = self.description | {"equations": code_check.witness(*_ending(run))}
        return self.attrs | netcdf.header(
            "run", description, stored_classes.format_of([run.system, run.records])
        )


def _ending(run: Run) -> tuple[System, Setting, State, int]:
    return run.system, run._setting, run.state, int(run.step)


def _summary(system: System) -> dict[str, object]:
    """The parts and their single numbers, for a reader without this package."""
    attrs: dict[str, object] = {"model": type(anatomy(system).cell).__name__}
    for prefix, part in anatomy(system).parts:
        if hasattr(part, "topology"):
            attrs[f"{prefix}topology"] = repr(part.topology)
        for name, value in parameters_of(part).items():
            if not np.ndim(value):
                attrs[(prefix or "model.") + name] = value
    attrs = {allowed(k): printable(v) if isinstance(v, str) else v for k, v in attrs.items()}
    return attrs | {"system": printable(repr(system))}


def to_xarray(run: Run) -> "xarray.Dataset":
    """See `Run.to_xarray`."""
    import xarray

    contents = Contents.of(run)
    variables, coordinates = (
        {name: tuple(variable) for name, variable in group.items()}
        for group in (contents.arrays.variables, contents.arrays.coordinates)
    )
    return xarray.Dataset(variables, coordinates, contents.attrs | {"versions": netcdf.versions()})


def save(run: Run, path: atomic.FilePath) -> None:
    """See `Run.save`."""
    path, contents = atomic.as_path("path", path), Contents.of(run)
    atomic.check_writable("path", path)
    netcdf.write(path, contents.header(run), contents.arrays.coordinates | contents.arrays.variables)


def load(path: atomic.FilePath, system: System | type[Model] | None = None) -> Run:
    """Open a run that `Run.save` or `stream=` wrote. Pass it as `start=` to carry on.

    Nothing in the file is executed or imported. Streamed records, and any over 64 MB, are not read but
    mapped: they are read-only arrays whose parts come from the disk when they are used.

    Args:
        path: The file.
        system: Needed if the run had code of your own, which no file holds. For a model of your own, pass it
            or its class; for a function in an input, the whole network. Its parameters and equations are
            checked against the file. A class takes its parameters from there.

    Raises:
        ValueError: If the file is foreign, damaged or of a newer format, or `system` does not match it.

    Example:
        lt.simulate(net, steps=300).save("run.nc")
        run = lt.load("run.nc")
        lt.simulate(run.system, steps=700, start=run)
    """
    is_class = isinstance(system, type) and issubclass(system, Model)
    if not (system is None or is_class or isinstance(system, System)):
        raise TypeError(f"system must be a model, its class or a Network, got {system!r}")
    with netcdf.reading(atomic.as_path("path", path), "run") as file:
        with file.guarded():
            run, witness = _run_in(file, system), file.description["equations"]
        try:  # the user's code runs here, and its faults are no sign of damage
            run = _with_given(run, system)
            code_check.check(witness, *_ending(run))
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise ValueError(f'cannot load "{file.path}": {error}') from error
    return run


def _run_in(file: netcdf.Reader, given: object) -> Run:
    told = file.description
    in_network = told["system"].get("part") == "Network"
    if in_network and isinstance(given, Model | type):
        given = {"model": given}
    elif not in_network and isinstance(given, System):
        given = anatomy(given).cell
    system = json_nodes.decode(told["system"], file, () if in_network else ("model",), given)
    state: State = {
        name: cast(jax.Array, np.asarray(x))
        for name, x in json_nodes.decode(told["state"], file, ("state",)).items()
    }
    if state.keys() - set(due_names(system)) != set(anatomy(system).variables):
        raise ValueError(f"the variables were {tuple(state)}, now {anatomy(system).variables}")
    shape, dtype = tuple(told["shape"]), np.dtype(told["dtype"])
    _check_facts(told, state, anatomy(system).cell.variables)
    records, legends = {}, {}
    for name, record in told["records"].items():
        records[name] = json_nodes.decode(record["value"], file, (name,))
        cells = json_nodes.decode(record["cells"], file, (name,))
        legends[name] = Legend(record["recorder"], record["variable"], cells, record["every"])
    return Run(
        system,
        state,
        records,
        np.int64(told["step"]),
        told["diverged"],
        Setting(told["dt"], np.uint32(told["seed"]), shape, dtype, told["integrator"]),
        told["backend"] == "fused",
        told["steps"],
        tuple(sorted(legends.items())),
        Ran(device if isinstance(device := told.get("device"), str) else None),
        fixed_dt(system, state, told["dt"]),
        _offset=float(told.get("offset", 0.0)),
    )


def _check_facts(told: Mapping[str, object], state: State, cell_variables: Iterable[str]) -> None:
    """Refuse a description that would fail only when the run is used."""
    for name in "step", "steps", "seed":
        checks.whole(name, told[name])
    checks.positive("dt", checks.single("dt", told["dt"]))
    match told["equations"]:
        case None | {"fingerprint": str(), "dtype": str(), "values": dict()}:
            pass
        case _:
            raise Malformed("what it keeps of the equations is incomplete")
    for name in cell_variables:
        if list(state[name].shape) != told["shape"]:
            raise Malformed(f'the state "{name}" has the shape {state[name].shape}, not {told["shape"]}')


def _with_given(run: Run, given: System | type[Model] | None) -> Run:
    """The run with the user's own system, if that matches the stored one."""
    stored = anatomy(run.system).cell if isinstance(given, Model | type) else run.system
    if isinstance(given, type) and given is not type(stored):
        raise ValueError(f"model was {stored_classes.name_of(type(stored))}, now {given.__name__}")
    if isinstance(given, System):
        old, new = (facts_of({"system": system}, traced=False) for system in (stored, given))
        if found := differences([fact[:2] for fact in old], new):
            raise ValueError("; ".join(found[:4]))
        if stored is run.system:
            return dataclasses.replace(run, system=given)
    return run
