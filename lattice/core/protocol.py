"""The protocol between a system and all that runs it.

A model's attributes are the user's parameters, so a system itself offers almost nothing. Ask these instead:

    anatomy(system)                      What it is made of: its cell, its parts, its variables.
    anatomy(system).layout(shape)        The name, shape and kind of each array of its state (layout.py).
    Stepper(system, setting, summation)  Its step, and the equations behind that step.

A `Setting` holds the rest of what a step needs. A `Summation` comes from a back end, and applies the
operators by which topologies describe themselves (operators.py). One step then goes:

    Stepper.step(state, count)
      drive = Surroundings.during(state, count)   Noise is drawn, once.
      Model._advance(state, drive, setting)       The map, or the integrator, which for each stage calls
        drive.at(stage, fraction)                 Couplings are summed, and stimuli read the clock.
      drive.jumps(step), Model._take(jumps, ...)  Spikes arrive, and variables jump.
      drive.held(), drive.records(...)            Noise and the pasts are brought up to date.

A new kind of system implements `Anatomy`, `Surroundings` and `Drive`. A lone cell does so in
equations/model.py, and a network in inputs/network.py and inputs/surroundings.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lattice.core import checks
from lattice.core.arrays import Count, Parameter, Shape, State, Tree
from lattice.core.component import Component, cast, parameters_of, roles
from lattice.core.jumps import Decay, Jump
from lattice.core.layout import TIMER, Kind, Layout, Variable
from lattice.core.operators import Operator, Sum
from lattice.core.precision import widest
from lattice.core.shares import Shares
from lattice.core.variables import complete
from lattice.tracing.digests import Code

if TYPE_CHECKING:
    from lattice.core.system import System
    from lattice.equations.model import Model

Uniform = Callable[[Parameter, Parameter], jax.Array]  # (low, high) -> a fresh number for each cell
Labels = Mapping[str, int | np.ndarray]  # names of cells and of populations, with their flat indices
Changes = Mapping[str, Mapping[str, Parameter]]  # new values of fields, by the prefix of their part

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setting:
    """What a step needs to know besides the system.

    Attributes:
        dt: The time step: 1 for a map.
        seed: Of the noise.
        shape: Of the cells.
        dtype: Of the state.
        integrator: The name of the scheme, or None for a map.
        mesh: The devices that share the rows, if there are several.
        code: What the user's own equations trace to. No step reads it, but as structure it makes every
            compiled function that takes a setting compile anew when those equations change.
        for_tangents: Whether the run is for its derivatives. Lone cells then locate resets as coupled ones
            do.
    """

    dt: Parameter
    seed: Count
    shape: Shape = field(metadata=_STATIC)
    dtype: np.dtype = field(metadata=_STATIC)
    integrator: str | None = field(metadata=_STATIC)
    mesh: Mesh | None = field(default=None, metadata=_STATIC)
    code: Code = field(default=Code(), metadata=_STATIC)
    for_tangents: bool = field(default=False, metadata=_STATIC)

    def time(self, step: Count, fraction: float = 0.0) -> jax.Array:
        """The time within a step, in the widest type whatever the state's."""
        return (jnp.asarray(step).astype(widest()) + fraction) * self.dt

    @property
    def shares(self) -> Shares | None:
        """How the devices divide the rows, if there are several. Each has a copy of a lone cell."""
        return Shares(self.mesh, self.shape) if self.mesh is not None and self.shape else None

    def by_rows(self, tree: Tree) -> Tree:
        """Tell the compiler that the devices share the rows of each array whose last axes are the cells."""
        if (shares := self.shares) is None:
            return tree
        return jax.tree.map(shares.by_rows, tree)

    def fill(self, name: str, value: Parameter) -> jax.Array:
        """One value of the variable `name` per cell, in the type of the state."""
        checks.per_cell(f'variable "{name}"', value, self.shape)
        return self.by_rows(jnp.broadcast_to(jnp.asarray(value).astype(self.dtype), self.shape))


Summation = Callable[[Operator, Setting], Sum]


class Felt(NamedTuple):
    """What the inputs of a system do at one instant."""

    current: jax.Array  # into the cells
    variables: State  # added to the derivatives of these in a flow, or to their next values in a map
    parameters: State  # added to these parameters of the model
    equations: State  # of the inputs' own dynamic variables: derivatives, or next values


