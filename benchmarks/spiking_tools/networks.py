"""The two networks. Times are in ms and potentials in mV.

CUBA is benchmark 2 of Brette and others (2007), and the other is model A of Brunel (2000), at g = 5 and
twice the threshold rate. Each simulator draws its own wiring, so rates agree only statistically.
"""

from collections.abc import Callable
from typing import NamedTuple

DT, TAU = 0.1, 20.0

Job = Callable[[], tuple[float, float]]  # runs a network, and gives the seconds that it took and its spikes


class Cuba(NamedTuple):
    cells: int = 4000
    excitatory: int = 3200
    probability: float = 0.02
    jumps: tuple[float, float] = (1.62, -9.0)
    decays: tuple[float, float] = (5.0, 10.0)
    rest: float = -49.0
    threshold: float = -50.0
    reset: float = -60.0
    refractory: float = 5.0
    duration: float = 2000.0
    hertz: float = 5.6  # the published rate
    tolerance: float = 0.15  # it varies by some 10% with the wiring


class Brunel(NamedTuple):
    cells: int = 12_500
    excitatory: int = 10_000
    inputs: tuple[int, int] = (1000, 250)
    jumps: tuple[float, float] = (0.1, -0.5)
    delay: float = 1.5
    drive: float = 20.0  # Poisson spikes per ms and cell
    threshold: float = 20.0
    reset: float = 10.0
    refractory: float = 2.0
    duration: float = 200.0
    hertz: float = 37.7
    tolerance: float = 0.05


CUBA, BRUNEL = Cuba(), Brunel()
NETWORKS: dict[str, Cuba | Brunel] = {"cuba": CUBA, "brunel": BRUNEL}
