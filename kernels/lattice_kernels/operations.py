"""C++ expressions for JAX primitives. The functions that they call are in templates/vectors.h."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

TYPES = {
    "float64": "f64",
    "float32": "f32",
    "int64": "i64",
    "int32": "i32",
    "uint64": "u64",
    "uint32": "u32",
    "bool": "mask",
}

# Functions of the C library, with their number of arguments. Each is printed as v_<name>.
LIBM = {"pow": 2, "atan2": 2, "fmod": 2} | dict.fromkeys(
    [
        *("exp", "exp2", "expm1", "log", "log2", "log1p", "sqrt", "cbrt", "erf", "erfc", "floor", "ceil"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        *("round", "nearbyint"),
    ],
    1,
)

_ANY_TYPE = dict.fromkeys(["stop_gradient", "copy", "broadcast_in_dim", "reshape"], "{0}") | {
    "eq": "to<mask>({0} == {1})",
    "ne": "to<mask>({0} != {1})",
}
_NUMBERS = {
    "add": "{0} + {1}",
    "add_any": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "neg": "-{0}",
    "square": "{0} * {0}",
    "max": "maximum({0}, {1})",
    "min": "minimum({0}, {1})",
    "clamp": "minimum(maximum({1}, {0}), {2})",
    "lt": "to<mask>({0} < {1})",
    "le": "to<mask>({0} <= {1})",
    "gt": "to<mask>({0} > {1})",
    "ge": "to<mask>({0} >= {1})",
}
_FLOATS = {name: f"v_{name}({{0}})" if n == 1 else f"v_{name}({{0}}, {{1}})" for name, n in LIBM.items()} | {
    "div": "{0} / {1}",
    "rem": "v_fmod({0}, {1})",
    "rsqrt": "1 / v_sqrt({0})",
    "logistic": "1 / (1 + v_exp(-{0}))",
    "one_minus_square": "(1 + {0}) * (1 - {0})",
    "fmuladd": "{0} * {1} + {2}",
    "abs": "absolute({0})",
    "sign": "sign({0})",
    "is_finite": "to<mask>({0} * 0 == 0)",
}
_BITS = {"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}", "not": "~{0}"}
_SHIFTS = {
    ("shift_left", "u"): "<<",
    ("shift_right_logical", "u"): ">>",
    ("shift_right_arithmetic", "i"): ">>",
}
_BY_KIND = {"f": _NUMBERS | _FLOATS, "i": _NUMBERS | _BITS, "u": _NUMBERS | _BITS, "m": _BITS}

_NORMAL = "_threefry_normal"  # a jitted function of two keys, the numbers of the cells, and the step
NORMAL_OPERATIONS = 100  # roughly, what a draw costs


def draws_normals(equation: JaxprEqn, cells: tuple[int, ...], real: np.dtype) -> bool:
    """Whether it is a call that templates/normals.h stands in for: a draw for each cell, with one key."""
    if equation.primitive.name != "jit" or equation.params["name"] != _NORMAL:
        return False
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    expected = [*((shape, np.dtype("uint32")) for shape in ((), (), cells, ())), (cells, real)]
    return [(aval.shape, aval.dtype) for aval in avals] == expected


def literal(number: np.ndarray) -> str:
    """A constant, exactly, in every lane."""
    kind, value = TYPES[str(number.dtype)], number.item()
    if kind[0] != "f":
        text = f"{(-value if kind == 'mask' else value) % 2**64}ull"
    elif np.isfinite(value):
        text = value.hex()
    else:
        text = '__builtin_nan("")' if np.isnan(value) else "-" * (value < 0) + "__builtin_inf()"
    return f"splat<{kind}>({text})"


def expression(
    name: str,
    params: Mapping[str, Any],
    arguments: Sequence[str],
    types: Sequence[str],
    literals: Sequence[np.ndarray | None],
    result: str,
) -> str | None:
    """Print one primitive, or return None if it has no exact elementwise equivalent here.

    Args:
        name: The primitive.
        params: Its static parameters.
        arguments: The C++ names of its operands.
        types: Their C++ types.
        literals: Their values, where those are fixed.
        result: The C++ type of the result.
    """
    if not arguments or (name == "reshape" and params.get("dimensions") is not None):
        return None
    first, kind = arguments[0], types[0][0]
    if name == "jit" and params["name"] == _NORMAL:
        return f"NORMAL({', '.join(arguments)})"
    if name == "convert_element_type":
        return _convert(first, types[0], result)
    if name == "select_n":
        return f"choose({first}, {arguments[2]}, {arguments[1]})" if kind == "m" and len(types) == 3 else None
    if name == "integer_pow" and kind == "f":
        return f"power<{params['y']}>({first})"
    if name == "pow" and kind == "f":
        return f"v_pow({first}, to<{result}>({arguments[1]}))"
    if name == "polynomial" and kind == "f":  # by Horner's rule. The constant is the first coefficient
        return functools.reduce(lambda rest, lower: f"({rest}) * {first} + {lower}", arguments[:0:-1])
    if name == "bitcast_convert_type" and types[0][1:] == result[1:]:
        return f"{result}({first})"
    if name == "round" and kind == "f":
        return f"v_nearbyint({first})" if int(params["rounding_method"]) else f"v_round({first})"
    if (name, kind) in _SHIFTS and literals[1] is not None and 0 <= literals[1] < int(result[1:]):
        return f"{first} {_SHIFTS[name, kind]} {int(literals[1])}"
    if name == "div" and kind == "f" and literals[1] is not None and 1e-30 < abs(literals[1]) < 1e30:
        return f"{first} * {literal(1 / literals[1])}"  # as XLA does
    template = (_ANY_TYPE | _BY_KIND[kind]).get(name)
    return template.format(*arguments) if template and len(set(types)) == 1 else None


def _convert(argument: str, source: str, target: str) -> str | None:
    if source == target:
        return argument
    if target == "mask":
        return f"to<mask>({argument} != 0)"
    if source == "mask":
        return f"choose({argument}, splat<{target}>(1), {target}{{}})"
    if source[0] == "f" and target[0] != "f":
        return None  # XLA saturates where C++ is undefined
    return f"to<{target}>({argument})"
