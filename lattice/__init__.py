"""Large lattices and networks of model neurons in JAX, with the tools of nonlinear dynamics.

Importing this package turns on JAX's 64-bit mode, unless `JAX_ENABLE_X64` is set.
"""

from lattice import analysis, plot
from lattice.analysis.lyapunov.exponents import lyapunov
from lattice.analysis.sweeps.hysteresis import hysteresis
from lattice.analysis.sweeps.sweep import sweep
from lattice.equations.exprel import exprel
from lattice.equations.model import Flow, Map, ResetFlow
from lattice.fitting.fit import fit
from lattice.fitting.surrogate_gradient import surrogate_gradient
from lattice.inputs.builtin_couplings import (
    AMPA,
    GABA_A,
    Additive,
    Electrical,
    Kinetic,
    Sigmoidal,
    Sinusoidal,
)
from lattice.inputs.coupling import Coupling
from lattice.inputs.network import Network
from lattice.inputs.noise import HeldNoise, OUNoise, WhiteNoise
from lattice.inputs.populations import excitatory_inhibitory
from lattice.inputs.sampled import Sampled
from lattice.inputs.spike_trains import Poisson, SpikeTimes
from lattice.inputs.spikes import OnSpike
from lattice.inputs.stimuli import Constant, Pulse, PulseTrain, Sine, Stimulus
from lattice.io.graph_files import read_graph
from lattice.io.series_files import read_series
from lattice.models.adaptive_exponential import AdaptiveExponential
from lattice.models.barkley import Barkley
from lattice.models.fitzhugh_nagumo import FitzHughNagumo
from lattice.models.hindmarsh_rose import HindmarshRose
from lattice.models.hodgkin_huxley import HodgkinHuxley
from lattice.models.integrate_and_fire import IntegrateAndFire
from lattice.models.izhikevich import Izhikevich
from lattice.models.pacemakers import Pacemakers
from lattice.models.phase_oscillator import PhaseOscillator
from lattice.models.rulkov import Rulkov
from lattice.models.rulkov_2001 import Rulkov2001
from lattice.models.stuart_landau import StuartLandau
from lattice.models.van_der_pol import VanDerPol
from lattice.models.wilson_cowan import WilsonCowan
from lattice.recorders.chi import Chi
from lattice.recorders.derivatives import GradientWarning
from lattice.recorders.events import Bursts, Spikes
from lattice.recorders.peaks import Peaks
from lattice.recorders.phases import PhaseOrder, PhaseVelocity
from lattice.recorders.rates import Rate
from lattice.recorders.synchrony import Memory, Synchrony
from lattice.recorders.traces import Activity, Measure, Trace
from lattice.simulation.divergence import DivergenceError
from lattice.simulation.run import Run
from lattice.simulation.run_files import load
from lattice.simulation.simulate import simulate
from lattice.topologies.complete import all_to_all
from lattice.topologies.graph_sources import graph
from lattice.topologies.grid import chain, grid, ring
from lattice.topologies.random_graphs import random_graph
from lattice.version import __version__

__all__ = [
    "AMPA",
    "GABA_A",
    "Activity",
    "AdaptiveExponential",
    "Additive",
    "Barkley",
    "Bursts",
    "Chi",
    "Constant",
    "Coupling",
    "DivergenceError",
    "Electrical",
    "FitzHughNagumo",
    "Flow",
    "GradientWarning",
    "HeldNoise",
    "HindmarshRose",
    "HodgkinHuxley",
    "IntegrateAndFire",
    "Izhikevich",
    "Kinetic",
    "Map",
    "Measure",
    "Memory",
    "Network",
    "OUNoise",
    "OnSpike",
    "Pacemakers",
    "Peaks",
    "PhaseOrder",
    "PhaseOscillator",
    "PhaseVelocity",
    "Poisson",
    "Pulse",
    "PulseTrain",
    "Rate",
    "ResetFlow",
    "Rulkov",
    "Rulkov2001",
    "Run",
    "Sampled",
    "Sigmoidal",
    "Sine",
    "Sinusoidal",
    "SpikeTimes",
    "Spikes",
    "Stimulus",
    "StuartLandau",
    "Synchrony",
    "Trace",
    "VanDerPol",
    "WhiteNoise",
    "WilsonCowan",
    "__version__",
    "all_to_all",
    "analysis",
    "chain",
    "excitatory_inhibitory",
    "exprel",
    "fit",
    "graph",
    "grid",
    "hysteresis",
    "load",
    "lyapunov",
    "plot",
    "random_graph",
    "read_graph",
    "read_series",
    "ring",
    "simulate",
    "surrogate_gradient",
    "sweep",
]


def __dir__() -> list[str]:
    return list(__all__)
