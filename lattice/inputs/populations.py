"""The random network of excitatory and inhibitory cells."""

import warnings

import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter
from lattice.core.operators import Wiring
from lattice.core.protocol import Setting, anatomy
from lattice.equations.model import Model
from lattice.inputs.base import Signal, Source, Steady
from lattice.inputs.builtin_couplings import AMPA, GABA_A
from lattice.inputs.network import Network
from lattice.models.fitzhugh_nagumo import FitzHughNagumo
from lattice.topologies.graph import Graph
from lattice.topologies.random_graphs import random_edges


class SteadyDrive(Source):
    """A constant current under the study's own symbol, so that `replace(P=...)` finds it."""

    P: Parameter

    def _signal(self, name: str, setting: Setting) -> Signal:
        return Steady(self.P)


def excitatory_inhibitory(
    n_E: int,
    n_I: int,
    K_EE: float,
    K_EI: float,
    K_IE: float,
    K_II: float,
    *,
    P: Parameter = 0.0,
    g_E: Parameter = 0.02,
    g_I: Parameter = 0.02,
    model: Model | None = None,
    seed: int = 0,
) -> Network:
    """Two populations, "E" and "I", joined by four directed Erdős-Rényi graphs (Durán Roa, 2006).

    The names of the mean in-degrees give the source first. The synapses' values are this package's own
    choice for FitzHugh-Nagumo cells, not the study's.

    Args:
        n_E: The number of excitatory cells. They come first.
        n_I: The number of inhibitory cells.
        K_EE: The mean number of excitatory inputs of an excitatory cell.
        K_EI: The mean number of excitatory inputs of an inhibitory cell.
        K_IE: The mean number of inhibitory inputs of an excitatory cell.
        K_II: The mean number of inhibitory inputs of an inhibitory cell.
        P: The constant current into the excitatory cells: the parameter "P".
        g_E: The strength of an AMPA synapse: the parameter "ampa.g".
        g_I: The strength of a GABA_A synapse: the parameter "gaba.g".
        model: The cell, by default `FitzHughNagumo()`.
        seed: For the wiring. Each of the four graphs has its own stream.

    Example:
        net = lt.excitatory_inhibitory(250, 250, K_EE=16, K_EI=15, K_IE=12, K_II=3, P=0.5)
        lt.simulate(net, duration=500, dt=0.1, record={"E": lt.Spikes(cells="E")})
    """
    n_E, n_I = checks.whole("n_E", n_E, 1), checks.whole("n_I", n_I, 1)
    groups = {"E": range(n_E), "I": range(n_E, n_E + n_I)}
    degrees = {"EE": K_EE, "EI": K_EI, "IE": K_IE, "II": K_II}
    streams = dict(zip(degrees, np.random.default_rng(checks.whole("seed", seed)).spawn(4)))

    def synapses_from(source: str) -> Graph:
        parts = [
            random_edges(streams[pair], groups[source], groups[pair[1]], f"K_{pair}", degrees[pair])
            for pair in (source + "E", source + "I")
        ]
        return Graph(Wiring(n_E + n_I, np.concatenate(parts)))

    network = Network(
        FitzHughNagumo() if model is None else model,
        populations={name: slice(cells.start, cells.stop) for name, cells in groups.items()},
        ampa=AMPA(synapses_from("E"), g_E),
        gaba=GABA_A(synapses_from("I"), g_I),
        drive=SteadyDrive(P, cells="E"),
    )
    _check_voltages(network.model)
    return network


def _check_voltages(model: Model) -> None:
    """Warn unless the cell rests between the reversals, and fires about where the synapses open."""
    middle = model.initial(lambda low, high: jnp.asarray((low + high) / 2))[model.variables[0]]
    if checks.is_traced((middle, level := model.spike_level())):
        return
    rests_between = np.all((GABA_A.reversal < middle) & (middle < AMPA.reversal))
    if anatomy(model).resets or not (rests_between and np.all(np.abs(level - AMPA.threshold) <= 0.5)):
        warnings.warn(
            "The synapses of excitatory_inhibitory have the voltages of FitzHughNagumo (reversals "
            f"{AMPA.reversal} "
            f"and {GABA_A.reversal}, threshold {AMPA.threshold}), which do not suit {type(model).__name__}: "
            'inhibition may excite. Set "reversal", "threshold" and "steepness" of both "ampa" and "gaba", '
            'as in net.replace({"gaba.reversal": -80})',
            stacklevel=3,
        )
