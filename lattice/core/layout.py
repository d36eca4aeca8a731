"""The name, shape and kind of each part of a state."""

import enum
import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import jax
import numpy as np

from lattice.core.arrays import Array, Shape, State

# The time until a refractory cell's release. It runs on to minus one step, and so tells when that was.
TIMER = "refractory.left"


class Kind(enum.Enum):
    """What moves a variable."""

    DYNAMIC = "the equations of the system; fixed points and tangents cover these"
    HELD = "noise alone, or a flag; so it is the same on all nearby orbits"
    TIMER = "the step, and no equation; it is a time, and tangents carry its shift"
    PAST = "the step, which writes one of its rows; tangents cover these too. See history.py"


class Variable(NamedTuple):
    """One array of a state."""

    name: str
    shape: Shape
    kind: Kind

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True)
class Layout:
    """The variables of a state, in order. Whatever turns a state into a vector, or back, asks this."""

    variables: tuple[Variable, ...]

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.variables)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self)

    @property
    def size(self) -> int:
        """The count of numbers in a state."""
        return sum(variable.size for variable in self)

    @property
    def dynamic(self) -> "Layout":
        """The part that the equations move."""
        return Layout(tuple(variable for variable in self if variable.kind is Kind.DYNAMIC))

    @property
    def tangent(self) -> "Layout":
        """The part that differs between nearby orbits."""
        return Layout(tuple(variable for variable in self if variable.kind is not Kind.HELD))

    @property
    def pasts(self) -> "Layout":
        return Layout(tuple(variable for variable in self if variable.kind is Kind.PAST))

    def without(self, names: Collection[str]) -> "Layout":
        return Layout(tuple(variable for variable in self if variable.name not in names))

    def select(self, state: Mapping[str, jax.Array]) -> State:
        """These variables of a state that may have more."""
        return {name: state[name] for name in self.names}

    def blank(self, dtype: np.dtype) -> dict[str, jax.ShapeDtypeStruct]:
        """A state without values, for tracing."""
        return {variable.name: jax.ShapeDtypeStruct(variable.shape, dtype) for variable in self}

    def flatten(self, state: Mapping[str, Array]) -> Array:
        """The variables one after the other, each in C order. Leading axes, as of a batch, stay."""
        rows = []
        for variable in self:
            values = state[variable.name]
            rows.append(values.reshape(*values.shape[: values.ndim - len(variable.shape)], variable.size))
        library = np if all(isinstance(row, np.ndarray) for row in rows) else jax.numpy
        return library.concatenate(rows, axis=-1)

    def unflatten(self, vector: Array) -> dict[str, Array]:
        """Undo `flatten`."""
        ends = itertools.accumulate(variable.size for variable in self)
        return {
            variable.name: vector[..., end - variable.size : end].reshape(vector.shape[:-1] + variable.shape)
            for variable, end in zip(self, ends)
        }
