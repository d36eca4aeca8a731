"""The identity of a user's own code, so that results follow it when it is redefined.

JAX keeps what it has compiled for as long as the arguments look alike, and a model looks the same after a
helper, a constant or an array that it reads has changed. So each public call traces the user's code again,
and passes the `Code` to the compiled functions as a part of their structure.
"""

import collections
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, Tree, as_arrays, blanks
from lattice.core.component import (
    Component,
    cast,
    functions_of,
    has_own_code,
    inherits,
    is_users,
    parameters_of,
    roles,
    with_fields,
)
from lattice.core.layout import Kind
from lattice.core.operators import Operator, Sum
from lattice.core.precision import widest
from lattice.core.protocol import Anatomy, Felt, Setting, Stepper, anatomy
from lattice.core.system import System
from lattice.equations.model import Model
from lattice.tracing import digests, revisions
from lattice.tracing.compile_cache import learn
from lattice.tracing.dependencies import arguments_read
from lattice.tracing.digests import Code

_repeatable: collections.deque[str] = collections.deque(maxlen=256)  # the latest digests that came twice


class Identified(NamedTuple):
    """What a trace of the user's code shows."""

    code: Code = Code()
    captured: tuple[Array, ...] = ()  # the arrays that it reads from outside, which JAX may be transforming


def settle(tree: Tree) -> Tree:
    """The package's own copy of some components, with arrays for leaves. A `Code` must go along with it."""
    with revisions.settling():
        return _widened(as_arrays(tree))


def _widened(tree: Tree) -> Tree:
    """With the arrays of inputs and recorders in the widest float, so that their sums lose no digits.

    Models, and the fields that a user declares, keep their types, on which the start of a seed depends.
    """

    def widen(part: object) -> object:
        if not isinstance(part, Component) or isinstance(part, Model):
            return part
        builtin = next(base for base in type(part).__mro__ if not is_users(base))
        fields = {name: vars(part)[name] for name, role in roles(builtin).items() if role != "static"}
        wide = {
            name: value.astype(widest()) if getattr(value, "dtype", widest()) != widest() else _widened(value)
            for name, value in fields.items()
        }
        return with_fields(part, **wide)

    return jax.tree.map(widen, tree, is_leaf=lambda part: isinstance(part, Component))


def has_narrow_inputs(system: System) -> bool:
    """Whether an input has data in a narrow float, which versions up to 0.2.0 added up in that type."""
    inputs = [part for _, part in anatomy(system).parts if not isinstance(part, Model)]
    return any(np.ndim(leaf) and leaf.dtype.itemsize < widest().itemsize for leaf in jax.tree.leaves(inputs))


def identify(
    owners: Iterable[Component], function: Callable[..., object], *arguments: object, may_vary: bool = False
) -> Identified:
    """Trace `function`, which calls the user's code in `owners`, unless there is none.

    Only the shapes of the arguments count, and the components among them must be settled. Unless it
    `may_vary`, as a random start does, code that traces to something else each time is refused.
    """
    if not (owners := [owner for owner in owners if has_own_code(owner)]):
        return Identified()
    if may_vary:
        traced, code = digests.trace(function, *arguments)
    else:
        names = " or ".join(type(owner).__name__ for owner in owners)
        traced, code = trace_repeatably(f"the code of {names}", function, *arguments)
    if checks.is_transformed(arguments) and not checks.is_traced(traced.consts):
        # These keep weak types, without which the same code would trace to something else.
        shapes = jax.eval_shape(lambda given: given, arguments)

        def retrace() -> Code:
            return digests.trace(function, *shapes)[1]

        for owner in owners:
            revisions.watch(type(owner), functions_of(owner), function, code, retrace)
    return Identified(code, tuple(traced.consts))


def trace_repeatably(
    what: str, function: Callable[..., object], *arguments: object
) -> tuple[ClosedJaxpr, Code]:
    """As `digests.trace`, but refuse code that traces to something else each time."""
    traced, code = digests.trace(function, *arguments)
    if code.digest not in _repeatable:
        if digests.trace(function, *arguments)[1].digest != code.digest:
            raise ValueError(
                f"{what} gives other numbers each time that it is called, as np.random does. It is traced "
                "once, so they would be constants. For noise, give a Network the input lt.WhiteNoise or "
                "lt.HeldNoise; for cells that differ, draw the values outside and pass them as a parameter"
            )
        _repeatable.append(code.digest)
    return traced, code


