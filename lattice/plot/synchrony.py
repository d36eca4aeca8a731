"""Plots of how synchronous a network is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lattice.plot import style
from lattice.recorders.events import Events
from lattice.recorders.synchrony import SynchronyResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spatial_variance(
    synchrony: SynchronyResult,
    *,
    times: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """m(t), the variance over cells.

    Args:
        synchrony: What `Synchrony` recorded.
        times: Those of the samples, from `run.times(name)`. Without them the samples are counted.
        label: For a legend.
        ax: Where to draw.
    """
    if not isinstance(synchrony, SynchronyResult):
        raise TypeError(f"synchrony must be what lt.Synchrony recorded, got {type(synchrony).__name__}")
    m_t = np.asarray(synchrony.m_t)
    if m_t.ndim != 1:
        raise ValueError(f"synchrony must be of one run, got a batch of shape {m_t.shape[:-1]}")
    if times is not None and np.shape(times) != m_t.shape:
        raise ValueError(f"times must have one entry for each of {len(m_t)} samples, got {np.shape(times)}")
    ax = style.labelled_axes(ax, "sample" if times is None else "time", "variance over cells, m(t)")
    positions = np.arange(1, len(m_t) + 1) if times is None else np.asarray(times)
    ax.plot(positions, m_t, linewidth=0.8, label=label and style.plain(label))
    ax.update_datalim([(positions[0], 0)])
    ax.autoscale_view()
    style.add_legend(ax, label)
    return ax


def phase_distribution(
    events: Events, *, bins: int = 36, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """P(phi), the density of the cells' phases: flat for waves, with one peak in global synchrony.

    Args:
        events: What `Bursts` or `Spikes` recorded.
        bins: How many divide the circle.
        label: For a legend.
        ax: Where to draw.
    """
    if not isinstance(events, Events):
        raise TypeError(f"events must be what lt.Bursts or lt.Spikes recorded, got {type(events).__name__}")
    centres, density = map(np.asarray, events.phase_distribution(bins))
    ax = style.labelled_axes(ax, "phase, φ", "density, P(φ)")
    ax.bar(centres, density, width=2 * centres[0], alpha=0.85, label=label and style.plain(label))
    ax.set_xlim(0, 2 * np.pi)
    ax.set_xticks([0, np.pi, 2 * np.pi], ["0", "π", "2π"])
    if not density.any():
        ax.set_ylim(0, 1)
        ax.text(0.5, 0.5, "no cell had two onsets", ha="center", transform=ax.transAxes)
    style.add_legend(ax, label)
    return ax
