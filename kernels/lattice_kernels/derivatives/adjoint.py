"""Reverse mode for a block of steps: run them again onto a tape, and then run a second kernel backwards.

The carry of that kernel is the cotangent. The gradient by a value that XLA gives to the step is more of the
carry, or a total if the value is one number. XLA takes those gradients the rest of the way to the parameters.
"""

import functools
from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lattice_kernels.derivatives.backward import Backward, Replay
from lattice_kernels.derivatives.linearised import Arrays, Linearised
from lattice_kernels.loop import Loop, Tap
from lattice_kernels.program import Value
from lattice_kernels.sums.transposes import Transposed, weight_gradient
from lattice_kernels.tapes import taped

_FEW_CELLS = 1024  # up to which a sum for each cell is cheaper than a total for each step

Cotangents = dict[int, jax.Array]  # by the place of a member of the carry, or of a parameter


class Track(NamedTuple):
    """A value in all steps of a block: that of step `i` is `rows[i - lag]`, which may count from the end."""

    rows: jax.Array
    lag: int


Tape = dict[Value, Track]


class Steps(NamedTuple):
    """So many steps of a body with these parameters, numbered from `first`."""

    parameters: Arrays
    first: jax.Array
    length: int


class Kick(NamedTuple):
    """Adds to the cotangent of the member `place` after each step `which` of the `rows`, or none if -1."""

    place: int
    rows: jax.Array
    which: jax.Array


class Adjoint:
    """The transpose of the steps of a loop.

    Args:
        step: The derivative of its body.
        seeded: The members of the carry that have a cotangent at the end, or that get a `Kick`.
        summands: Whether the totals have one.

    Attributes:
        places: The members whose cotangents it carries.
    """

    def __init__(self, step: Linearised, seeded: Iterable[int], summands: bool) -> None:
        self.step, self.program = step, step.program
        self.places = step.behind(seeded, summands)
        self.transposed = functools.cache(functools.partial(Transposed, cells=prod(self.program.cells)))
        outputs = [value for place in self.places for value in step.following(place)]
        outputs += step.summand_tangents if summands else []
        self.tangents = step.leading_to(outputs)
        operands = [v for user in self.tangents for v in (user.inputs[:1] if user.pattern else user.inputs)]
        given = [v for v in dict.fromkeys([*outputs, *operands]) if v in step.given and step.varies(v)]
        many = prod(self.program.cells) > _FEW_CELLS
        # The gradients by the given values: added up over the cells, added up over the steps, or neither.
        self.totalled = [v for v in given if prod(v.shape) == 1 and (v.timed or many)]
        self.gathered = [v for v in given if v not in self.totalled and not v.timed]
        self.copied = [v for v in given if v not in self.totalled and v.timed]
        self.weighted = [v for v in self.tangents if v.pattern and any(map(step.varies, v.inputs[1:]))]
        primals = self._primals_read()
        self.sums = [value for value in primals if value.pattern or value.is_shift]
        self.taped = [v for v in primals if v.recalls is not None or v in self.program.carry]
        # A member that is another's value of a step ago, such as the previous x of a map, shares its rows.
        following = {
            old: new for old, new in zip(self.program.carry, self.program.results) if old in self.taped
        }
        self.echoes = {
            new: old for old, new in following.items() if new in following and following[new] not in following
        }

    def record(self, loop: Loop, start: Arrays, steps: Steps, taps: Sequence[Tap]) -> tuple[Tape, Arrays]:
        """Take the steps of the forward `loop` again. Returns the tape, and the copies of further `taps`."""
        members = [v for v in self.taped if v.recalls is None and v not in self.echoes.values()]
        recalls = [value for value in self.taped if value.recalls is not None]
        place_of, carry = self.program.arguments.index, list(start)
        own = [Tap(place_of(value), 1, 1, spare=1) for value in members]
        if recalls:  # they become members too
            own += [Tap(len(carry) + i, 1, 1) for i in range(len(recalls))]
            carry += [jnp.zeros(value.shape, value.dtype) for value in recalls]
            loop = Loop(functools.partial(self._recalling, recalls, steps.parameters), carry, steps.first)
        if not own and not taps:
            return {}, []
        copies = loop(carry, steps.first, steps.length, [*own, *taps])[2]
        tape = {value: Track(rows, 0) for value, rows in zip(recalls, copies[len(members) :])}
        for value, rows in zip(members, copies):  # no step reads the end, so that row is spare as well
            rows = rows.at[-1].set(start[place_of(value)].ravel())
            if echo := self.echoes.get(value):
                rows = rows.at[-2].set(start[place_of(echo)].ravel())
                tape[echo] = Track(rows, 2)
            tape[value] = Track(rows, 1)
        return tape, copies[len(own) :]

    def reverse(
        self, tape: Tape, steps: Steps, after: Cotangents, totals: jax.Array | None, kicks: Sequence[Kick]
    ) -> tuple[Cotangents, Cotangents]:
        """From the cotangents of the `places` and the totals, to those of the start and the parameters."""
        cells, real = self.program.cells, self.program.carry[0].dtype
        extra = [*self.gathered, *self.copied, *self.weighted, *self.weighted]
        carry = [*(after[place] for place in self.places), *(jnp.zeros(cells, v.dtype) for v in extra)]
        # A kernel takes the type of its arithmetic from its first array of the cells.
        spare = [] if [x.dtype for x in carry if x.shape == cells][:1] == [real] else [jnp.zeros(cells, real)]
        carry = [*spare, *carry]
        body = _Reversed(self, tape, steps, totals, kicks, len(spare))
        fixed = len(spare) + len(self.places) + len(self.gathered)
        taps = [Tap(index, 1, 1) for index in range(fixed, len(carry))]
        zero = jnp.zeros_like(steps.first)
        ends, sums, copies = Loop(body, carry, zero)(carry, zero, steps.length, taps)

        rows = iter(copy.reshape(steps.length, *cells) for copy in copies)
        found = list(zip(self.gathered, ends[fixed - len(self.gathered) :]))
        found += [(value, next(rows)) for value in self.copied]
        found += [(v, sums[:, i] if v.timed else sums[:, i].sum()) for i, v in enumerate(self.totalled)]
        for total in self.weighted:
            assert total.pattern is not None
            found.append((total.inputs[1], weight_gradient(total.pattern, next(rows), next(rows))))
        return dict(zip(self.places, ends[len(spare) :])), self._to_parameters(found, steps)

    def _to_parameters(self, found: Sequence[tuple[Value, jax.Array]], steps: Steps) -> Cotangents:
        """Pull back the gradients by given values. Those that change with time have the last step first."""
        values = [value for value, _ in found]
        counts = steps.first + jnp.arange(steps.length, dtype=steps.first.dtype)[::-1]

        def at(changes: Arrays, count: jax.Array) -> list[jax.Array]:
            arrays = self.program.evaluate(values, count, [*steps.parameters, *changes])
            shapes = [gradient.shape[value.timed :] for value, gradient in found]
            return [jnp.broadcast_to(a, s) if s else jnp.reshape(a, ()) for a, s in zip(arrays, shapes)]

        over_time = jax.vmap(at, (None, 0), [0 if value.timed else None for value in values])
        zeros = [jnp.zeros_like(steps.parameters[place]) for place in self.step.moved]
        _, pull = jax.vjp(lambda changes: over_time(changes, counts), zeros)
        return dict(zip(self.step.moved, *pull([gradient.astype(value.dtype) for value, gradient in found])))

    def _primals_read(self) -> list[Value]:
        """All that the factors of the tangents come from, back to the carry and the rows of pasts."""
        needed = {v for value in self.tangents for v in value.inputs if not self.step.is_tangent(v)}
        for value in reversed(self.program.values):
            if value in needed and value.recalls is None:
                needed.update(value.inputs)
        return [value for value in (*self.program.carry, *self.program.values) if value in needed]

    def _recalling(
        self, recalls: Sequence[Value], parameters: Arrays, carry: Arrays, count: jax.Array
    ) -> tuple[Arrays, Arrays]:
        """The forward step, which also keeps the rows that it reads from its pasts."""
        program, members = self.program, self.program.arguments[: self.step.members]
        replay = Replay(program, dict(zip(members, carry)) | _fixed(self.step, parameters, count))
        after = [
            replay(program.results[program.carry.index(member)])
            if member.ring is None
            else replay.past_after(member.ring.number, program.writes[member.ring.number])
            for member in members
        ]
        return [*after, *map(replay, recalls)], []


