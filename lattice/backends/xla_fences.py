"""Keeps XLA from computing the same values many times over, in a step whose cells see each other.

On the CPU, XLA fuses a value into each loop that reads it. So a stage of an integrator is computed again for
every neighbour in the next stage, and the work grows exponentially with the stages. A *fence* is an identity
that XLA cannot fuse through: the value is computed once, and stored. They are placed in the traced step, so
no model or coupling has to know of them, and no other back end meets them.
"""

import collections
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lattice.backends.xla_sines import QUARTERS, sine
from lattice.core.arrays import Tree
from lattice.tracing.cost import cost_of
from lattice.tracing.flat_trace import Arrays, FlatTrace, Operation, Slots, shape_of

Results = TypeVar("Results")

_VIEWS = ("broadcast_in_dim", "reshape", "squeeze")  # they take no work, and shift nothing
_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or")
_LINEAR = ("add", "sub", *_VIEWS)
_JOINS = ("concatenate", "pad")  # a loop that has one fused into it is not vectorised
_WORTH_STORING = 15  # additions
_MANY_ANGLES = 256  # fewer are left to XLA, which saves the time to compile `sine`
_MANY_ROWS = 64  # of a past. Fewer take no time to copy
_OLD_XLA = jax.__version_info__ < (0, 12)


def fenced(step: Callable[[Tree], Results], carry: Tree) -> Results:
    """`step(carry)`, with fences if its cells see each other."""
    leaves, structure = jax.tree.flatten(carry)
    returned = []

    def of_arrays(arrays: Arrays) -> Arrays:
        results, tree = jax.tree.flatten(step(jax.tree.unflatten(structure, jax.tree.leaves(arrays))))
        returned.append(tree)
        return _numbered(results)

    trace = FlatTrace(of_arrays, _numbered(leaves))
    results = trace.edited(_numbered(leaves), _Fences(trace).apply)
    return jax.tree.unflatten(returned[0], jax.tree.leaves(results))


def _numbered(arrays: list[jax.Array]) -> Arrays:
    """With names that sort as the list does."""
    return {f"{number:06}": array for number, array in enumerate(arrays)}


def _name(operation: Operation) -> str:
    return operation.equation.primitive.name


def _mixes(operation: Operation) -> bool:
    return operation.crosses and _name(operation) not in _VIEWS


def _takes_fence(kind: jax.core.AbstractValue) -> bool:
    return (
        isinstance(kind, jax.core.ShapedArray) and kind.size > 1 and jnp.issubdtype(kind.dtype, jnp.inexact)
    )


def _is_slow_sine(operation: Operation) -> bool:
    if _name(operation) not in QUARTERS:
        return False
    kind = operation.equation.outvars[0].aval
    return isinstance(kind, jax.core.ShapedArray) and kind.dtype == jnp.float64 and kind.size >= _MANY_ANGLES


def _writes_row_of_many(operation: Operation) -> bool:
    if _name(operation) != "dynamic_update_slice" or not _takes_fence(operation.equation.outvars[0].aval):
        return False
    rows, row = map(shape_of, operation.equation.invars[:2])
    return rows[0] >= _MANY_ROWS and row == (1, *rows[1:])


@jax.custom_jvp
def _with_row(rows: jax.Array, row: jax.Array, slot: jax.Array) -> jax.Array:
    """A long past with one new row."""
    return jax.lax.dynamic_update_slice_in_dim(rows, row, slot, 0)


