"""A traced function of arrays with one value per cell, cut where the cells see each other.

Most operations of a model act on each cell alone. Any other operation on the state is a *crossing*: a sum
over neighbours, or a `jnp.mean` or `jnp.roll` in the model itself. Cutting there lets a caller change what a
cell is, apart from what the others see of it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from lattice.tracing.dependencies import is_affine

Arrays = dict[str, jax.Array]
Slots = Mapping[int, jax.Array]  # values by their number in the flattened trace

_ELEMENTWISE = {
    *("abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt"),
    *("ceil", "clamp", "convert_element_type", "copy", "cos", "cosh", "digamma", "div", "eq", "erf"),
    *("erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le"),
    *("lgamma", "log", "log1p", "log2", "logistic", "lt", "max", "min", "mul", "ne", "neg", "nextafter"),
    *("not", "or", "pow", "reduce_precision", "rem", "round", "rsqrt", "select_n", "sharding_constraint"),
    *("sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh", "xor"),
}
_RESHAPES = ("broadcast_in_dim", "reshape")
_WRAPPERS = ("custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_SINGLE_PASSES = {
    *(
        "argmax",
        "argmin",
        "concatenate",
        "iota",
        "pad",
        "reduce_and",
        "reduce_max",
        "reduce_min",
        "reduce_or",
    ),
    *("reduce_prod", "reduce_sum", "rev", "slice", "squeeze", "stack", "transpose"),
}


def is_simple(jaxpr: Jaxpr) -> bool:
    """Whether each operation goes over its values once: there is no sort, product, loop or callback."""
    known = {*_ELEMENTWISE, *_RESHAPES, *_WRAPPERS, *_SINGLE_PASSES, "jit"}
    return all(
        equation.primitive.name in known and all(map(is_simple, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


class Evaluation(NamedTuple):
    """The results of a `Cellwise` function, and what passed between the cells on the way."""

    results: Arrays
    sent: Slots  # the cells' own values that crossings read
    received: Slots  # the results of the crossings


class Operation(NamedTuple):
    """A primitive of the flattened trace, with the slots that it reads and writes."""

    equation: JaxprEqn
    inputs: list[int]
    outputs: list[int]
    crosses: bool

    def apply(self, values: Sequence[jax.Array]) -> Iterable[tuple[int, jax.Array]]:
        primitive = self.equation.primitive
        result = primitive.bind(*values, **primitive.get_bind_params(self.equation.params))
        return zip(self.outputs, result if primitive.multiple_results else [result])


class Cellwise:
    """`function(state)`, traced once at an example. In a single cell, nothing counts as a crossing."""

    def __init__(self, function: Callable[[Arrays], Arrays], example: Arrays) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
        self._names, self._result_names = sorted(example), sorted(shapes)
        self._cells = example[self._names[0]].shape
        self._count = len(example)
        self._constants: dict[int, jax.Array] = {}
        self.operations: list[Operation] = []
        self._own = set(range(len(example)))  # the values that follow a cell's state without any crossing
        self._heard: set[int] = set()  # those that follow the result of a crossing
        self.result_slots = self._flatten(traced, list(range(len(example))))

    @property
    def is_coupled(self) -> bool:
        """Whether there is any crossing."""
        return bool(self._heard)

    def follows_state(self, slot: int) -> bool:
        """Whether a value depends on the state, through a crossing or not."""
        return slot in self._own or slot in self._heard

    def edited(self, state: Arrays, apply: Callable[[Operation, list[jax.Array]], Slots]) -> Arrays:
        """The results if `apply(operation, inputs)` stands in for each operation."""
        values = self._given(state)
        for operation in self.operations:
            values.update(apply(operation, [values[slot] for slot in operation.inputs]))
        return self._results(values)

    def __call__(self, state: Arrays, received: Slots | None = None) -> Evaluation:
        """Evaluate it. Given `received` from another evaluation, the crossings keep those results."""
        return self._evaluate(state, received, None)

    def sending(self, state: Arrays, own: Slots, instead: Slots) -> Arrays:
        """The results at `state` if the cells sent `instead` in place of their `own`."""
        return self._evaluate(state, None, (own, instead)).results

    def is_affine_in_sent(self, state: Arrays, own: Slots) -> bool:
        """Whether `sending` is an affine function of `instead`."""
        return is_affine(jax.make_jaxpr(lambda instead: self.sending(state, own, instead))(own).jaxpr)

    def _evaluate(self, state: Arrays, kept: Slots | None, swap: tuple[Slots, Slots] | None) -> Evaluation:
        values = self._given(state)
        sent: dict[int, jax.Array] = {}
        received: dict[int, jax.Array] = {}

        def send(slot: int) -> jax.Array:
            if slot not in self._own or not jnp.issubdtype(values[slot].dtype, jnp.floating):
                return values[slot]
            sent[slot] = values[slot]
            if swap is None:
                return values[slot]
            own, instead = swap
            # What a cell passes on of an earlier crossing has changed too, and that change stays.
            return instead[slot] + (values[slot] - own[slot]) if slot in self._heard else instead[slot]

        for operation in self.operations:
            if not operation.crosses:
                values.update(operation.apply([values[slot] for slot in operation.inputs]))
                continue
            inputs = [send(slot) for slot in operation.inputs]
            if kept is None:
                received.update(operation.apply(inputs))
            values.update((slot, (received if kept is None else kept)[slot]) for slot in operation.outputs)
        return Evaluation(self._results(values), sent, received if kept is None else kept)

    def _given(self, state: Arrays) -> dict[int, jax.Array]:
        return self._constants | {slot: state[name] for slot, name in enumerate(self._names)}

    def _results(self, values: Slots) -> Arrays:
        return {name: values[slot] for name, slot in zip(self._result_names, self.result_slots)}

    def _new_slot(self) -> int:
        self._count += 1
        return self._count - 1

    def _constant(self, value: jax.Array) -> int:
        self._constants[slot := self._new_slot()] = value
        return slot

    def _flatten(self, closed: ClosedJaxpr, arguments: list[int]) -> list[int]:
        """Add the operations of a jaxpr, with those of the jitted functions that it calls."""
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, arguments))
        slots.update(zip(jaxpr.constvars, map(self._constant, closed.consts)))

        def read(atoms: Sequence[Var | Literal]) -> list[int]:
            return [self._constant(x.val) if isinstance(x, Literal) else slots[x] for x in atoms]

        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            follows_state = any(map(self.follows_state, inputs))
            if equation.primitive.name == "jit" and follows_state:
                slots.update(zip(equation.outvars, self._flatten(equation.params["jaxpr"], inputs)))
                continue
            outputs = [self._new_slot() for _ in equation.outvars]
            slots.update(zip(equation.outvars, outputs))
            crosses = follows_state and any(n > 1 for n in self._cells) and not _is_elementwise(equation)
            self.operations.append(Operation(equation, inputs, outputs, crosses))
            if crosses or not self._heard.isdisjoint(inputs):
                self._heard.update(outputs)
            if not crosses and not self._own.isdisjoint(inputs):
                self._own.update(outputs)
        return read(jaxpr.outvars)


def _is_elementwise(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _RESHAPES:
        before, after = (getattr(x.aval, "shape", ()) for x in (equation.invars[0], equation.outvars[0]))
        return before in ((), after)
    if name == "jit" or name in _WRAPPERS:
        inner: Iterable[Jaxpr] = jaxprs_in_params(equation.params)
        return all(_is_elementwise(each) for jaxpr in inner for each in jaxpr.eqns)
    return name in _ELEMENTWISE
