"""What `covariant_vectors` returns."""

from collections.abc import Mapping
from dataclasses import field

import numpy as np

from lattice.analysis.lyapunov.vectors.sites import Sites
from lattice.core.result import Result


class CovariantVectors(Result):
    """Covariant Lyapunov vectors at samples of an orbit, from the fastest growing to the slowest.

    Vectors are displacements of the state's own variables. Lengths and angles are Euclidean, over all arrays
    of `vectors` together, which include the past of a delayed variable. A vector that a singular step wipes
    out is NaN, and so is all that is measured of it.

    Attributes:
        times: Of the samples, counted from the end of the transient.
        states: For each variable an array (time, *cells), at the times at which a `Trace` samples.
        vectors: For each variable an array (time, k, *cells). Each vector has the length 1. The tangent
            takes it to a positive multiple of the next, and at the first sample its largest entry is
            positive.
        exponents: The mean growth rate of each vector: per step of a map, or per unit of time of a flow.
        finite_time_exponents: The growth rate of each vector during the `every` steps that end at each
            sample, with shape (time, k). The mean of several in a row is the rate over that longer time.
        angles: Between each two vectors, from 0 to π/2, with shape (time, k, k).
        participation_ratio: Over how many cells each vector is spread, with shape (time, k). It is
            1 / Σ p², where p is a cell's share of the squared length.
        errors: For each vector, an estimate of its largest error, as an angle: how far it moves if either
            pass starts from other random vectors, or through rounding. It does not cover the error of dt.
        backend: The back end that ran.
        device: Where it ran: "cpu" or "gpu".
    """

    times: np.ndarray
    states: Mapping[str, np.ndarray]
    vectors: Mapping[str, np.ndarray]
    exponents: np.ndarray
    finite_time_exponents: np.ndarray
    angles: np.ndarray
    participation_ratio: np.ndarray
    errors: np.ndarray
    backend: str = field(metadata={"static": True})
    device: str = field(metadata={"static": True})
    _sites: Sites = field(metadata={"static": True})

    def __repr__(self) -> str:
        rates = ", ".join(f"{rate:.5g}" for rate in self.exponents[:8]) + ", ..." * (len(self.exponents) > 8)
        return f"CovariantVectors(samples={len(self.times)}, cells={self._sites.shape}, exponents=[{rates}])"
