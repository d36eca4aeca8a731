"""One way to read a trace on all versions of JAX.

JAX 0.10 wraps a `Jaxpr` and the values of its constants in a `ClosedJaxpr`. Later versions have one class for
both. Each has `eqns`, `constvars`, `invars` and `outvars`, so code that only reads those takes either.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

AnyJaxpr = Jaxpr | ClosedJaxpr
COMPOSITE = "call_hi_primitive"  # an object that stands for other operations, and has rules of its own


def bare(traced: AnyJaxpr) -> Jaxpr:
    """The `Jaxpr` itself, for the functions of JAX that need it."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def constants_of(traced: AnyJaxpr) -> Sequence[Any]:
    """The values of its `constvars`, if it holds them."""
    return getattr(traced, "consts", ())


def evaluate(traced: AnyJaxpr, *arguments: object) -> list[jax.Array]:
    """Run it with its own constants."""
    return jax.core.eval_jaxpr(bare(traced), constants_of(traced), *arguments)


def expanded(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The operations that a composite one stands for. None for any other, or if JAX does not tell them."""
    if equation.primitive.name != COMPOSITE:
        return None
    try:
        kinds: list[Any] = [x.aval for x in equation.invars]
        expand = functools.partial(equation.primitive.to_lojax, **equation.params)
        return jax.make_jaxpr(expand)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds))
    except (AttributeError, NotImplementedError, TypeError):
        return None


def closed_with(jaxpr: Jaxpr, constants: Sequence[Any]) -> ClosedJaxpr:
    """With these values of its `constvars`."""
    attach = getattr(jaxpr, "with_consts", None)
    return attach(constants) if attach else ClosedJaxpr(jaxpr, constants)
