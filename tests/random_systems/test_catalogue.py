"""The generator reaches all that is public, and its cases are valid and can be written down."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pytest

import lattice as lt
from lattice.equations.model import Model
from lattice.inputs.base import Input
from lattice.recorders.base import Recorder
from lattice.topologies.base import Topology
from tests.random_systems import reference, running
from tests.random_systems.catalogue import draw_case
from tests.random_systems.parts import Case, Part

BASES = {"Map", "Flow", "ResetFlow", "Coupling"}  # which own_parts.py subclasses


@pytest.fixture(scope="module")
def cases():
    return [draw_case(seed) for seed in range(300)]


def is_drawable(thing):
    """Whether it is a model, an input or a recorder, or a function that returns a topology."""
    if inspect.isfunction(thing):
        returned = inspect.signature(thing).return_annotation
        return isinstance(returned, type) and issubclass(returned, Topology)
    return isinstance(thing, type) and issubclass(thing, Model | Input | Recorder)


def test_every_public_model_topology_input_and_recorder_is_drawn(cases):
    public = {name for name in lt.__all__ if is_drawable(getattr(lt, name))} - BASES
    assert {"Rulkov", "grid", "read_graph", "Pulse", "Electrical", "Trace"} <= public
    parts = [part for case in cases for part in (case.model, *case.inputs.values(), *case.record.values())]
    drawn = {part.name for part in parts} | {part["topology"].name for part in parts if "topology" in part}
    assert public - drawn == set(), "add a line for each to catalogue.py"


def test_the_package_accepts_what_is_drawn(cases):
    for case in cases[:100]:
        with running.settings_of(case):
            assert running.system_of(case).shape == case.shape
            running.call_of(case)


def described(thing):
    """All of a case, with its arrays as bytes."""
    if isinstance(thing, Case | Part):
        return described(vars(thing))
    if isinstance(thing, dict):
        return {key: described(value) for key, value in thing.items()}
    return (thing.dtype, thing.shape, thing.tobytes()) if isinstance(thing, np.ndarray) else thing


def test_a_case_prints_as_code_that_gives_it_back(cases):
    for case in cases[:100]:
        assert described(eval(repr(case), {"np": np, "Case": Case, "Part": Part})) == described(case)


def test_sets_of_values_share_their_structure(cases):
    def structure(case):
        named = {"model": case.model, **case.inputs, **case.record}
        return case.backend, case.steps, {name: (part.name, *part.arguments) for name, part in named.items()}

    for seed, case in enumerate(cases[:50]):
        assert structure(other := draw_case(seed, 1)) == structure(case)
        assert repr(other) != repr(case) == repr(draw_case(seed))


def test_the_reference_imports_neither_the_package_nor_jax():
    root, files = Path(__file__).parents[2], list(Path(reference.__file__).parent.glob("*.py"))
    for file in files:  # which grows by the files that these import
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in (
                    f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names
                ):
                    assert not name.startswith(("lattice", "jax")), f"{file.name} imports {name}"
                    paths = [root / f"{x.replace('.', '/')}.py" for x in (name, name.rpartition(".")[0])]
                    files += [path for path in paths if path.exists() and path not in files]
