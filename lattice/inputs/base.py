"""The two kinds of input that feed current into cells: couplings and sources."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import jax

from lattice.core.arrays import Parameter, State
from lattice.core.cells import Cells
from lattice.core.component import PART, STATIC, Component
from lattice.core.model import Model
from lattice.core.protocol import Setting, Uniform
from lattice.topologies.base import Topology


class Course(ABC):
    """A source during one step."""

    @abstractmethod
    def at(self, fraction: float) -> Parameter:
        """The current when this fraction of the step has gone."""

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

    def _initial(self, uniform: Uniform) -> dict[str, Parameter]:
        """A start for its variables."""
        return dict.fromkeys(self.variables, 0.0)

    def _check_step(self, name: str, dt: Parameter) -> None:
        """Refuse to run in steps of `dt` if they cannot resolve it. `name` is its name in the network."""


class Coupling(Input):
    """What cells emit, summed over a topology, and turned into a current: g * `_current`."""

    topology: Topology = field(metadata=PART)
    g: Parameter
    _: KW_ONLY
    normalize: bool = False

    def _check(self) -> None:
        if not isinstance(self.topology, Topology):
            raise TypeError(
                f"{type(self).__name__} takes a topology first, such as lt.grid(...), got "
                f"{type(self.topology).__name__}; wrap edges, a matrix or a NetworkX graph in lt.graph(...)"
            )

    @abstractmethod
    def _emit(self, v: jax.Array, own: State) -> jax.Array:
        """What a cell with potential `v` sends."""

    @abstractmethod
    def _current(self, v: jax.Array, received: jax.Array, strength: jax.Array) -> jax.Array:
        """The current per unit of g, given the weighted sum received and the sum of the weights."""

    def _kinetics(self, v: jax.Array) -> dict[str, tuple[Parameter, Parameter]]:
        """For each own variable r, the (gain, loss) in dr/dt = gain - loss r."""
        return {}


class Source(Input):
    """A current that does not depend on the cells: a stimulus or noise, to all of them or to `cells`."""

    cells: Any = field(default=None, kw_only=True, metadata=STATIC)

    def _check(self) -> None:
        self._set(cells=Cells.of(self.cells))

    def _caution(self, name: str, cell: Model, setting: Setting) -> str | None:
        """A reason why it may mislead as an input of this cell."""
        return None

    def _shape(self) -> tuple[int, ...]:
        """The shape of the cells, as far as tables of values imply it."""
        return ()

    @abstractmethod
    def _signal(self, name: str, setting: Setting) -> Signal:
        """The current. `name` is the input's name in its network, which picks its stream of noise."""
