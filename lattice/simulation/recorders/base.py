"""What the loop asks of a recorder."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from math import prod
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from lattice.core import checks
from lattice.core.cells import Cells
from lattice.core.component import STATIC, Component, roles
from lattice.core.model import Model
from lattice.core.system import Setting, State, System
from lattice.simulation.loop import pick


class Notes(NamedTuple):
    """What a recorder holds during a run."""

    cells: dict[str, jax.Array]  # one value per cell, updated at each step
    fixed: dict[str, jax.Array]  # single numbers, set when recording begins


@dataclass(frozen=True)
class View:
    """A recorder's view of the run."""

    system: System
    setting: Setting
    variable: str  # the one that it watches
    cells: np.ndarray | None  # flat indices, or None for all

    @property
    def model(self) -> Model:
        return self.system._cell._cast(self.setting.dtype)

    @property
    def count(self) -> int:
        """The number of chosen cells."""
        return prod(self.setting.shape) if self.cells is None else self.cells.size

    def pick(self, tree: Any) -> Any:
        return pick(tree, self.cells)


class Recorder(Component, ABC):
    """It may keep notes on each cell at every step, and may take a sample every so many steps."""

    cells: Any = field(default=None, kw_only=True, metadata=STATIC)

    _summed: ClassVar[bool] = False  # `_measure` gives a tuple of per-cell terms, and a sample is their sums
    _ragged: ClassVar[bool] = False  # `_condense` gives samples of another number

    def _check(self) -> None:
        self._set(cells=Cells.of(self.cells))
        for name in ("every", "window"):
            if roles(type(self)).get(name) == "static":
                self._set(**{name: checks.whole(name, getattr(self, name), 1)})

    def _view(self, system: System, setting: Setting) -> View:
        """Check the recorder against a system."""
        variable = getattr(self, "variable", None)
        variable = system._variables[0] if variable is None else variable
        for name, value in self._numbers("cellwise"):
            checks.per_cell(name, value, setting.shape)
        cells = None if self.cells is None else self.cells.indices(setting.shape, system._labels())
        return View(system, setting, checks.one_of("variable", variable, system._variables), cells)

    def _check_length(self, steps: int) -> None:
        """Refuse a run that is too short for a result, before it begins."""

    def _captured(self, view: View, state: State) -> Any:
        """The arrays that it uses without holding them as leaves, which JAX may be transforming."""
        return ()

    @property
    def _every(self) -> int | None:
        """The steps between samples, or None if it takes none."""
        return getattr(self, "every", None)

    @property
    def _spacing(self) -> int | None:
        """The steps between the entries of the result, or None if it is no series."""
        return getattr(self, "every", None)

    def _begin(self, view: View, state: State) -> Notes:
        """The notes at the end of the transient."""
        return Notes({}, {})

    def _track(
        self, view: View, notes: Notes, state: State, fired: jax.Array | None, taken: jax.Array
    ) -> State:
        """The per-cell notes after `taken` steps, elementwise. `fired` marks the resets of a reset model."""
        return notes.cells

    def _measure(self, view: View, notes: Notes, state: State) -> Any:
        """A sample. The notes and the state hold the chosen cells only."""
        return ()

    def _condense(self, samples: Any, first: int) -> Any:
        """Shrink a run of samples, from number `first` on, after they have reached the host."""
        return samples

    @abstractmethod
    def _finish(self, view: View, notes: Notes, samples: Any, steps: int) -> Any:
        """The record, from the last notes on the chosen cells and all samples.

        Under a JAX transformation the samples have not been through `_condense`.
        """


def library_of(tree: Any) -> Any:
    """NumPy for values that are known, which needs no compilation, and `jax.numpy` for traced ones."""
    return jax.numpy if checks.is_traced(tree) else np
