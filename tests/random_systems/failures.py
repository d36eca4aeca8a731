"""A failure, made as small as it can be and written as a script."""

import re
import time
import traceback

import numpy as np

from tests.random_systems.comparison import Mismatch, Skip
from tests.random_systems.parts import Part
from tests.random_systems.properties import check

OPTIONAL = """delay cells mask normalize into variable reversal weights targets level rearm refractory
    boundary strength shared interpolate precise radius sums"""


def kind_of(error):
    """Errors of one kind count as the same failure, so that shrinking does not end at an invalid case."""
    return (
        "Mismatch"
        if isinstance(error, Mismatch)
        else type(error).__name__ + re.sub(r"\d", "", str(error))[:30]
    )


def simpler_parts(part):
    for key, value in part.arguments.items():
        if key in OPTIONAL.split():
            yield part.but(**{key: None}, **{"max_delay": None} if key == "delay" else {})
        if key == "topology":
            yield from (part.but(topology=simpler) for simpler in simpler_parts(value))
        elif key == "delay" and isinstance(value, Part):
            yield part.but(delay=float(value["values"][0]))


def with_single_numbers(part):
    tables = ("times", "weights", "values", "targets", "cells", "variable", "center")
    arrays = {k: x for k, x in part.arguments.items() if isinstance(x, list | np.ndarray) and k not in tables}
    return part.but(**{key: float(max(np.ravel(x), key=abs)) for key, x in arrays.items()})


def simpler_cases(case):
    """The largest cuts come first."""
    if case.record:
        yield case.but(record={})
    for dropped in case.inputs.values():
        yield case.with_inputs(lambda part, dropped=dropped: None if part is dropped else part)
    for dropped in case.record if len(case.record) > 1 else ():
        yield case.but(record={name: part for name, part in case.record.items() if name != dropped})
    yield case.with_inputs(with_single_numbers).but(model=with_single_numbers(case.model))
    yield case.but(state={name: float(np.ravel(values)[0]) for name, values in case.state.items()})
    yield case.but(transient=0, populations=None, optimised=False)
    yield case.but(dtype="float64")
    yield from (case.but(model=simpler) for simpler in simpler_parts(case.model))
    for group in ("inputs", "record"):
        for name, part in getattr(case, group).items():
            yield from (case.but(**{group: getattr(case, group) | {name: x}}) for x in simpler_parts(part))


def shrunk(name, case, error, seconds):
    """Each try compiles, so the time is limited, and a cut that did not help is not tried again."""
    deadline, position = time.monotonic() + seconds, 0
    while time.monotonic() < deadline and position < len(cuts := list(simpler_cases(case))):
        try:
            if len(repr(cuts[position])) < len(repr(case)):
                check(name, cuts[position])
        except Skip:
            pass
        except Exception as other:
            if kind_of(other) == kind_of(error):
                case, error = cuts[position], other
                continue
        position += 1
    return case, error


def script(name, case, error, origin):
    told = str(error) if isinstance(error, Mismatch) else "".join(traceback.format_exception_only(error))
    return (
        f"# {origin} fails {name!r}: {told.splitlines()[0]}\n"
        "import numpy as np\n"
        "from tests.random_systems.parts import Case, Part\n"
        "from tests.random_systems.properties import check\n\n"
        f"case = {case!r}\n"
        f"check({name!r}, case)\n"
    )
