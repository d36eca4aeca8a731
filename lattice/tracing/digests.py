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
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from lattice.tracing.jaxprs import COMPOSITE, AnyJaxpr, constants_of, evaluate, expanded

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_OWN_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call", COMPOSITE)
# Settings that are new objects in each trace. What they do shows in the trace of a derivative.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# Settings whose objects say where or how values are computed, or what other words say too.
_WITHOUT_EFFECT = {
    *("sharding", "out_sharding", "in_shardings", "out_shardings", "ctx_mesh", "devices", "srcs"),
    *("policy", "transpose", "impl", "ft_in", "ft_out"),
}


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
        complete: Whether the digest covers all that decides the values. If not, two equal ones prove nothing.
    """

    digest: str = ""
    local: tuple[object, ...] = ()
    complete: bool = True

    def __hash__(self) -> int:
        return hash(self.digest)  # not all that is local can be hashed


class _Local(NamedTuple):
    """A word that cannot be written as text."""

    value: object
    matters: bool = True  # to the values that are computed


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def code_of(jaxpr: AnyJaxpr, derivatives: bool = False) -> Code:
    """The identity of what a jaxpr computes, and with `derivatives` of rules such as `jax.custom_jvp`'s."""
    words = list(_jaxpr_words(jaxpr))
    if derivatives and _has_foreign_rule(jaxpr):
        words += _derivative_words(jaxpr)
    return _summarise(words)


def trace(function: Callable[..., object], *arguments: object) -> tuple[ClosedJaxpr, Code]:
    """Trace a function anew. Its identity covers its derivatives, and the names of its results."""

    def afresh(*arguments: object) -> object:  # JAX would recognise `function`, and answer from its cache
        return function(*arguments)

    traced, shapes = jax.make_jaxpr(afresh, return_shape=True)(*arguments)
    code = code_of(traced, derivatives=True)
    return traced, replace(code, local=(*code.local, jax.tree.structure(shapes)))


def _summarise(words: list[str | _Local]) -> Code:
    text = " ".join(word for word in words if isinstance(word, str))
    local = [word for word in words if isinstance(word, _Local)]
    complete = not any(word.matters for word in local)
    return Code(hashlib.sha256(text.encode()).hexdigest()[:16], tuple(word.value for word in local), complete)


def _has_foreign_rule(jaxpr: AnyJaxpr) -> bool:
    """Whether it may have a rule for a derivative from outside the package, whose own rules never change."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in _OWN_DERIVATIVES:
            about = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
            if not (getattr(about, "func_filename", None) or "").startswith(_PACKAGE):
                return True
        if any(map(_has_foreign_rule, jaxprs_in_params(equation.params))):
            return True
    return False


def _derivative_words(traced: AnyJaxpr) -> list[str | _Local]:
    """A rule of the user's own runs only when a derivative is taken, so take one."""

    def outputs(*inputs: jax.Array) -> list[jax.Array]:
        results = evaluate(traced, *inputs)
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

    blanks = _blanks(traced.invars)
    for derivative in (backward, forward):
        try:
            return list(_jaxpr_words(jax.make_jaxpr(derivative)(*blanks)))
        except (ValueError, TypeError, NotImplementedError):
            continue  # a `while_loop` has no reverse mode, and a callback may have neither
    return []


def _blanks(variables: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in variables]


def _jaxpr_words(jaxpr: AnyJaxpr) -> Iterator[str | _Local]:
    """Checkpoints keep the digest of these words, so a change here makes their digests incomparable."""
    numbers_given: dict[int, int] = {}

    def words(variables: Iterable[Var | Literal]) -> Iterator[str]:
        for var in variables:
            yield _type_word(getattr(var.aval, "dtype", ""), getattr(var.aval, "shape", ""))
            if isinstance(var, Literal):
                yield digest(np.asarray(var.val))
            else:
                yield str(numbers_given.setdefault(id(var), len(numbers_given)))

    yield from words([*jaxpr.constvars, *jaxpr.invars])
    yield from _value_words(list(constants_of(jaxpr)))
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from words([*equation.invars, *equation.outvars])
        yield from _setting_words(equation)
    yield from words(jaxpr.outvars)


def _setting_words(equation: JaxprEqn) -> Iterator[str | _Local]:
    name, params = equation.primitive.name, equation.params
    if name == "ffi_call":  # a kernel's name depends on the processor
        yield from (*_value_words(params["attributes"]), _Local(params["target_name"]))
    elif "callback" in name:  # and a callback's arguments on an address
        yield _Local(params, matters=bool(equation.outvars))
    elif (operations := expanded(equation)) is not None:
        yield from _value_words(operations)
    else:
        yield "("
        for key in sorted(params.keys() - {"name", *_RULES}):
            for word in _value_words(params[key]):
                harmless = isinstance(word, _Local) and key in _WITHOUT_EFFECT
                yield word._replace(matters=False) if harmless else word  # type: ignore[union-attr]
        yield ")"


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
