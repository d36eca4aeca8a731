"""The identity of arrays, and of code by what it traces to.

Python offers no complete way to tell whether a function still does what it did: it may read globals, other
functions, attributes, or an array that was changed in place. Its jaxpr, with the constants, shows all that.
"""

import enum
import functools
import hashlib
import numbers
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

_OWN_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def digest(*arrays: np.ndarray) -> str:
    """A fingerprint, by which arrays that are structure get compared and hashed."""
    running = hashlib.sha256()
    for array in arrays:
        running.update(_type_word(array.dtype, array.shape).encode())
        running.update(np.ascontiguousarray(array).data)
    return running.hexdigest()


@functools.lru_cache(maxsize=1024)  # NumPy takes several microseconds to name a type
def _type_word(dtype: object, shape: object) -> str:
    return f"{dtype}{shape}"


@jax.tree_util.register_static
@dataclass(frozen=True)
class Code:
    """Equal for two traces that compute the same, within one process. As a pytree it is pure structure.

    Attributes:
        digest: Of the operations and the constants. It is the same in every process, for one version of JAX.
        local: What has a meaning in this process only, such as a callback or a device.
    """

    digest: str = ""
    local: tuple[object, ...] = ()

    def __hash__(self) -> int:
        return hash(self.digest)  # not all that is local can be hashed


class _Local(NamedTuple):
    """A word that cannot be written as text."""

    value: object


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def code_of(jaxpr: Jaxpr | ClosedJaxpr) -> Code:
    """The identity of what a jaxpr computes. Rules for derivatives, as of `jax.custom_jvp`, do not count."""
    return _summarise(list(_jaxpr_words(jaxpr)))


def trace(function: Callable[..., object], *arguments: object) -> tuple[ClosedJaxpr, Code]:
    """Trace a function anew. Its identity covers its derivatives, and the names of its results."""

    def afresh(*arguments: object) -> object:  # JAX would recognise `function`, and answer from its cache
        return function(*arguments)

    traced, shapes = jax.make_jaxpr(afresh, return_shape=True)(*arguments)
    words = [*_jaxpr_words(traced), _Local(jax.tree.structure(shapes))]
    if any(word in _OWN_DERIVATIVES for word in words if isinstance(word, str)):
        words += _derivative_words(traced)
    return traced, _summarise(words)


def _summarise(words: list[str | _Local]) -> Code:
    text = " ".join(word for word in words if isinstance(word, str))
    local = tuple(word.value for word in words if isinstance(word, _Local))
    return Code(hashlib.sha256(text.encode()).hexdigest()[:16], local)


def _derivative_words(traced: ClosedJaxpr) -> list[str | _Local]:
    """A rule of the user's own runs only when a derivative is taken, so take one."""

    def outputs(*inputs: jax.Array) -> list[jax.Array]:
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *inputs)
        return [result for result in results if jnp.issubdtype(jnp.result_type(result), jnp.floating)]

    def backward(*inputs: jax.Array) -> object:
        results, pull_back = jax.vjp(outputs, *inputs)
        return pull_back(results)

    def forward(*inputs: jax.Array) -> object:
        floating = [jnp.issubdtype(x.dtype, jnp.floating) for x in inputs]
        tangents = [
            x if moves else np.zeros(x.shape, jax.dtypes.float0) for x, moves in zip(inputs, floating)
        ]
        return jax.jvp(outputs, inputs, tuple(tangents))

    blanks = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in traced.in_avals]
    for derivative in (backward, forward):
        try:
            return list(_jaxpr_words(jax.make_jaxpr(derivative)(*blanks)))
        except (ValueError, TypeError, NotImplementedError):
            continue  # a `while_loop` has no reverse mode, and a callback may have neither
    return []


def _jaxpr_words(closed: Jaxpr | ClosedJaxpr) -> Iterator[str | _Local]:
    """Checkpoints keep the digest of these words, so a change here makes their digests incomparable."""
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers_given: dict[int, int] = {}

    def words(variables: Iterable[Var | Literal]) -> Iterator[str]:
        for var in variables:
            yield _type_word(getattr(var.aval, "dtype", ""), getattr(var.aval, "shape", ""))
            if isinstance(var, Literal):
                yield digest(np.asarray(var.val))
            else:
                yield str(numbers_given.setdefault(id(var), len(numbers_given)))

    yield from words([*jaxpr.constvars, *jaxpr.invars])
    yield from _value_words(list(getattr(closed, "consts", ())))
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        yield name
        yield from words([*equation.invars, *equation.outvars])
        if name == "ffi_call":  # a kernel's name depends on the processor
            yield from (*_value_words(params["attributes"]), _Local(params["target_name"]))
        elif "callback" in name:  # and a callback's arguments on an address
            yield _Local(params)
        else:
            settings = _value_words([value for key, value in sorted(params.items()) if key != "name"])
            # The rules for derivatives are new objects in each trace.
            yield from (w for w in settings if isinstance(w, str) or name not in _OWN_DERIVATIVES)
    yield from words(jaxpr.outvars)


def _value_words(value: object) -> Iterator[str | _Local]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from ("{", *_jaxpr_words(value), "}")
    elif isinstance(value, tuple | list):
        yield from ("(", *(word for item in value for word in _value_words(item)), ")")
    elif value is None or isinstance(value, numbers.Number | str | np.dtype | enum.Enum):
        yield str(value)
    elif isinstance(value, jax.core.Tracer):  # of a transformation further out: its value is unknown
        yield _Local(os.urandom(16))
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield digest(np.asarray(jax.random.key_data(value)))
    elif hasattr(value, "__array__"):
        yield digest(np.asarray(value))
    else:
        yield _Local(value)
