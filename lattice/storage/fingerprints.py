"""Digests of code that are the same in every process.

Each names the release of JAX and of this package, or of Python, that made it,
since another version writes the same code differently.
"""

import enum
import functools
import hashlib
import numbers
import sys
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from types import CodeType
from typing import Any

import jax
import lattice_kernels
import numpy as np
from jax.extend.core import Literal

from lattice.core.captures import captured
from lattice.core.cells import digest


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "outvars")


def of_jaxpr(jaxpr: Any) -> str:
    """The operations and constants, without names, addresses, devices or anything else of this machine."""
    return _fingerprint(f"jax-{jax.__version__}-{_release()}", _jaxpr_words(jaxpr))


def of_function(function: Any) -> str:
    """A function's own instructions and constants, and the plain values that it reads from outside."""
    code = getattr(function, "__code__", None)
    words = _code_words(code) if code else iter([getattr(function, "__name__", type(function).__name__)])
    return _fingerprint(
        str(sys.implementation.cache_tag), chain(words, _value_words([*captured([function])]))
    )


@functools.cache
def _release() -> str:
    """The package's own code, which a traced function is mostly made of."""
    folders = (Path(__file__).parents[1], Path(lattice_kernels.__file__).parent)
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]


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
        # A kernel's name depends on the processor, and a callback's arguments on an address.
        if eqn.primitive.name == "ffi_call":
            yield from _value_words(eqn.params["attributes"])
        elif "callback" not in eqn.primitive.name:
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
