"""What the generated code and the operands of a call say of the sums of lags.py."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lattice_kernels.errors import CannotFuse
from lattice_kernels.operations import TYPES, literal
from lattice_kernels.phases import Phases
from lattice_kernels.program import Program, Value
from lattice_kernels.sums.lags import Lags


class Series(NamedTuple):
    """The work that the outputs of one lagged sum share."""

    lags: Lags
    ages: Value
    numbers: Value
    slot: Value
    pasts: tuple[int, ...]
    present: Value | None  # what it reads, if it has no past

    @classmethod
    def of(cls, exchange: Value) -> "Series":
        newest, ages, numbers, slot, *pasts = exchange.inputs
        rings = [past.ring for past in pasts if past.ring is not None]
        if len(rings) < len(pasts) or slot.carried or any(v.carried or v.timed for v in (ages, numbers)):
            raise CannotFuse("edges with lags must read a past of the carry, at ages that do not change")
        assert isinstance(exchange.pattern, Lags)
        read = tuple(ring.number for ring in rings)
        return cls(exchange.pattern, ages, numbers, slot, read, None if read else newest)


class AllSeries:
    """The series of a program, each with the phase and the buffer of the first exchange that needs it."""

    def __init__(self, program: Program, phases: Phases) -> None:
        self.program = program
        self.places: dict[Series, tuple[int, int]] = {}
        for phase, exchanges in enumerate(phases.exchanges):
            for buffer, exchange in enumerate(exchanges):
                if exchange.is_lagged:
                    self.places.setdefault(Series.of(exchange), (phase, buffer))

    @property
    def edges(self) -> int:
        """Of all series together."""
        return sum(len(series.lags.edges.sources) for series in self.places)

    def number(self, exchange: Value) -> int:
        return list(self.places).index(Series.of(exchange))

    def is_per_edge(self, value: Value) -> bool:
        """Whether `at_source` of this value stands for one of `lagged_at_source`."""
        return value.is_lagged and Series.of(value).lags.mode == "EACH"

    def describe(self, exchange: Value) -> str:
        """As an `Exchange` of templates/vectors.h."""
        return f"{{LAGGED, {{}}, false, {self.number(exchange)}, {exchange.params['output']}}}"

    def declarations(self) -> list[str]:
        """The `Lag` of each series, and the terms of those that are pushed."""
        rows = [
            f"{{{s.lags.mode}, {s.lags.taps}, {s.lags.outputs}, {phase}, {buffer}, {len(s.pasts)}, "
            f"{{{', '.join(map(str, s.pasts))}}}}}"
            for s, (phase, buffer) in self.places.items()
        ]
        lines = [
            f"constexpr int SERIES = {len(rows)};",
            f"constexpr Lag LAGS[SERIES + 1] = {{{', '.join(rows)}}};",
        ]
        lines.append("template <int n> INLINE void pushed_terms(const real* given, real* terms) {")
        for number, series in enumerate(self.places):
            if series.lags.mode == "PUSHED":
                lines += [f"if constexpr (n == {number}) {{", *_print_terms(series), "}"]
        return [*lines, "}"]

    def operands(self, first: jax.Array) -> list[ArrayLike]:
        """For a call that starts at this step, in the order of `LagTable` in templates/lags.h."""
        operands: list[ArrayLike] = []
        for series in self.places:
            ages, numbers, slot = self.program.evaluate([series.ages, series.numbers, series.slot], first)
            whole = series.lags.edges.offsets, series.lags.edges.sources, ages, slot
            operands += [*(jnp.asarray(each).astype(np.int32) for each in whole), numbers]
        return operands


def _print_terms(series: Series) -> list[str]:
    """Statements that fill `terms`. What is `given` is a value of each past, and then the edge's number."""

    def body(given: list[jax.Array], step: jax.Array) -> object:
        assert series.lags.terms is not None
        return given, series.lags.terms(given[:-1], given[-1])

    blanks = [np.zeros((), series.numbers.dtype)] * (len(series.pasts) + 1)
    program = Program.from_jaxpr(jax.make_jaxpr(body)(blanks, 0))
    names, lines = {value: f"given[{i}]" for i, value in enumerate(program.carry)}, []

    def name(value: Value) -> str:
        if value.literal:
            return literal(value.constant)
        if value not in names:
            text = value.print([name(v) for v in value.inputs])
            if text is None:
                raise CannotFuse(f'the JAX primitive "{value.operation}" cannot be pushed along an edge')
            names[value] = f"t{len(names)}"
            lines.append(f"  const {TYPES[str(value.dtype)]} {names[value]} = {text};")
        return names[value]

    results = [name(value) for value in program.results[len(blanks) :]]
    return lines + [f"  terms[{i}] = {result};" for i, result in enumerate(results)]
