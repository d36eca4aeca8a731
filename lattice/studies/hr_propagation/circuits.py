"""The study's circuits, and its test of whether a cell fires."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

import lattice as lt

DT, AT_ZERO = 0.1, {"x": 0.0, "y": 0.0, "z": 0.0}
LOOP = lt.graph([(0, 1), (1, 2), (2, 3), (3, 1), (3, 4)])
WIRINGS = {"chain": lt.chain(10, directed=True), "loop": LOOP}


def synapse(wiring: Any, g_c: Any, steepness: Any) -> lt.Sigmoidal:
    """The study's chemical synapse, whose g_c has the opposite sign to the usual conductance."""
    return lt.Sigmoidal(wiring, -g_c, steepness=steepness)


def circuit(cell: lt.HindmarshRose, link: Any, first: float) -> lt.Network:
    """Coupled copies of a cell, of which the first gets the current `first` in place of the background."""
    return lt.Network(cell.replace(I=jnp.full(link.topology.n, cell.I).at[0].set(first)), link=link)


def peaks(system: Any, *, duration: float = 10_000, state: Mapping[str, Any] = AT_ZERO, seed: Any = 0) -> Any:
    """The highest x of each cell in the second half of a run."""
    half, record = duration / 2, {"x": lt.Peaks()}
    return lt.simulate(system, transient=half, duration=half, dt=DT, state=state, seed=seed, record=record)[
        "x"
    ]


def fires(system: Any, **options: Any) -> Any:
    """Whether each cell fires in the second half of a run."""
    return peaks(system, **options) > 0.5
