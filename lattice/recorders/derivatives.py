"""Derivatives of records: lend one to a rounded time, and warn of those that miss the movement of events.

Under `surrogate_gradient` each threshold has a derivative of its own, so nothing is lent and nothing is
missed. The rules here tell that from a comparison, which has a tangent only there.
"""

import contextlib
import functools
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lattice.core import checks
from lattice.core.arrays import Array, Tree

_Notice = tuple[str, type[Warning]]  # the arguments of `warnings.warn`

# Unlike a plain variable, it is a part of the key of JAX's caches.
_silenced = jax.make_user_context(default_value=False)


class GradientWarning(UserWarning):
    """The derivative of a record lacks the part that comes from spikes moving in time."""


def without_gradient_warnings() -> contextlib.AbstractContextManager[object]:
    """Runs that are traced in this block give no warning of derivatives, whenever they are differentiated."""
    return _silenced(True)


def with_derivative_of(value: jax.Array, source: jax.Array) -> jax.Array:
    """`value`, which has no derivative, with that of `source`. Only a derivative computes `source`."""
    return _lend(jnp.broadcast_to(value, source.shape), source, _comparison(source))


def warn_if_differentiated(
    record: Tree, message: str, source: Array | None = None, category: type[Warning] = GradientWarning
) -> Tree:
    """The same record, which warns when its derivative is used.

    Args:
        record: A pytree of arrays.
        message: That of the warning.
        source: What must have a derivative for the warning to be given. By default it is the record itself.
        category: That of the warning.
    """
    if _silenced.value or not checks.is_traced((record, source)):
        return record

    def watched(leaf: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        witness = jnp.sum(jnp.ravel(leaf if source is None else source)[:1])
        return _watch((message, category), leaf, witness, _comparison(witness))

    return jax.tree.map(watched, record)


def _comparison(values: jax.Array) -> jax.Array:
    return (values > 0).astype(values.dtype)


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero)


@jax.custom_jvp
def _lend(value: jax.Array, source: jax.Array, comparison: jax.Array) -> jax.Array:
    return value


@functools.partial(_lend.defjvp, symbolic_zeros=True)
def _lent(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    _, of_source, of_comparison = tangents
    lends = _is_zero(of_comparison) and not _is_zero(of_source)
    return _lend(*primals), of_source if lends else jnp.zeros_like(primals[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watch(notice: _Notice, value: Array, witness: jax.Array, comparison: jax.Array) -> Array:
    return value


@functools.partial(_watch.defjvp, symbolic_zeros=True)
def _watched(
    notice: _Notice, primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    value, (tangent, of_witness, of_comparison) = primals[0], tangents
    if _is_zero(tangent):
        tangent = jnp.zeros_like(value)
        if not _is_zero(of_witness):  # still zero, but on the way of the backward pass
            tangent = jnp.where(jnp.zeros(jnp.shape(value), bool), of_witness.astype(tangent.dtype), tangent)
    if _is_zero(of_comparison) and not _is_zero(of_witness):
        tangent = _alarm.bind(tangent, notice=notice)
    return value, tangent


# The identity on a tangent. It warns when it is run, compiled or transposed. JAX drops unused tangents before
# the last two, so a record that is only carried along, as by `has_aux`, stays quiet.
_alarm = Primitive("gradient_warning")


def _sound(tangent: Tree, *, notice: _Notice) -> Tree:
    warnings.warn(*notice, stacklevel=2)
    return tangent


def _transposed(cotangent: jax.Array, _: object, *, notice: _Notice) -> list[jax.Array]:
    return [cotangent if isinstance(cotangent, ad.Zero) else _sound(cotangent, notice=notice)]


_alarm.def_impl(_sound)
_alarm.def_abstract_eval(lambda tangent, *, notice: tangent)
mlir.register_lowering(_alarm, lambda _, tangent, *, notice: [_sound(tangent, notice=notice)])
ad.deflinear2(_alarm, _transposed)
batching.defvectorized(_alarm)
