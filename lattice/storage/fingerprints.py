"""Digests of code that are the same in every process.

Each names the JAX or the Python that made it, since another version writes the same code differently.
"""

import enum
import hashlib
import numbers
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from lattice.core.cells import digest


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "outvars")


def of_jaxpr(jaxpr: Any) -> str:
    """The operations and constants, without names, addresses, devices or anything else of this machine."""
    return _fingerprint(f"jax-{jax.__version__}", _jaxpr_words(jaxpr))


def of_function(function: Any) -> str:
    """A function's own instructions and constants. What it calls or closes over is not seen."""
    code = getattr(function, "__code__", None)
    words = _code_words(code) if code else iter([getattr(function, "__name__", type(function).__name__)])
    return _fingerprint(str(sys.implementation.cache_tag), words)


def comparable(a: str, b: str) -> bool:
    """False for two fingerprints by different versions, whose difference says nothing."""
    return not (is_fingerprint(a) and is_fingerprint(b)) or a.split()[1] == b.split()[1]


def is_fingerprint(text: str) -> bool:
    return text.startswith("<code ")


def _fingerprint(maker: str, words: Iterator[str]) -> str:
    return f"<code {maker} {hashlib.sha256(' '.join(words).encode()).hexdigest()[:16]}>"


def _jaxpr_words(closed: Any) -> Iterator[str]:
    jaxpr, places = getattr(closed, "jaxpr", closed), {}  # type: ignore[var-annotated]

    def words(variables: Any) -> Iterator[str]:
        for var in variables:
            yield f"{getattr(var.aval, 'dtype', '')}{getattr(var.aval, 'shape', '')}"
            if isinstance(var, Literal):
                yield digest(np.asarray(var.val))
            else:
                yield str(places.setdefault(id(var), len(places)))

    yield from words([*jaxpr.constvars, *jaxpr.invars])
    yield from _value_words(list(getattr(closed, "consts", ())))
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        yield from words([*eqn.invars, *eqn.outvars])
        # A kernel's name and arguments depend on the processor, and a callback's on an address.
        if eqn.primitive.name != "ffi_call" and "callback" not in eqn.primitive.name:
            yield from _value_words([value for key, value in sorted(eqn.params.items()) if key != "name"])
    yield from words(jaxpr.outvars)


def _value_words(value: Any) -> Iterator[str]:
    if is_jaxpr(value):
        yield from ("{", *_jaxpr_words(value), "}")
    elif isinstance(value, tuple | list):
        yield from ("(", *(word for item in value for word in _value_words(item)), ")")
    elif value is None or isinstance(value, numbers.Number | str | np.dtype | enum.Enum):
        yield str(value)
    elif hasattr(value, "__array__") and not isinstance(value, jax.core.Tracer):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield digest(np.asarray(jax.random.key_data(value) if is_key else value))


def _code_words(code: CodeType) -> Iterator[str]:
    yield from (code.co_code.hex(), *code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_words(constant)
        else:
            yield repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)
