"""The choice between the back ends, and the fall back to `xla` for derivatives."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from lattice_kernels import CannotFuse, find_compiler

from lattice.backends.fused import compile_loop, run_fused
from lattice.backends.loop_spec import Carry, LoopSpec, Outcome
from lattice.backends.xla import run_xla
from lattice.core import checks, platform
from lattice.core.arrays import Tree

Arrays = list[jax.Array]

_NO_DERIVATIVE = 'backend="fused" cannot be differentiated; use backend="auto" or "xla"'


def choose_backend(backend: str, arguments: object, obstacle: Callable[[], str | None]) -> str:
    """Settle a user's `backend` argument: "xla", "fused", or "auto" for fused unless differentiated later.

    Args:
        backend: What the user asked for.
        arguments: The pytree that the run depends on.
        obstacle: Tries to compile the kernel, and returns the cause if that fails.
    """
    if checks.one_of("backend", backend, ("auto", "xla", "fused")) == "xla":
        return backend
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    devices = {device for array in arrays if not checks.is_traced(array) for device in array.devices()}
    if not platform.on_cpu() or any(device.platform != "cpu" for device in devices):
        if backend == "fused":
            raise ValueError('backend="fused" runs on the CPU only; use backend="auto" or "xla"')
        return "xla"
    if _being_differentiated([array for array in arrays if checks.is_traced(array)]):
        if backend == "fused":
            raise ValueError(_NO_DERIVATIVE)
        return "xla"
    try:
        find_compiler()
        cause = obstacle()
    except CannotFuse as error:
        cause = str(error)
    if cause and backend == "fused":
        raise RuntimeError(f'backend="fused" cannot run this: {cause}. Use backend="xla".')
    if cause:
        message = f'Using the slower "xla" back end, as "fused" cannot run this: {cause}.'
        if "elementwise" in cause:
            message += " If the model couples its own cells, write that part as an `lt.Coupling` instead."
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


def _being_differentiated(tracers: list[jax.Array]) -> bool:
    seen = []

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


def advance(spec: LoopSpec, carry: Carry, backend: str, traced: bool) -> tuple[Outcome, jax.Array]:
    """Run a loop on a back end from `choose_backend`. Call it under `jit`.

    Args:
        spec: The steps to take.
        carry: What they start from.
        backend: The back end.
        traced: Whether the user's own transformations are at work, so that a derivative may be taken.

    Returns:
        The outcome, with ceil(steps / every) entries in each sample buffer, and whether `fused` ran.
    """

    def trimmed(outcome: Outcome, fused: bool) -> tuple[Outcome, jax.Array]:
        carry, totals, samples = outcome
        for name, sampler in spec.samplers.items():
            samples[name] = jax.tree.map(_resizer(-(-spec.steps // sampler.every)), samples[name])
        return Outcome(carry, totals, samples), jnp.asarray(fused)

    def slow() -> tuple[Outcome, jax.Array]:
        return trimmed(run_xla(spec, carry, reversible=traced), False)

    def fast() -> tuple[Outcome, jax.Array]:
        return trimmed(run_fused(spec, carry), True)

    if backend == "xla" or spec.steps == 0:
        return slow()
    return _unless_differentiated(fast, slow, strict=backend == "fused") if traced else fast()


def _resizer(count: int) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.pad(x[:count], [(0, max(0, count - len(x)))] + [(0, 0)] * (x.ndim - 1))


def _unless_differentiated(fast: Callable[[], Tree], slow: Callable[[], Tree], strict: bool) -> Tree:
    """`fast()`, unless JAX later differentiates the traced code, as in `grad(jit(f))`: then `slow()`."""
    fast_jaxpr, shapes = jax.make_jaxpr(fast, return_shape=True)()
    slow_jaxpr = jax.make_jaxpr(slow)()
    fast_code, slow_code = fast_jaxpr.jaxpr, slow_jaxpr.jaxpr

    @jax.custom_jvp
    def run(fast_inputs: Arrays, slow_inputs: Arrays) -> Arrays:
        return jax.core.eval_jaxpr(fast_code, fast_inputs)

    def rule(primals: tuple[Arrays, Arrays], tangents: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        if strict:
            raise ValueError(_NO_DERIVATIVE)
        inputs = dict(enumerate(primals[1]))
        moved = {
            i: t for i, t in enumerate(tangents[1]) if not isinstance(t, jax.custom_derivatives.SymbolicZero)
        }

        def partial(varied: dict[int, jax.Array]) -> Arrays:
            return jax.core.eval_jaxpr(slow_code, list((inputs | varied).values()))

        return jax.jvp(partial, ({i: inputs[i] for i in moved},), (moved,))

    run.defjvp(rule, symbolic_zeros=True)
    outputs = run(
        *(
            [np.asarray(c) if not isinstance(c, jax.Array) else c for c in j.consts]
            for j in (fast_jaxpr, slow_jaxpr)
        )
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
