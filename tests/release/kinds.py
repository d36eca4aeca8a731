"""What the guards of all releases share. It runs on each release, and so uses only the calls of the first."""

import importlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import lattice as lt

RELEASES = sorted(folder.name for folder in Path(__file__).parent.glob("v*_*"))
CHUNK = 20  # the steps in a piece of `simulate`


class Release:
    """The folder of one release."""

    def __init__(self, name):
        folder = Path(__file__).with_name(name)
        self.cases = importlib.import_module(f"tests.release.{name}.cases")
        self.files = folder / "files"
        self.signatures = (folder / "signatures.txt").read_text(encoding="utf-8").splitlines()

    def numbers_of(self, value, place):
        return numbers_of(value, place, self.signatures)

    def numbers(self, place):
        """What the release gave, below a path."""
        with np.load(self.files / "numbers.npz") as numbers:
            found = {path: numbers[path] for path in numbers if f"{path}/".startswith(f"{place}/")}
        assert found, place
        return found


class Saved(NamedTuple):
    """A run that was saved, or streamed to its end."""

    system: object
    arguments: dict
    own: object = None  # the `system` argument of `load`
    streamed: bool = False


def carry_on(run):
    return lt.simulate(run.system, start=run, steps=40, backend="xla").state


class Job(NamedTuple):
    """A call that was interrupted."""

    call: Callable
    pieces: int  # how many were finished
    own_code: bool = False
    streamed: bool = False

    def run(self, folder, name):
        stream = {"stream": folder / f"{name}.nc"} if self.streamed else {}
        return self.call(checkpoint=folder / f"{name}.ckpt", **stream)


def parts_of(system):
    """A system's parameters and wiring."""
    inputs = getattr(system, "inputs", {})
    return {
        "parameters": system.parameters,
        "inputs": {name: type(part).__name__ for name, part in inputs.items()},
        "edges": {name: part.topology.edges for name, part in inputs.items() if hasattr(part, "topology")},
    }


def numbers_of(value, place, signatures):
    """All that a result offers through a release's public attributes, as arrays by path."""
    if isinstance(value, lt.Map | lt.Flow | lt.Network):
        parts = parts_of(value)
    elif isinstance(value, xr.Dataset):
        parts = {name: variable.values for name, variable in value.variables.items()}
    elif isinstance(value, Mapping):
        parts = value
    else:
        prefix = f"{type(value).__name__}."
        names = [line.removeprefix(prefix) for line in signatures if line.startswith(prefix)]
        parts = {name: _offered(value, name) for name in names if "(" not in name}
        if not parts:
            return {} if value is None else {place: np.asarray(value)}
    below = [numbers_of(part, f"{place}/{name}", signatures) for name, part in parts.items()]
    return {path: x for numbers in below for path, x in numbers.items()}


def _offered(result, name):
    try:
        return getattr(result, name)
    except ValueError:  # such as the times of `Spikes(times=False)`
        return None
