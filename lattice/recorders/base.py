"""What the loop asks of a recorder, in this order.

Before the run:
    _view            Check the recorder against the system. The `View` is handed to the methods below.
    _check_length    Refuse a run that is too short.
    _call_user_code  Traced only, so that a change in the user's code compiles the loop anew.

In compiled code, after the transient:
    _begin           Once: the first `Notes`.
    _track           After every step: the next per-cell notes, for all cells and elementwise. A recorder that
                     looks within the step writes `_observe` instead.
    _measure         After `_track`, every `_every` steps: a sample of the chosen cells. If `_summed` is set,
                     it gives per-cell terms, and the loop sums each over the chosen cells within the mask.
    _as_totals       In place of `_measure`, where a kernel can add up what the sample is made from.

On the host:
    _condense        After each chunk of steps: shrink its samples. `_ragged` says that their number changes.
                     `_most_rows` tells it beforehand. Under `jit`, `vmap` or `grad` both are left out.
                     If the samples are smaller than their rows, `_finish` may get a `Backlog` of those.
    _warn            Once: say what the last notes show to be wrong with the record.
    _finish          Once: the record, from the last notes and all samples. It may be traced.
    _sampled         Under a transformation: the variables whose samples the record's derivative rests on.
    _interpolates    Under a transformation: whether it rests on crossings that are located within steps.
    _is_stepwise     Under a transformation: whether it has no derivative at all.
    _spacing         The steps between the record's entries, for `Run.times`.

Only `_finish` has no default. The loop itself is in simulation/recording.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, Tree, library_of, pick
from lattice.core.cells import Cells
from lattice.core.component import STATIC, Component, cast, parameters_of, roles
from lattice.core.layout import Kind
from lattice.core.protocol import Setting, Step, anatomy
from lattice.core.system import System
from lattice.equations.model import Model
from lattice.tracing.dependencies import arguments_read
from lattice.tracing.totals import Totals

Numbers = TypeVar("Numbers", bound=Array)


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
    noise: Parameter | None = None  # the largest sigma of any noise that drives a flow

    @property
    def model(self) -> Model:
        return cast(anatomy(self.system).cell, self.setting.dtype)

    @property
    def count(self) -> int:
        """The number of chosen cells."""
        return prod(self.setting.shape) if self.cells is None else self.cells.size

    @property
    def mask(self) -> np.ndarray | None:
        """Which of all cells belong to the system, or None if all do."""
        mask = anatomy(self.system).mask
        return None if mask is None else mask.reshape(self.setting.shape)

    @property
    def inside(self) -> np.ndarray | None:
        """The same for the chosen cells."""
        return self.pick(self.mask)

    @property
    def members(self) -> int:
        """The number of chosen cells that belong to the system. Statistics are over these."""
        return self.count if (inside := self.inside) is None else int(inside.sum())

    def mean(self, chosen: Numbers) -> Numbers:
        """The mean over the members, of one value for each chosen cell."""
        xp, inside = library_of(chosen), self.inside
        return xp.mean(chosen) if inside is None else xp.where(inside, chosen, 0).sum() / self.members

    @property
    def sense_of_turning(self) -> Parameter:
        """For a phase: its sign says which way a lone cell turns."""
        return self.model._sense_of_turning()

    @property
    def watches_phase(self) -> bool:
        """Whether the model says that the variable is a phase, which grows by 2 pi with each turn."""
        cell = anatomy(self.system).cell
        return cell._is_phase and self.variable == cell.variables[0]

    def pick(self, tree: Tree) -> Tree:
        return pick(tree, self.cells)

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that a recorder may see: all but the pasts."""
        return tuple(name for name, kind in anatomy(self.system).kinds.items() if kind is not Kind.PAST)

    def check_variable(self, name: str) -> None:
        """Refuse a variable that cannot be recorded."""
        if isinstance(name, str) and anatomy(self.system).kinds.get(name) is Kind.PAST:
            raise ValueError(
                f'"{name}" is a past, which cannot be recorded; record the variable or the spikes that it '
                f'keeps, or read run.state["{name}"] at the end'
            )
        checks.one_of("variable", name, self.variables)

    def blank_state(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes of a state, to trace with."""
        blank = jax.ShapeDtypeStruct(self.setting.shape, self.setting.dtype)
        return dict.fromkeys(self.variables, blank)

    def read_by(self, function: Callable[[State], object]) -> set[str]:
        """The variables that a function of the state depends on."""
        names = sorted(blank := self.blank_state())
        return {names[i] for i in arguments_read(jax.make_jaxpr(function)(blank))}

    @property
    def jumping(self) -> set[str]:
        """The variables that a reset changes."""
        return self.model._reset_variables(jax.ShapeDtypeStruct(self.setting.shape, self.setting.dtype))


class Legend(NamedTuple):
    """What a record is of."""

    recorder: str
    variable: str | None
    cells: Cells | None
    every: int | None  # the steps between its entries, if it is a series


class Recorder(Component, ABC):
    """It may keep notes on each cell at every step, and may take a sample every so many steps."""

    cells: Any = field(default=None, kw_only=True, metadata=STATIC)

    _summed: ClassVar[bool] = False  # `_measure` gives a tuple of per-cell terms, and a sample is their sums
    _ragged: ClassVar[bool] = False  # `_condense` changes the number of samples

    def _check(self) -> None:
        self._set(cells=Cells.of(self.cells))
        for name in ("every", "window"):
            if roles(type(self)).get(name) == "static":
                self._set(**{name: checks.whole(name, getattr(self, name), 1)})

    def _view(self, system: System, setting: Setting) -> View:
        """Check the recorder against a system."""
        made_of, variable = anatomy(system), getattr(self, "variable", None)
        variable = made_of.variables[0] if variable is None else variable
        for name, value in parameters_of(self, "cellwise").items():
            checks.per_cell(name, value, setting.shape)
        cells = None if self.cells is None else self.cells.indices(setting.shape, made_of.labels)
        view = View(system, setting, variable, cells)
        view.check_variable(variable)
        if (self._summed or self._ragged) and not view.members:
            raise ValueError(f"cells={self.cells} lies outside the mask of the grid; choose some within it")
        return view

    def _check_length(self, steps: int) -> None:
        """Refuse a run that is too short for a result, before it begins."""

    def _call_user_code(self, view: View, state: State) -> object:
        """Call each function of the user or the model that the recorder uses, and return the results."""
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

    def _observe(self, view: View, notes: Notes, before: State, step: Step, taken: jax.Array) -> State:
        """As `_track`, given the state before the step and all that the step tells."""
        return self._track(view, notes, step.state, step.fired, taken)

    def _measure(self, view: View, notes: Notes, state: State) -> Any:
        """A sample. The notes and the state hold the chosen cells only."""
        return ()

    def _as_totals(self, view: View, state: State, variances: bool) -> Totals | None:
        """`_measure` as arithmetic on sums over all cells, if those are worth taking at each step."""
        return None

    def _condense(self, samples: np.ndarray, first: int) -> np.ndarray:
        """Shrink a run of samples, from number `first` on, after they have reached the host."""
        return samples

    def _most_rows(self, samples: np.ndarray) -> int:
        """How many samples `_condense` will make of these."""
        return len(samples)

    def _warn(self, name: str, view: View, notes: Notes) -> None:
        """Warn if the last notes on the chosen cells show that the record of this name is wrong."""

    def _is_stepwise(self, view: View) -> bool:
        """Whether the record changes only in whole spikes or steps, so that its derivative is 0."""
        return False

    def _interpolates(self, view: View) -> bool:
        """Whether the record rests on times that are found on a line between the ends of a step."""
        return False

    def _sampled(self, view: View) -> set[str]:
        """The variables whose values at the ends of steps make up the record."""
        return {view.variable}

    @abstractmethod
    def _finish(self, view: View, notes: Notes, samples: Any, steps: int) -> object:
        """The record, from the last notes on the chosen cells and all samples (None if it takes none).

        Under a JAX transformation the samples have not been through `_condense`.
        """
