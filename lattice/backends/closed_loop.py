"""A loop as a function of a list of arrays, so that its derivative can be traced later, or never.

A `LoopSpec` closes over tracers, which die with the trace that made it. JAX may ask for a derivative long
after that, as in `grad(jit(f))`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from lattice.backends.loop_spec import Carry, LoopSpec, Outcome, Sampler, Samples, trimmed
from lattice.backends.sums.fused_sums import fused_sum
from lattice.backends.sums.xla_sums import xla_sum
from lattice.backends.xla import run_xla
from lattice.core.arrays import pick
from lattice.core.precision import widest
from lattice.tracing.jaxprs import bare

Arrays = list[jax.Array]


class Code(NamedTuple):
    """A traced function. What it closed over is among the constants of a loop, at these `places`."""

    jaxpr: Jaxpr
    places: list[int]
    results: PyTreeDef

    def __call__(self, constants: Sequence[jax.Array], *arguments: object) -> Samples:
        own = [constants[place] for place in self.places]
        leaves = jax.core.eval_jaxpr(self.jaxpr, own, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, leaves)


class Inputs(NamedTuple):
    """All the arrays that a loop depends on."""

    carry: Arrays
    constants: Arrays
    first: jax.Array
    done: jax.Array


class ClosedLoop(NamedTuple):
    """The traced steps of both back ends, and the traced samplers. Its carry is a flat list."""

    outline: LoopSpec  # without arrays
    fused: Code
    xla: Code
    measures: dict[str, Code]

    def spec(self, inputs: Inputs, step: Code) -> LoopSpec:
        """The loop with one of the two steps."""
        samplers = {
            name: dataclasses.replace(sampler, measure=jax.tree_util.Partial(code, inputs.constants))
            for (name, sampler), code in zip(self.outline.samplers.items(), self.measures.values())
        }
        body = jax.tree_util.Partial(step, inputs.constants)
        return dataclasses.replace(
            self.outline, body=lambda _: body, first=inputs.first, done=inputs.done, samplers=samplers
        )

    def on_xla(self, inputs: Inputs) -> Outcome:
        """The steps in plain JAX, which has every derivative."""
        return trimmed(run_xla(self.spec(inputs, self.xla), inputs.carry, reversible=True), self.outline)


def close(spec: LoopSpec, carry: Carry) -> tuple[ClosedLoop, Inputs]:
    """Trace one step of a loop for each back end."""
    leaves, tree = jax.tree.flatten(carry)
    first, done = (jnp.asarray(count, widest(int)) for count in (spec.first, spec.done))
    constants = _Constants()

    def step(body: Callable[[Carry, jax.Array], tuple[Carry, Sequence[jax.Array]]]) -> Code:
        def flat(leaves: Arrays, count: jax.Array) -> tuple[Arrays, Arrays]:
            after, summands = body(jax.tree.unflatten(tree, leaves), count)
            return jax.tree.leaves(after), list(summands)

        return constants.trace(flat, leaves, first)

    fused, xla = step(spec.body(fused_sum)), step(spec.body(xla_sum))
    measures = {name: constants.trace(s.measure, pick(carry, s.cells)) for name, s in spec.samplers.items()}
    samplers = {name: Sampler(s.every, s.cells, _unset) for name, s in spec.samplers.items()}
    setting = dataclasses.replace(spec.setting, dt=np.nan, seed=0)
    outline = dataclasses.replace(spec, body=_unset, setting=setting, first=0, done=0, samplers=samplers)
    return ClosedLoop(outline, fused, xla, measures), Inputs(leaves, constants.arrays, first, done)


def _unset(_: object) -> Samples:
    raise AssertionError("the outline of a loop has no code")


class _Constants:
    """What some functions close over, each array once."""

    def __init__(self) -> None:
        self.arrays: Arrays = []
        self._found: dict[int, tuple[int, object]] = {}  # by identity; holding the original keeps that unique

    def trace(self, function: Callable[..., object], *arguments: object) -> Code:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        for constant in closed.consts:
            if id(constant) not in self._found:
                self._found[id(constant)] = len(self.arrays), constant
                self.arrays.append(constant if isinstance(constant, jax.Array) else np.asarray(constant))  # type: ignore[arg-type]
        places = [self._found[id(constant)][0] for constant in closed.consts]
        return Code(bare(closed), places, jax.tree.structure(shapes))
