"""The orbit that synchronous cells share, as one cell whose tangent is a Laplacian mode of the network.

A coupling whose weights sum to R gives each synchronous cell R times what the cell itself emits. In a mode
with the Laplacian eigenvalue L, the displacement of that total is R - L times that of what it emits. The
extra term is written with `value - stop_gradient(value)`, which is zero but has a tangent. So the orbit stays
the synchronous one, and only the displacements that `lyapunov` follows feel the mode.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from lattice.core.arrays import Parameter, State
from lattice.core.component import PART, with_fields
from lattice.core.operators import Operator, Sum
from lattice.core.protocol import Setting, Stepper, Uniform, anatomy
from lattice.equations.model import Flow, Map, Model
from lattice.inputs.network import Network
from lattice.topologies.base import Topology

ByCoupling = Mapping[str, Parameter]


class Echo(Topology):
    """One cell that hears itself with the weight `total`, in a mode with the Laplacian `eigenvalue`."""

    total: Parameter
    eigenvalue: Parameter = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return (1,)

    @property
    def edges(self) -> np.ndarray:
        return np.zeros((1, 2), int)

    def _operator(self) -> Operator:
        return _EchoSum(self.total, self.eigenvalue)


@dataclass(frozen=True, eq=False)
class _EchoSum(Operator, Sum):
    """It is elementwise, so it applies itself on any back end."""

    total: Parameter
    eigenvalue: Parameter

    @property
    def in_degree(self) -> int:
        return 1

    @property
    def strength(self) -> Parameter:
        return self.total

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return self._sum(emitted, emitted)

    def over_edges(self, function: Callable[[State, State], State], source: State, target: State) -> State:
        both, sent = function(source, target), function(source, stop_gradient(target))
        return {key: self._sum(both[key], sent[key]) for key in both}

    def _sum(self, values: jax.Array, sent: jax.Array) -> jax.Array:
        total, eigenvalue = (jnp.asarray(x, values.dtype) for x in (self.total, self.eigenvalue))
        return total * values - eigenvalue * _change(sent)


def _change(value: jax.Array) -> jax.Array:
    return value - stop_gradient(value)


def rule_in_mode(cell: Network, eigenvalues: ByCoupling, state: State) -> State:
    """The equations of a network of `Echo` couplings, with real eigenvalues for some of them."""
    changed = anatomy(cell).assemble({f"{name}.": {"eigenvalue": x} for name, x in eigenvalues.items()})
    setting = Setting(1.0, np.uint32(0), (1,), next(iter(state.values())).dtype, None)
    return Stepper(changed, setting, lambda operator, _: cast(Sum, operator)).rule(state, jnp.asarray(0))


class Transverse(Model):
    """The variables of `cell`, and their twins, whose tangents are the imaginary part of the mode.

    Attributes:
        cell: A network of `Echo` couplings.
        real: The real part of the eigenvalue, by the name of a coupling.
        imaginary: Likewise. It is empty if all modes are real.
    """

    cell: Network = field(metadata=PART)
    real: ByCoupling = field(metadata=PART)
    imaginary: ByCoupling = field(metadata=PART)

    @staticmethod
    def of(cell: Network, real: ByCoupling, imaginary: ByCoupling) -> "Transverse":
        return (_TransverseFlow if anatomy(cell).continuous else _TransverseMap)(cell, real, imaginary)

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for part in self._names() for name in part.values())

    def _names(self) -> list[dict[str, str]]:
        """What each variable of the cell is called here, and what its twin is. Dots are for inputs."""
        names = anatomy(self.cell).variables
        return [{name: part + name.replace(".", ": ") for name in names} for part in ("", "imaginary ")]

    def state_from(self, state: State) -> State:
        """Its state, given that of the cell."""
        return {own: state[name].reshape(1) for part in self._names() for name, own in part.items()}

    def initial(self, uniform: Uniform) -> Mapping[str, Parameter]:
        return dict.fromkeys(self.variables, 0.0)

    def update(self, state: State, current: jax.Array) -> State:
        names, twins = self._names()
        first = {name: state[own] for name, own in names.items()}
        second = {name: stop_gradient(first[name]) + _change(state[own]) for name, own in twins.items()}
        real, imaginary = (rule_in_mode(self.cell, self.real, part) for part in (first, second))
        if self.imaginary:
            real = jax.tree.map(jnp.subtract, real, self._turned(second))
            imaginary = jax.tree.map(jnp.add, imaginary, self._turned(first))
        return {names[k]: x for k, x in real.items()} | {twins[k]: x for k, x in imaginary.items()}

    derivative = update

    def _turned(self, state: State) -> State:
        """Zero, with the tangent that the imaginary parts of the eigenvalues add."""
        pulled, free = (rule_in_mode(self.cell, values, state) for values in (self.imaginary, {}))
        return {name: _change(pulled[name] - free[name]) for name in pulled}


class _TransverseMap(Transverse, Map):
    pass


class _TransverseFlow(Transverse, Flow):
    pass


def with_topologies(cell: Network, topologies: Mapping[str, Topology]) -> Network:
    """A copy whose couplings have other topologies, unchecked."""
    inputs = {name: with_fields(part, topology=topologies[name]) for name, part in cell.inputs.items()}
    return with_fields(cell, inputs=inputs)
