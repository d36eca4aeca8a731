"""The lattice that most benchmarks run."""

import numpy as np

import lattice as lt
from benchmarks.compare.workloads import SIGMA, G


def rulkov_lattice(
    side: int,
    *,
    delay: float | None = None,
    mask: np.ndarray | None = None,
    **noise: lt.WhiteNoise | lt.OUNoise,
) -> lt.Network:
    """That of the README."""
    gap = lt.Electrical(lt.grid((side, side), mask=mask), g=G, normalize=True, delay=delay)
    return lt.Network(lt.Rulkov(sigma=SIGMA), gap=gap, **noise)
