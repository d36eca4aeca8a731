"""Every model, in a network that holds every kind of topology and of coupling."""

from typing import NamedTuple

import lattice as lt


class Case(NamedTuple):
    """An active cell, its time step (None for a map), and the potential that half opens its synapses."""

    model: lt.Map | lt.Flow
    dt: float | None
    threshold: float


MODELS = {
    "Rulkov": Case(lt.Rulkov(sigma=-0.6), None, -0.5),
    "Pacemakers": Case(lt.Pacemakers(), None, 0.5),
    "HindmarshRose": Case(lt.HindmarshRose(I=3), 0.02, -0.25),
    "FitzHughNagumo": Case(lt.FitzHughNagumo(I=0.5), 0.1, 1),
    "WilsonCowan": Case(lt.WilsonCowan(P=1), 0.1, 0.2),
    "HodgkinHuxley": Case(lt.HodgkinHuxley(I=50), 0.03, 5),
    "Izhikevich": Case(lt.Izhikevich(I=30), 0.1, -50),
    "IntegrateAndFire": Case(lt.IntegrateAndFire(I=2), 0.05, 0.5),
    "VanDerPol": Case(lt.VanDerPol(), 0.05, 0),
    "Rulkov2001": Case(lt.Rulkov2001(alpha=2.5), None, -0.5),  # chaotic spikes would magnify rounding
    "PhaseOscillator": Case(lt.PhaseOscillator(omega=2), 0.05, 3),
    "StuartLandau": Case(lt.StuartLandau(omega=2, shear=0.5), 0.05, 0),
    "Barkley": Case(lt.Barkley(b=-0.01, epsilon=0.1), 0.02, 0.5),
    "AdaptiveExponential": Case(lt.AdaptiveExponential(I=15_000), 0.02, -55),
}


def network(name):
    """Six cells joined by six topologies. From model to model, each topology takes each coupling in turn."""
    case, turn = MODELS[name], list(MODELS).index(name)
    topologies = {"grid": lt.grid(6), "chain": lt.chain(6, directed=True), "ring": lt.ring(6, directed=True)}
    if turn % 2:  # A grid of two dimensions can share its cells with graphs only.
        topologies = {kind: lt.graph(line) for kind, line in topologies.items()} | {"grid": lt.grid((2, 3))}
    topologies |= {
        "graph": lt.graph([(0, 1), (2, 1), (5, 3)], weights=[1, -0.5, 2]),
        "all_to_all": lt.all_to_all(6),
        "random_graph": lt.random_graph(6, 2),
    }
    release = {"threshold": case.threshold, "steepness": 1}
    couplings = [(lt.Electrical, {}), (lt.Sigmoidal, release), (lt.AMPA, release)]
    inputs = {}
    for place, (kind, topology) in enumerate(topologies.items()):
        coupling, options = couplings[(place + turn) % 3]
        inputs[kind] = coupling(topology, g=0.01, normalize=place < 3, **options)
    return lt.Network(case.model, **inputs)
