"""Large lattices and networks of model neurons in JAX, with the tools of nonlinear dynamics.

Importing this package turns on JAX's 64-bit mode, unless `JAX_ENABLE_X64` is set.
"""

from lattice import analysis, plot
from lattice.core.model import Flow, Map, ResetFlow
from lattice.core.version import __version__
from lattice.models.rulkov import Rulkov
from lattice.network.couplings import Electrical
from lattice.network.grid import chain, grid, ring
from lattice.network.network import Network
from lattice.simulation.divergence import DivergenceError
from lattice.simulation.recorders.events import Bursts, Spikes
from lattice.simulation.recorders.synchrony import Memory, Synchrony
from lattice.simulation.recorders.traces import Activity, Measure, Trace
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate

__all__ = [
    "Activity",
    "Bursts",
    "DivergenceError",
    "Electrical",
    "Flow",
    "Map",
    "Measure",
    "Memory",
    "Network",
    "ResetFlow",
    "Rulkov",
    "Run",
    "Spikes",
    "Synchrony",
    "Trace",
    "__version__",
    "analysis",
    "chain",
    "grid",
    "plot",
    "ring",
    "simulate",
]
