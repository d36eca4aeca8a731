"""Digests of code that are the same in every process.

Each names the release of JAX and of this package, or of Python, that made it,
since another version writes the same code differently.
"""

import functools
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

import jax
import lattice_kernels
from jax.extend.core import ClosedJaxpr, Jaxpr

from lattice.tracing.digests import code_of

_INCOMPLETE = " incomplete"  # some code, such as a callback's, is not in the digest


def of_jaxpr(jaxpr: Jaxpr | ClosedJaxpr, derivatives: bool = False) -> str:
    """The operations and constants, without names, addresses, devices or anything else of this machine."""
    code = code_of(jaxpr, derivatives)
    return f"<code jax-{jax.__version__}-{_release()} {code.digest}{_INCOMPLETE * (not code.complete)}>"


def of_function(function: object) -> str:
    """A function's own instructions and constants."""
    code = getattr(function, "__code__", None)
    words = _code_words(code) if code else iter([getattr(function, "__name__", type(function).__name__)])
    # Files with the bare tag of Python hold digests that cover a function's captured values too.
    return _fingerprint(f"{sys.implementation.cache_tag}-instructions", words)


@functools.cache
def _release() -> str:
    """The package's own code, which a traced function is mostly made of."""
    folders = (Path(__file__).parents[1], Path(lattice_kernels.__file__).parent)
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]


def comparable(a: str, b: str) -> bool:
    """False for two fingerprints by different versions, whose difference says nothing."""
    return not (is_fingerprint(a) and is_fingerprint(b)) or a.split()[1] == b.split()[1]


def same_digest(a: str, b: str) -> bool:
    """Whether two fingerprints prove that code is written alike, by whichever versions."""
    return a.split()[2] == b.split()[2] and _INCOMPLETE not in a + b


def undecided(a: str, b: str) -> bool:
    """Whether two texts are fingerprints that show neither a change nor that there is none."""
    return (
        is_fingerprint(a) and is_fingerprint(b) and not same_digest(a, b) and (a == b or not comparable(a, b))
    )


def is_fingerprint(text: str) -> bool:
    return text.startswith("<code ")


def _fingerprint(maker: str, words: Iterator[str]) -> str:
    return f"<code {maker} {hashlib.sha256(' '.join(words).encode()).hexdigest()[:16]}>"


def _code_words(code: CodeType) -> Iterator[str]:
    yield from (code.co_code.hex(), *code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_words(constant)
        else:
            yield repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)
