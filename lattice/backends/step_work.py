"""The work of one step of a system, by which a device is chosen.

It leaves out the recorders and the length, so that a run and its continuation go to the same device.
"""

from dataclasses import replace
from math import prod

from jax.extend.core import jaxprs_in_params

from lattice.backends.sums.graph_arguments import without_edges
from lattice.core.arrays import Array
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.equations import user_code
from lattice.equations.integrators import SCHEMES
from lattice.inputs.coupling import Coupling
from lattice.topologies.complete import Complete
from lattice.topologies.graph import Graph
from lattice.tracing.compile_cache import learn
from lattice.tracing.cost import cost_of
from lattice.tracing.jaxprs import AnyJaxpr

_WIDEST_STENCIL = 200  # a sum over more neighbours mostly takes a shortcut, which costs about as much


def survey_step(system: System, setting: Setting, enough: float) -> tuple[float, tuple[Array, ...]]:
    """The operations of a step, and the arrays that the user's equations read from outside.

    Args:
        system: A checked one.
        setting: That of its run.
        enough: With more cells than this, their number stands for the work, and nothing is traced.
    """
    if (cells := prod(setting.shape)) > enough:
        return cells, ()
    unwired = user_code.settle(without_edges(system))
    code, captured = user_code.identify_equations(unwired, setting)
    per_cell = learn(_per_cell, unwired, replace(setting, code=code, mesh=None))
    stages = len(SCHEMES[setting.integrator]) if setting.integrator else 1
    couplings = [part for _, part in anatomy(system).parts if isinstance(part, Coupling)]
    return cells * per_cell + stages * sum(map(_of_sum, couplings)), captured


def _per_cell(system: System, setting: Setting) -> float:
    return _operations(user_code.trace_step(system, setting), prod(setting.shape))


def _operations(jaxpr: AnyJaxpr, cells: int) -> float:
    """For each cell. An operation on a past counts once, as it reads or writes one row."""
    count = 0.0
    for equation in jaxpr.eqns:
        if inner := list(jaxprs_in_params(equation.params)):
            count += sum(_operations(each, cells) for each in inner) * equation.params.get("length", 1)
        else:
            sizes = [prod(getattr(x.aval, "shape", ())) for x in (*equation.invars, *equation.outvars)]
            count += cost_of(equation.primitive.name) * min(1, max(sizes, default=0) / cells)
    return count


def _of_sum(coupling: Coupling) -> float:
    """The work of one sum over the neighbours of all cells."""
    topology = coupling.topology
    if coupling._sends_spikes:  # which are rare, and go along their own edges
        return 0
    if isinstance(topology, Graph) or coupling._writes("edge"):
        return cost_of("gather") * topology.n_edges
    return (
        topology.n if isinstance(topology, Complete) else min(topology.n_edges, _WIDEST_STENCIL * topology.n)
    )
