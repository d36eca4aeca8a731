"""A traced function of the cells, split into terms per cell and arithmetic on their sums.

A loop can add up the terms as it goes, and need not keep the cells of each step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from lattice.tracing.jaxprs import bare

Arrays = dict[str, jax.Array]

# What a term may be made of: operations that every back end has for single cells.
ON_FLOATS = {
    *("abs", "acos", "acosh", "add", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil", "clamp"),
    *("copy", "cos", "cosh", "div", "eq", "erf", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt"),
    *("integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg"),
    *("pow", "rem", "round", "rsqrt", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan"),
    *("tanh", "log2", "polynomial", "fmuladd", "one_minus_square"),
}
_ON_BOOLEANS = {"and", "or", "xor", "not"}
_TYPES = {"float64", "float32", "int64", "int32", "bool"}


class _Kind(Enum):
    FIXED = auto()  # it does not follow the cells
    TERM = auto()  # each entry follows its own cell
    TOTAL = auto()  # it follows the cells only through sums
    DEVIATION = auto()  # a term minus one total
    SQUARE = auto()  # of a deviation


@dataclass(eq=False)
class _Node:
    """An argument, a constant, or result number `index` of an equation."""

    kind: _Kind
    aval: ShapedArray
    equation: JaxprEqn | None = None
    inputs: Sequence["_Node"] = ()
    index: int = 0


class _NoSum(Exception):
    """The function needs more of the cells than sums."""


class Totals:
    """`function(state)` as `finish(sums of terms(state))`. Make one with `Totals.of`."""

    @classmethod
    def of(cls, function: Callable[[Arrays], object], example: Arrays, variances: bool) -> "Totals | None":
        """The split, if there is one. With `variances`, sums of squared deviations are multiplied out."""
        try:
            return cls(function, example, variances)
        except _NoSum:
            return None

    def __init__(self, function: Callable[[Arrays], object], example: Arrays, variances: bool) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
        self._tree, self._variances = jax.tree.structure(shapes), variances
        self._arguments = {
            name: _Node(_Kind.TERM, aval) for name, aval in zip(sorted(example), traced.in_avals)
        }
        self._cells = traced.in_avals[0].shape
        self._constants: dict[_Node, jax.Array] = {}
        self._nodes: list[_Node] = []  # inputs before their users
        self._sums: dict[_Node, tuple[_Node, bool]] = {}  # the term of each, and whether it is a variance
        self._results = self._flatten(traced, list(self._arguments.values()))
        if not self._sums or any(node.kind not in (_Kind.FIXED, _Kind.TOTAL) for node in self._results):
            raise _NoSum
        plain = [(term, 1) for term, _ in self._sums.values()]
        squared = [(term, 2) for term, is_variance in self._sums.values() if is_variance]
        self._powers = list(dict.fromkeys(plain + squared))  # of terms, which are what is added up

    @property
    def count(self) -> int:
        """The number of terms."""
        return len(self._powers)

    def terms(self, state: Arrays, dtype: np.dtype) -> list[jax.Array]:
        """What to add up over the cells, in this type."""
        known = self._constants | {node: state[name] for name, node in self._arguments.items()}
        for node in self._nodes:
            if node.kind in (_Kind.FIXED, _Kind.TERM):
                known[node] = _apply(node, known)
        return [known[term].astype(dtype) ** power for term, power in self._powers]

    def finish(self, sums: jax.Array) -> tuple[object, jax.Array]:
        """The result, and whether each variance in it has kept three quarters of the digits of the sums."""
        known, accurate = dict(self._constants), jnp.array(True)
        for node in self._nodes:
            if node in self._sums:
                term, is_variance = self._sums[node]
                total = sums[self._powers.index((term, 1))]
                if is_variance:
                    centre = known[node.inputs[0].inputs[0].inputs[1]].reshape(()).astype(sums.dtype)
                    squares = sums[self._powers.index((term, 2))]
                    total = squares - centre * (2 * total - prod(self._cells) * centre)
                    accurate &= jnp.isfinite(total) & (total >= np.finfo(sums.dtype).eps ** 0.25 * squares)
                known[node] = total.astype(node.aval.dtype)
            elif node.kind in (_Kind.FIXED, _Kind.TOTAL):
                known[node] = _apply(node, known)
        return jax.tree.unflatten(self._tree, [jnp.asarray(known[node]) for node in self._results]), accurate

    def _constant(self, atom: Var | Literal, value: jax.Array) -> _Node:
        self._constants[node := _Node(_Kind.FIXED, _aval(atom))] = value
        return node

    def _flatten(self, closed: ClosedJaxpr, arguments: Sequence[_Node]) -> list[_Node]:
        """Add the operations of a jaxpr, with those of the jitted functions that it calls."""
        jaxpr = bare(closed)
        scope = dict(zip(jaxpr.invars, arguments))
        scope.update(zip(jaxpr.constvars, map(self._constant, jaxpr.constvars, closed.consts)))

        def read(atoms: Sequence[Var | Literal]) -> list[_Node]:
            return [self._constant(x, x.val) if isinstance(x, Literal) else scope[x] for x in atoms]

        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            if equation.effects:
                raise _NoSum
            if equation.primitive.name == "jit":
                scope.update(zip(equation.outvars, self._flatten(equation.params["jaxpr"], inputs)))
                continue
            kind = self._kind(equation, inputs)
            for index, var in enumerate(equation.outvars):
                scope[var] = node = _Node(kind, _aval(var), equation, inputs, index)
                self._nodes.append(node)
                if kind is _Kind.TOTAL and inputs[0].kind is _Kind.TERM:
                    self._sums[node] = inputs[0], False
                elif kind is _Kind.TOTAL and inputs[0].kind is _Kind.SQUARE:
                    self._sums[node] = inputs[0].inputs[0].inputs[0], True
        return read(jaxpr.outvars)

    def _kind(self, equation: JaxprEqn, inputs: Sequence[_Node]) -> _Kind:
        name, kinds = equation.primitive.name, [node.kind for node in inputs]
        if set(kinds) <= {_Kind.FIXED, _Kind.TOTAL}:
            return _Kind.TOTAL if _Kind.TOTAL in kinds else _Kind.FIXED
        shape = _aval(equation.outvars[0]).shape if equation.outvars else None
        if name == "reduce_sum" and shape == () and kinds[0] in (_Kind.TERM, _Kind.SQUARE):
            if inputs[0].aval.dtype.kind != "f" and prod(self._cells) > 2**24:
                raise _NoSum  # a total may be a float32, which holds no larger count exactly
            return _Kind.TOTAL
        if shape != self._cells:
            raise _NoSum
        if set(kinds) <= {_Kind.FIXED, _Kind.TERM} and _is_term(equation, inputs):
            return _Kind.TERM
        centres = name == "sub" and kinds == [_Kind.TERM, _Kind.TOTAL] and inputs[1].aval.size == 1
        if self._variances and centres and inputs[1].aval.dtype.kind == "f":
            return _Kind.DEVIATION
        squares = name == "square" or (name == "integer_pow" and equation.params["y"] == 2)
        if kinds[0] is _Kind.DEVIATION and (squares or (name == "mul" and inputs[0] is inputs[1])):
            return _Kind.SQUARE
        raise _NoSum


def _is_term(equation: JaxprEqn, inputs: Sequence[_Node]) -> bool:
    """Integers arise only from booleans, so that their sums are counts of cells."""
    name, result = equation.primitive.name, _aval(equation.outvars[0]).dtype
    types = [node.aval.dtype for node in inputs]
    if not {str(dtype) for dtype in (*types, result)} <= _TYPES:
        return False
    if name == "convert_element_type":
        return result.kind != "i" or types[0].kind != "f"
    if name == "select_n":
        return len(types) == 3 and types[0].kind == "b" and result.kind != "i"
    if name == "pow":
        return types[0].kind == "f"
    allowed = {"f": ON_FLOATS, "b": _ON_BOOLEANS}.get(types[0].kind, set())
    return name in allowed and len(set(types)) == 1


def _apply(node: _Node, known: dict[_Node, jax.Array]) -> jax.Array:
    assert node.equation is not None
    primitive = node.equation.primitive
    result = primitive.bind(
        *(known[x] for x in node.inputs), **primitive.get_bind_params(node.equation.params)
    )
    return result[node.index] if primitive.multiple_results else result


def _aval(atom: Var | Literal) -> ShapedArray:
    if not isinstance(atom.aval, ShapedArray):
        raise _NoSum
    return atom.aval
