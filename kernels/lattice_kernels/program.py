"""A jaxpr as a flat list of values, split into what the kernel computes and what XLA hands to it.

Whatever does not depend on the carry is left to XLA, so parameters and functions of time may use all
of JAX. The exception is elementwise work per cell and per step, such as noise: that stays in the kernel.
"""

import functools
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from lattice_kernels.errors import CannotFuse
from lattice_kernels.operations import TYPES, draws_normals, expression
from lattice_kernels.pasts import Ring, print_recall, within
from lattice_kernels.sums.edges import at_source_p, edge_sum_p
from lattice_kernels.sums.exchange import Pattern, neighbour_sum_p
from lattice_kernels.sums.grids import shifted_p
from lattice_kernels.sums.lags import lagged_p
from lattice_kernels.tapes import taped_p

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
_ON_ROWS = {"dynamic_slice", "dynamic_update_slice"}


@dataclass(eq=False)
class Value:
    """A constant, an argument of the body, or result number `index` of an equation."""

    shape: tuple[int, ...]
    dtype: np.dtype
    equation: JaxprEqn | None = None
    inputs: tuple["Value", ...] = ()
    index: int = 0
    constant: Any = None  # a NumPy array if `literal`, and else whatever JAX has captured
    literal: bool = False  # a constant small and fixed enough to print
    carried: bool = False  # depends on the carry
    timed: bool = False  # depends on the step count
    depth: int = 0  # the longest chain of exchanges that leads to it
    on_edge: bool = False  # has a value per edge: it lies between `at_source` and `edge_sum`
    offers: tuple["Value", ...] = ()  # the exchanges that bring an edge sum or a shift the values of others
    is_offer: bool = False  # an exchange that sums nothing, and leaves what cells emit for others to read
    rare: bool = False  # a condition that seldom holds: see rare.py
    ring: Ring | None = None  # if it is a whole past
    recalls: int | None = None  # if it is a row of a past, the number of that

    @property
    def is_exchange(self) -> bool:
        return self.is_offer or self.is_lagged or self.operation == neighbour_sum_p.name

    @property
    def is_lagged(self) -> bool:
        return self.operation == lagged_p.name

    @property
    def is_edge_sum(self) -> bool:
        return self.operation == edge_sum_p.name

    @property
    def is_shift(self) -> bool:
        return self.operation == shifted_p.name

    @property
    def is_taped(self) -> bool:
        return self.operation == taped_p.name

    @property
    def params(self) -> Mapping[str, Any]:
        """The static parameters of its primitive."""
        return {} if self.equation is None else self.equation.params

    @property
    def is_at_source(self) -> bool:
        return self.operation == at_source_p.name

    @functools.cached_property
    def along_edge(self) -> tuple["Value", ...]:
        """For an edge sum, what it computes for each edge. Inputs come before their users."""
        found: dict[Value, None] = {}

        def visit(value: Value) -> None:
            if value.on_edge and value not in found:
                for earlier in value.inputs:
                    visit(earlier)
                found[value] = None

        if self.is_edge_sum:
            visit(self.inputs[0])
        return tuple(found)

    @property
    def operation(self) -> str:
        """The name of its primitive, or "" for a constant or an argument."""
        return "" if self.equation is None else self.equation.primitive.name

    @property
    def pattern(self) -> Pattern | None:
        """Who sums whom, if it is a sum."""
        is_sum = self.is_exchange or self.is_edge_sum
        return self.equation.params["pattern"]() if self.equation and is_sum else None

    @property
    def operands(self) -> tuple["Value", ...]:
        """The inputs that have one value per cell: all but the weights of a sum."""
        if self.is_edge_sum:
            read = [v for user in self.along_edge if not user.is_at_source for v in user.inputs]
            return (*self.offers, *(v for v in (*read, self.inputs[0]) if not v.on_edge))
        if self.is_shift:
            return self.offers
        return self.inputs[:1] if self.is_exchange else self.inputs

    def apply(self, inputs: Sequence[jax.Array]) -> jax.Array:
        """Compute it with JAX."""
        if self.equation is None:
            return self.constant
        primitive = self.equation.primitive
        result = primitive.bind(*inputs, **self.equation.params)
        return result[self.index] if primitive.multiple_results else result

    def print(self, arguments: Sequence[str]) -> str | None:
        """The C++ expression of this value, or None if it has none."""
        if self.recalls is not None:
            return print_recall(self.recalls, arguments)
        if self.equation is None or any(str(value.dtype) not in TYPES for value in (self, *self.inputs)):
            return None
        types = [TYPES[str(value.dtype)] for value in self.inputs]
        literals = [value.constant if value.literal else None for value in self.inputs]
        name, params = self.operation, self.equation.params
        return expression(name, params, arguments, types, literals, TYPES[str(self.dtype)])


