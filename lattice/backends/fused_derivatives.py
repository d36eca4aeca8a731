"""The `fused` back end as JAX differentiates it. A derivative without a kernel falls back to `xla`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from lattice_kernels import CannotFuse, Linearised, is_float, push_forward, with_some, worth_a_warning

from lattice.backends.closed_loop import Arrays, ClosedLoop, Code, Inputs, close
from lattice.backends.fused import run_fused, run_fused_in_blocks
from lattice.backends.fused_adjoint import Reversal, block_length
from lattice.backends.linear_maps import (
    Cotangents,
    LinearMap,
    apply_linear,
    batched_with,
    is_undifferentiated,
    jvp_of_moved,
    unless_differentiated,
)
from lattice.backends.loop_spec import Carry, LoopSpec, Outcome, Samples, trimmed
from lattice.tracing.dependencies import arguments_read
from lattice.tracing.jaxprs import bare

ByPlace = dict[int, jax.Array]
Result = tuple[Outcome, jax.Array]  # with whether `fused` ran


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class Derivatives:
    """Whether a derivative of a traced loop has fallen back to `xla`, which shows only when JAX takes one.

    Returned from `jit`, it stays with the trace.
    """

    on_xla: bool = False


def run_differentiably(spec: LoopSpec, carry: Carry, strict: bool, told: Derivatives) -> Result:
    """Take the steps on `fused`. If `strict`, a derivative that it cannot take is an error."""
    loop, inputs = close(spec, carry)
    plain, shapes = jax.make_jaxpr(
        lambda: (trimmed(run_fused(loop.spec(inputs, loop.fused), inputs.carry), spec), jnp.asarray(True)),
        return_shape=True,
    )()
    code = Code(bare(plain), list(range(len(plain.consts))), jax.tree.structure(shapes))
    run = jax.custom_jvp(lambda constants, inputs: _batched_with(inputs, code(constants)))
    run.defjvp(functools.partial(_rule, loop, strict, told), symbolic_zeros=True)
    outcome, fused = run([c if isinstance(c, jax.Array) else np.asarray(c) for c in plain.consts], inputs)
    return outcome._replace(carry=jax.tree.unflatten(jax.tree.structure(carry), outcome.carry)), fused


def _rule(
    loop: ClosedLoop,
    strict: bool,
    told: Derivatives,
    primals: tuple[Arrays, Inputs],
    tangents: tuple[Arrays, Inputs],
) -> tuple[Result, Result]:
    inputs, seeds = primals[1], tangents[1]
    started, changes = (
        {i: tangent for i, tangent in enumerate(group) if not isinstance(tangent, SymbolicZero)}
        for group in (seeds.carry, seeds.constants)
    )
    try:
        derivative = _Derivative(loop, inputs, list(started), list(changes), strict, told)
    except CannotFuse as error:
        if strict:
            raise ValueError(_refusal(str(error))) from None
        told.on_xla = True
        result, pushed = jvp_of_moved(lambda x: (loop.on_xla(x), jnp.asarray(False)), inputs, seeds)
    else:
        result, pushed = derivative.at(inputs, [*started.values(), *changes.values()])
    return _batched_with(inputs, result), pushed


def _batched_with(inputs: Inputs, result: Result) -> Result:
    return batched_with(inputs, result[0]), result[1]


def _refusal(cause: str) -> str:
    return f'backend="fused" cannot be differentiated here: {cause}. Use backend="auto" or "xla".'


class _Derivative:
    """That of a loop by the members `started` of its carry, and by the constants `moved`."""

    def __init__(
        self,
        loop: ClosedLoop,
        inputs: Inputs,
        started: list[int],
        moved: list[int],
        strict: bool,
        told: Derivatives,
    ) -> None:
        self.told = told
        self.loop, self.started, self.moved, self.strict = loop, started, moved, strict
        in_step = [place for place in moved if place in loop.fused.places]
        self.step = Linearised(self._body, inputs.carry, inputs.first, inputs.constants, started, in_step)
        self.length = block_length(loop.outline.steps, inputs.carry)

    def at(self, inputs: Inputs, tangents: Arrays) -> tuple[Result, Result]:
        """The result and its tangent."""
        outcome, ends = unless_differentiated(self._forward, self._forward_on_xla, inputs)
        result = outcome, is_undifferentiated(inputs)
        leaves, tree = jax.tree.flatten(result)
        varying = [i for i, varies in enumerate(jax.tree.leaves(self._varying(result[0]))) if varies]
        linear = _Tangent(self, (inputs, ends), result[0], varying)
        pushed = apply_linear(linear, jax.tree.leaves((inputs, ends)), tangents) if varying else []
        zeros = [SymbolicZero(jax.typeof(leaf).to_tangent_aval()) for leaf in leaves]
        return result, jax.tree.unflatten(tree, with_some(zeros, dict(zip(varying, pushed))))  # type: ignore[arg-type]

    def on_xla(self, inputs: Inputs, varied: Sequence[jax.Array]) -> Outcome:
        """For a higher derivative: the outcome, with other values of all that has a tangent."""
        if self.strict:
            raise ValueError(_refusal("it has only first derivatives"))
        members, moved = self.by_place(varied)
        carry, constants = with_some(inputs.carry, members), with_some(inputs.constants, moved)
        return self.loop.on_xla(inputs._replace(carry=carry, constants=constants))

    def varied(self, inputs: Inputs) -> Arrays:
        """All that has a tangent."""
        return [*(inputs.carry[i] for i in self.started), *(inputs.constants[i] for i in self.moved)]

    def by_place(self, varied: Sequence[jax.Array]) -> tuple[ByPlace, ByPlace]:
        return dict(zip(self.started, varied)), dict(zip(self.moved, varied[len(self.started) :]))

    def push(self, inputs: Inputs, tangents: Sequence[jax.Array]) -> Outcome:
        """Forward mode: one kernel takes the steps with their tangents. Only what varies is meaningful."""
        seeds, changes = self.by_place(tangents)
        members = {i: seeds.get(i, jnp.zeros_like(inputs.carry[i])) for i in sorted(self.step.active)}
        spec = self.loop.spec(inputs, self.loop.fused)
        body = functools.partial(self._pushed_step, inputs.constants, changes)
        samplers = {
            name: dataclasses.replace(
                spec.samplers[name],
                measure=functools.partial(_pushed_sample, code, inputs.constants, changes),
            )
            for name, code in self.loop.measures.items()
        }
        spec = dataclasses.replace(spec, body=lambda _: body, samplers=samplers)
        (carry, members), totals, samples = trimmed(run_fused(spec, (inputs.carry, members)), spec)
        return Outcome(with_some(carry, members), totals[:, totals.shape[1] // 2 :], samples)

    def _body(
        self, carry: Sequence[jax.Array], count: jax.Array, constants: Sequence[jax.Array]
    ) -> tuple[Arrays, Arrays]:
        return self.loop.fused(constants, carry, count)

    def _pushed_step(
        self, constants: Arrays, changes: ByPlace, both: tuple[Arrays, ByPlace], count: jax.Array
    ) -> tuple[tuple[Arrays, ByPlace], Arrays]:
        carry, tangents, summands = push_forward(self._body, both[0], count, constants, both[1], changes)
        return (carry, tangents), summands

    def _forward(self, inputs: Inputs) -> tuple[Outcome, Arrays]:
        spec = self.loop.spec(inputs, self.loop.fused)
        outcome, ends = run_fused_in_blocks(spec, inputs.carry, self.length)
        return trimmed(outcome, spec), ends

    def _forward_on_xla(self, inputs: Inputs) -> tuple[Outcome, Arrays]:
        """The ends of the blocks need no tangents, since only kernels read them."""
        ends = self._forward(jax.lax.stop_gradient(inputs))[1]
        return self.on_xla(inputs, self.varied(inputs)), ends

    def _varying(self, outcome: Outcome) -> Outcome:
        """For each array of the outcome, whether it has a tangent."""
        step, samples = self.step, {}
        for name, code in self.loop.measures.items():
            varies = bool(step.active & set(arguments_read(code.jaxpr)) or set(code.places) & set(self.moved))
            samples[name] = jax.tree.map(lambda x, on=varies: on and is_float(x), outcome.samples[name])
        carry = [i in step.active for i in range(len(outcome.carry))]
        return Outcome(carry, any(map(step.varies, step.summand_tangents)), samples)  # type: ignore[arg-type]


def _pushed_sample(code: Code, constants: Arrays, changes: ByPlace, both: tuple[Arrays, ByPlace]) -> Samples:
    carry, tangents = both

    def measure(members: ByPlace, moved: ByPlace) -> Samples:
        return code(with_some(constants, moved), with_some(carry, members))

    primals = {i: carry[i] for i in tangents}, {i: constants[i] for i in changes}
    sample, slopes = jax.jvp(measure, primals, (tangents, changes))
    return jax.tree.map(lambda value, slope: slope if is_float(value) else value, sample, slopes)


class _Tangent(LinearMap):
    """From the tangents of a derivative to those of the leaves `varying` of the outcome.

    Its point is the inputs of the loop, and the ends of the blocks.
    """

    def __init__(
        self,
        derivative: _Derivative,
        point: tuple[Inputs, Arrays],
        outcome: Outcome,
        varying: list[int],
    ) -> None:
        self.derivative, self.varying, self.leaves = derivative, varying, len(jax.tree.leaves(outcome))
        self.point_tree, self.outcome_tree = jax.tree.structure(point), jax.tree.structure(outcome)
        results = [ShapedArray(leaf.shape, leaf.dtype) for leaf in self._chosen(outcome)]
        super().__init__(len(jax.tree.leaves(point)), results)

    def apply(self, point: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> Arrays:
        inputs, _ = jax.tree.unflatten(self.point_tree, point)
        return self._on_either(self._push, self._push_on_xla, inputs, list(tangents))

    def transpose(self, point: Sequence[jax.Array], cotangents: Cotangents) -> Arrays:
        inputs, ends = jax.tree.unflatten(self.point_tree, point)
        return self._on_either(self._pull, self._pull_on_xla, inputs, ends, list(cotangents))

    def _on_either(
        self, fused: Callable[..., Arrays], xla: Callable[..., Arrays], *arguments: object
    ) -> Arrays:
        """The kernel of a derivative is compiled only here, when the run itself has returned."""
        try:
            return unless_differentiated(fused, xla, *arguments)
        except CannotFuse as error:
            if self.derivative.strict:
                raise ValueError(_refusal(str(error))) from None
            if worth_a_warning(str(error)):
                warnings.warn(f'This derivative runs on the slower "xla" back end: {error}.', stacklevel=1)
            self.derivative.told.on_xla = True
            return xla(*arguments)

    def _chosen(self, outcome: Outcome) -> Arrays:
        leaves = jax.tree.leaves(outcome)
        return [leaves[i] for i in self.varying]

    def _on_xla(self, inputs: Inputs, varied: Arrays) -> Arrays:
        return self._chosen(self.derivative.on_xla(inputs, varied))

    def _push(self, inputs: Inputs, tangents: Arrays) -> Arrays:
        return self._chosen(self.derivative.push(inputs, tangents))

    def _push_on_xla(self, inputs: Inputs, tangents: Arrays) -> Arrays:
        return jax.jvp(
            functools.partial(self._on_xla, inputs), (self.derivative.varied(inputs),), (tangents,)
        )[1]

    def _pull(self, inputs: Inputs, ends: Arrays, cotangents: Cotangents) -> Arrays:
        own = self.derivative
        given = dict(zip(self.varying, cotangents))
        seeds = jax.tree.unflatten(self.outcome_tree, map(given.get, range(self.leaves)))
        members, constants = Reversal(own.loop, own.step, own.moved, inputs, seeds).run(ends, own.length)
        found = [*map(members.get, own.started), *map(constants.get, own.moved)]
        return [jnp.zeros_like(like) if x is None else x for x, like in zip(found, own.varied(inputs))]

    def _pull_on_xla(self, inputs: Inputs, _: Arrays, cotangents: Cotangents) -> Arrays:
        results, pull = jax.vjp(functools.partial(self._on_xla, inputs), self.derivative.varied(inputs))
        return pull([jnp.zeros_like(like) if x is None else x for x, like in zip(cotangents, results)])[0]