def identify_equations(system: System, setting: Setting) -> Identified:
    """What the user's code in a settled system does in a step. The integrator would only repeat it."""
    made_of, setting = anatomy(system), replace(setting, mesh=None)
    if not any(has_own_code(part) for _, part in made_of.parts):
        return Identified()
    state, count = made_of.layout(setting.shape).blank(setting.dtype), np.zeros((), widest(int))
    if Kind.PAST in made_of.kinds.values():  # spikes and pasts are made in the step, outside its equations
        owners = [part for _, part in made_of.parts]
        euler = replace(setting, integrator=setting.integrator and "euler")
        return identify(owners, _whole_step, system, euler, state, count)
    if own_inputs := _own_inputs(made_of):
        return identify([made_of.cell, *own_inputs], _whole_rule, system, setting, state, count)
    # Tracing takes most of the time of a short run, so a blank stands in for the package's own inputs.
    felt = learn(_blank_inputs, system, setting, state, count)
    return identify([made_of.cell], _cell_rule, made_of.cell, state, felt)


def trace_step(system: System, setting: Setting) -> ClosedJaxpr:
    """A whole step of a settled system, but for its sums over neighbours."""
    state, count = anatomy(system).layout(setting.shape).blank(setting.dtype), np.zeros((), widest(int))
    return jax.make_jaxpr(lambda *both: _whole_step(system, setting, *both))(state, count)


def identify_start(system: System, setting: Setting) -> Identified:
    """How the user's code in a settled system draws its random start."""
    made_of = anatomy(system)
    owners = [*_cell_if_it_writes(made_of.cell, "initial"), *_own_inputs(made_of)]
    return identify(owners, _start, system, jax.ShapeDtypeStruct(setting.shape, widest()), may_vary=True)


def identify_recorders(
    system: System, recorders: Iterable[Component], function: Callable[..., object], *arguments: object
) -> Identified:
    """As `identify`, for a `function` that calls the user's code in recorders, and the model's levels."""
    cell, recorders = anatomy(system).cell, list(recorders)
    owners = [*recorders, *_cell_if_it_writes(cell, "spike_level", "burst_levels")] if recorders else []
    return identify(owners, function, *arguments)


def cautions(cell: Model, setting: Setting) -> list[str]:
    """Why a settled model may not do what its author thinks: its own `refractory` hides the package's."""
    if not cell._resets or inherits(type(cell), "refractory") or "refractory" not in parameters_of(cell):
        return []

    def equations(refractory: jax.Array, blank: jax.Array) -> object:
        own, state = with_fields(cell, refractory=refractory), dict.fromkeys(cell.variables, blank)
        return own._equations(state, blank), own._jumps(state)

    blank = jax.ShapeDtypeStruct(setting.shape, widest())
    if 0 in arguments_read(jax.make_jaxpr(equations)(parameters_of(cell)["refractory"], blank)):
        return []
    name = type(cell).__name__
    return [
        f'{name} has a parameter "refractory" of its own, which its equations never read, so no cell is held '
        f"after a reset. For the refractory time of every ResetFlow, delete it from the class, and call "
        f"{name}(refractory=...)"
    ]


def _cell_if_it_writes(cell: Model, *methods: str) -> list[Component]:
    """The cell, unless it inherits all these methods from the package."""
    authors = (next(cls for cls in type(cell).__mro__ if name in vars(cls)) for name in methods)
    return [cell] if any(map(is_users, authors)) else []


def _own_inputs(made_of: Anatomy) -> list[Component]:
    return [part for _, part in made_of.parts[1:] if is_users(type(part)) or part._calls_user_code]


def _blank_inputs(system: System, setting: Setting, state: State, count: jax.Array) -> Felt:
    felt = Stepper(system, setting, _Unsummed).felt(state, count)
    return blanks(felt._replace(variables={}, equations={}))


def _cell_rule(cell: Model, state: State, felt: Felt) -> tuple[State, State]:
    cell = cast(cell, felt.current.dtype)
    return cell._respond(state, felt), cell._jumps(state)


def _whole_rule(system: System, setting: Setting, state: State, count: jax.Array) -> tuple[State, State]:
    stepper = Stepper(system, setting, _Unsummed)
    return stepper.rule(state, count), stepper.cell._jumps(state)


def _whole_step(system: System, setting: Setting, state: State, count: jax.Array) -> State:
    return Stepper(system, setting, _Unsummed).step(state, count).state


def _start(system: System, draw: jax.Array) -> dict[str, Parameter]:
    return anatomy(system).initial(lambda low, high: draw * (high - low) + low)


class _Unsummed(Sum):
    """Stands in for a sum over neighbours, which holds no code of the user's, and may hold large tables."""

    def __init__(self, operator: Operator, setting: Setting) -> None:
        pass

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return emitted

    def over_edges(self, function: Callable[[State, State], State], source: State, target: State) -> State:
        return function({name: -values for name, values in source.items()}, target)  # so the ends differ

    @property
    def strength(self) -> Parameter:
        return 1.0
