"""The `into=` argument: where an input enters."""

import enum
import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import State
from lattice.core.component import parameters_of
from lattice.core.layout import Kind
from lattice.core.protocol import Anatomy, Felt


class Entry(enum.Enum):
    """What an input is added to."""

    CURRENT = "the model's current"
    VARIABLE = "the derivative of a variable in a flow, or its next value in a map"
    PARAMETER = "a parameter of the model, at each stage"


class Target(NamedTuple):
    entry: Entry
    name: str


CURRENT = Target(Entry.CURRENT, "current")


def find_target(into: str | None, network: Anatomy, who: str) -> Target:
    """What the name means. "state.x" and "model.x" tell a variable from a parameter of the same name."""
    if into is None or into == "current":
        return CURRENT
    variables = [name for name, kind in network.kinds.items() if kind is Kind.DYNAMIC]
    parameters = list(parameters_of(network.cell, "cellwise"))
    found = [Target(Entry.VARIABLE, name) for name in variables if into in (name, f"state.{name}")]
    found += [Target(Entry.PARAMETER, name) for name in parameters if into in (name, f"model.{name}")]
    if len(found) > 1:
        raise ValueError(
            f'"{who}" goes into "{into}", which is a variable and a parameter; say "state.{into}" or '
            f'"model.{into}"'
        )
    if not found:
        raise ValueError(
            f'"{who}" goes into an {checks.unknown("target", into, ["current", *variables, *parameters])}'
        )
    return found[0]


def add_up(inputs: Iterable[tuple[Target, jax.Array]], equations: State, dtype: np.dtype) -> Felt:
    """The sum at each target."""
    terms: dict[Target, list[jax.Array]] = {}
    for target, value in inputs:
        terms.setdefault(target, []).append(value)
    sums = {target: functools.reduce(operator.add, values) for target, values in terms.items()}

    def into(entry: Entry) -> State:
        return {target.name: value for target, value in sums.items() if target.entry is entry}

    current = sums[CURRENT] if CURRENT in sums else jnp.zeros((), dtype)
    return Felt(current, into(Entry.VARIABLE), into(Entry.PARAMETER), equations)
