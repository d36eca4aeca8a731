"""The order parameter of the phases around each cell."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.phases import phasors_of
from lattice.backends.sums.xla_sums import xla_sum
from lattice.core import checks
from lattice.core.arrays import Array, library_of
from lattice.core.precision import widest
from lattice.core.protocol import Setting
from lattice.recorders.events import Events
from lattice.topologies.base import Topology
from lattice.tracing.compile_cache import jit

_BLOCK = 2**18  # cells of frames that are summed at once


def local_order(phases: ArrayLike | Events, topology: Topology, *, times: ArrayLike | None = None) -> Array:
    """For each cell, the modulus of the weighted mean of exp(i phase) over its inputs. It is traceable.

    It is near 1 where the phases are coherent, and NaN for a cell without inputs or outside a mask.

    Args:
        phases: Angles in radians, as an array (*cells) or (time, *cells), which is the shape of the result.
            Or onsets, whose phases are those of `kuramoto_order`; the result is then (time, *cells).
        topology: That of the network, or a window such as `lt.ring(n, radius=10)`. Weights count by size.
        times: For onsets, when to compare the phases, as in `kuramoto_order`.
    """
    if not isinstance(topology, Topology):
        raise TypeError(f"topology must be one such as lt.ring(n, radius=10), got {topology!r}")
    if isinstance(phases, Events):
        phasors = phasors_of(phases, times)
        phasors = phasors.reshape(len(phasors), *np.shape(phases.count))
    elif times is not None:
        raise ValueError("times is for onsets; given phases have one result for each of their samples")
    else:
        angles = checks.finite("phases", phases)
        phasors = library_of(angles).exp(1j * library_of(angles).asarray(angles, widest()))
    shape = phasors.shape
    if topology.shape not in (shape[-len(topology.shape) :], (np.prod(shape[-2:]),)):
        raise ValueError(f"phases must end in the topology's shape {topology.shape}, got shape {shape}")
    order = _order(phasors.reshape(-1, *topology.shape), jax.tree.map(abs, topology)).reshape(shape)
    return order if checks.is_traced(order) else np.asarray(order)


@jit
def _order(phasors: jax.Array, topology: Topology) -> jax.Array:
    """From frames of exp(i phase): 0 for a cell that never has a phase, and NaN if it has none just then."""
    operator = topology._operator()
    total = xla_sum(operator, Setting(1.0, 0, topology.shape, np.dtype(widest()), None))
    inside = True if operator.mask is None else operator.mask.reshape(topology.shape)

    def of_frame(phasor: jax.Array) -> jax.Array:
        missing = jnp.isnan(phasor) & inside
        phasor = jnp.where(inside & ~missing, phasor, 0)
        weight, unknown = total((phasor != 0).astype(widest())), total(missing.astype(widest()))
        known = inside & (weight > 0) & (unknown == 0)
        length = jnp.hypot(total(phasor.real), total(phasor.imag))
        return jnp.where(known, length / jnp.where(known, weight, 1), np.nan)

    return jax.lax.map(of_frame, phasors, batch_size=max(1, min(len(phasors), _BLOCK // topology.n)))
