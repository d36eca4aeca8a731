"""The identity of a user's own code, so that results follow it when it is redefined.

JAX keeps what it has compiled for as long as the arguments look alike, and a model looks the same after a
helper, a constant or an array that it reads has changed. So each public call traces the user's code again,
and passes the `Code` to the compiled functions as a part of their structure.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, Tree, as_arrays, blanks
from lattice.core.component import Component, functions_of, has_own_code
from lattice.core.operators import Operator, Sum
from lattice.core.precision import widest
from lattice.core.protocol import Setting, Stepper, anatomy
from lattice.core.system import System
from lattice.tracing import digests, revisions
from lattice.tracing.digests import Code


class Identified(NamedTuple):
    """What a trace of the user's code shows."""

    code: Code = Code()
    captured: tuple[Array, ...] = ()  # the arrays that it reads from outside, which JAX may be transforming


def settle(tree: Tree) -> Tree:
    """The package's own copy of some components, with arrays for leaves. A `Code` must go along with it."""
    with revisions.settling():
        return as_arrays(tree)


def identify(owners: Iterable[Component], function: Callable[..., object], *arguments: object) -> Identified:
    """Trace `function`, which calls the user's code in `owners`, unless there is none.

    Only the shapes of the arguments count, and the components among them must be settled.
    """
    if not (owners := [owner for owner in owners if has_own_code(owner)]):
        return Identified()
    traced, code = digests.trace(function, *arguments)
    if checks.is_transformed(arguments) and not checks.is_traced(traced.consts):
        shapes = blanks(arguments)

        def retrace() -> Code:
            return digests.trace(function, *shapes)[1]

        for owner in owners:
            revisions.watch(type(owner), functions_of(owner), function, code, retrace)
    return Identified(code, tuple(traced.consts))


def identify_equations(system: System, setting: Setting) -> Identified:
    """What a settled system does in a step."""
    parts = [part for _, part in anatomy(system).parts]
    state = anatomy(system).layout(setting.shape).blank(setting.dtype)
    count = np.zeros((), widest(int))
    return identify(parts, _equations, system, replace(setting, mesh=None), state, count)


def identify_start(system: System, setting: Setting) -> Identified:
    """How a settled system draws its random start."""
    parts = [part for _, part in anatomy(system).parts]
    return identify(parts, _start, system, jax.ShapeDtypeStruct(setting.shape, widest()))


def _equations(system: System, setting: Setting, state: State, count: jax.Array) -> tuple[State, State]:
    """All of a step that a user can write. The integrator would only repeat it."""
    stepper = Stepper(system, setting, _Unsummed)
    drive = stepper.surroundings.during(state, count)
    return stepper.cell._rule(state, drive), stepper.cell._jumps(state)


def _start(system: System, draw: jax.Array) -> dict[str, Parameter]:
    return anatomy(system).initial(lambda low, high: low + (high - low) * draw)


class _Unsummed(Sum):
    """Stands in for a sum over neighbours, which holds no code of the user's, and may hold large tables."""

    def __init__(self, operator: Operator, setting: Setting) -> None:
        pass

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return emitted

    @property
    def strength(self) -> Parameter:
        return 1.0