class Step(NamedTuple):
    """What one step gives."""

    state: State
    fired: jax.Array | None  # which cells had an event, if the model itself says so: a reset, for example
    rest: jax.Array | None = None  # where a cell was reset, the share of the step that was left then


class Drive(ABC):
    """The inputs of a system during one step."""

    @abstractmethod
    def at(self, state: State, fraction: float) -> Felt:
        """What they do at a stage of the integrator, when this fraction of the step has gone."""

    def jumps(self, flowed: Step) -> dict[str, Jump]:
        """In a flow, what arrives at each variable during the step, which without that has `flowed` so."""
        return {}

    @property
    def decays(self) -> dict[str, Decay]:
        """The dynamic variables that are exponential synapses."""
        return {}

    def records(self, flowed: Step, final: Step, rest: jax.Array) -> State:
        """What the inputs keep of the step's spikes. `rest` is the share of it that follows the jumps."""
        return {}

    def white_noises(self) -> list[Felt]:
        """For each white noise, one standard deviation of it alone, at the start of the step."""
        return []

    @property
    def moves_parameters(self) -> bool:
        """Whether an input may enter a parameter of the model."""
        return False

    @abstractmethod
    def held(self) -> State:
        """The held variables, and the pasts of variables, after the step."""


class Surroundings(ABC):
    """The inputs of a system during a run. Work that is the same at every step is done on construction."""

    @abstractmethod
    def during(self, state: State, count: jax.Array) -> Drive:
        """The drive in the step that starts from this state, after `count` steps."""


class Anatomy(ABC):
    """What a system is made of. The defaults are those of a system without inputs."""

    cell: "Model"

    @property
    def continuous(self) -> bool:
        """Whether it is a flow, and not a map."""
        return self.cell.continuous

    @property
    def resets(self) -> bool:
        """Whether it is a flow that jumps at a threshold."""
        return self.cell._resets

    @property
    def is_phase(self) -> bool:
        """Whether the first variable is an angle that grows with each turn."""
        return self.cell._is_phase

    @property
    def silent_level(self) -> Parameter | None:
        """Where the literature defines bursting as firing and also falling below a level, that level."""
        return self.cell._silent_level()

    @property
    def kinds(self) -> dict[str, Kind]:
        """The kind of each variable: first the cell's variables, then those of the inputs."""
        timer = {} if self.cell._refractory_time() is None else {TIMER: Kind.TIMER}
        return dict.fromkeys(self.cell.variables, Kind.DYNAMIC) | timer

    @property
    def variables(self) -> tuple[str, ...]:
        """The names in a state."""
        return tuple(self.kinds)

    @property
    @abstractmethod
    def parts(self) -> list[tuple[str, Component]]:
        """Whatever owns parameters, each after the prefix of its parameters' names. The cell comes first."""

    @property
    def labels(self) -> Labels:
        """The names that a `cells=` argument may use."""
        return {}

    @property
    def mask(self) -> np.ndarray | None:
        """The cells that belong to the system, if the masks of its topologies leave some out."""
        return None

    @property
    def wired_shape(self) -> Shape | None:
        """The shape of the cells, if an input fixes it."""
        return None

    @abstractmethod
    def assemble(self, changes: Changes) -> "System":
        """A copy of the system with new values for some fields of some parts, unchecked."""

    @abstractmethod
    def surroundings(self, setting: Setting, summation: Summation) -> Surroundings:
        """Its inputs, made ready for a run."""

    def check_step(self, dt: Parameter) -> None:  # noqa: B027
        """Refuse a step that is too long for an input."""

    def white_inputs(self, value: jax.Array) -> list[Felt]:
        """For each white noise that enters the cell's own equations, an input of this value in its place."""
        return []

    def cautions(self, setting: Setting) -> list[str]:
        """Reasons why a run may not mean what its author thinks. The system must be settled."""
        return []

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        """A random start for all variables but the pasts."""
        timer = dict.fromkeys(self.kinds.keys() & {TIMER}, 0.0)
        return {**complete(self.cell, "initial", self.cell.initial(uniform), self.cell.variables), **timer}

    def sized_for(self, dt: Parameter) -> "System":
        """The system with pasts as long as steps of `dt` need. Until then, they have no rows."""
        return self.assemble({})

    def before_tracing(self) -> "System":
        """The system, with a note as structure of what a faster step must know of its present parameters."""
        return self.assemble({})

    def rows_in_use(self, dt: Parameter) -> dict[str, int]:
        """How many rows of each past the present delays read."""
        return {}

    def layout(self, cells: Shape) -> Layout:
        """The arrays of a state, for cells of this shape."""
        return Layout(tuple(Variable(name, cells, kind) for name, kind in self.kinds.items()))

    def shape_with(self, state: Mapping[str, Parameter]) -> Shape:
        """The shape of the cells, after checking that all parameters and a part of a state fit it."""
        arrays = {
            f'parameter "{prefix}{name}"': value
            for prefix, part in self.parts
            for name, value in parameters_of(part, "cellwise").items()
        } | {f'state "{name}"': value for name, value in state.items()}
        shape = self.wired_shape
        if shape is None:
            shape = ()
            for found in map(np.shape, arrays.values()):
                if len(found) == len(shape) or not shape:
                    shape = tuple(m if n == 1 else n for n, m in zip(shape or found, found))
        for name, value in arrays.items():
            checks.per_cell(name, value, shape)
        return shape

    def locate(self, name: str) -> tuple[str, str]:
        """The prefix and the field that a user's name for a parameter stands for."""
        known = [(prefix, bare) for prefix, part in self.parts for bare in parameters_of(part)]
        found = [(prefix, bare) for prefix, bare in known if name in (bare, (prefix or "model.") + bare)]
        if len(found) == 1:
            return found[0]
        if found:
            choices = " or ".join(f'"{prefix}{bare}"' for prefix, bare in found)
            raise ValueError(f'parameter "{name}" is ambiguous; say {choices}')
        for prefix, part in self.parts:
            if roles(type(part)).get(str(name).removeprefix(prefix)):
                raise ValueError(
                    f'"{name}" is structure or unset, not a parameter; give it to the constructor or, in a '
                    "model of your own, annotate it `float` and give it a value"
                )
        names = [prefix + bare if "." in str(name) else bare for prefix, bare in known]
        raise ValueError(checks.unknown("parameter", name, dict.fromkeys(names)))


