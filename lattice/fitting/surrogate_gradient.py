"""Surrogate gradients: thresholds stay sharp in a run, and are smooth to its derivative.

A function is traced and evaluated again, operation by operation. Each truth value that comes from comparing
floats gets a companion: the same 0 or 1 as a float, with the derivative of a sigmoid. Where the truth value
picks between two numbers or becomes a number, the result takes that derivative on.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
from jax.extend import core

from lattice.core import checks
from lattice.core.arrays import Parameter, Tree

Arguments = ParamSpec("Arguments")

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_LOGIC: dict[str, Callable[..., jax.Array]] = {
    "not": lambda a: 1 - a,
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
}
_LAYOUT = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "copy")
# These state their own derivative, so a threshold inside them is not meant to have one.
_OWN_DERIVATIVE = (
    "custom_jvp_call",
    "custom_vjp_call",
    "custom_linear_solve",
    "CustomJVPTraced",
    "CustomVJPTraced",
)


class _Value(NamedTuple):
    hard: jax.Array
    soft: jax.Array | None = None  # the smooth companion of a truth value or a count, if it has one


def surrogate_gradient(function: Callable[Arguments, Tree], width: float = 0.1) -> Callable[Arguments, Tree]:
    """The same function, with derivatives as if each threshold in it were a sigmoid.

    The step at a > b has the slope of sigmoid((a - b) / width), so that a count of spikes has a gradient.
    The values that the function returns do not change, and nothing outside it does. Lyapunov exponents are
    such values.

    Args:
        function: Written in JAX, and returning arrays. Runs inside it need `backend="xla"`.
        width: In the units of what is compared. Below a quarter of the jump that a threshold causes, each
            reset amplifies the gradient.

    Example:
        def rate(I):
            run = lt.simulate(cell.replace(I=I), duration=100, dt=0.1, record=spikes, backend="xla")
            return run["spikes"].rate

        jax.grad(lt.surrogate_gradient(rate, width=1.0))(10.0)
    """
    if not callable(function):
        raise TypeError(f"surrogate_gradient takes a function, got {function!r}")
    width = checks.positive("width", checks.single("width", width))

    @functools.wraps(function)
    def smoothed(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        # A fresh lambda, since JAX would answer for `function` from its cache after its code has changed.
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), _as_function(traced, width)())

    return smoothed


def _as_function(traced: core.ClosedJaxpr, width: float) -> Callable[..., list[jax.Array]]:
    return lambda *values: [result.hard for result in _evaluate(traced, [*map(_Value, values)], width)]


def _evaluate(traced: core.ClosedJaxpr, arguments: Sequence[_Value], width: float) -> list[_Value]:
    jaxpr = getattr(traced, "jaxpr", traced)
    scope = dict(zip(jaxpr.constvars, map(_Value, getattr(traced, "consts", ()))))
    scope.update(zip(jaxpr.invars, arguments))

    def read(atom: core.Var | core.Literal) -> _Value:
        return _Value(atom.val) if isinstance(atom, core.Literal) else scope[atom]

    for equation in jaxpr.eqns:
        scope.update(zip(equation.outvars, _apply(equation, [*map(read, equation.invars)], width)))
    return [*map(read, jaxpr.outvars)]


def _apply(equation: core.JaxprEqn, inputs: list[_Value], width: float) -> list[_Value]:
    primitive, params, hard = equation.primitive, dict(equation.params), [value.hard for value in inputs]
    name, held = _unwrapped(equation)
    if name == "jit" and params["name"] == "if_arrived" and len(hard) == 3:  # see core/jumps.py
        return [_Value(_attach(jax.lax.stop_gradient(jnp.where(*hard)), 1.0, hard[1]))]
    if name in ("jit", "closed_call", "eval_jaxpr"):
        return _evaluate(params["jaxpr" if "jaxpr" in params else "call_jaxpr"], inputs, width)
    if primitive is core.primitives.remat_p or name == "RematTraced":
        options = {key: held[key] for key in ("prevent_cse", "policy") if key in held}
        return [*map(_Value, jax.checkpoint(_as_function(held["jaxpr"], width), **options)(*hard))]
    if _is_fused(equation):
        raise ValueError('a surrogate gradient cannot see into the fused back end; pass backend="xla"')

    def rewritten(traced: core.ClosedJaxpr) -> core.ClosedJaxpr:
        blanks = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in traced.in_avals]
        return jax.make_jaxpr(_as_function(traced, width))(*blanks)

    if primitive.name in ("scan", "while"):
        body = "jaxpr" if primitive.name == "scan" else "body_jaxpr"
        params[body] = rewritten(params[body])
    elif primitive.name == "cond":
        params["branches"] = tuple(map(rewritten, params["branches"]))
    elif name not in _OWN_DERIVATIVE and _hides_threshold(equation, inputs):
        raise NotImplementedError(
            f'a surrogate gradient cannot see into the operation "{name}", so a threshold there would have '
            "no slope; move the comparison and its use out of it"
        )
    result = primitive.bind(*hard, **primitive.get_bind_params(params))
    if primitive.multiple_results:
        return [*map(_Value, result)]
    return [_soften(equation, inputs, result, width)]


def _soften(equation: core.JaxprEqn, inputs: list[_Value], result: jax.Array, width: float) -> _Value:
    """The result of a plain operation, with its companion or with the derivative of its inputs' ones."""
    if not inputs:
        return _Value(result)
    name, first = equation.primitive.name, inputs[0]
    if name in _SIGNS and _is_float(first.hard):
        distance = _SIGNS[name] * (first.hard - inputs[1].hard) / width
        return _Value(result, _attach(result.astype(distance.dtype), 1.0, jax.nn.sigmoid(distance)))
    if name == "convert_element_type" and _is_float(first.hard) and jnp.issubdtype(result.dtype, jnp.integer):
        return _Value(result, first.hard)
    if all(value.soft is None for value in inputs):
        return _Value(result)
    if name in _LOGIC and result.dtype == bool:
        return _Value(result, _LOGIC[name](*(x.hard * 1.0 if x.soft is None else x.soft for x in inputs)))
    if name == "convert_element_type":
        return _Value(_attach(result, 1.0, first.soft)) if _is_float(result) else _Value(result, first.soft)
    if name == "select_n" and len(inputs) == 3 and _is_float(result):
        return _Value(_attach(result, inputs[2].hard - inputs[1].hard, first.soft))
    if name in (*_LAYOUT, "reduce_sum"):
        return _Value(result, equation.primitive.bind(first.soft, **equation.params))
    return _Value(result)


