"""Figures of results. Each plot takes `ax=None`, labels its axes and returns them; none calls `show()`.

Matplotlib is imported when the first one is drawn.
"""

from lattice.plot.bifurcations import branches, orbit_diagram
from lattice.plot.fits import fit
from lattice.plot.lattice_frames import animation, frame, space_time
from lattice.plot.lyapunov_exponents import lyapunov_convergence, lyapunov_spectrum
from lattice.plot.lyapunov_vectors import lyapunov_vector
from lattice.plot.phase_planes import nullclines, return_map
from lattice.plot.series_analyses import (
    autocorrelation,
    correlation_sum,
    divergence,
    false_nearest_neighbors,
    mutual_information,
    power_spectrum,
)
from lattice.plot.sweeps import hysteresis, parameter_map
from lattice.plot.synchrony import phase_distribution, spatial_variance
from lattice.plot.time_courses import phase_plane, raster, traces

__all__ = [
    "animation",
    "autocorrelation",
    "branches",
    "correlation_sum",
    "divergence",
    "false_nearest_neighbors",
    "fit",
    "frame",
    "hysteresis",
    "lyapunov_convergence",
    "lyapunov_spectrum",
    "lyapunov_vector",
    "mutual_information",
    "nullclines",
    "orbit_diagram",
    "parameter_map",
    "phase_distribution",
    "phase_plane",
    "power_spectrum",
    "raster",
    "return_map",
    "space_time",
    "spatial_variance",
    "traces",
]


def __dir__() -> list[str]:
    return list(__all__)
