"""The arrays of a run, under names that netCDF allows and with labelled axes."""

import itertools
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.recorders.base import Legend
from lattice.storage.netcdf import Variable

_CELL_AXES = {1: ("cell",), 2: ("row", "column"), 3: ("layer", "row", "column")}
_PAIR = "complex"  # the axis that `netcdf.declare` adds


class Axes(NamedTuple):
    """The axes that the arrays of a value may have: first `time`, then `cells`, each with its length."""

    time: Mapping[str, int] = {}
    cells: Mapping[str, int] = {}
    attrs: Mapping[str, str] = {}


class Labelled:
    """Collects variables. A name that is taken or not allowed is changed, and kept as `long_name`.

    Attributes:
        variables: The arrays, by their names in the file.
        coordinates: The labels along axes, by the name of the axis.
        cells: The axes of a state.
        records: The axes of each record.
    """

    def __init__(self, system: System, setting: Setting, steps: int, legends: Mapping[str, Legend]) -> None:
        self.variables: dict[str, Variable] = {}
        self.coordinates: dict[str, Variable] = {}
        self._taken = {_PAIR}
        # Records are named first, so that they keep the user's names wherever netCDF allows.
        ordered = sorted(legends, key=lambda name: allowed(name) != name)
        self._reserved = {name: self._claim(name) for name in ordered}
        shape, labels = setting.shape, anatomy(system).labels
        axes = _CELL_AXES.get(len(shape), tuple(f"cell_{i}" for i in range(len(shape))))
        self.cells = Axes(cells={self._claim(axis): size for axis, size in zip(axes, shape)})
        named = (getattr(part, "names", None) for _, part in anatomy(system).parts[1:])
        names = next((np.array([printable(name) for name in found]) for found in named if found), None)
        if names is not None and len(shape) == 1:
            self._label(next(iter(self.cells.cells)), names)
        shared = len({legend.every for legend in legends.values()} - {None}) == 1
        times: dict[str, str] = {}
        self.records = {}
        for name, legend in legends.items():
            time, cells = {}, self.cells.cells
            if legend.every:
                if (wanted := "time" if shared else f"{name}.time") not in times:
                    at = np.arange(legend.every, steps + 1, legend.every) * float(setting.dt)
                    times[wanted] = self._label(self._claim(wanted), at)
                time = {times[wanted]: steps // legend.every}
            if legend.cells is not None:
                chosen, cells = legend.cells.indices(shape, labels), {}
                if chosen.ndim:
                    axis = self._label(
                        self._claim(f"{name}.cell"), chosen if names is None else names[chosen]
                    )
                    cells = {axis: chosen.size}
            attrs = {"recorder": legend.recorder, "variable": legend.variable}
            self.records[name] = Axes(time, cells, {k: printable(v) for k, v in attrs.items() if v})

    def add(self, place: tuple[str, ...], values: np.ndarray, axes: Axes) -> str:
        """Keep an array, and return its name. Axes that fit neither time nor the cells get their own."""
        wanted = ".".join(place)
        name = self._reserved[wanted] if len(place) == 1 else self._claim(wanted)
        time = tuple(axes.time) if values.shape[:1] == tuple(axes.time.values()) else ()
        rest = values.shape[len(time) :]
        if rest == tuple(axes.cells.values()):
            dims = tuple(axes.cells)
        else:
            dims = tuple(self._claim(f"{wanted}.axis_{i}") for i in range(len(rest)))
        attrs = dict(axes.attrs) | ({} if name == wanted else {"long_name": printable(wanted)})
        self.variables[name] = Variable(time + dims, values, attrs)
        return name

    def along(self, place: tuple[str, ...], length: int) -> Axes:
        """A new axis that several arrays share."""
        return Axes(cells={self._claim(".".join(place)): length})

    def of_past(self, place: tuple[str, ...], rows: int, dt: float, ahead: bool = False) -> Axes:
        """The axes of a past. Its times count from the last state, and are negative unless `ahead`."""
        times = (np.arange(rows) if ahead else np.arange(-rows, 0)) * dt
        axis = self._label(self._claim(".".join((*place, "time"))), times)
        return Axes({axis: rows}, self.cells.cells)

    def _claim(self, wanted: str) -> str:
        base = allowed(wanted)
        options = itertools.chain([base], (f"{base}_{n}" for n in itertools.count(2)))
        self._taken.add(name := next(option for option in options if option not in self._taken))
        return name

    def _label(self, axis: str, values: np.ndarray) -> str:
        self.coordinates[axis] = Variable((axis,), values)
        return axis


def printable(text: str) -> str:
    """Text without the two things that HDF5 cannot hold: a NUL, and half of a surrogate pair."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def allowed(name: str) -> str:
    """The nearest name that netCDF allows."""
    name = unicodedata.normalize("NFC", printable(name)).encode()[:200].decode(errors="ignore")
    name = re.sub(r"[/\x00-\x1f\x7f]|\s\Z", "_", name)
    return name if name[:1].isalnum() else f"v{name}"
