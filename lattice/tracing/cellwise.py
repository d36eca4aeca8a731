"""A traced function of arrays with one value per cell, cut where the cells see each other.

A cut lies on a value that cells send. It lets a caller change what a cell is, apart from what the others see
of it. A network says where its cuts are, by taking its sums through `over_neighbours`, so they do not depend
on how a back end forms a sum. Only those of a model that mixes cells itself, as with `jnp.mean` or
`jnp.roll`, are found from its operations (cell_axes.py).
"""

import contextvars
from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from lattice.tracing.cell_axes import Mixes, Unreadable, strides_after
from lattice.tracing.dependencies import arguments_read, is_affine
from lattice.tracing.flat_trace import Arrays, FlatTrace, Operation, Slots, shape_of

Totals = TypeVar("Totals")

# Outside the trace of a `Cellwise`, a sum leaves no mark.
_marking = contextvars.ContextVar("marking", default=False)
_SENT, _LINEAR_SUM, _OTHER_SUM = "_sent_to_others", "linear_sum_over_neighbours", "sum_over_neighbours"


def over_neighbours(
    add_up: Callable[..., Totals], source: object, *target: object, edge: Callable[..., object] | None = None
) -> Totals:
    """`add_up(source, *target)`, a sum over each cell's inputs, known as such to a `Cellwise`.

    Args:
        add_up: Takes the sum. All that it reads of the present state must come through its arguments.
        source: The arrays that are read of the cells that send.
        *target: Those that are read of the cell that receives.
        edge: The elementwise function of both that it sums. Without one, it is linear in `source`.
    """
    if not _marking.get():
        return add_up(source, *target)

    def marked(*ends: object) -> Totals:
        return add_up(*ends)

    linear = edge is None or is_affine(jax.make_jaxpr(lambda source: edge(source, *target))(source))
    marked.__name__ = _LINEAR_SUM if linear else _OTHER_SUM
    return jax.jit(marked)(jax.tree.map(_sent_to_others, source), *target)


@jax.jit
def _sent_to_others(values: jax.Array) -> jax.Array:
    return jnp.copy(values)


class Evaluation(NamedTuple):
    """The results of a `Cellwise` function, and what passed between the cells on the way."""

    results: Arrays
    sent: Slots  # the cells' own values at the cuts
    received: Slots  # all that they cannot change, except through a cut
    totals: Slots  # the sums over neighbours, those of bent edges last


class _Cut(NamedTuple):
    """A value of the cells, and the slot in which the others find it."""

    own: int
    seen: int


