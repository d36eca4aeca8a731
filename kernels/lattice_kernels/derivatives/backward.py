"""One step backwards: the transpose of a `Linearised` step, written out as the body of another loop."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from math import prod

import jax
import jax.numpy as jnp

from lattice_kernels.derivatives.linearised import PASSED_ON, Linearised
from lattice_kernels.program import Program, Value
from lattice_kernels.sums.edges import at_source, edge_sum
from lattice_kernels.sums.exchange import Pattern, neighbour_sum
from lattice_kernels.sums.grids import shifted
from lattice_kernels.sums.transposes import Transposed

Primal = Callable[[Value], jax.Array]
Shares = Iterator[tuple[Value, jax.Array]]  # tangents, each with a term of its cotangent


@jax.jit
def rarely(condition: jax.Array) -> jax.Array:
    """See rare.py."""
    return jnp.copy(condition)


class Replay:
    """Traces the values of a program again, each when it is first asked for, so that few wait at a time."""

    def __init__(self, program: Program, known: Mapping[Value, jax.Array]) -> None:
        self.program, self.known = program, dict(known)

    def __call__(self, wanted: Value) -> jax.Array:
        waiting = [wanted]
        while waiting:
            if (value := waiting[-1]) in self.known:
                waiting.pop()
            elif missing := [v for v in value.inputs if v not in self.known]:
                waiting += reversed(missing)
            else:
                self.known[value] = self._compute(value, [self.known[v] for v in value.inputs])
        return self.known[wanted]

    def past_after(self, number: int, writes: Sequence[Value]) -> jax.Array:
        """A past with some rows written to it."""
        ring = self.known[self.program.arguments[self.program.pasts[number]]]
        for slot, row in zip(writes[::2], writes[1::2]):
            ring = _write(ring, self(slot), self(row))
        return ring

    def _compute(self, value: Value, inputs: list[jax.Array]) -> jax.Array:
        if value.recalls is not None:
            return _read(self.past_after(value.recalls, value.inputs[1:]), inputs[0])
        return rarely(value.apply(inputs)) if value.rare else value.apply(inputs)


class Backward:
    """Carries cotangents from the results of a step to its arguments, and to the values that XLA gives it.

    Args:
        step: The step.
        primal: Gives its values that are no tangents.
        transposed: Gives the transpose of a pattern.
        pasts: The cotangents of the pasts after the step, by the number of their tangent in the program.

    Attributes:
        cotangents: Of the tangents. Each has the shape of the cells, even if the tangent is one number.
    """

    def __init__(
        self,
        step: Linearised,
        primal: Primal,
        transposed: Callable[[Pattern], Transposed],
        pasts: Mapping[int, jax.Array],
    ) -> None:
        self.step, self.primal, self.transposed, self.pasts = step, primal, transposed, dict(pasts)
        self.cotangents: dict[Value, jax.Array] = {}
        for number in self.pasts:
            writes = step.program.writes[number]
            for slot, row in reversed(list(zip(writes[::2], writes[1::2]))):
                self.add(row, _read(self.pasts[number], primal(slot)))
                self.pasts[number] = _write(self.pasts[number], primal(slot), 0.0)

    def add(self, tangent: Value, term: jax.Array) -> None:
        if self.step.varies(tangent):
            _accumulate(self.cotangents, tangent, term)

    def run(self, tangents: Sequence[Value]) -> None:
        """Go through these, users before their inputs."""
        for value in tangents:
            if value in self.cotangents:
                for earlier, term in self._shares(value, self.cotangents[value]):
                    self.add(earlier, term)

    def _shares(self, value: Value, cotangent: jax.Array) -> Shares:
        if value.recalls is not None:
            yield from self._of_recall(value, cotangent)
        elif value.is_edge_sum:
            yield from self._at_targets(value, cotangent)
            yield from self._at_sources(value, cotangent)
        elif value.is_shift:
            yield value.inputs[0], _shifted_back(value, cotangent)
        elif value.pattern is not None:
            if self.step.varies(value.inputs[0]):
                yield value.inputs[0], neighbour_sum(cotangent, *self._reversed(value))
        elif (weighted := self._weighted_shift(value)) is not None:
            # Shifting first lets all the terms of a stencil share one buffer.
            shift, weight = weighted
            yield shift.inputs[0], _shifted_back(shift, cotangent) * self.primal(weight)
        else:
            yield from self._elementwise(value, cotangent, self.primal)

    def _weighted_shift(self, value: Value) -> tuple[Value, Value] | None:
        if value.operation == "mul":
            shift, weight = sorted(value.inputs, key=self.step.is_tangent, reverse=True)
            if shift.is_shift and not weight.shape:
                return shift, weight
        return None

    def _elementwise(self, value: Value, cotangent: jax.Array, primal: Primal) -> Shares:
        name, inputs = value.operation, value.inputs
        for position, tangent in enumerate(inputs):
            if not self.step.varies(tangent):
                continue
            if name in PASSED_ON or (name == "sub" and position == 0):
                yield tangent, cotangent
            elif name in ("sub", "neg"):
                yield tangent, -cotangent
            elif name == "mul":
                yield tangent, cotangent * primal(inputs[1 - position])
            elif name == "div":
                divisor = primal(inputs[1])
                yield tangent, cotangent / divisor if inputs[1].carried else cotangent * (1 / divisor)
            else:
                chosen = primal(inputs[0])
                yield (
                    tangent,
                    jnp.where(chosen, cotangent, 0) if position == 2 else jnp.where(chosen, 0, cotangent),
                )

    def _of_recall(self, value: Value, cotangent: jax.Array) -> Shares:
        """It goes to the latest row that the step has written to the slot, or else into the past."""
        assert value.recalls is not None
        slot, writes = self.primal(value.inputs[0]), value.inputs[1:]
        for written, row in reversed(list(zip(writes[::2], writes[1::2]))):
            same = slot == self.primal(written)
            yield row, jnp.where(same, cotangent, 0)
            cotangent = jnp.where(same, 0, cotangent)
        ring = self.pasts[value.recalls]
        self.pasts[value.recalls] = _write(ring, slot, _read(ring, slot) + cotangent)

    def _reversed(self, total: Value) -> tuple[Pattern, jax.Array | None]:
        assert total.pattern is not None
        transposed = self.transposed(total.pattern)
        return transposed.pattern, transposed.weights(self.primal(total.inputs[1])) if total.inputs[
            1:
        ] else None

    def _along_edge(self, total: Value, cotangent: jax.Array, primal: Primal) -> dict[Value, jax.Array]:
        """What one edge adds to the cotangents of the values that its function reads."""
        found = {total.inputs[0]: cotangent}
        for value in reversed(total.along_edge):
            if value in found and not value.is_at_source:
                for earlier, term in self._elementwise(value, found.pop(value), primal):
                    _accumulate(found, earlier, term)
        return found

    def _at_targets(self, total: Value, cotangent: jax.Array) -> Shares:
        for value, terms in self._along_edge(total, cotangent, self.primal).items():
            if not value.on_edge:
                yield value, total.apply([terms, *map(self.primal, total.inputs[1:])])

    def _at_sources(self, total: Value, cotangent: jax.Array) -> Shares:
        """A sum over the reversed edges, along which the two ends swap their roles."""
        read = [v for value in total.along_edge if not value.is_at_source for v in value.inputs]
        swapped = {
            value: self.primal(value.inputs[0]) if value.on_edge else self._from_afar(value, cotangent)
            for value in dict.fromkeys(read)
            if (value.is_at_source or not value.on_edge) and not self.step.is_tangent(value)
        }
        replay = Replay(self.step.program, swapped)
        for value, terms in self._along_edge(total, at_source(cotangent), replay).items():
            if value.is_at_source:
                yield value.inputs[0], edge_sum(terms, *self._reversed(total))  # type: ignore[arg-type]

    def _from_afar(self, value: Value, like: jax.Array) -> jax.Array:
        if prod(value.shape) == 1:
            return self.primal(value)
        sent = at_source(jnp.broadcast_to(self.primal(value), like.shape).astype(like.dtype))
        return sent.astype(value.dtype)


def _accumulate(cotangents: dict[Value, jax.Array], tangent: Value, term: jax.Array) -> None:
    term = term.astype(tangent.dtype)
    cotangents[tangent] = cotangents[tangent] + term if tangent in cotangents else term


def _shifted_back(shift: Value, values: jax.Array) -> jax.Array:
    return shifted(values, tuple(-steps for steps in shift.params["offset"]), shift.params["periodic"])


def _read(ring: jax.Array, slot: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(ring, slot, keepdims=False)


def _write(ring: jax.Array, slot: jax.Array, row: jax.Array | float) -> jax.Array:
    cells = jnp.broadcast_to(jnp.asarray(row, ring.dtype), ring.shape[1:])
    return jax.lax.dynamic_update_index_in_dim(ring, cells, slot, 0)
