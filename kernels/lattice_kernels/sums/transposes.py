"""The transpose of each kind of sum, which is a sum again, and the gradient by its weights."""

import jax
import jax.numpy as jnp
import numpy as np

from lattice_kernels.sums.dense import Dense, from_panels, panels
from lattice_kernels.sums.exchange import Fanout, Pattern, Sparse
from lattice_kernels.sums.grids import Correlation, Window

_EDGES_AT_ONCE = 1024


class Transposed:
    """The sum in which each edge of a pattern runs the other way."""

    def __init__(self, forward: Pattern, cells: int) -> None:
        self.forward, self.cells = forward, cells
        self.pattern = forward
        if isinstance(forward, Window):
            self.pattern = Window(forward.radius, forward.periodic, forward.after, forward.before)
        elif isinstance(forward, Fanout):
            self.pattern = Sparse(forward.offsets, forward.targets)
        elif isinstance(forward, Sparse):
            sources, targets = _ends(forward)
            self._order = np.argsort(sources, kind="stable").astype(np.int32)
            offsets = np.append(0, np.cumsum(np.bincount(sources, minlength=cells)))
            self.pattern = Sparse(offsets.astype(np.int32), targets[self._order])

    def weights(self, forward: jax.Array) -> jax.Array:
        """Its weights, from those of the forward sum."""
        if isinstance(self.forward, Sparse):
            return jnp.take(forward, self._order, mode="clip")
        if isinstance(self.forward, Dense):
            return panels(from_panels(jnp.asarray(forward), self.cells).T)
        return jnp.flip(forward) if isinstance(self.forward, Correlation) else forward


def weight_gradient(pattern: Pattern, emitted: jax.Array, cotangents: jax.Array) -> jax.Array:
    """For each weight, the sum of what its sources emitted times the cotangents of its targets' sums.

    Both arrays have the shape (steps, *cells).
    """
    if isinstance(pattern, Correlation):
        return _by_offset(pattern, emitted, cotangents)
    sent, felt = (values.reshape(len(values), -1).T for values in (emitted, cotangents))
    if isinstance(pattern, Dense):
        return panels(felt @ sent.T)
    assert isinstance(pattern, Sparse | Fanout)
    ends = jax.lax.optimization_barrier(_ends(pattern))  # keeps XLA from folding large constants
    return jax.lax.map(lambda edge: jnp.sum(sent[edge[0]] * felt[edge[1]]), ends, batch_size=_EDGES_AT_ONCE)


def _ends(pattern: Sparse | Fanout) -> tuple[np.ndarray, np.ndarray]:
    """The source and the target of each entry."""
    counts = np.diff(np.asarray(pattern.offsets))
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    if isinstance(pattern, Fanout):
        return owners, np.asarray(pattern.targets)
    return np.asarray(pattern.sources), owners


def _by_offset(pattern: Correlation, emitted: jax.Array, cotangents: jax.Array) -> jax.Array:
    """Their correlation, by Fourier transforms. An axis with ends gets so many zeros that nothing wraps."""
    axes = range(1, emitted.ndim)
    sides = [
        n + (0 if wraps else r) for n, r, wraps in zip(emitted.shape[1:], pattern.reach, pattern.periodic)
    ]
    sent, felt = (jnp.fft.rfftn(values, sides, axes) for values in (emitted, cotangents))
    around = jnp.fft.irfftn((sent * felt.conj()).sum(0), sides)
    return around[np.ix_(*(np.arange(-r, r + 1) % n for r, n in zip(pattern.reach, sides)))]
