"""A user's function of time, as it was when a `Stimulus` was made."""

import contextlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var

from lattice.core import checks
from lattice.core.arrays import Values
from lattice.core.precision import widest
from lattice.equations.user_code import trace_repeatably
from lattice.tracing.digests import code_of
from lattice.tracing.jaxprs import bare, closed_with

OfTime = Callable[[jax.Array], Values]


def trace_in_time(function: OfTime) -> ClosedJaxpr:
    """What the function does at present, for any one time."""
    with _apart_from_the_mesh():
        time = np.zeros((), widest())
        return trace_repeatably("the function of a Stimulus", lambda t: jnp.asarray(function(t)), time)[0]


def _apart_from_the_mesh() -> contextlib.AbstractContextManager[object]:
    """A trace keeps the mesh of `jax.set_mesh`, which a run may leave. That of a `shard_map` must stay."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.sharding.use_abstract_mesh(mesh if mesh.manual_axes else jax.sharding.AbstractMesh((), ()))


class FrozenFunction:
    """A function of time as it was when traced. Two that compute the same share their compiled code.

    A jaxpr cannot be pickled. So the function travels, with the numbers that it read when it was traced.
    """

    def __init__(self, function: OfTime, closed: ClosedJaxpr) -> None:
        self.function, self.traced = function, bare(closed)
        self.code, self.result = code_of(closed), closed.out_avals[0]
        # Copies, so that an array that is later changed in place has no effect either.
        self.constants = [None if checks.is_traced(c) else _copied(c) for c in closed.consts]

    def __call__(self, captured: dict[int, jax.Array], time: jax.Array) -> jax.Array:
        constants = [captured.get(i, constant) for i, constant in enumerate(self.constants)]
        return jax.core.eval_jaxpr(self.traced, constants, time)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenFunction) and self.code == other.code

    def __hash__(self) -> int:
        return hash(self.code)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        atoms = [*(atom for eqn in self.traced.eqns for atom in eqn.invars), *self.traced.outvars]
        literals = [_copied(atom.val) for atom in atoms if isinstance(atom, Literal)]
        arguments = self.function, literals, self.constants, self.code.digest
        _thaw(*arguments)  # an error helps more here than in a worker
        return _thaw, arguments


def _copied(value: Any) -> Any:
    """JAX's own subclass of NumPy's array does not survive pickle."""
    return np.array(value) if isinstance(value, np.ndarray) else value


def _thaw(function: OfTime, literals: list[Any], constants: list[Any], digest: str) -> FrozenFunction:
    """Trace the function again, and put the numbers of the first trace in place of those that it reads."""
    traced, numbers = bare(trace_in_time(function)), iter(literals)
    if len(traced.constvars) == len(constants):
        equations = [eqn.replace(invars=_with_numbers(eqn.invars, numbers)) for eqn in traced.eqns]
        traced = traced.replace(eqns=equations, outvars=_with_numbers(traced.outvars, numbers))
        if (frozen := FrozenFunction(function, closed_with(traced, constants))).code.digest == digest:
            return frozen
    name = getattr(function, "__name__", type(function).__name__)
    raise pickle.PicklingError(
        f"Stimulus({name}) cannot be pickled: its function no longer does what it did when the Stimulus was "
        "made. Bind the variables that it reads, as in `lambda t, n=n: t**n`, and use the same version and "
        "settings of JAX in every process"
    )


def _with_numbers(atoms: Sequence[Var | Literal], numbers: Iterator[Any]) -> list[Var | Literal]:
    return [Literal(next(numbers, x.val), x.aval) if isinstance(x, Literal) else x for x in atoms]
