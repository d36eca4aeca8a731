"""Measures and methods of nonlinear dynamics, for any system or series."""

from lattice.analysis.attractors import census
from lattice.analysis.bifurcations import branches
from lattice.analysis.correlations import autocorrelation, covariance
from lattice.analysis.dimension import correlation_dimension
from lattice.analysis.embedding import delay_embedding
from lattice.analysis.entrainment import locking
from lattice.analysis.equilibria import fixed_points
from lattice.analysis.false_neighbors import false_nearest_neighbors
from lattice.analysis.information import mutual_information
from lattice.analysis.orbits import orbit_diagram
from lattice.analysis.periodicity import period
from lattice.analysis.phase_plane import nullclines
from lattice.analysis.phases import kuramoto_order, phase_lag
from lattice.analysis.regimes import cell_regime
from lattice.analysis.signal_to_noise import snr, svd_snr
from lattice.analysis.spectra import power_spectrum
from lattice.analysis.stability import master_stability, synchrony_error, synchrony_stability
from lattice.analysis.sweeps import lowest

__all__ = [
    "autocorrelation",
    "branches",
    "cell_regime",
    "census",
    "correlation_dimension",
    "covariance",
    "delay_embedding",
    "false_nearest_neighbors",
    "fixed_points",
    "kuramoto_order",
    "locking",
    "lowest",
    "master_stability",
    "mutual_information",
    "nullclines",
    "orbit_diagram",
    "period",
    "phase_lag",
    "power_spectrum",
    "snr",
    "svd_snr",
    "synchrony_error",
    "synchrony_stability",
]


def __dir__() -> list[str]:
    return list(__all__)