class _Reversed:
    """The body of the backward loop. Its step 0 undoes the last step of the block."""

    def __init__(
        self,
        adjoint: Adjoint,
        tape: Tape,
        steps: Steps,
        totals: jax.Array | None,
        kicks: Sequence[Kick],
        spares: int,
    ) -> None:
        self.adjoint, self.step, self.program = adjoint, adjoint.step, adjoint.program
        self.tape, self.steps, self.totals, self.kicks, self.spares = tape, steps, totals, kicks, spares

    def __call__(self, carry: Arrays, undone: jax.Array) -> tuple[Arrays, Arrays]:
        adjoint, step, cells = self.adjoint, self.step, self.program.cells
        index = self.steps.length - 1 - undone
        after = self._kicked(dict(zip(adjoint.places, carry[self.spares :])), index)
        arguments = {place: self.program.arguments[step.tangent_of[place]] for place in adjoint.places}
        pasts = {value.ring.number: after[place] for place, value in arguments.items() if value.ring}
        primal = Replay(self.program, self._states(index))
        for total in adjoint.sums:  # first, so that no other work is done a phase early and has to be kept
            primal(total)
        backward = Backward(step, primal, adjoint.transposed, pasts)
        for place, value in arguments.items():
            if value.ring is None:
                backward.add(step.following(place)[0], after[place])
        if self.totals is not None:
            for i, value in enumerate(step.summand_tangents):
                backward.add(value, jnp.full(cells, self.totals[index, i].astype(value.dtype)))
        backward.run(adjoint.tangents)

        def of(value: Value) -> jax.Array:
            if value.ring is not None:
                return backward.pasts[value.ring.number]
            return (
                backward.cotangents[value] if value in backward.cotangents else jnp.zeros(cells, value.dtype)
            )

        so_far = carry[self.spares + len(after) :]
        results = [*carry[: self.spares], *map(of, arguments.values())]
        results += [total + of(value) for value, total in zip(adjoint.gathered, so_far)]
        results += map(of, adjoint.copied)
        results += [x for total in adjoint.weighted for x in (primal(total.inputs[0]), of(total))]
        return results, [of(value) for value in adjoint.totalled]

    def _kicked(self, cotangents: Cotangents, index: jax.Array) -> Cotangents:
        for place, rows, which in self.kicks:
            row = taped(rows, which[index], self.program.cells)
            cotangents[place] += jnp.where(which[index] >= 0, row, 0)
        return cotangents

    def _states(self, index: jax.Array) -> dict[Value, jax.Array]:
        return _fixed(self.step, self.steps.parameters, self.steps.first + index) | {
            value: taped(rows, (index - lag) % len(rows), self.program.cells)
            for value, (rows, lag) in self.tape.items()
        }


def _fixed(step: Linearised, parameters: Arrays, count: jax.Array) -> dict[Value, jax.Array]:
    return dict(zip(step.program.parameters, parameters)) | {step.program.step: count}
