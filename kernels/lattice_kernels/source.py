"""Print a program as C++: the data of a block of cells, and one straight-line function per phase.

A step is cut into phases at its sums over neighbours. A phase reads the sums of what the phase before
emitted, and emits for the next. The last phase writes the carry and emits for the next step's first.
All names in the source are numbered, so no text of the caller's reaches the compiler.
"""

from collections.abc import Iterable, Mapping, Sequence

from lattice_kernels.errors import CannotFuse
from lattice_kernels.exchange import Sparse, Stencil
from lattice_kernels.operations import TYPES, literal
from lattice_kernels.program import Program, Value


class Source:
    """The generated part of a kernel, and the sparse tables that it expects as operands."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.exchanges, self.phase = _assign_phases(program)
        self.last = len(self.exchanges) - 1
        sums = [value for phase in self.exchanges for value in phase]
        sparse = [(v.equation.params["pattern"], v.inputs[1:]) for v in sums]
        self.tables = list(dict.fromkeys(table for table in sparse if isinstance(table[0], Sparse)))
        self.kept, self.slots = self._assign_slots()
        self.lodged = self._lodge()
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

    def text(self) -> str:
        """Everything between the vector types and the loop templates."""
        counts = {group.upper(): len(values) for group, values in self.groups.items()} | {
            "PHASES": len(self.exchanges),
            "SUMS": max(map(len, self.exchanges)),
            "TABLES": len(self.tables),
            "TOTALS": len(self.program.results) - len(self.program.carry),
            "AXES": len(self.program.cells),
            "OPERATIONS": len(self.program.inside),
        }
        rows = ", ".join("{" + ", ".join(map(self._describe, phase)) + "}" for phase in self.exchanges)
        lines = [f"constexpr int {name} = {count};" for name, count in counts.items()]
        lines.append(f"constexpr Exchange EXCHANGES[PHASES][SUMS + 1] = {{{rows}}};")
        lodgings = ", ".join("{{{}, {}}}".format(*self.lodged.get(v, (-1, 0))) for v in self.program.carry)
        lines.append(f"constexpr Lodging LODGINGS[CARRY] = {{{lodgings}}};")
        slots = [f"  {kind} kept{i};" for i, kind in enumerate(self.slots)]
        lines += ["struct Block {", *self._members("carry", "fields", "feeds"), *slots, "};"]
        lines += ["struct Shared {", *self._members("uniforms", "streams"), "};"]
        head = "INLINE void {}(Block& __restrict block, const Shared& __restrict shared, Io& io) {{"
        opening = self._opening(self._read_lodged(behind=1))  # as at the end of a step before the first
        lines += ["template <class Io> " + head.format("open_step"), *opening, "}"]
        lines.append("template <int phase, class Io> " + head.format("run_phase"))
        for phase in range(len(self.exchanges)):
            lines += [f"if constexpr (phase == {phase}) {{", *self._phase(phase), "}"]
        return "\n".join([*lines, "}"])

    def _describe(self, exchange: Value) -> str:
        pattern = exchange.equation.params["pattern"]
        if isinstance(pattern, Stencil):
            return f"{{STENCIL, {int(pattern.periodic)}, {int(pattern.directed)}}}"
        if isinstance(pattern, Sparse):
            table = self.tables.index((pattern, exchange.inputs[1:]))
            return f"{{SPARSE, 0, 0, {len(exchange.inputs) - 1}, {table}}}"
        return "{EVERYONE}"

    def _members(self, *groups: str) -> Iterable[str]:
        for group in groups:
            values = {i: value for i, value in enumerate(self.groups[group]) if value not in self.lodged}
            yield from (f"  {_stored_type(value)} {group}{i};" for i, value in values.items())
            visits = " ".join(f"visit({i}, {group}{i});" for i in values)
            yield f"  template <class F> INLINE void each_of_{group}(F visit) {{ {visits} }}"

    def _assign_slots(self) -> tuple[dict[Value, int], list[str]]:
        """Give each value that outlives its phase a member of the block, reusing those that fell free."""
        last_use = dict.fromkeys(self.program.results, self.last)
        for user in self.program.inside:
            for value in user.operands:
                last_use[value] = max(last_use.get(value, 0), self.phase[user] - user.is_exchange)
        kept: dict[Value, int] = {}
        types: list[str] = []
        free_from: list[int] = []
        for value in sorted(self.program.inside, key=self.phase.__getitem__):
            born, kind = self.phase[value], TYPES[str(value.dtype)]
            if last_use[value] <= born or (last_use[value] == born + 1 and value in self._emitted(born + 1)):
                continue
            free = (i for i, t in enumerate(types) if t == kind and free_from[i] <= born)
            kept[value] = slot = next(free, len(types))
            if slot == len(types):
                types.append(kind)
                free_from.append(0)
            free_from[slot] = last_use[value]
        return kept, types

    def _emitted(self, phase: int) -> list[Value]:
        """What the sums of a phase add up."""
        return [exchange.inputs[0] for exchange in self.exchanges[phase]]

    def _lodge(self) -> dict[Value, tuple[int, int]]:
        """The members of the carry that the buffers of emitted values hold anyway: by which sum, and how old.

        With one phase, these are the ones that are emitted, and those that keep their values of a step ago.
        """
        emitted = self._emitted(0) if self.last == 0 else []
        lodged = {value: (emitted.index(value), 0) for value in self.program.carry if value in emitted}
        for value, result in zip(self.program.carry, self.program.results):
            index, age = lodged.get(result, (-1, 1))
            if age == 0 and (index, 1) not in lodged.values():
                lodged.setdefault(value, (index, 1))
        return lodged

    def _read_lodged(self, behind: int) -> dict[Value, str]:
        """Their expressions, where the buffer that is read holds the values of `behind` steps ago."""
        return {
            value: f"io.template {'own' if age == behind else 'replaced'}<{index}>()"
            for value, (index, age) in self.lodged.items()
        }

    def _print(
        self, wanted: Sequence[Value], ready: Mapping[Value, str], prefix: str
    ) -> tuple[list[str], list[str]]:
        """Statements that compute `wanted` from `ready` and from memory, and the names of the results."""
        needed = set(wanted)
        for value in reversed(self.program.inside):
            if value in needed and value not in ready:
                needed.update(value.operands)
        lines: list[str] = []
        names: dict[Value, str] = {}

        def define(value: Value, text: str | None) -> None:
            names[value] = f"{prefix}{len(names)}"
            lines.append(f"  const {TYPES[str(value.dtype)]} {names[value]} = {text};")

        def name(value: Value) -> str:
            if value.literal:
                return literal(value.constant)
            if value not in names:
                stored = ready.get(value) or self.homes[value]
                define(value, f"to<mask>({stored} != 0)" if value.dtype == bool else stored)
            return names[value]

        for value in self.program.inside:
            if value in needed and value not in ready:
                define(value, value.print([name(v) for v in value.inputs]))
        results = [name(value) for value in wanted]
        return lines, results

    def _opening(self, carry: Mapping[Value, str]) -> list[str]:
        """Emit for the first phase. Members of the carry that are not given are read from the block."""
        emitted = self._emitted(0)
        if any(value.timed for value in emitted):
            raise CannotFuse("what a cell emits depends on time")
        lines, names = self._print(emitted, carry, "e")
        return lines + [f"  io.template emit<{i}>({name});" for i, name in enumerate(names)]

    def _phase(self, phase: int) -> list[str]:
        ready = {v: f"block.kept{slot}" for v, slot in self.kept.items() if self.phase[v] < phase}
        ready |= self._read_lodged(behind=0)
        for i, exchange in enumerate(self.exchanges[phase]):
            ready[exchange] = f"io.template sum<{phase}, {i}>()"
            if self.phase.get(exchange.inputs[0], -1) < phase:
                ready[exchange.inputs[0]] = f"io.template own<{i}>()"
        if phase < self.last:
            stores = [(v, f"block.kept{i} = {{}};") for v, i in self.kept.items() if self.phase[v] == phase]
            stores += [(v, f"io.template emit<{i}>({{}});") for i, v in enumerate(self._emitted(phase + 1))]
            lines, names = self._print([value for value, _ in stores], ready, "v")
            return lines + ["  " + store.format(name) for (_, store), name in zip(stores, names)]
        carry, results = self.program.carry, self.program.results
        lines, names = self._print(results, ready, "v")
        changed = [i for i, old in enumerate(carry) if results[i] is not old and old not in self.lodged]
        lines += [f"  block.carry{i} = {names[i]};" for i in changed]
        lines += [f"  io.template total<{i}>({name});" for i, name in enumerate(names[len(carry) :])]
        return lines + self._opening(dict(zip(carry, names)))


def _stored_type(value: Value) -> str:
    return "i32" if value.dtype == bool else TYPES[str(value.dtype)]


def _assign_phases(program: Program) -> tuple[list[list[Value]], dict[Value, int]]:
    """The sums that open each phase, and the phase of every value.

    Sums run as early as they can. Other values keep the order in which they were written, which has few
    of them alive at once, unless a sum needs them sooner.
    """
    depth: dict[Value, int] = {}
    phase: dict[Value, int] = {}
    exchanges: list[list[Value]] = [[]]
    for value in program.inside:
        depth[value] = max((depth.get(v, 0) for v in value.operands), default=0) + value.is_exchange
        if value.is_exchange:
            if depth[value] > len(exchanges):
                exchanges.append([])
            exchanges[depth[value] - 1].append(value)
        phase[value] = depth[value] - 1 if value.is_exchange else len(exchanges) - 1
    for user in reversed(program.inside):
        for value in user.operands:
            if value in phase:
                phase[value] = max(0, min(phase[value], phase[user] - user.is_exchange))
    return exchanges, phase
