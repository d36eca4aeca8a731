"""The protocol that every analysis is written against."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lattice.core import checks
from lattice.core.component import Component, roles
from lattice.core.precision import widest

if TYPE_CHECKING:
    from lattice.core.model import Model

Parameter = Any  # a number, or an array with one value per cell
State = dict[str, jax.Array]
Uniform = Callable[[Parameter, Parameter], jax.Array]

# (state, fraction of the step gone) -> (current into the cells, equations of the inputs' own variables)
Drive = Callable[[State, float], tuple[jax.Array, State]]
# (state, step count) -> (drive during this step, held variables after it)
Surroundings = Callable[[State, jax.Array], tuple[Drive, State]]
# (state, step count) -> (next state, which cells were reset or None)
Stepper = Callable[[State, jax.Array], tuple[State, jax.Array | None]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setting:
    """What a step needs to know besides the system. A map has `dt` 1 and no integrator."""

    dt: Any
    seed: Any
    shape: tuple[int, ...] = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})
    integrator: str | None = field(metadata={"static": True})
    fused: bool = field(default=False, metadata={"static": True})  # the step is traced for lattice_kernels
    mesh: Mesh | None = field(default=None, metadata={"static": True})  # the devices that share the rows

    def time(self, step: Any, fraction: float = 0.0) -> jax.Array:
        """The time within a step, in the widest type whatever the state's."""
        return (jnp.asarray(step).astype(widest()) + fraction) * self.dt

    def by_rows(self, tree: Any) -> Any:
        """Tell the compiler that these per-cell arrays are split over the devices, if there are several."""
        if self.mesh is None:
            return tree
        rows = NamedSharding(self.mesh, PartitionSpec(*self.mesh.axis_names))
        return jax.lax.with_sharding_constraint(tree, rows)


class System(Component, ABC):
    """An immutable pytree whose leaves are its parameters, with a pure step from state to state."""

    @property
    @abstractmethod
    def _cell(self) -> "Model":
        """The equations of one cell."""

    @property
    @abstractmethod
    def _variables(self) -> tuple[str, ...]:
        """The names in a state: the cell's variables, then those of the inputs."""

    @property
    def _held(self) -> tuple[str, ...]:
        """The variables that follow the noise alone. They are no part of the dynamics or its tangent."""
        return ()

    @abstractmethod
    def _components(self) -> list[tuple[str, Component]]:
        """Whatever owns parameters, each after the prefix of its parameters' names."""

    @abstractmethod
    def _assemble(self, changes: Mapping[str, Mapping[str, Any]]) -> Self:
        """A copy with new values for some fields of some components, by prefix."""

    @abstractmethod
    def _surroundings(self, setting: Setting) -> Surroundings:
        """What the cells feel. Work that is the same at every step is done here, once."""

    def _wired_shape(self) -> tuple[int, ...] | None:
        """The shape of the cells, if a topology fixes it."""
        return None

    def _check_step(self, dt: Any) -> None:
        """Refuse a step that is too long for an input."""

    def _labels(self) -> Mapping[str, Any]:
        """Names of cells and of populations, with their flat indices."""
        return {}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the cells: the topology's, or else that of the per-cell parameters."""
        return self._shape_with({})

    @property
    def parameters(self) -> dict[str, Any]:
        """Every parameter by its full name."""
        return {pre + name: v for pre, part in self._components() for name, v in part._numbers()}

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with other parameter values. Running it does not compile again.

        A name is either full, as in `replace({"gap.g": 0.1})`, or bare where that is unique, as in
        `replace(sigma=-0.3)`.
        """
        changes: dict[str, dict[str, Any]] = {}
        for name, value in [*(values or {}).items(), *named.items()]:
            prefix, bare = self._locate(name)
            if bare in changes.setdefault(prefix, {}):
                raise ValueError(f'parameter "{prefix}{bare}" is given twice')
            changes[prefix][bare] = checks.finite(f'parameter "{name}"', value)
        system = self._assemble(changes)
        for prefix, part in system._components():
            if prefix in changes:
                part._check()
        system._shape_with({})
        return system

    def _locate(self, name: str) -> tuple[str, str]:
        """The prefix and the field that a user's name for a parameter stands for."""
        known = [(prefix, bare) for prefix, part in self._components() for bare, _ in part._numbers()]
        found = [(pre, bare) for pre, bare in known if name in (bare, (pre or "model.") + bare)]
        if len(found) == 1:
            return found[0]
        if found:
            choices = " or ".join(f'"{prefix}{bare}"' for prefix, bare in found)
            raise ValueError(f'parameter "{name}" is ambiguous; say {choices}')
        for prefix, part in self._components():
            if roles(type(part)).get(str(name).removeprefix(prefix)):
                raise ValueError(
                    f'"{name}" is structure or unset, not a parameter; give it to the constructor or, in a '
                    "model of your own, annotate it `float` and give it a value"
                )
        names = [prefix + bare if "." in str(name) else bare for prefix, bare in known]
        raise ValueError(checks.unknown("parameter", name, dict.fromkeys(names)))

    def _shape_with(self, state: Mapping[str, Any]) -> tuple[int, ...]:
        """The shape of the cells, after checking that all parameters and a given state fit it."""
        arrays = {
            f'parameter "{prefix}{name}"': value
            for prefix, part in self._components()
            for name, value in part._numbers("cellwise")
        } | {f'state "{name}"': value for name, value in state.items()}
        shape = self._wired_shape()
        if shape is None:
            shape = ()
            for found in map(np.shape, arrays.values()):
                if len(found) == len(shape) or not shape:
                    shape = tuple(m if n == 1 else n for n, m in zip(shape or found, found))
        for name, value in arrays.items():
            checks.per_cell(name, value, shape)
        return shape

    def _initial(self, uniform: Uniform) -> dict[str, Any]:
        """A random start. Variables that are not the cell's begin at zero, unless a subclass draws them."""
        cell = self._cell
        return dict.fromkeys(self._variables, 0.0) | cell._complete("initial", cell.initial(uniform))

    def _stepper(self, setting: Setting) -> Stepper:
        """The step of the whole system."""
        cell, surroundings, held = self._cell._cast(setting.dtype), self._surroundings(setting), self._held

        def step(state: State, count: jax.Array) -> tuple[State, jax.Array | None]:
            drive, noise = surroundings(state, count)
            moved, fired = cell._advance({k: v for k, v in state.items() if k not in held}, drive, setting)
            return {name: fill(name, value, setting) for name, value in (moved | noise).items()}, fired

        return step


def fill(name: str, value: Any, setting: Setting) -> jax.Array:
    """One value per cell, in the type of the state."""
    checks.per_cell(f'variable "{name}"', value, setting.shape)
    return setting.by_rows(jnp.broadcast_to(jnp.asarray(value).astype(setting.dtype), setting.shape))
