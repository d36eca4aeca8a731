"""Figures of results. Each plot takes `ax=None`, labels its axes and returns them; none calls `show()`.

Matplotlib is imported when the first one is drawn.
"""

from lattice.plot.frames import animation, frame
from lattice.plot.synchrony import phase_distribution, spatial_variance

__all__ = ["animation", "frame", "phase_distribution", "spatial_variance"]
