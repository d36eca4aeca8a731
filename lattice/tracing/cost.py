"""Rough estimates of the work and the memory that a jaxpr takes."""

from math import prod

import jax
from jax.extend.core import Literal, Var, jaxprs_in_params

from lattice.tracing.jaxprs import AnyJaxpr

# In units of an addition.
_COSTLY = dict.fromkeys(["exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos"], 30)
_COSTLY |= dict.fromkeys(["pow", "atan2", "rem", "erf", "tan", "sinh", "cosh", "fft", "scatter-add"], 100)
_COSTLY |= {"gather": 15, "take": 15, "sort": 1000, "div": 3, "sqrt": 5}


def work_of(jaxpr: AnyJaxpr) -> float:
    """A rough count of the simple operations in a jaxpr. None counts for fewer than 50 elements."""
    work = 0.0
    for eqn in jaxpr.eqns:
        if inner := list(jaxprs_in_params(eqn.params)):
            work += sum(map(work_of, inner)) * eqn.params.get("length", 1)
        elif "operations" in (stated := dict(eqn.params.get("attributes", ()))):
            work += float(stated["operations"]) * _elements(eqn.outvars[0])  # a fused loop, per cell
        else:
            size = max(map(_elements, (*eqn.outvars, *eqn.invars)), default=1)
            work += max(size, 50) * cost_of(eqn.primitive.name)
    return work


def cost_of(primitive: str) -> int:
    """The work for one element, in units of an addition."""
    return _COSTLY.get(primitive, 1)


def _elements(variable: Var | Literal) -> int:
    return prod(getattr(variable.aval, "shape", ()))


def size_of(tree: object) -> int:
    """The bytes of some arrays, or of their shapes."""
    return sum(prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def peak_of(jaxpr: AnyJaxpr) -> int:
    """A rough guess at the memory that a jaxpr needs: a few copies of its largest set of results."""
    sizes = [4 * size_of([v.aval for v in eqn.outvars if hasattr(v.aval, "dtype")]) for eqn in jaxpr.eqns]
    inner = [peak_of(code) for eqn in jaxpr.eqns for code in jaxprs_in_params(eqn.params)]
    return max(sizes + inner, default=0)
