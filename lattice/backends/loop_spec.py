"""What a back end is asked to run."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Count, pick
from lattice.core.protocol import Setting, Summation
from lattice.tracing.cost import work_of
from lattice.tracing.flat_trace import is_simple
from lattice.tracing.jaxprs import bare

_SLIGHT = 1024  # the work of a sample, up to which it costs no more than the simplest step

# A pytree of arrays with one value per cell, and of pasts. Its first leaf has the type of the state.
Carry = Any
# (carry, step count) -> (carry, per-cell values to add up over the cells at this step)
Body = Callable[[Carry, jax.Array], tuple[Carry, Sequence[jax.Array]]]
# What a sampler measures: a pytree of arrays that only its owner knows. A buffer has a leading axis of time.
Samples = Any


class Outcome(NamedTuple):
    """What the steps of a loop give."""

    carry: Carry
    totals: jax.Array  # the sums over the cells, with shape (steps, summands)
    samples: dict[str, Samples]  # by the name of the sampler; a buffer may end in unused entries


@dataclass(frozen=True)
class Sampler:
    """Apply `measure` to the chosen cells of the carry after every `every` steps."""

    every: int
    cells: np.ndarray | None
    measure: Callable[[Carry], Samples]

    def due_within(self, done: Count, steps: Count) -> Count:
        """How many samples fall due in `steps` steps that follow `done` others."""
        return (done + steps) // self.every - done // self.every


class Effort(NamedTuple):
    """What one sample takes.

    Attributes:
        work: Its `work_of`, with the values that it writes.
        simple: Whether it only goes over the cells a few times. If not, it may cost far more than its `work`.
    """

    work: float
    simple: bool

    @property
    def is_slight(self) -> bool:
        """Whether it is as well to take it when it is not due, and to drop it."""
        return self.simple and self.work <= _SLIGHT


def effort_of(sampler: Sampler, carry: Carry) -> Effort:
    """From the trace of a sample."""
    chosen = jax.eval_shape(lambda carry: pick(carry, sampler.cells), carry)
    traced = jax.make_jaxpr(sampler.measure)(chosen)
    written = sum(math.prod(kind.shape) for kind in traced.out_avals)
    return Effort(work_of(traced) + written, is_simple(bare(traced)))


@dataclass(frozen=True)
class LoopSpec:
    """The step function, step count and samplers that a back end runs.

    Attributes:
        body: Makes the step function, given the back end's way to sum over neighbours.
        setting: The setting of the run.
        first: The count of the first step.
        steps: How many to take.
        samplers: By name.
        done: The steps taken since sampling began.
        alignment: A number known to divide `done`, or 0 if `done` is 0.
    """

    body: Callable[[Summation], Body]
    setting: Setting
    first: Count
    steps: int
    samplers: Mapping[str, Sampler] = field(default_factory=dict)
    done: Count = 0
    alignment: int = 0


def trimmed(outcome: Outcome, spec: LoopSpec) -> Outcome:
    """The outcome with ceil(steps / every) entries in each buffer of samples."""
    samples = {
        name: jax.tree.map(_resizer(-(-spec.steps // sampler.every)), outcome.samples[name])
        for name, sampler in spec.samplers.items()
    }
    return outcome._replace(samples=samples)


def _resizer(count: int) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.pad(x[:count], [(0, max(0, count - len(x)))] + [(0, 0)] * (x.ndim - 1))


def empty_samples(sampler: Sampler, carry: Carry, count: int) -> Samples:
    """Room for `count` samples."""
    shapes = jax.eval_shape(lambda carry: sampler.measure(pick(carry, sampler.cells)), carry)
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def write_samples(buffer: Samples, samples: Samples, slot: Count) -> Samples:
    """Put a run of samples into a buffer, from `slot` on."""
    return jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, slot, 0), buffer, samples
    )
