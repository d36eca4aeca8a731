"""Which cells each entry of a function's result depends on, and whether the cells' places matter to it."""

import functools
from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from lattice.tracing.flat_trace import ELEMENTWISE, WRAPPERS
from lattice.tracing.jaxprs import AnyJaxpr, bare

Blanks = dict[str, jax.ShapeDtypeStruct]
Function = Callable[[dict[str, jax.Array]], object]

_REDUCTIONS = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_RESHAPES = {"reshape", "squeeze", "broadcast_in_dim"}
# What only moves or adds up entries, with the operands that say where to.
_MOVES = dict.fromkeys(
    [*_RESHAPES, "slice", "transpose", "rev", "concatenate", "stack", "split", "pad"], slice(0)
)
_MOVES |= {"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}
_MOVES |= dict.fromkeys(["gather", "scatter", "scatter-add"], slice(1, 2))


class _Value(NamedTuple):
    """What is known of an array in a trace."""

    shape: tuple[int, ...]
    reached: np.ndarray | None = None  # the entries that follow the marked cells. None if it follows no cell
    constant: Callable[[], np.ndarray | None] = lambda: None  # worked out only on demand
    per_cell: bool = False  # it has an entry for each cell, in their order
    uniform: bool = False  # all its entries are equal


def mixes(function: Function, example: Blanks, group: np.ndarray) -> bool:
    """Whether an entry of the result depends both on cells in a group and on others. In doubt it says yes."""
    traced = jax.make_jaxpr(function)(example)
    within, beyond = (_Walk(traced, marked).results for marked in (group, ~group))
    return any((_reached(a) & _reached(b)).any() for a, b in zip(within, beyond))


def is_symmetric(function: Function, example: Blanks, count: int) -> bool:
    """Whether it is a statistic, such as a mean, that takes any `count` cells in a line and in any order.

    In doubt it says no.
    """
    shape = next(iter(example.values())).shape

    def traced(cells: tuple[int, ...]) -> Any:
        return jax.make_jaxpr(function)({k: jax.ShapeDtypeStruct(cells, x.dtype) for k, x in example.items()})

    whole = traced(shape)
    walk = _Walk(whole, np.ones(shape, bool))
    if not walk.symmetric or any(result.per_cell for result in walk.results):
        return False
    try:
        flat, fewer = traced((prod(shape),)), traced((count,))
    except Exception:  # whatever the user's code raises for cells of another shape
        return False
    # Equal numbers show that it takes nothing from the shape but the size.
    same_numbers = _Walk(flat, np.ones(prod(shape), bool)).numbers == walk.numbers
    return same_numbers and [x.shape for x in fewer.out_avals] == [x.shape for x in whole.out_avals]


class _Walk:
    """Follows some marked cells through a trace, all of whose arguments have one value per cell."""

    def __init__(self, traced: AnyJaxpr, marked: np.ndarray) -> None:
        self.symmetric, self.numbers = True, set[bytes]()
        cells = _Value(marked.shape, marked, per_cell=True)
        with jax.ensure_compile_time_eval():
            self.results = self._follow(traced, [cells] * len(bare(traced).invars))

    def _follow(self, traced: AnyJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = bare(traced)
        scope = dict(zip(jaxpr.invars, arguments))
        scope.update(zip(jaxpr.constvars, map(_constant, getattr(traced, "consts", ()))))

        def read(atoms: Sequence[Any]) -> list[_Value]:
            self.numbers |= {np.asarray(x.val).tobytes() for x in atoms if isinstance(x, Literal)}
            return [_constant(x.val) if isinstance(x, Literal) else scope[x] for x in atoms]

        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            if equation.primitive.name in WRAPPERS:
                callee = equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]
                scope.update(zip(equation.outvars, self._follow(callee, inputs)))
            else:
                scope.update(zip(equation.outvars, self._outputs(equation, inputs)))
        return read(jaxpr.outvars)

    def _outputs(self, equation: JaxprEqn, inputs: Sequence[_Value]) -> list[_Value]:
        name = equation.primitive.name
        shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
        in_place = name in ELEMENTWISE or name in _RESHAPES
        uniform = in_place and all(x.uniform for x in inputs)
        outputs = [_Value(shape, uniform=uniform or prod(shape) == 1) for shape in shapes]
        if all(x.reached is None for x in inputs):
            found = functools.cache(functools.partial(_evaluate, equation, inputs))
            return [x._replace(constant=lambda i=i: found()[i]) for i, x in enumerate(outputs)]  # type: ignore[misc]
        if cells := [x for x in inputs if x.per_cell]:
            in_place = in_place and prod(shapes[0]) == prod(cells[0].shape)
            forgets = (name in _REDUCTIONS and prod(shapes[0]) == 1) or (
                name == "sort" and len(shapes[0]) == 1
            )
            self.symmetric &= (in_place or forgets) and all(x.per_cell or x.uniform for x in inputs)
        return [
            x._replace(reached=np.broadcast_to(reached, x.shape), per_cell=bool(cells) and in_place)
            for x, reached in zip(outputs, _spread(equation, inputs))
        ]


def _spread(equation: JaxprEqn, inputs: Sequence[_Value]) -> Sequence[Any]:
    """The entries of each output that follow the marked cells."""
    name, reached = equation.primitive.name, [_reached(x) for x in inputs]
    if name == "select_n" and len(inputs) == 3 and (chosen := inputs[0].constant()) is not None:
        return [np.where(chosen, reached[2], reached[1])]
    if name in ("mul", "and", "dot_general"):
        for own, other in (0, 1), (1, 0):
            if (factor := inputs[other].constant()) is not None:
                if name != "dot_general":
                    return [reached[own] & (factor != 0)]
                pair = {own: reached[own], other: factor != 0}
                return [
                    jax.lax.dot_general(1.0 * pair[0], 1.0 * pair[1], equation.params["dimension_numbers"])
                    > 0
                ]
    if name in ELEMENTWISE:
        return [functools.reduce(np.logical_or, reached)]
    if name in _REDUCTIONS or name in ("argmax", "argmin"):
        return [reached[0].any(tuple(equation.params["axes"]))]
    if name in _MOVES and all(x.constant() is not None for x in inputs[_MOVES[name]]):
        operands: list[Any] = [x.astype(np.float32) for x in reached]
        operands[_MOVES[name]] = [x.constant() for x in inputs[_MOVES[name]]]
        return [moved > 0 for moved in _bind(equation, operands)]
    return [any(x.any() for x in reached)] * len(equation.outvars)


def _reached(value: _Value) -> np.ndarray:
    return np.zeros(value.shape, bool) if value.reached is None else value.reached


def _constant(value: Any) -> _Value:
    known = None if isinstance(value, jax.core.Tracer) else value
    return _Value(np.shape(value), constant=lambda: known, uniform=np.size(value) == 1)


def _evaluate(equation: JaxprEqn, inputs: Sequence[_Value]) -> Sequence[np.ndarray | None]:
    values = [x.constant() for x in inputs]
    if equation.effects or any(value is None for value in values):
        return [None] * len(equation.outvars)
    return _bind(equation, values)


def _bind(equation: JaxprEqn, operands: Sequence[Any]) -> Sequence[np.ndarray]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]
