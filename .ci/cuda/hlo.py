"""Count what the loops of an optimised XLA program do, from its text."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from math import prod
from typing import NamedTuple

# Operations that only name or move pointers, and so launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_CONTROL = {"while", "call", "conditional"}
_COLLECTIVE = re.compile(r"(all-gather|all-reduce|all-to-all|collective-\w+|reduce-scatter)(-start)?")


class Instruction(NamedTuple):
    result: str
    operation: str
    rest: str


def count(text: str, cells: int) -> Counter[str]:
    """How often each kind of work runs inside loops, over the whole program.

    Returns:
        "launches": all kernels and copies. "kernels": those that read or write at least `cells` values.
        "copies": those of the latter that only copy. "atomics": scatters of floats to places that may
        coincide. "tf32": float32 matrix products at less than full precision. "collectives": exchanges
        between devices. "gathered": those that move at least `cells` values, which count outside loops too.
    """
    computations, results, entry = _parse(text)

    def called(instruction: Instruction) -> list[str]:
        lists = re.findall(
            r"(?:calls|to_apply|body|condition|\w+_computations?)=(\{.*?\}|\S+)", instruction.rest
        )
        return _names(" ".join(lists))

    def parts(instruction: Instruction) -> Iterator[Instruction]:
        if instruction.operation not in ("fusion", "async-start"):
            yield instruction
            return
        for name in called(instruction):
            for inner in computations[name]:
                if inner.operation not in _FREE:
                    yield from parts(inner)

    def walk(name: str, times: int, looping: bool) -> None:
        for instruction in computations[name]:
            result, operation, rest = instruction
            exchanges = [part for part in parts(instruction) if _COLLECTIVE.fullmatch(part.operation)]
            totals["gathered"] += times * sum(_largest(part.result) >= cells for part in exchanges)
            if operation == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                if not trips:
                    raise ValueError(f"a loop in {name} has no known length, so its work cannot be counted")
                for inner in called(instruction):
                    walk(inner, times * int(trips[1]), True)
            elif operation in _CONTROL:
                for inner in called(instruction):
                    walk(inner, times, looping)
            elif looping and operation not in _FREE and not operation.endswith("-done"):
                shapes = result + "".join(results.get(operand, "") for operand in _names(rest.split(")")[0]))
                large, inside = _largest(shapes) >= cells, list(parts(instruction))
                totals["launches"] += times
                totals["kernels"] += times * large
                totals["copies"] += times * (large and all(i.operation.startswith("copy") for i in inside))
                totals["atomics"] += times * sum(map(_is_atomic, inside))
                totals["tf32"] += times * sum(map(_is_tf32, inside))
                totals["collectives"] += times * len(exchanges)

    totals: Counter[str] = Counter()
    walk(entry, 1, False)
    return totals


def _parse(text: str) -> tuple[dict[str, list[Instruction]], dict[str, str], str]:
    computations, results, entry, current = defaultdict(list), {}, "", ""
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%([\w.-]+) \(.*\{$", line):
            current = header[2]
            entry = current if header[1] else entry
        elif found := re.match(r"\s+(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*)", line):
            results[found[1]] = found[2]
            computations[current].append(Instruction(*found.groups()[1:]))
    return dict(computations), results, entry


def _names(text: str) -> list[str]:
    return re.findall(r"%([\w.-]+)", text)


def _largest(shapes: str) -> int:
    return max((prod(map(int, dims.split(","))) for dims in re.findall(r"\[([\d,]+)\]", shapes)), default=1)


def _is_atomic(instruction: Instruction) -> bool:
    floats = re.search(r"\bb?f\d+\[", instruction.result)
    return (
        instruction.operation == "scatter" and bool(floats) and "unique_indices=true" not in instruction.rest
    )


def _is_tf32(instruction: Instruction) -> bool:
    product = instruction.operation == "dot" or bool(
        re.search(r'"__cublas\$(?!triangularSolve)', instruction.rest)
    )
    exact = re.search(r"operand_precision\W+highest\W+highest", instruction.rest, re.IGNORECASE)
    return product and "f32[" in instruction.result and not exact
