"""A step and its tangent as one program, which says what depends on what.

JAX differentiates the body, so every rule of its own and of the user's holds. What comes out is linear in the
tangents, and is made of so few operations that backward.py can transpose it.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from lattice_kernels.errors import CannotFuse
from lattice_kernels.program import Program, Value
from lattice_kernels.sums.exchange import Fanout, Sparse
from lattice_kernels.sums.lags import lagged_p

Arrays = Sequence[jax.Array]
Body = Callable[[Arrays, jax.Array, Arrays], tuple[Arrays, Arrays]]  # as of a `Loop`, with parameters

PASSED_ON = {"add", "add_any", "copy", "broadcast_in_dim", "reshape", "convert_element_type"}
_MARKERS = {"shifted", "neighbour_sum", "at_source", "edge_sum"}
_PARAMETERS = -1  # in place of a member of the carry


def push_forward(
    body: Body,
    carry: Arrays,
    step: jax.Array,
    parameters: Arrays,
    tangents: dict[int, jax.Array],
    changes: dict[int, jax.Array],
) -> tuple[list[jax.Array], dict[int, jax.Array], list[jax.Array]]:
    """A step with `tangents` of some members of the carry, and `changes` of some parameters, by place.

    Returns:
        The carry, the same members' tangents, and the summands followed by their tangents.
    """

    def varied(
        members: dict[int, jax.Array], moved: dict[int, jax.Array]
    ) -> tuple[tuple[dict[int, jax.Array], list[jax.Array]], list[jax.Array]]:
        after, summands = body(with_some(carry, members), step, with_some(parameters, moved))
        terms = [term if is_float(term) else term.astype(float) for term in summands]
        return ({i: after[i] for i in members}, terms), list(after)

    primals = {i: carry[i] for i in tangents}, {i: parameters[i] for i in changes}
    (_, summands), (tangents, slopes), after = jax.jvp(varied, primals, (tangents, changes), has_aux=True)
    return after, tangents, [*summands, *slopes]


def with_some(arrays: Arrays, others: dict[int, jax.Array]) -> list[jax.Array]:
    """The arrays, with others at some places."""
    return [others.get(i, array) for i, array in enumerate(arrays)]


def is_float(array: jax.Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


class Linearised:
    """The derivative of a step. It keeps only the shapes of its arguments.

    Args:
        body: `(carry, step, parameters) -> (carry, summands)`, otherwise as that of a `Loop`.
        carry: Arrays of the right shapes and types, as are `step` and `parameters`.
        started: The members of the carry that have a tangent at the start.
        moved: The parameters that have one.

    Attributes:
        active: The members that have a tangent sooner or later.
        tangent_of: By the place of a member, that of its tangent among the arguments of the `program`.

    Raises:
        CannotFuse: If the derivative can have no kernel.
    """

    def __init__(
        self,
        body: Body,
        carry: Arrays,
        step: jax.Array,
        parameters: Arrays,
        started: Collection[int],
        moved: Sequence[int],
    ) -> None:
        if _has_lags(jax.make_jaxpr(body)(carry, step, parameters)):
            raise CannotFuse("it has no derivative of a delay per edge")
        floats = [i for i, member in enumerate(carry) if is_float(member)]
        self.members, self.moved = len(carry), list(moved)
        self.tangent_of = {place: len(carry) + k for k, place in enumerate(floats)}

        def both(carry: Arrays, tangents: Arrays, step: jax.Array, fixed: Arrays, changes: Arrays) -> Arrays:
            after, pushed, summands = push_forward(
                body, carry, step, fixed, dict(zip(floats, tangents)), dict(zip(moved, changes))
            )
            return [*after, *pushed.values(), *summands]

        tangents, changes = [carry[i] for i in floats], [parameters[i] for i in moved]
        closed = jax.make_jaxpr(both)(carry, tangents, step, parameters, changes)
        self.program = program = Program.from_jaxpr(closed, len(parameters) + len(moved))
        self.given = set(program.given)
        summands = program.results[len(program.carry) :]
        self.summand_tangents = summands[len(summands) // 2 :]

        self._reads = self._trace_dependencies(program.parameters[len(parameters) :])
        self.active = set(started)
        while more := {
            i for i in floats if i not in self.active and any(map(self.varies, self.following(i)))
        }:
            self.active |= more
        self._check()

    def following(self, place: int) -> list[Value]:
        """The tangent of a member after the step. That of a past is the rows that are written to it."""
        program, argument = self.program, self.program.arguments[self.tangent_of[place]]
        if argument.ring is not None:
            return list(program.writes[argument.ring.number][1::2])
        return [program.results[program.carry.index(argument)]]

    def is_tangent(self, value: Value) -> bool:
        return bool(self._reads.get(value))

    def varies(self, value: Value) -> bool:
        """Whether it is a tangent that need not be zero."""
        return any(place == _PARAMETERS or place in self.active for place in self._reads.get(value, ()))

    def behind(self, places: Iterable[int], summands: bool) -> list[int]:
        """These members, and all whose tangents reach them or the summands in some number of steps."""
        found: set[int] = set()
        reached = set(places).union(*(self._reads.get(v, ()) for v in self.summand_tangents if summands))
        while more := (reached & self.active) - found:
            found |= more
            reached = set().union(*(self._reads.get(v, ()) for place in more for v in self.following(place)))
        return sorted(found)

    def leading_to(self, tangents: Iterable[Value]) -> list[Value]:
        """The tangents that the kernel computes on its way to these, users before their inputs."""
        needed, found = set(tangents), []
        for value in reversed(self.program.values):
            if value in needed and self.varies(value) and value not in self.given:
                found.append(value)
                needed.update(value.inputs[:1] if value.pattern is not None else value.inputs)
        return found

    def _trace_dependencies(self, changes: Sequence[Value]) -> dict[Value, frozenset[int]]:
        """For each value, the members whose tangents it reads."""
        program = self.program
        reads = {program.arguments[own]: frozenset([place]) for place, own in self.tangent_of.items()}
        reads |= dict.fromkeys(changes, frozenset([_PARAMETERS]))
        for value in program.values:
            ring = [] if value.recalls is None else [program.arguments[program.pasts[value.recalls]]]
            reads[value] = frozenset().union(*(reads.get(v, ()) for v in (value, *value.inputs, *ring)))
        return reads

    def _check(self) -> None:
        outputs = [*self.summand_tangents, *(v for place in self.active for v in self.following(place))]
        for value in self.leading_to(outputs):
            if not self._is_linear(value):
                raise CannotFuse(f'it cannot transpose the JAX primitive "{value.operation}"')
            pattern = value.pattern
            if isinstance(pattern, Sparse | Fanout) and not isinstance(pattern.offsets, np.ndarray):
                raise CannotFuse("it cannot transpose a graph whose edges are traced")
            if value.is_edge_sum and any(map(self.varies, value.inputs[1:])):
                raise CannotFuse("it has no derivative by the weights of a function of an edge")
            sendable = (bool, self.program.carry[0].dtype)
            if value.is_edge_sum and any(
                prod(v.shape) > 1 and v.dtype not in sendable for v in value.operands
            ):
                raise CannotFuse("it has no derivative of a function of an edge that mixes types")

    def _is_linear(self, value: Value) -> bool:
        tangents = [self.is_tangent(v) for v in value.inputs]
        if value.operation == "mul":
            return sum(tangents) == 1
        if value.operation == "div":
            return not tangents[1]
        return value.recalls is not None or value.operation in {
            *PASSED_ON,
            *_MARKERS,
            "sub",
            "neg",
            "select_n",
        }


def _has_lags(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    return any(
        equation.primitive is lagged_p or any(map(_has_lags, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
