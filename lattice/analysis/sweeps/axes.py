"""The axes of a sweep: checked values by name, and the function at their points."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence, Sized
from math import prod

import jax
import numpy as np

from lattice.analysis.sweeps.batches import Batches, Points
from lattice.core import checks
from lattice.core.arrays import Array
from lattice.core.memory import require_memory
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.simulation.run import Run
from lattice.simulation.start import as_system


class Axes:
    """Checked values by name. A name is a further argument of the function, or else a parameter."""

    def __init__(
        self, function: Callable[..., object], system: System, values: Mapping[str, object], kind: str
    ) -> None:
        if not callable(function):
            raise TypeError(f"the first argument must be a function of a system, got {function!r}")
        as_system(system)
        if not isinstance(values, Mapping) or not values:
            raise TypeError(f'{kind} must be a dict such as {{"sigma": [-0.3, -0.2]}}, got {values!r}')
        if checks.is_transformed(system):
            raise TypeError("a sweep returns xarray, so it cannot run under jit or vmap; add axes to it")
        parameters = {alias for full in system.parameters for alias in (full, full.rpartition(".")[2])}
        accepted = _further_arguments(function, parameters)
        self.function, self.arguments = function, [name for name in values if name in accepted]
        self.values = {name: _axis(name, entries) for name, entries in values.items()}
        for name, entries in self.values.items():
            if name == "seed" and name not in accepted:
                raise ValueError('to sweep "seed", the function must take it: lambda system, seed: ...')
            if name == "seed" and not (
                entries.dtype.kind in "iu" and 0 <= entries.min() <= entries.max() < 2**32
            ):
                raise ValueError(f"seeds must be whole numbers from 0 to 2**32 - 1, got {entries}")
            if name not in accepted:
                self.values[name] = entries.astype(float)
            elif name in parameters:
                raise ValueError(
                    f'"{name}" is both a parameter of the system and an argument of the function; drop the '
                    "argument to vary the parameter, or give it another name"
                )

    def batches(
        self,
        system: System,
        points: Points,
        size: int | None = None,
        devices: str | int | Sequence[jax.Device] | None = None,
    ) -> Batches:
        """The function, ready for the grid. Traced values pass unseen, so its corners are checked here."""
        ranges = {
            n: (v.min(axis=0), v.max(axis=0)) for n, v in self.values.items() if n not in self.arguments
        }
        corners = [system.replace(dict(zip(ranges, at))) for at in itertools.product(*ranges.values())]
        batches = Batches(self.call, system, points, size, devices)
        for corner, dt in itertools.product(corners, batches.dts):
            anatomy(corner).check_step(dt)
        for name in batches.unused(points):
            message = f'the result does not depend on "{name}"; does the function use its own arguments?'
            warnings.warn(message, stacklevel=3)
        return batches

    def system_at(self, system: System, point: Mapping[str, Array]) -> System:
        return system.replace({name: value for name, value in point.items() if name not in self.arguments})

    def call(self, system: System, point: Mapping[str, Array], *more: Run) -> object:
        """The function's output at a point, as a pytree of arrays."""
        given = {name: point[name] for name in self.arguments}
        output = self.function(self.system_at(system, point), *more, **given)
        output = (output.records or output.state) if isinstance(output, Run) else output
        leaves = jax.tree.leaves(output)
        if not leaves or (checks.is_traced(point) and any(isinstance(leaf, str) for leaf in leaves)):
            raise TypeError(f"the function must return numbers, arrays or results of them, got {output!r}")
        return output

    def grid(self) -> dict[str, np.ndarray]:
        """All combinations, in C order."""
        lengths = {name: len(entries) for name, entries in self.values.items()}
        count, each = prod(lengths.values()), sum(16 + entries[0].nbytes for entries in self.values.values())
        require_memory(f"a grid of {count:,} points, {lengths},", count * each, "take fewer values")
        indices = np.indices([len(entries) for entries in self.values.values()])
        return {name: entries[at.ravel()] for (name, entries), at in zip(self.values.items(), indices)}

    def coordinates(self) -> dict[str, np.ndarray]:
        """The labels along each axis. Whole arrays of values are numbered."""
        return {name: v if v.ndim == 1 else np.arange(len(v)) for name, v in self.values.items()}


def _further_arguments(function: Callable[..., object], parameters: set[str]) -> list[str]:
    """The arguments after the system that may be swept.

    `start=` and `duration=` of the package's analyses cannot be, so those names mean a pulse's parameters.
    """
    arguments = list(inspect.signature(function).parameters.values())[1:]
    of_a_run = {each.name for each in arguments if each.kind is each.KEYWORD_ONLY} & {"start", "duration"}
    return [each.name for each in arguments if each.name not in of_a_run & parameters]


def _axis(name: str, entries: object) -> np.ndarray:
    count = count_of(entries)
    require_memory(f'the {count:,} values of "{name}"', 48 * count, "take fewer")
    checks.finite(f'the values of "{name}"', entries)
    if not (values := np.array(entries)).ndim or not len(values):
        raise ValueError(f'the values of "{name}" must be a list of at least one, got {entries!r}')
    return values


def count_of(values: object) -> int:
    """How many values there are, without making an array of what may be a huge `range` or view."""
    if isinstance(values, np.ndarray):
        return values.size
    return len(values) if isinstance(values, Sized) and getattr(values, "shape", None) != () else 1
