"""Print a program as C++: the data of a block of cells, and one straight-line function per phase.

Three decisions come first: when each value is computed (phases.py), where it waits for a later phase
(slots.py), and which members of the carry live in the buffers of sums (lodgings.py).
All names in the source are numbered, so no text of the caller's reaches the compiler.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from lattice_kernels.lag_source import AllSeries
from lattice_kernels.lodgings import IN_BLOCK, find_lodgings
from lattice_kernels.operations import NORMAL_OPERATIONS, TYPES, literal
from lattice_kernels.parts import Parts
from lattice_kernels.pasts import print_stores
from lattice_kernels.phases import Phases
from lattice_kernels.program import Program, Value
from lattice_kernels.rare import Statements, find_guards
from lattice_kernels.slots import Slots
from lattice_kernels.stencils import Stencils, grid_operations, reach_of
from lattice_kernels.sums.dense import Dense
from lattice_kernels.sums.exchange import Everyone, Fanout, Sparse
from lattice_kernels.sums.grids import Correlation, Window


class Table(NamedTuple):
    """The operands of a weighted sum. Sums with one table, such as the stages of RK4, share them."""

    pattern: Sparse | Fanout | Dense | Correlation
    weights: tuple[Value, ...]  # one, or none

    @classmethod
    def of(cls, exchange: Value) -> "Table":
        assert isinstance(exchange.pattern, Sparse | Fanout | Dense | Correlation)
        return cls(exchange.pattern, exchange.inputs[1:])


class Source:
    """The generated part of a kernel, and the sparse tables that it expects as operands."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.phases = Phases(program)
        self.slots = Slots(program, self.phases)
        self.lodged = find_lodgings(program, self.phases)
        # Whether the step is that of spiking cells, which runs in parts: see parts.py.
        self.cut = bool(program.pasts) and any(value.rare for value in program.inside) and not self.lodged
        self.stencils = Stencils(program, self.phases)
        self.series = AllSeries(program, self.phases)
        sums = [value for value in program.inside if value.pattern is not None]
        # Roughly, the operations that a step takes for each pair of cells.
        self.pair_operations = sum(
            1 + 4 * len(v.along_edge)
            for v in sums
            if isinstance(v.pattern, Dense) or (v.is_edge_sum and isinstance(v.pattern, Everyone))
        )
        self.operations = len(program.inside) + sum(map(grid_operations, sums))  # for each cell
        self.operations += NORMAL_OPERATIONS * sum(value.operation == "jit" for value in program.inside)
        self.tables = list(
            dict.fromkeys(
                Table.of(v) for v in sums if isinstance(v.pattern, Sparse | Fanout | Dense | Correlation)
            )
        )
        self.groups = {
            "carry": program.carry,
            "fields": program.group(per_cell=True, timed=False),
            "feeds": program.group(per_cell=True, timed=True),
            "uniforms": program.group(per_cell=False, timed=False),
            "streams": program.group(per_cell=False, timed=True),
        }
        self.homes = {
            value: f"{'shared' if group in ('uniforms', 'streams') else 'block'}.{group}{i}"
            for group, values in self.groups.items()
            for i, value in enumerate(values)
        }
        self.homes |= {
            v: f"io.template feed<{i}>(&Feeds::feeds{i})" for i, v in enumerate(self.groups["feeds"])
        }
        # The streams that the last phase reads a step ahead, to emit for that step.
        opening = program.needed_for(self.phases.emitted(0))
        self.previews = {i: value for i, value in enumerate(self.groups["streams"]) if value in opening}

    def text(self) -> str:
        """Everything between the vector types and the loop templates."""
        counts = {group.upper(): len(values) for group, values in self.groups.items()} | {
            "PASTS": len(self.program.pasts),
            "PHASES": len(self.phases.exchanges),
            "SUMS": max(map(len, self.phases.exchanges)),
            "TABLES": len(self.tables),
            "TOTALS": len(self.program.results) - len(self.program.carry),
            "AXES": len(self.program.cells),
            "OPERATIONS": self.operations,
            "PAIR_OPERATIONS": self.pair_operations,
        }
        rows = ", ".join("{" + ", ".join(map(self._describe, phase)) + "}" for phase in self.phases.exchanges)
        lines = [f"constexpr int {name} = {count};" for name, count in counts.items()]
        lines.append(f"constexpr Exchange EXCHANGES[PHASES][SUMS + 1] = {{{rows}}};")
        kinds = ", ".join(_kind(table.pattern) for table in self.tables)
        lines.append(f"constexpr Kind TABLE_KINDS[TABLES + 1] = {{{kinds}}};")
        reaches = ", ".join(reach_of(table.pattern) for table in self.tables)
        lines.append(f"constexpr Reach TABLE_REACHES[TABLES + 1] = {{{reaches}}};")
        lines += self.stencils.declarations() + self.series.declarations()
        lodgings = ", ".join(self.lodged.get(v, IN_BLOCK).initializer() for v in self.program.carry)
        lines.append(f"constexpr Lodging LODGINGS[CARRY] = {{{lodgings}}};")
        slots = [f"  {slot.type} {slot.member};" for slot in self.slots.all]
        lines += ["struct Block {", *self._members("carry", "fields"), *slots, "};"]
        lines += ["struct Feeds {", *self._members("feeds"), "};"]
        lines += ["struct Shared {", *self._members("uniforms", "streams")]
        lines += [*_declare("previews", self.previews), "};"]
        phases = [Parts(phase, self._phase(phase), self.cut) for phase in range(len(self.phases.exchanges))]
        if self.cut:  # what is emitted comes from the block again, which shortens the chain
            phases[-1].parts.append(self._opening({}))
        lines += ["struct Passed {", *(member for phase in phases for member in phase.members), "};"]
        lines.append(f"constexpr int PARTS[PHASES] = {{{', '.join(str(len(p.parts)) for p in phases)}}};")
        head = "INLINE void {}(Block& __restrict block, const Shared& __restrict shared, Io& io{}) {{"
        opening = self._opening(self._read_lodged(behind=1))  # as at the end of a step before the first
        lines += ["template <class Io> " + head.format("open_step", ""), *opening, "}"]
        lines.append("template <int phase, int part, class Io>")
        lines.append(head.format("run_part", ", Passed& __restrict passed"))
        for number, phase in enumerate(phases):
            for part, statements in enumerate(phase.parts):
                lines += [f"if constexpr (phase == {number} && part == {part}) {{", *statements, "}"]
        return "\n".join([*lines, "}"])

    def _describe(self, exchange: Value) -> str:
        """A sum as an `Exchange` of templates/vectors.h."""
        pattern = exchange.pattern
        if exchange.is_lagged:
            return self.series.describe(exchange)
        if reach := self.stencils.reach(exchange):
            return f"{{STENCIL, {reach}}}"
        if isinstance(pattern, Window):
            return f"{{WINDOW, {reach_of(pattern)}}}"
        if isinstance(pattern, Sparse | Fanout | Dense | Correlation):
            table = self.tables.index(Table.of(exchange))
            return f"{{{_kind(pattern)}, {reach_of(pattern)}, {len(exchange.inputs) - 1}, {table}}}"
        return "{OFFERED}" if exchange.is_offer else "{EVERYONE}"

    def _print_edge_sum(self, total: Value, name: Callable[[Value], str]) -> str:
        """A call of `over_edges` in templates/edges.h. `name` gives the values of the target."""
        exchanges = self.phases.exchanges[self.phases.of[total]]
        buffers = {offer.inputs[0]: exchanges.index(offer) for offer in total.offers}
        names = {value: f"edge{i}" for i, value in enumerate(total.along_edge)}
        lines = []
        for value in total.along_edge:
            if value.is_at_source and self.series.is_per_edge(value.inputs[0]):
                text: str | None = f"source(~{self.series.number(value.inputs[0])})"
            elif value.is_at_source:
                text = f"source({buffers[value.inputs[0]]})"
            else:
                text = value.print([names.get(v) or name(v) for v in value.inputs])
            lines.append(f"    const {TYPES[str(value.dtype)]} {names[value]} = {text};")
        term, *weights = total.inputs
        lines.append(f"    return {names.get(term) or name(term)};")
        table = 0 if isinstance(total.pattern, Everyone) else self.tables.index(Table.of(total))
        head = f"io.template over_edges<{_kind(total.pattern)}, {table}, {len(weights)}>"
        return "\n".join([head + "([&](auto source) __attribute__((always_inline)) {", *lines, "  })"])

    def _members(self, *groups: str) -> Iterable[str]:
        for group in groups:
            values = {i: value for i, value in enumerate(self.groups[group]) if value not in self.lodged}
            yield from _declare(group, values)

    def _read_lodged(self, behind: int) -> dict[Value, str]:
        return {member: lodging.read(behind) for member, lodging in self.lodged.items()}

    def _print(
        self, wanted: Sequence[Value], ready: Mapping[Value, str], prefix: str
    ) -> tuple[list[str], list[str]]:
        """Statements that compute `wanted` from `ready` and from memory, and the names of the results."""
        needed = self.program.needed_for(wanted, ready)
        computed = [value for value in self.program.inside if value in needed and value not in ready]
        guards = find_guards(computed, wanted, self.program.values, {*ready, *self.homes})
        statements = Statements()
        names: dict[Value, str] = {}

        def define(value: Value, text: str | None) -> None:
            guard = "~" * (not guards[value].truth) + name(guards[value].mask) if value in guards else None
            reads = [names[operand] for operand in value.operands if operand in names]
            names[value] = f"{prefix}{len(names)}"
            statements.define(TYPES[str(value.dtype)], names[value], text, reads, guard)

        def name(value: Value) -> str:
            if value.literal:
                return literal(value.constant)
            if value not in names:
                stored = ready.get(value) or self.homes[value]
                define(value, f"to<mask>({stored} != 0)" if value.dtype == bool else stored)
            return names[value]

        for value in computed:
            if value.is_edge_sum:
                define(value, self._print_edge_sum(value, name))
            elif value.is_shift:
                define(value, self.stencils.read(value))
            else:
                define(value, value.print([name(v) for v in value.inputs]))
        results = [name(value) for value in wanted]
        return statements.lines(), results

    def _opening(self, carry: Mapping[Value, str]) -> list[str]:
        """Emit for the first phase. Members of the carry that are not given are read from the block."""
        ahead = {value: f"shared.previews{i}" for i, value in self.previews.items()}
        lines, names = self._print(self.phases.emitted(0), {**carry, **ahead}, "e")
        return lines + _emit(names)

    def _phase(self, phase: int) -> list[str]:
        return self._last_phase() if phase == self.phases.last else self._earlier_phase(phase)

    def _ready(self, phase: int) -> dict[Value, str]:
        """The expressions of the values that a phase can read without computing them."""
        ready = {v: f"block.{slot.member}" for v, slot in self.slots.of.items() if self.phases.of[v] < phase}
        ready |= self._read_lodged(behind=0)
        for i, exchange in enumerate(self.phases.exchanges[phase]):
            ready[exchange] = f"io.template sum<{phase}, {i}>()"
            if self.phases.of.get(exchange.inputs[0], -1) < phase:
                ready[exchange.inputs[0]] = f"io.template own<{i}>()"
        return ready

    def _earlier_phase(self, phase: int) -> list[str]:
        """Fill the slots for later phases, and emit for the next."""
        kept = [value for value in self.slots.of if self.phases.of[value] == phase]
        lines, names = self._print([*kept, *self.phases.emitted(phase + 1)], self._ready(phase), "v")
        lines += [f"  block.{self.slots.of[value].member} = {name};" for value, name in zip(kept, names)]
        return lines + _emit(names[len(kept) :])

    def _last_phase(self) -> list[str]:
        """Write the carry and the pasts, add up the summands, and emit for the next step."""
        carry, results = self.program.carry, self.program.results
        lines, names = self._print(self.program.outputs, self._ready(self.phases.last), "v")
        changed = [i for i, old in enumerate(carry) if results[i] is not old and old not in self.lodged]
        lines += [f"  block.carry{i} = {names[i]};" for i in changed]
        lines += [
            f"  io.template total<{i}>({name});" for i, name in enumerate(names[len(carry) : len(results)])
        ]
        written = iter(names[len(results) :])
        for number, writes in enumerate(self.program.writes):
            lines += print_stores(number, [next(written) for _ in writes])
        return lines if self.cut else lines + self._opening(dict(zip(carry, names)))


def _declare(group: str, values: Mapping[int, Value]) -> list[str]:
    """Members of a struct, and a function that visits each with its number."""
    members = [f"  {TYPES[str(value.dtype)]} {group}{i};" for i, value in values.items()]
    visits = " ".join(f"visit({i}, {group}{i});" for i in values)
    return [*members, f"  template <class F> INLINE void each_of_{group}(F visit) {{ {visits} }}"]


def _kind(pattern: object) -> str:
    """The `Kind` of templates/vectors.h."""
    return type(pattern).__name__.upper()


def _emit(names: Sequence[str]) -> list[str]:
    return [f"  io.template emit<{i}>({name});" for i, name in enumerate(names)]
