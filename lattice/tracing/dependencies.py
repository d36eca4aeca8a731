"""Which arguments of a jaxpr its results depend on, and whether linearly."""

import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params

from lattice.tracing.jaxprs import AnyJaxpr

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint", "shard_map")
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
_LINEAR_IN_FIRST = ("div", "gather", "dynamic_slice", "take")
_LINEAR = {
    *("add", "add_any", "sub", "neg", "copy", "broadcast_in_dim", "reshape", "squeeze", "transpose"),
    *("rev", "slice", "split", "concatenate", "pad", "reduce_sum", "cumsum", "scatter-add", "fft", "real"),
    *("imag", "optimization_barrier", "sharding_constraint", "ppermute", "psum", "pvary", "neighbour_sum"),
    *("at_source", "edge_sum"),
}


def arguments_read(jaxpr: AnyJaxpr) -> list[int]:
    """The positions of the arguments that reach a result, in rising order.

    It errs on one side only: a nested call or a loop counts as reading all of its inputs.
    """
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [position for position, variable in enumerate(jaxpr.invars) if id(variable) in needed]


def is_affine(jaxpr: AnyJaxpr) -> bool:
    """Whether each result is a linear function of the arguments, plus a constant. In doubt it says no."""
    return _affine_results(jaxpr, [True] * len(jaxpr.invars)) is not None


def _affine_results(jaxpr: AnyJaxpr, varies: list[bool]) -> list[bool] | None:
    """Which results follow the arguments that vary, or None if any of them is not affine in those."""
    varying = {id(variable) for variable, flag in zip(jaxpr.invars, varies) if flag}
    bent: set[int] = set()
    for equation in jaxpr.eqns:
        flags = [id(variable) in varying for variable in equation.invars]
        if not any(flags):
            continue
        results = _affine_step(equation, flags)
        if results is None or not bent.isdisjoint(map(id, equation.invars)):
            results = [True] * len(equation.outvars)
            bent.update(map(id, equation.outvars))
        varying.update(id(variable) for variable, flag in zip(equation.outvars, results) if flag)
    if not bent.isdisjoint(map(id, jaxpr.outvars)):
        return None
    return [id(variable) in varying for variable in jaxpr.outvars]


def _affine_step(equation: JaxprEqn, varies: list[bool]) -> list[bool] | None:
    name = equation.primitive.name
    if name in _CALLS:
        return _affine_results(next(iter(jaxprs_in_params(equation.params))), varies)
    if name in _PRODUCTS:
        linear = sum(varies) == 1
    elif name == "select_n":
        linear = not varies[0]
    elif name == "convert_element_type":
        linear = np.dtype(equation.params["new_dtype"]).kind in "fc"
    elif name in _LINEAR_IN_FIRST:
        linear = not any(varies[1:])
    else:
        linear = name in _LINEAR
    return [True] * len(equation.outvars) if linear else None
