"""The study's circuits, and its test of whether a cell fires."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp

import lattice as lt
from lattice.core.arrays import Parameter
from lattice.core.system import System
from lattice.topologies.base import Topology

DT, AT_ZERO = 0.1, {"x": 0.0, "y": 0.0, "z": 0.0}
LOOP = lt.graph([(0, 1), (1, 2), (2, 3), (3, 1), (3, 4)])
WIRINGS = {"chain": lt.chain(10, directed=True), "loop": LOOP}


def synapse(wiring: Topology, g_c: Parameter, steepness: Parameter) -> lt.Sigmoidal:
    """The study's chemical synapse, whose g_c has the opposite sign to the usual conductance."""
    return lt.Sigmoidal(wiring, -g_c, steepness=steepness)


def circuit(cell: lt.HindmarshRose, link: lt.Electrical | lt.Sigmoidal, first: float) -> lt.Network:
    """Coupled copies of a cell, of which the first gets the current `first` in place of the background."""
    return lt.Network(cell.replace(I=jnp.full(link.topology.n, cell.I).at[0].set(first)), link=link)


def peaks(
    system: System, *, duration: float = 10_000, state: Mapping[str, float] = AT_ZERO, seed: int = 0
) -> jax.Array:
    """The highest x of each cell in the second half of a run."""
    half, record = duration / 2, {"x": lt.Peaks()}
    return lt.simulate(system, transient=half, duration=half, dt=DT, state=state, seed=seed, record=record)[
        "x"
    ]


def fires(
    system: System, *, duration: float = 10_000, state: Mapping[str, float] = AT_ZERO, seed: int = 0
) -> jax.Array:
    """Whether each cell fires in the second half of a run."""
    return peaks(system, duration=duration, state=state, seed=seed) > 0.5
