"""The choice between the back ends."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from lattice_kernels import CannotFuse, find_compiler, worth_a_warning

from lattice.backends.fused import compile_loop, run_fused
from lattice.backends.fused_derivatives import Derivatives, run_differentiably
from lattice.backends.loop_spec import Carry, LoopSpec, Outcome, trimmed
from lattice.backends.placement import BACKENDS, is_surveying
from lattice.backends.xla import run_xla
from lattice.core import checks, platform

Arrays = list[jax.Array]

# The primitives by which a model's own code usually reads other cells: means, matrices, rolls and pads.
_BETWEEN_CELLS = (
    "reduce_sum",
    "dot_general",
    "conv_general_dilated",
    "slice",
    "pad",
    "concatenate",
    "gather",
)


def choose_backend(backend: str, arguments: object, obstacle: Callable[[], str | None]) -> str:
    """Settle a user's `backend` argument: "xla", "fused", or "auto" for fused but for some derivatives.

    The device has been chosen before, by a `Placement`.

    Args:
        backend: What the user asked for.
        arguments: The pytree that the run depends on.
        obstacle: Tries to compile the kernel, and returns the cause if that fails.
    """
    if checks.one_of("backend", backend, BACKENDS) == "xla" or is_surveying():
        return "xla"
    if not platform.on_cpu():
        if backend == "fused":
            raise ValueError('backend="fused" runs on the CPU only; use backend="auto" or "xla"')
        return "xla"
    try:
        find_compiler()
        cause = obstacle()
    except CannotFuse as error:
        cause = str(error)
    if cause and backend == "fused":
        raise RuntimeError(f'backend="fused" cannot run this: {cause}. Use backend="xla".')
    if cause and being_differentiated(arguments):
        return "xla"
    if cause:
        message = f'Using the slower "xla" back end, as "fused" cannot run this: {cause}.'
        if any(f'"{name}"' in cause for name in _BETWEEN_CELLS):
            message += " If the model couples its own cells, write that part as an `lt.Coupling` instead."
        if worth_a_warning(cause):
            warnings.warn(f'{message} Pass backend="xla" to silence this warning.', stacklevel=3)
        return "xla"
    return backend


def why_not_fused(spec: LoopSpec, carry: Carry) -> str | None:
    """Compile the kernel for a loop, and return the cause if that fails."""
    try:
        compile_loop(spec, carry)
    except CannotFuse as error:
        return str(error)
    return None


def being_differentiated(arguments: object) -> bool:
    """Whether JAX is taking a derivative by any of these arrays. One that it takes later does not show."""
    tracers, seen = list(filter(checks.is_traced, jax.tree.leaves(arguments))), []

    @jax.custom_jvp
    def probe(arrays: Arrays) -> Arrays:
        return arrays

    @probe.defjvp
    def rule(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Arrays, Arrays]:
        seen.append(True)
        return primals[0], tangents[0]

    if tracers:
        probe(tracers)
    return bool(seen)


def advance(
    spec: LoopSpec, carry: Carry, backend: str, traced: bool, derivatives: Derivatives | None = None
) -> tuple[Outcome, jax.Array]:
    """Run a loop on a back end from `choose_backend`. Call it under `jit`.

    Args:
        spec: The steps to take.
        carry: What they start from.
        backend: The back end.
        traced: Whether the user's own transformations are at work, so that a derivative may be taken.
        derivatives: Is told if one falls back to `xla`.

    Returns:
        The outcome, with ceil(steps / every) entries in each sample buffer, and whether `fused` ran.
    """
    if backend == "xla" or spec.steps == 0:
        return trimmed(run_xla(spec, carry, reversible=traced), spec), jnp.asarray(False)
    if traced:
        return run_differentiably(spec, carry, backend == "fused", derivatives or Derivatives())
    return trimmed(run_fused(spec, carry), spec), jnp.asarray(True)