@_with_row.defjvp
def _with_tangent_row(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """A gradient reads the row and clears it. Unless the one waits for the other, XLA copies all the rows.

    So the old row is taken off, and then the new one is added, which is exact.
    """
    rows, row, _ = tangents
    slots = jnp.full(2, jnp.clip(primals[2], 0, len(rows) - 1))
    old = rows.at[slots[:1]].get(mode="promise_in_bounds")
    both = _fence.bind(jnp.concatenate([-old, row]), forward=False, backward=True)
    return _with_row(*primals), rows.at[slots].add(both, mode="promise_in_bounds")


class _Fences:
    """Where the fences of a step stand.

    Attributes:
        forward: The slots whose values are stored: what cells send, and what is costly and needed often.
        backward: Those whose cotangents are stored. A gradient sends back what the step has received.
    """

    def __init__(self, trace: FlatTrace) -> None:
        self.operations = [each for each in trace.operations if any(map(trace.follows_state, each.inputs))]
        self.forward: set[int] = set()
        self.backward: set[int] = set()
        mixing = list(filter(_mixes, self.operations))
        if not mixing:
            return
        sent = {slot for each in mixing if _name(each) not in _REDUCTIONS for slot in each.inputs}
        joined = {slot for each in mixing if _name(each) in _JOINS for slot in each.outputs}
        ends = sent.union(trace.result_slots)
        stored = self._stored(ends)
        self.forward = joined | stored
        self.backward = joined | self._received(trace) | (stored - sent)

    def apply(self, operation: Operation, inputs: list[jax.Array]) -> Slots:
        """The outputs of an operation, behind their fences."""
        if _OLD_XLA and self.forward and _is_slow_sine(operation):
            outputs = {operation.outputs[0]: sine(inputs[0], QUARTERS[_name(operation)])}
        elif _writes_row_of_many(operation):
            outputs = {operation.outputs[0]: _with_row(*inputs[:3])}
        else:
            outputs = dict(operation.apply(inputs))
        return {slot: self._around(slot, value) for slot, value in outputs.items()}

    def _around(self, slot: int, value: jax.Array) -> jax.Array:
        forward, backward = slot in self.forward, slot in self.backward
        if (forward or backward) and _takes_fence(jax.typeof(value)):
            return _fence.bind(value, forward=forward, backward=backward)
        return value

    def _received(self, trace: FlatTrace) -> set[int]:
        """What cells receive. The shifted copies of a stencil count once they are added up.

        A fence on each term would be a loop for each, and each loop would compute the total's cotangent anew.
        """
        heard, terms, received = set[int](), set[int](), set[int]()
        for operation in self.operations:
            name, read = _name(operation), [*filter(trace.follows_state, operation.inputs)]
            if _mixes(operation):
                heard.update(operation.outputs)
                terms.update(operation.outputs if name == "slice" else ())
            elif terms.issuperset(read) and (name in _LINEAR or (name == "mul" and len(read) == 1)):
                heard.update(operation.outputs)
                terms.update(operation.outputs)
            else:
                received |= heard.intersection(read)
        return received

    def _stored(self, ends: set[int]) -> set[int]:
        """The `ends` that take any work, and the forks that take much."""
        forks, stored = self._forks(ends), set()
        pending: dict[int, dict[int, int]] = {}  # the costs, by slot, that a reader of a value would bear
        for operation in self.operations:
            if _mixes(operation):
                continue
            costs = {k: cost for slot in operation.inputs for k, cost in pending.get(slot, {}).items()}
            for slot, variable in zip(operation.outputs, operation.equation.outvars):
                costs[slot] = 0 if _name(operation) in _VIEWS else cost_of(_name(operation))
                work = sum(costs.values())
                pays = (slot in ends and work > 0) or (slot in forks and work >= _WORTH_STORING)
                if pays and _takes_fence(variable.aval):
                    stored.add(slot)
                else:
                    pending[slot] = costs
        return stored

    def _forks(self, ends: set[int]) -> set[int]:
        """The values that more loops need than need any one reader. Each end and each crossing is a loop."""
        loops: dict[int, set[int]] = collections.defaultdict(set)
        most: dict[int, int] = collections.defaultdict(int)
        for operation in reversed(self.operations):
            needing: set[int] = set()
            for slot in operation.outputs:
                needing |= {slot} if slot in ends or _mixes(operation) else loops[slot]
            for slot in operation.inputs:
                loops[slot] |= needing
                most[slot] = max(most[slot], len(needing))
        return {slot for slot in loops if len(loops[slot]) > most[slot]}


def _lowered(value: jax.Array, *, forward: bool, backward: bool) -> jax.Array:
    if not forward:
        return value
    if not _OLD_XLA:
        return jax.lax.optimization_barrier(value)
    # The old XLA drops a barrier before it fuses, but it keeps a branch that the data decide. A call
    # marked as not inlineable would be cheaper, but JAX 0.10 computes wrong gradients through it.
    first = (0,) * value.ndim
    nan = jnp.full((1,) * value.ndim, jnp.nan, value.dtype)
    return jax.lax.cond(
        jnp.isnan(value[first]), lambda x: jax.lax.dynamic_update_slice(x, nan, first), lambda x: x, value
    )


def _identity(value: Tree, *, forward: bool, backward: bool) -> Tree:
    return value


def _transposed(cotangent: jax.Array, _: object, *, forward: bool, backward: bool) -> list[jax.Array]:
    return [_fence.bind(cotangent, forward=backward, backward=forward)]


_fence = Primitive("fence")
_fence.def_impl(_identity)
_fence.def_abstract_eval(_identity)
ad.deflinear2(_fence, _transposed)
batching.defvectorized(_fence)
mlir.register_lowering(_fence, mlir.lower_fun(_identity, multiple_results=False))
mlir.register_lowering(_fence, mlir.lower_fun(_lowered, multiple_results=False), platform="cpu")