def _is_float(value: jax.Array) -> bool:
    return _is_float_type(jax.typeof(value))


def _is_float_type(kind: object) -> bool:
    return jnp.issubdtype(getattr(kind, "dtype", bool), jnp.floating)


def _unwrapped(equation: core.JaxprEqn) -> tuple[str, dict[str, Any]]:
    """An operation's name and parameters. JAX wraps all that it defines by classes in one primitive."""
    if (inner := equation.params.get("_prim")) is None:
        return equation.primitive.name, equation.params
    return type(inner).__name__, inner.params


def _inside(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """The operations that an operation holds, at any depth."""
    for jaxpr in core.jaxprs_in_params(_unwrapped(equation)[1]):
        for each in jaxpr.eqns:
            yield each
            yield from _inside(each)


def _hides_threshold(equation: core.JaxprEqn, inputs: list[_Value]) -> bool:
    """Whether the operations that it holds compare floats, or may pick by such a comparison from outside."""
    is_told = any(value.soft is not None for value in inputs)
    return any(
        (each.primitive.name in _SIGNS and _is_float_type(each.invars[0].aval))
        or (is_told and each.primitive.name in ("select_n", "convert_element_type"))
        for each in _inside(equation)
    )


def _is_fused(equation: core.JaxprEqn) -> bool:
    """Whether it is a call with a derivative of its own around generated code."""
    return equation.primitive.name == "custom_jvp_call" and any(
        each.primitive.name == "ffi_call" for each in _inside(equation)
    )


@jax.custom_jvp
def _attach(value: jax.Array, factor: Parameter, source: jax.Array) -> jax.Array:
    """`value`, whose derivative gains `factor` times that of `source`."""
    return value


@_attach.defjvp
def _attached(
    primals: tuple[jax.Array, jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    value, factor, _ = primals
    extra = jnp.where(jnp.isfinite(factor), factor, 0) * tangents[2]  # an unused branch may hold anything
    return value, tangents[0] + extra.astype(tangents[0].dtype)