def anatomy(system: "System") -> Anatomy:
    """What a system is made of."""
    return system._anatomy()


class Stepper:
    """A system made ready for a run. Build it inside `jit`, and outside the time loop."""

    def __init__(self, system: "System", setting: Setting, summation: Summation) -> None:
        made_of = anatomy(system)
        self.setting, self.layout = setting, made_of.layout(setting.shape)
        self.stepped = {x.name for x in self.layout if x.kind in (Kind.DYNAMIC, Kind.TIMER)}
        self.cell = cast(made_of.cell, setting.dtype)
        self.surroundings = made_of.surroundings(setting, summation)

    def step(self, state: State, count: jax.Array) -> Step:
        """Take the step that follows `count` earlier ones."""
        drive = self.surroundings.during(state, count)
        moving = {name: values for name, values in state.items() if name in self.stepped}
        # A synapse that is too brief for the integrator is left to the jumps.
        resolved = {name: jnp.where(decay.is_brief, 0, state[name]) for name, decay in drive.decays.items()}
        flowed = self.cell._advance(moving | resolved, drive, self.setting)
        final, rest = flowed, jnp.zeros((), self.setting.dtype)
        if jumps := drive.jumps(flowed):
            final, rest = self.cell._take(jumps, state, flowed, drive, self.setting)
        return final._replace(
            state=self._filled(final.state | drive.held() | drive.records(flowed, final, rest))
        )

    def rule(self, state: State, count: jax.Array) -> State:
        """For the dynamic variables at the start of a step: a flow's derivative, or a map's next state."""
        return self._filled(self.cell._rule(state, self.surroundings.during(state, count)))

    def felt(self, state: State, count: jax.Array) -> Felt:
        """What the inputs do at the start of a step."""
        return self.surroundings.during(state, count).at(state, 0.0)

    def _filled(self, state: State) -> State:
        pasts = self.layout.pasts.names
        return {name: x if name in pasts else self.setting.fill(name, x) for name, x in state.items()}
