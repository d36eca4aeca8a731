"""Measures and methods of nonlinear dynamics, for any system or series."""

from lattice.analysis.dynamics.bifurcations import branches
from lattice.analysis.dynamics.cell_regime import cell_regime
from lattice.analysis.dynamics.census import census
from lattice.analysis.dynamics.fixed_points import fixed_points
from lattice.analysis.dynamics.locking import locking
from lattice.analysis.dynamics.nullclines import nullclines
from lattice.analysis.dynamics.orbit_diagram import orbit_diagram
from lattice.analysis.lyapunov.master_stability import master_stability, synchrony_error, synchrony_stability
from lattice.analysis.lyapunov.vectors.covariant import covariant_vectors
from lattice.analysis.series.correlation_dimension import correlation_dimension
from lattice.analysis.series.correlations import autocorrelation, covariance
from lattice.analysis.series.embedding import delay_embedding
from lattice.analysis.series.false_neighbors import false_nearest_neighbors
from lattice.analysis.series.largest_exponent import largest_exponent
from lattice.analysis.series.local_order import local_order
from lattice.analysis.series.mutual_information import mutual_information
from lattice.analysis.series.period import period
from lattice.analysis.series.phases import kuramoto_order, phase_lag
from lattice.analysis.series.power_spectrum import power_spectrum
from lattice.analysis.series.signal_to_noise import snr, svd_snr
from lattice.analysis.series.slow_maxima import slow_maxima
from lattice.analysis.series.spiral_tips import spiral_tips
from lattice.analysis.sweeps.sweep import lowest

__all__ = [
    "autocorrelation",
    "branches",
    "cell_regime",
    "census",
    "correlation_dimension",
    "covariance",
    "covariant_vectors",
    "delay_embedding",
    "false_nearest_neighbors",
    "fixed_points",
    "kuramoto_order",
    "largest_exponent",
    "local_order",
    "locking",
    "lowest",
    "master_stability",
    "mutual_information",
    "nullclines",
    "orbit_diagram",
    "period",
    "phase_lag",
    "power_spectrum",
    "slow_maxima",
    "snr",
    "spiral_tips",
    "svd_snr",
    "synchrony_error",
    "synchrony_stability",
]


def __dir__() -> list[str]:
    return list(__all__)
