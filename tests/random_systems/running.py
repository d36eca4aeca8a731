"""From a case to the package's objects, and from a run to a flat dict of arrays."""

import contextlib
import functools
import warnings

import jax
import numpy as np

import lattice as lt
from lattice.tracing import revisions
from tests.random_systems import own_parts
from tests.random_systems.parts import Part, on_edges

# Of the results of recorders. The others follow from these.
ATTRIBUTES = "count first last m q m_t mean_field chi_squared cell_variance c values angle mean"
# Warnings about the meaning of a result, which must be the same number nevertheless.
EXPECTED_WARNINGS = [
    ".* is not linear in its",
    "noise (made|can make) .* cross its level",
    "The fixed values of a boundary are no cells",
    ".* cells outside the mask count in statistics",
    "The derivative of this run is wrong",
    "The record .* (samples|reads|locates|changes in whole)",
]


@contextlib.contextmanager
def settings_of(case):
    """Any other warning is an error. XLA's optimiser would take most of the time, so few cases have it."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", not case.optimised)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            for message in EXPECTED_WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def unwatched(result):
    """After a transformation, each later call would trace an own class again, though none changes here."""
    revisions._watches.clear()
    return result


def arguments_of(part):
    arguments = {}
    for key, value in part.arguments.items():
        if isinstance(value, Part) and value.name == "by_edge":
            arguments[key] = on_edges(value, *build(part["topology"]).edges.T)
        else:
            arguments[key] = build(value) if isinstance(value, Part) else value
    return arguments


@functools.lru_cache(64)
def build(part):
    return getattr(lt if hasattr(lt, part.name) else own_parts, part.name)(**arguments_of(part))


def system_of(case):
    model = case.model
    if case.shape and not case.couplings:  # then only a parameter can tell the number of cells
        key, value = next(iter(model.arguments.items()))
        model = model.but(**{key: np.broadcast_to(value, case.shape)})
    if not case.inputs and not case.populations:
        return build(model)
    inputs = {name: build(part) for name, part in case.inputs.items()}
    return lt.Network(build(model), populations=case.populations, **inputs)


def call_of(case):
    """The keywords of `simulate`."""
    names = "steps", "transient", "dt", "integrator", "state", "seed", "dtype", "backend"
    return {name: getattr(case, name) for name in names} | {
        "record": {k: build(x) for k, x in case.record.items()}
    }


def simulate(case, **changes):
    return lt.simulate(system_of(case), **call_of(case) | changes)


def outcome(run, case, traced=False):
    """The state, as "state.x", and the records. The lists of onsets cannot be traced."""
    found = {f"state.{name}": values for name, values in run.state.items()}
    for name, record in run.records.items():
        if isinstance(record, np.ndarray | np.generic | jax.Array):
            found[name] = record
        elif isinstance(record, dict):
            found |= {f"{name}.{key}": values for key, values in record.items()}
        else:
            known = [key for key in ATTRIBUTES.split() if hasattr(record, key)]
            found |= {f"{name}.{key}": getattr(record, key) for key in known}
            if f"{name}.count" in found and case.record[name].get("times", True) and not traced:
                order = np.lexsort((record.times, record.cells))  # rounding may swap two cells
                found |= {f"{name}.times": record.times[order], f"{name}.cells": record.cells[order]}
    return found


@functools.lru_cache(4)
def plain_outcome(case):
    """On `xla`. All other results are compared with this one."""
    return outcome(simulate(case, backend="xla"), case)


def with_drawn_edges(case):
    """For the reference, which does not know which edges a seed of `random_graph` stands for."""

    def listed(part):
        if "topology" not in part or part["topology"].name != "random_graph":
            return part
        return part.but(topology=Part("graph", source=build(part["topology"]).edges, n=part["topology"]["n"]))

    return case.with_inputs(listed)
