"""One way to read a trace on all versions of JAX.

JAX 0.10 wraps a `Jaxpr` and the values of its constants in a `ClosedJaxpr`. Later versions have one class for
both. Each has `eqns`, `constvars`, `invars` and `outvars`, so code that only reads those takes either.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

AnyJaxpr = Jaxpr | ClosedJaxpr


def bare(traced: AnyJaxpr) -> Jaxpr:
    """The `Jaxpr` itself, for the functions of JAX that need it."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def constants_of(traced: AnyJaxpr) -> Sequence[Any]:
    """The values of its `constvars`, if it holds them."""
    return getattr(traced, "consts", ())


def evaluate(traced: AnyJaxpr, *arguments: object) -> list[jax.Array]:
    """Run it with its own constants."""
    return jax.core.eval_jaxpr(bare(traced), constants_of(traced), *arguments)


def closed_with(jaxpr: Jaxpr, constants: Sequence[Any]) -> ClosedJaxpr:
    """With these values of its `constvars`."""
    attach = getattr(jaxpr, "with_consts", None)
    return attach(constants) if attach else ClosedJaxpr(jaxpr, constants)
