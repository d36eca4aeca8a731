"""Reverse mode on the `fused` back end: blocks of steps and their samples, from the last to the first."""

import functools
from math import isqrt

import jax
import jax.numpy as jnp
from lattice_kernels import Adjoint, Kick, Linearised, Steps, Tap, with_some

from lattice.backends.closed_loop import Arrays, ClosedLoop, Code, Inputs
from lattice.backends.fused import compile_loop, map_due
from lattice.backends.loop_spec import Outcome, Sampler, Samples, effort_of
from lattice.core.arrays import Count, pick
from lattice.core.memory import require_memory
from lattice.tracing.cost import size_of
from lattice.tracing.dependencies import arguments_read

# A block of a small system is longer still, to be worth its calls, up to these bounds.
_SHORT_TAPE_BYTES, _SHORT_TAPE_STEPS = 2**20, 256

ByPlace = dict[int, jax.Array]
Gradients = tuple[ByPlace, ByPlace]  # of members of the carry, and of constants


def block_length(steps: int, carry: Arrays) -> int:
    """The steps between two states that are kept.

    Twice their root takes a quarter more memory than the root, and halves the cost of starting blocks. A
    divisor is best, as a shorter block at the end is traced apart.
    """
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in carry)
    most = min(steps, max(2 * isqrt(steps), min(_SHORT_TAPE_BYTES // state, _SHORT_TAPE_STEPS)))
    near = sorted(range((most + 1) // 2, 5 * most // 4 + 1), key=lambda length: abs(length - most))
    return next((length for length in near if steps % length == 0), most)


class Reversal:
    """One backward pass.

    Args:
        loop: The loop.
        step: The derivative of its step.
        moved: The constants whose gradients are wanted.
        inputs: Where the loop was run.
        seeds: The cotangent of its outcome, with None for zeros.
    """

    def __init__(
        self, loop: ClosedLoop, step: Linearised, moved: list[int], inputs: Inputs, seeds: Outcome
    ) -> None:
        self.inputs, self.seeds, self.spec = inputs, seeds, loop.spec(inputs, loop.fused)
        self.forward = compile_loop(self.spec, inputs.carry)
        self.samplers = [
            _SampleGradient(self.spec.samplers[name], code, seeds.samples[name], inputs, step.active, moved)
            for name, code in loop.measures.items()
            if jax.tree.leaves(seeds.samples[name])
        ]
        seeded = [place for place, seed in enumerate(seeds.carry) if seed is not None]
        sampled = [place for sampler in self.samplers for place in sampler.varied]
        self.adjoint = Adjoint(step, [*seeded, *sampled], seeds.totals is not None)
        self.moved = {*step.moved, *(place for sampler in self.samplers for place in sampler.moved)}

    def run(self, ends: Arrays, length: int) -> Gradients:
        """Go back through the blocks, whose `ends` come from `run_fused_in_blocks`."""
        carry, seeds = self.inputs.carry, self.seeds.carry
        kept = size_of(ends) + length * min(map(size_of, carry))  # a tape holds at least one member
        require_memory(f"the gradient of {self.spec.steps:,} steps", kept, "take fewer steps or cells")
        members = {i: jnp.zeros_like(carry[i]) if seeds[i] is None else seeds[i] for i in self.adjoint.places}
        held = members, {i: jnp.zeros_like(self.inputs.constants[i]) for i in self.moved}
        blocks, rest = divmod(self.spec.steps, length)
        if rest:
            held, _ = self._block(ends, length, rest, held, jnp.asarray(blocks))
        whole = functools.partial(self._block, ends, length, length)
        return jax.lax.scan(whole, held, jnp.arange(blocks), reverse=True)[0]

    def _block(
        self, ends: Arrays, spacing: int, length: int, held: Gradients, number: jax.Array
    ) -> tuple[Gradients, None]:
        (members, constants), taken = held, number * spacing
        start = [jnp.where(number > 0, rows[number - 1], x) for rows, x in zip(ends, self.inputs.carry)]
        steps, done = Steps(self.inputs.constants, self.inputs.first + taken, length), self.inputs.done
        taps = [tap for sampler in self.samplers for tap in sampler.taps(done + taken)]
        tape, copies = self.adjoint.record(self.forward, start, steps, taps)
        kicks, terms, rest = [], [], iter(copies)
        for sampler in self.samplers:
            own, term = sampler.pull({i: next(rest) for i in sampler.read}, done, taken, length)
            kicks += own
            terms.append(term)
        totals = self.seeds.totals
        if totals is not None:
            totals = jax.lax.dynamic_slice_in_dim(totals, taken, length)
        members, term = self.adjoint.reverse(tape, steps, members, totals, kicks)
        constants = {i: sum((t[i] for t in (term, *terms) if i in t), x) for i, x in constants.items()}
        return (members, constants), None


class _SampleGradient:
    """Takes the cotangents of a sampler's samples back to the carry that it measured.

    Attributes:
        varied: The members that it measures, and that have tangents.
        moved: Its constants that have tangents.
        read: The members that its derivative depends on. That of a plain trace needs none.
    """

    def __init__(
        self, sampler: Sampler, code: Code, seeds: Samples, inputs: Inputs, active: set[int], moved: list[int]
    ) -> None:
        self.sampler, self.code, self.inputs = sampler, code, inputs
        self.effort = effort_of(sampler, inputs.carry)
        self.seeds = {i: x for i, x in enumerate(code.results.flatten_up_to(seeds)) if x is not None}
        measured = arguments_read(code.jaxpr)
        self.varied = [place for place in measured if place in active]
        self.moved = [place for place in moved if place in code.places]
        copies = {place: inputs.carry[place] for place in measured}
        seed = {i: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for i, x in self.seeds.items()}
        needed = arguments_read(jax.make_jaxpr(self._pull_one)(copies, seed))
        self.read = [place for position, place in enumerate(measured) if position in needed]

    def taps(self, done: Count) -> list[Tap]:
        every = self.sampler.every
        return [Tap(place, every, every - done % every) for place in self.read]

    def pull(self, copies: ByPlace, done: Count, taken: Count, length: int) -> tuple[list[Kick], ByPlace]:
        """What the samples of the block after `taken` steps add to the gradients."""
        every, begun = self.sampler.every, done + taken
        rows = jnp.arange(-(-length // every))
        slots = self.sampler.due_within(done, taken) + rows
        seeds = {i: jnp.take(seed, slots, axis=0, mode="clip") for i, seed in self.seeds.items()}
        members, constants = map_due(
            self._pull_one, [copies, seeds], self.sampler, self.effort, begun, length
        )
        counts = jnp.arange(1, length + 1)
        which = jnp.where((begun + counts) % every == 0, self.sampler.due_within(begun, counts) - 1, -1)
        due = rows < self.sampler.due_within(begun, length)
        constants = {i: jnp.where(due, x.T, 0).T.sum(0) for i, x in constants.items()}
        return [Kick(place, cotangents, which) for place, cotangents in members.items()], constants

    def _pull_one(self, copies: ByPlace, seeds: ByPlace) -> Gradients:
        blank, constants = [jnp.zeros_like(leaf) for leaf in self.inputs.carry], self.inputs.constants
        carry = with_some(blank, {i: row.reshape(blank[i].shape) for i, row in copies.items()})

        def measure(members: ByPlace, moved: ByPlace) -> ByPlace:
            chosen = pick(with_some(carry, members), self.sampler.cells)
            sample = jax.tree.leaves(self.code(with_some(constants, moved), chosen))
            return {i: sample[i] for i in seeds}

        _, pull = jax.vjp(measure, {i: carry[i] for i in self.varied}, {i: constants[i] for i in self.moved})
        return pull(seeds)
