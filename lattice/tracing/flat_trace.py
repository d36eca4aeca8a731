"""A traced function of arrays with one value per cell, as one list of operations."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params

from lattice.tracing.jaxprs import AnyJaxpr, constants_of

Arrays = dict[str, jax.Array]
Slots = Mapping[int, jax.Array]  # values by their number in the flattened trace

ELEMENTWISE = {
    *("abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt"),
    *("ceil", "clamp", "convert_element_type", "copy", "cos", "cosh", "digamma", "div", "eq", "erf"),
    *("erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le"),
    *("lgamma", "log", "log1p", "log2", "logistic", "lt", "max", "min", "mul", "ne", "neg", "nextafter"),
    *("not", "or", "pow", "reduce_precision", "rem", "round", "rsqrt", "select_n", "sharding_constraint"),
    *("sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh", "xor"),
    *("bessel_i0e", "bessel_i1e", "igamma", "igammac", "polygamma", "regularized_incomplete_beta", "zeta"),
    *("complex", "conj", "imag", "real", "eq_to", "le_to", "lt_to", "name"),
    *("bitcast_convert_type", "shift_left", "shift_right_arithmetic", "shift_right_logical"),
    *("fma", "fmuladd", "one_minus_square", "polynomial"),
}
WRAPPERS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_RESHAPES = ("broadcast_in_dim", "reshape")
_SINGLE_PASSES = {
    *("argmax", "argmin", "concatenate", "iota", "pad", "reduce_and", "reduce_max", "reduce_min"),
    *("reduce_or", "reduce_prod", "reduce_sum", "rev", "slice", "squeeze", "stack", "transpose"),
}


def is_simple(jaxpr: AnyJaxpr) -> bool:
    """Whether each operation goes over its values once: there is no sort, product, loop or callback."""
    known = {*ELEMENTWISE, *_RESHAPES, *WRAPPERS, *_SINGLE_PASSES}
    return all(
        equation.primitive.name in known and all(map(is_simple, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def shape_of(value: Var | Literal) -> tuple[int, ...]:
    return getattr(value.aval, "shape", ())


class Operation(NamedTuple):
    """A primitive of the flattened trace, with the slots that it reads and writes."""

    equation: JaxprEqn
    inputs: list[int]
    outputs: list[int]
    crosses: bool  # whether it acts on the state of several cells, and not element by element

    def apply(self, values: Sequence[jax.Array]) -> Iterable[tuple[int, jax.Array]]:
        primitive = self.equation.primitive
        result = primitive.bind(*values, **primitive.get_bind_params(self.equation.params))
        return zip(self.outputs, result if primitive.multiple_results else [result])


class FlatTrace:
    """`function(state)`, traced once at an example. The state has the first slots.

    The jitted functions that it calls on the state are opened, except those whose names are kept `whole`.
    """

    def __init__(
        self, function: Callable[[Arrays], Arrays], example: Arrays, whole: Container[str] = ()
    ) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
        self._names, self._result_names, self._whole = sorted(example), sorted(shapes), whole
        self.cells = example[self._names[0]].shape
        self._count = len(example)
        self._constants: dict[int, jax.Array] = {}
        self.operations: list[Operation] = []
        self._following = set(range(len(example)))
        self.result_slots = self._flatten(traced, list(range(len(example))))

    def follows_state(self, slot: int) -> bool:
        """Whether a value depends on the state."""
        return slot in self._following

    def edited(self, state: Arrays, apply: Callable[[Operation, list[jax.Array]], Slots]) -> Arrays:
        """The results if `apply(operation, inputs)` stands in for each operation."""
        values = self.given(state)
        for operation in self.operations:
            values.update(apply(operation, [values[slot] for slot in operation.inputs]))
        return self.results(values)

    def given(self, state: Arrays) -> dict[int, jax.Array]:
        """The values before any operation."""
        return self._constants | {slot: state[name] for slot, name in enumerate(self._names)}

    def results(self, values: Slots) -> Arrays:
        """What the function returns, from the values after all operations."""
        return {name: values[slot] for name, slot in zip(self._result_names, self.result_slots)}

    def new_slot(self) -> int:
        self._count += 1
        return self._count - 1

    def _constant(self, value: jax.Array) -> int:
        self._constants[slot := self.new_slot()] = value
        return slot

    def _flatten(self, traced: AnyJaxpr, arguments: list[int]) -> list[int]:
        slots = dict(zip(traced.invars, arguments))
        slots.update(zip(traced.constvars, map(self._constant, constants_of(traced))))

        def read(atoms: Sequence[Var | Literal]) -> list[int]:
            return [self._constant(x.val) if isinstance(x, Literal) else slots[x] for x in atoms]

        for equation in traced.eqns:
            inputs = read(equation.invars)
            follows_state = any(map(self.follows_state, inputs))
            opens = equation.primitive.name == "jit" and equation.params["name"] not in self._whole
            if opens and follows_state:
                slots.update(zip(equation.outvars, self._flatten(equation.params["jaxpr"], inputs)))
                continue
            outputs = [self.new_slot() for _ in equation.outvars]
            slots.update(zip(equation.outvars, outputs))
            crosses = follows_state and any(n > 1 for n in self.cells) and not _is_elementwise(equation)
            self.operations.append(Operation(equation, inputs, outputs, crosses))
            if follows_state:
                self._following.update(outputs)
        return read(traced.outvars)


def _is_elementwise(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _RESHAPES:
        return shape_of(equation.invars[0]) in ((), shape_of(equation.outvars[0]))
    if name in WRAPPERS:
        inner = jaxprs_in_params(equation.params)
        return all(_is_elementwise(each) for jaxpr in inner for each in jaxpr.eqns)
    return name in ELEMENTWISE