class Cellwise:
    """`function(state)`, traced once at an example. A single cell has no cuts.

    Attributes:
        unreadable: The names of the operations that are cut as a whole, since they may mix cells.
    """

    def __init__(self, function: Callable[[Arrays], Arrays], example: Arrays) -> None:
        before = _marking.set(True)
        try:
            self._trace = FlatTrace(function, example, whole=(_SENT, _LINEAR_SUM, _OTHER_SUM))
        finally:
            _marking.reset(before)
        self.unreadable: list[str] = []
        self._steps: list[Operation | _Cut] = []
        # The values that follow a cell's state without passing a cut, with the strides of the cells in them.
        self._own: dict[int, int | None] = dict.fromkeys(range(len(example)), 1)
        self._heard: set[int] = set()  # the values that follow a cut
        self._makers: dict[int, Operation] = {}
        self._seen: dict[int, int] = {}
        for operation in self._trace.operations:
            self._add(self._cut_from_others(operation))

    @property
    def is_coupled(self) -> bool:
        """Whether there is any cut."""
        return bool(self._heard)

    @property
    def has_bent_edges(self) -> bool:
        """Whether it sums a function of an edge that is not affine in the source."""
        return any(_name(operation) == _OTHER_SUM for operation in self._trace.operations)

    def __call__(self, state: Arrays, received: Slots | None = None) -> Evaluation:
        """Evaluate it. Given `received` from another evaluation, each cell sees the others as in that one."""
        return self._evaluate(state, received or {}, None)

    def sending(self, state: Arrays, own: Slots, instead: Slots) -> Evaluation:
        """Evaluate it as if the cells sent `instead` in place of their `own`."""
        return self._evaluate(state, {}, (own, instead))

    def is_affine_in_sent(self, state: Arrays, own: Slots) -> bool:
        """Whether the results of `sending` are an affine function of `instead`."""

        def results(instead: Slots) -> Arrays:
            return self._evaluate(state, {}, (own, instead), _with_plain_sums).results

        return is_affine(jax.make_jaxpr(results)(own))

    def _evaluate(
        self,
        state: Arrays,
        kept: Slots,
        swap: tuple[Slots, Slots] | None,
        apply: Callable[[Operation, list[jax.Array]], Any] = Operation.apply,
    ) -> Evaluation:
        values = {**kept, **self._trace.given(state)}
        sent: dict[int, jax.Array] = {}
        totals: dict[str | None, dict[int, jax.Array]] = {_LINEAR_SUM: {}, _OTHER_SUM: {}}
        for step in self._steps:
            if isinstance(step, Operation):
                if not step.outputs or any(slot not in kept for slot in step.outputs):
                    values.update(apply(step, [values[slot] for slot in step.inputs]))
                if _name(step) in totals:
                    totals[_name(step)].update((slot, values[slot]) for slot in step.outputs)
                continue
            value = values[step.own]
            if jnp.issubdtype(value.dtype, jnp.floating):
                sent[step.seen] = value
                if swap is not None:
                    own, instead = swap[0][step.seen], swap[1][step.seen]
                    # What a cell passes on of an earlier cut has changed too, and that change stays.
                    value = instead + (value - own) if step.own in self._heard else instead
            values.setdefault(step.seen, value)
        received = {slot: value for slot, value in values.items() if slot not in self._own}
        return Evaluation(
            self._trace.results(values), sent, received, totals[_LINEAR_SUM] | totals[_OTHER_SUM]
        )

    def _cut_from_others(self, operation: Operation) -> Operation:
        """The operation, with cuts before what it reads of other cells. Notes which results are own."""
        cells, inputs, name = prod(self._trace.cells), operation.inputs, _name(operation)
        if self._own.keys().isdisjoint(inputs):
            return operation
        strides: list[int | None] = [1] * len(operation.outputs)
        if cells > 1 and name in (_LINEAR_SUM, _OTHER_SUM):
            read = arguments_read(operation.equation.params["jaxpr"])
            sources = {
                i for i in read if inputs[i] in self._makers and _name(self._makers[inputs[i]]) == _SENT
            }
            inputs = [
                self._as_seen(self._makers[slot].inputs[0]) if i in sources else slot
                for i, slot in enumerate(inputs)
            ]
            if not any(inputs[i] in self._own for i in read):
                strides = []
        elif cells > 1:
            try:
                strides = strides_after(operation.equation, [self._own.get(slot) for slot in inputs], cells)
            except Mixes as mixing:
                self.unreadable += mixing.args if isinstance(mixing, Unreadable) else ()
                inputs, strides = [*map(self._as_seen, inputs)], []
        self._own.update((slot, x) for slot, x in zip(operation.outputs, strides) if x is not None)
        return operation._replace(inputs=inputs)

    def _add(self, operation: Operation) -> None:
        self._steps.append(operation)
        self._makers.update(dict.fromkeys(operation.outputs, operation))
        if not self._heard.isdisjoint(operation.inputs):
            self._heard.update(operation.outputs)

    def _as_seen(self, slot: int) -> int:
        """The slot of a value as other cells see it. The cut lies where it last had the cells' shape."""
        if slot in self._own and slot not in self._seen:
            maker = self._makers.get(slot)
            if maker and shape_of(maker.equation.outvars[maker.outputs.index(slot)]) != self._trace.cells:
                outputs = [self._trace.new_slot() for _ in maker.outputs]
                self._add(maker._replace(inputs=[*map(self._as_seen, maker.inputs)], outputs=outputs))
                self._seen[slot] = outputs[maker.outputs.index(slot)]
            else:
                self._seen[slot] = self._trace.new_slot()
                self._steps.append(_Cut(slot, self._seen[slot]))
                self._heard.add(self._seen[slot])
        return self._seen.get(slot, slot)


def _name(operation: Operation) -> str | None:
    """That of the jitted function, if it is one."""
    return operation.equation.params["name"] if operation.equation.primitive.name == "jit" else None


def _with_plain_sums(operation: Operation, inputs: list[jax.Array]) -> Any:
    """As `Operation.apply`, but a sum is as linear as it claims, whatever a back end does in it."""
    if _name(operation) not in (_LINEAR_SUM, _OTHER_SUM):
        return operation.apply(inputs)
    total = sum(jnp.sum(x) for x in inputs if jnp.issubdtype(jnp.result_type(x), jnp.floating))
    total = total if _name(operation) == _LINEAR_SUM else jnp.sin(total)
    blanks = (jnp.zeros_like(x.aval) for x in operation.equation.outvars)  # type: ignore[arg-type]
    return {slot: (blank + total).astype(blank.dtype) for slot, blank in zip(operation.outputs, blanks)}
