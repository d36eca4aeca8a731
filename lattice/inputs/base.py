"""What all inputs share, and the base of the sources: stimuli and noise."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax

from lattice.core.arrays import Parameter, State, library_of
from lattice.core.cells import Cells
from lattice.core.component import STATIC, Component
from lattice.core.hooks import uncalled
from lattice.core.jumps import Jump
from lattice.core.protocol import Anatomy, Setting, Uniform
from lattice.core.user_warnings import warn
from lattice.equations.model import Model
from lattice.inputs.targets import Target


class Course(ABC):
    """A source during one step."""

    @abstractmethod
    def at(self, fraction: float) -> Parameter:
        """The current when this fraction of the step has gone."""

    def jump(self) -> Jump:
        """In a flow, the spikes that arrive, if the source makes jumps."""
        raise NotImplementedError

    def after(self) -> State:
        """The source's variables after the step."""
        return {}


class Signal(ABC):
    """A source made ready for a run. Work that is the same at every step is done on construction."""

    @abstractmethod
    def during(self, own: State, count: jax.Array) -> Course:
        """Its course in the step that follows `count` others, given its variables at the start."""


@dataclass(frozen=True)
class Steady(Signal, Course):
    """A current that does not change."""

    current: Parameter

    def during(self, own: State, count: jax.Array) -> Course:
        return self

    def at(self, fraction: float) -> Parameter:
        return self.current


class Input(Component, ABC):
    """Its `variables` have one value per cell, and appear in a state as "<input>.<variable>"."""

    variables: ClassVar[tuple[str, ...]] = ()
    into: str | None = field(default=None, kw_only=True)

    def _check(self) -> None:
        if self.into is not None and not isinstance(self.into, str):
            raise TypeError(
                f'into must be "current", or the name of a variable or a parameter, got {self.into!r}'
            )
        if uncalled(type(self), ["reset"]):
            warn(
                f"{type(self).__name__}.reset is never called, since only a cell is reset. Make what "
                "jumps a variable of a model that derives from lt.ResetFlow, or let lt.OnSpike make it jump"
            )

    @property
    def _makes_jumps(self) -> bool:
        """Whether it makes a variable of a flow's cell jump, and so adds nothing to a derivative."""
        return False

    def _initial(self, uniform: Uniform) -> dict[str, Parameter]:
        """A start for its variables."""
        return dict.fromkeys(self.variables, 0.0)

    def _check_step(self, name: str, dt: Parameter) -> None:
        """Refuse to run in steps of `dt` if they cannot resolve it. `name` is its name in the network."""


class Source(Input):
    """An input that follows the clock or chance: a stimulus or noise, to all of them or to `cells`.

    Args:
        into: Where it enters: "current" (the default), a variable, or a parameter of the model.
        cells: Which cells receive it. By default all do.
    """

    cells: Any = field(default=None, kw_only=True, metadata=STATIC)

    def _check(self) -> None:
        super()._check()
        self._set(cells=Cells.of(self.cells))

    @property
    def _noise_size(self) -> Parameter | None:
        """If it is random, its sigma, or that of the Gaussian noise that is most like it."""
        return None

    @property
    def _is_white(self) -> bool:
        """Whether it is random, and has no memory."""
        return False

    def _caution(self, name: str, cell: Model, target: Target, setting: Setting) -> str | None:
        """A reason why it may mislead as an input of this cell. What cannot run at all is refused."""
        return None

    def _white_size(self, setting: Setting) -> jax.Array | None:
        """If it is white noise, the standard deviation of what it holds through a step."""
        return None

    def _factor(self, start: State, stage: State) -> Parameter | None:
        """What multiplies it, if anything, given the cells' state at the step's start and at this stage."""
        return None

    def _shape(self) -> tuple[int, ...]:
        """The shape of the cells, as far as tables of values imply it."""
        return ()

    @abstractmethod
    def _signal(self, name: str, setting: Setting) -> Signal:
        """The current. `name` is the input's name in its network, which picks its stream of noise."""


def largest_noise(network: Anatomy) -> Parameter | None:
    """The largest sigma of any noise that drives a flow."""
    sources = [part for _, part in network.parts if isinstance(part, Source) and network.continuous]
    sizes = [size for source in sources if (size := source._noise_size) is not None]
    library = library_of(sizes)
    return functools.reduce(library.maximum, map(library.max, sizes)) if sizes else None
