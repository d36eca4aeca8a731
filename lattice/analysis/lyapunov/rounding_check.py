"""Whether rounding decides the later exponents of a network with one-way chains of links.

A displacement of an early cell of such a chain can reach the late cells amplified by many orders of
magnitude, through strong or delayed links. Its direction is then nearly that of the others, and the QR
decomposition can no longer tell them apart, however short the interval. Nothing in the run itself shows that.
So a stretch of the orbit is followed twice, once with rounding errors that are made larger on purpose.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from lattice.analysis.lyapunov.benettin import Benettin, Bundle
from lattice.backends.sums.graph_arguments import LoopJit
from lattice.core import checks
from lattice.core.arrays import Array, Count, library_of
from lattice.core.operators import Offsets
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.simulation import pace
from lattice.topologies.base import Topology
from lattice.topologies.graph import Graph
from lattice.topologies.grid import Grid

_EXAGGERATION = 30  # the added errors, in roundings
_SHARE = 8  # a stretch is at most this part of the run,
_MOST_CHUNKS = 8  # and takes a few seconds at most
_TOLERANCE = 0.01  # of the size of the exponents, beyond three standard errors
_MOST_EDGES = 10**7  # with more, the check costs less than a search for chains


def has_one_way_chain(system: System) -> bool:
    """Whether some cells hear others that they cannot reach, and feed yet others that cannot reach them."""
    topologies = [part for _, part in anatomy(system).parts if isinstance(part, Topology)]
    if not any(_may_be_directed(topology) for topology in topologies):
        return False
    if sum(topology.n_edges for topology in topologies) > _MOST_EDGES:
        return True
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    edges = np.concatenate([each._pairs() if isinstance(each, Grid) else each.edges for each in topologies])
    links = sparse.coo_array((np.ones(len(edges), bool), edges.T), shape=(topologies[0].n,) * 2)
    sources, targets = connected_components(links, connection="strong")[1][edges.T]
    between = sources != targets
    return bool(np.intersect1d(sources[between], targets[between]).size)


def _may_be_directed(topology: Topology) -> bool:
    if isinstance(topology, Grid) and isinstance(operator := topology._operator(), Offsets):
        return not np.array_equal(operator.kernel.support, np.flip(operator.kernel.support))
    return isinstance(topology, Graph)


def set_by_rounding(
    job: Benettin, end: Bundle, step: Count, steps: int, logs: Array, backend: str
) -> Array | bool:
    """Which vectors grow at another rate if rounding is coarser.

    Args:
        job: The method.
        end: Where the run ended.
        step: Its count then.
        steps: The length of the run.
        logs: The logarithms of the growth of each vector in each of its pieces.
        backend: That of the run.
    """
    if job.k == 1 or not job.interval or not has_one_way_chain(job.system):
        return False
    most = _MOST_CHUNKS * pace.steps_per_chunk(job.work(end.state), backend)
    intervals = min(steps // _SHARE, most) // job.interval
    if not intervals:
        return False
    if checks.is_traced((job, end)):
        job, end = jax.lax.stop_gradient((job, end))
    rounding = np.finfo(job.setting.dtype).eps / (1 if job.delta is None else job.delta)
    plain, shaken = (
        _shaken_growth(job, end, step, intervals, size * rounding, job.interval, backend)
        for size in (0.0, _EXAGGERATION)
    )
    xp = library_of((shaken, logs))
    logs = xp.where(finite := xp.isfinite(logs).all(axis=0), logs, 0)
    sizes = xp.abs(logs.sum(axis=0)) / steps
    scatter = logs[:-1].std(axis=0) * np.sqrt(len(logs)) / steps if len(logs) > 2 else 0
    change = xp.asarray(shaken - plain) / (intervals * job.interval)
    allowed = _TOLERANCE * xp.maximum(sizes, sizes.mean()) + 3 * scatter
    return finite & xp.isfinite(change) & (xp.abs(change) > allowed)


@functools.partial(LoopJit, static_argnames=("steps", "backend"))
def _shaken_growth(
    job: Benettin, bundle: Bundle, first: Count, intervals: Count, error: Array, steps: int, backend: str
) -> jax.Array:
    """The logarithms of the growth in some intervals of `steps`, each of which ends in random errors."""

    def interval(index: jax.Array, held: tuple[Bundle, jax.Array]) -> tuple[Bundle, jax.Array]:
        moved, logs = job.shaken_interval(held[0], first + index * steps, error, backend)
        return moved, held[1] + logs

    return jax.lax.fori_loop(0, intervals, interval, (bundle, jnp.zeros(job.k)))[1]
