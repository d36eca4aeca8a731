"""What a run on several devices compiles to."""

import re
from typing import NamedTuple
from unittest import mock

import numpy as np

import lattice as lt
from lattice.simulation.recording import Recording

COLLECTIVE = r"all-gather|all-to-all|all-reduce|reduce-scatter|collective-[a-z]+"


class Program(NamedTuple):
    """As one device runs it."""

    loops: str  # their bodies, and all that those call
    argument_bytes: int

    def sizes(self, operations):
        """The number of values in each result of such operations in the loops."""
        found = re.findall(
            rf"^ *(?:ROOT )?\S+ = (\(.*?\)|\S+) (?:{operations})(?:-start)?\(", self.loops, re.M
        )
        shapes = re.findall(r"\[([\d,]*)\]", " ".join(found))
        return [int(np.prod([int(n) for n in shape.split(",") if n])) for shape in shapes]

    @classmethod
    def of(cls, compiled):
        text = compiled.as_text()
        computations = dict(re.findall(r"^(%\S+) (.*?)^}", text, re.MULTILINE | re.DOTALL))
        names = list(dict.fromkeys(re.findall(r"body=(%[\w.-]+)", text)))
        for name in names:  # which grow
            names += sorted(set(re.findall(r"%[\w.-]+", computations[name])) & computations.keys() - {*names})
        loops = "".join(computations[name] for name in names)
        return cls(loops, compiled.memory_analysis().argument_size_in_bytes)


def run_and_program(system, **arguments):
    """The run, and the program of its last chunk."""
    advance, seen = Recording.advance, []

    def spy(*given):
        seen.append(given)
        return advance(*given)

    with mock.patch.object(Recording, "advance", spy):
        run = lt.simulate(system, **arguments)
    return run, Program.of(advance.lower(*seen[-1]).compile())