@dataclass
class Program:
    """The body `(*carry, step, *parameters) -> (*carry, *summands)` on arrays of shape `cells`.

    Members of the carry with one more axis are `pasts`. They are left out of `carry` and `results`.
    """

    cells: tuple[int, ...]
    carry: list[Value]
    step: Value
    pasts: list[int] = field(default_factory=list)  # their places among the arguments
    arguments: list[Value] = field(default_factory=list)  # the carry with the pasts
    parameters: list[Value] = field(default_factory=list)  # a body for a `Loop` has none
    writes: list[tuple[Value, ...]] = field(default_factory=list)  # to each past, as in `Ring`
    values: list[Value] = field(default_factory=list)  # inputs before their users
    results: list[Value] = field(default_factory=list)
    inside: list[Value] = field(default_factory=list)  # computed by the kernel
    given: list[Value] = field(default_factory=list)  # computed by XLA
    _seen: dict[Hashable, Value] = field(default_factory=dict)

    @classmethod
    def from_jaxpr(cls, closed: ClosedJaxpr, parameters: int = 0) -> "Program":
        arguments = [Value(aval.shape, aval.dtype) for aval in closed.in_avals]
        *carry, step = arguments[: len(arguments) - parameters]
        step.timed = True
        for value in carry:
            value.carried = True
        cells = min((value.shape for value in carry), key=len)
        pasts = [i for i, value in enumerate(carry) if value.shape != cells]
        program = cls(cells, [value for value in carry if value.shape == cells], step, pasts, carry)
        program.parameters = arguments[len(carry) + 1 :]
        program.values += program.parameters
        for number, i in enumerate(pasts):
            if carry[i].shape[1:] != cells or carry[i].dtype != program.carry[0].dtype:
                raise CannotFuse("a past must have rows like the first array of the cells")
            carry[i].ring = Ring(number)
        results = program._inline(closed, arguments)
        program.results = [value for i, value in enumerate(results) if i not in pasts]
        for number, ring in enumerate(results[i].ring for i in pasts):
            if ring is None or ring.number != number:
                raise CannotFuse("a past may change only by having rows written to it")
            program.writes.append(ring.writes)
        program._split()
        return program

    @property
    def outputs(self) -> list[Value]:
        """All that a step must compute: the results, and then what it writes to pasts."""
        return [*self.results, *(value for writes in self.writes for value in writes)]

    def needed_for(self, wanted: Iterable[Value], ready: Container[Value] = ()) -> set[Value]:
        """The values that the kernel reads or computes on its way from `ready` to `wanted`."""
        needed = set(wanted)
        for value in reversed(self.inside):
            if value in needed and value not in ready:
                needed.update(value.operands)
        return needed

    def group(self, *, per_cell: bool, timed: bool) -> list[Value]:
        """The given values of one kind."""
        return [v for v in self.given if (prod(v.shape) > 1 or v.is_taped, v.timed) == (per_cell, timed)]

    def evaluate(
        self, wanted: Sequence[Value], step: jax.Array, parameters: Sequence[jax.Array] = ()
    ) -> list[jax.Array]:
        """Compute values that do not depend on the carry, with JAX."""
        needed = set(wanted)
        for value in reversed(self.values):
            if value in needed:
                needed.update(value.inputs)
        known = {self.step: step} | dict(zip(self.parameters, parameters))
        for value in filter(needed.__contains__, self.values):
            if value not in known:
                known[value] = value.apply([known[v] for v in value.inputs])
        return [known[value] for value in wanted]

    def _add(self, key: Hashable, value: Value) -> Value:
        """Keep one copy of equal values: tangents repeat the primal's work, and stages each other's."""
        if key not in self._seen:
            self._seen[key] = value
            self.values.append(value)
        return self._seen[key]

    def _inline(self, closed: ClosedJaxpr | Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        scope = dict(zip(jaxpr.invars, arguments))
        for var, constant in zip(jaxpr.constvars, getattr(closed, "consts", ())):
            scope[var] = self._add(id(constant), Value(*_shape_and_type(var), constant=constant))

        def fixed(given: ArrayLike, dtype: np.dtype) -> Value:
            number = np.asarray(given, dtype)
            value = Value(number.shape, number.dtype, constant=number, literal=number.ndim == 0)
            return self._add((number.tobytes(), number.dtype, number.shape), value)

        def read(atom: Var | Literal) -> Value:
            return fixed(atom.val, _shape_and_type(atom)[1]) if isinstance(atom, Literal) else scope[atom]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if equation.effects:
                raise CannotFuse(f'"{equation.primitive.name}" has side effects')
            if equation.primitive.name in _CALLS and not draws_normals(
                equation, self.cells, self.carry[0].dtype
            ):
                callee = equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]
                if _is_slope_of_erf(getattr(callee, "jaxpr", callee)):
                    callee = jax.make_jaxpr(lambda x: jax.lax.exp(-x * x))(_blank(inputs[0]))
                scope.update(zip(equation.outvars, self._inline(callee, inputs)))
                if equation.params.get("name") == "rarely":
                    scope[equation.outvars[0]].rare = True
                continue
            if equation.primitive.name in _ON_ROWS and inputs[0].ring is not None:
                scope[equation.outvars[0]] = self._on_row(equation, inputs)
                continue
            if equation.primitive.name == "squeeze" and inputs[0].recalls is not None:
                scope[equation.outvars[0]] = inputs[0]
                continue
            if equation.primitive.name == "div" and self.pasts and _is_fixed_divisor(*inputs):
                product = jax.make_jaxpr(lambda x, y: x * (1 / y))(*(_blank(value) for value in inputs))
                scope[equation.outvars[0]] = self._inline(product, inputs)[0]
                continue
            converts = equation.primitive.name == "convert_element_type" and inputs[0].literal
            if converts and np.dtype(target := equation.params["new_dtype"]).kind == "f":
                # The 0 of `where(c, x, 0)` stays a number that the compiler can see.
                with np.errstate(over="ignore"):
                    scope[equation.outvars[0]] = fixed(inputs[0].constant, target)
                continue
            try:
                settings: Hashable = frozenset(equation.params.items())
            except TypeError:
                settings = id(equation)
            for index, var in enumerate(equation.outvars):
                value = Value(*_shape_and_type(var), equation, inputs, index)
                sees_others = value.pattern is not None or value.is_shift
                value.carried = sees_others or value.is_taped or any(v.carried for v in inputs)
                value.timed = value.is_taped or any(v.timed for v in inputs)
                value.depth = max((v.depth for v in inputs), default=0) + sees_others
                value.on_edge = value.is_at_source or (
                    not value.is_edge_sum and any(v.on_edge for v in inputs)
                )
                if value.is_edge_sum or value.is_shift:
                    value.offers = self._offers(value)
                scope[var] = self._add((equation.primitive, settings, inputs, index), value)
        return [read(atom) for atom in jaxpr.outvars]

    def _on_row(self, equation: JaxprEqn, inputs: tuple[Value, ...]) -> Value:
        """The row that an equation reads from a past, or the past after it has written one."""
        past, reads = inputs[0], equation.primitive.name == "dynamic_slice"
        assert past.ring is not None
        shape, slot = (equation.params["slice_sizes"], inputs[1]) if reads else (inputs[1].shape, inputs[2])
        if tuple(shape) != (1, *self.cells) or slot.carried:
            raise CannotFuse("a past is read and written by whole rows, at slots that no cell decides")
        clipped = jax.make_jaxpr(within, static_argnums=1)(np.zeros((), slot.dtype), past.shape[0])
        (slot,) = self._inline(clipped, [slot])
        number, writes = past.ring
        if not reads:
            row = inputs[1].inputs[0] if _spreads(inputs[1]) else inputs[1]
            if row.shape != self.cells and prod(row.shape) > 1:
                raise CannotFuse("a row of a past must come from an array of the cells")
            return Value(past.shape, past.dtype, carried=True, ring=Ring(number, (*writes, slot, row)))
        row = Value(self.cells, past.dtype, equation, (slot, *writes), carried=True, recalls=number)
        row.timed, row.depth = any(v.timed for v in row.inputs), max(v.depth for v in row.inputs)
        return self._add(("recall", number, row.inputs), row)

    def _offers(self, reader: Value) -> tuple[Value, ...]:
        """The exchanges that open the phase of an edge sum or a shift.

        An edge sum that reads no source needs a phase too. Shifts share an offer if their boundaries agree,
        since its buffer holds their ghost cells.
        """
        sent = [value.inputs[0] for value in reader.along_edge if value.is_at_source] or reader.inputs[:1]
        offers = []
        for value in sent:
            offer = Value(self.cells, value.dtype, inputs=(value,), is_offer=True)
            offer.carried, offer.timed, offer.depth = True, value.timed, reader.depth
            offers.append(self._add(("offer", value, offer.depth, reader.params.get("periodic")), offer))
        return tuple(offers)

    def _split(self) -> None:
        needed = set(self.outputs)
        for value in reversed(self.values):
            if value not in needed or value.literal:
                continue
            if self._computed_inside(value):
                self.inside.append(value)
                needed.update(value.operands)
            else:
                self.given.append(value)
        self.inside.reverse()
        self.given.reverse()
        computed = [step for value in self.inside for step in (*value.along_edge, value)]
        for value in computed:  # the first that fails is the cause of any others
            if not (value.is_exchange or value.offers or value.is_at_source or self._is_elementwise(value)):
                name = value.operation
                raise CannotFuse(
                    f'the JAX primitive "{name}" is not among the elementwise ones that it supports'
                )
        if self.step in needed:
            self.given.append(self.step)
        for value in self.given + self.carry:
            if str(value.dtype) not in TYPES:
                raise CannotFuse(f"arrays of type {value.dtype} are not supported")

    def _computed_inside(self, value: Value) -> bool:
        if value.equation is None or value.is_taped:
            return value.is_offer
        if value.pattern is not None:
            if not value.is_lagged and any(weights.carried or weights.timed for weights in value.inputs[1:]):
                raise CannotFuse("the weights of a sum over neighbours change during the run")
            return True
        worthwhile = prod(self.cells) > 1 and (value.timed or _spreads(value))
        return value.carried or (worthwhile and self._is_elementwise(value))

    def _is_elementwise(self, value: Value) -> bool:
        if value.shape != self.cells or value.print(["x"] * len(value.inputs)) is None:
            return False
        return not _spreads(value) or prod(value.inputs[0].shape) == 1 or value.inputs[0].shape == self.cells


def _shape_and_type(atom: Var | Literal) -> tuple[tuple[int, ...], np.dtype]:
    return atom.aval.shape, atom.aval.dtype  # type: ignore[attr-defined]


def _blank(value: Value) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


def _is_slope_of_erf(jaxpr: Jaxpr) -> bool:
    """Whether it is the exp(-x^2) of JAX 0.12, which works on the bits of x as no kernel can."""
    source = jaxpr.debug_info
    return source.func_name == "exp_neg_sq" and (source.func_filename or "").startswith(jax.__path__[0] + "/")


def _is_fixed_divisor(dividend: Value, divisor: Value) -> bool:
    """Whether to take its inverse. Bodies without pasts never do, to keep the bits of stored runs."""
    fixed = not (divisor.carried or divisor.timed or divisor.literal)
    return fixed and dividend.carried and divisor.dtype.kind == "f"


def _spreads(value: Value) -> bool:
    return value.operation in ("broadcast_in_dim", "reshape")
