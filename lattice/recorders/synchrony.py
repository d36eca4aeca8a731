"""Synchrony and memory of a lattice, after Agnes (2010)."""

from dataclasses import KW_ONLY, field

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, library_of
from lattice.core.precision import widest
from lattice.core.result import Result
from lattice.recorders.base import Notes, Recorder, View

REGIMES = ("quiescent", "partial", "global", "complete")


class SynchronyResult(Result):
    """The variance of a variable, split into its parts in space and in time: m = mean of m_t, plus q.

    Attributes:
        m: The variance over cells and time.
        q: The variance over time of the mean field.
        m_t: The variance over cells, at each sample.
        mean_field: The mean over cells, at each sample.
    """

    m: Array
    q: Array
    m_t: Array
    mean_field: Array

    @property
    def regime_index(self) -> Array:
        """The place of `regime` in ("quiescent", "partial", "global", "complete"), or -1. Traceable."""
        xp = library_of(self)
        tests = [
            (self.m < 1e-6) & ~self._keeps_moving,
            self.q < 0.15 * self.m,
            self.q < (1 - 1e-4) * self.m,
            self.q <= self.m,
        ]
        return xp.select(tests, list(range(len(REGIMES))), -1)

    @property
    def _keeps_moving(self) -> Array:
        """Whether the variance is large beside the mean and lasts, as it may in small units."""
        xp, half = library_of(self), self.m_t.shape[-1] // 2
        late = self.m_t[..., half:].mean(-1) + self.mean_field[..., half:].var(-1)
        return (self.m > 1e-4 * xp.mean(self.mean_field**2, -1)) & (late > self.m / 4)

    @property
    def regime(self) -> str | np.ndarray:
        """The name of the regime, or an array of names for a batch.

        It is "quiescent" if m < 1e-6; else "partial" (waves, spirals or disorder) if q < 0.15 m, "complete"
        if q > 0.9999 m, and "global" in between. A run that diverged has "diverged". A variable in small
        units is not quiescent if it keeps moving by more than 1% of its mean.
        """
        names = np.array([*REGIMES, "diverged"])[np.asarray(self.regime_index)]
        return names if names.ndim else str(names)


class Synchrony(Recorder):
    """The variance over cells m(t), the mean field, and from them m, q and the regime: a `SynchronyResult`.

    Args:
        variable: By default the first.
        every: The steps between samples.
        cells: Which cells count.
    """

    variable: str | None = None
    _: KW_ONLY
    every: int = 1

    _summed = True

    def _check_length(self, steps: int) -> None:
        if steps < self.every:
            raise ValueError(f"Synchrony has no sample: every={self.every}, but the run has {steps} steps")

    def _begin(self, view: View, state: State) -> Notes:
        # Summing distances from a nearby value keeps a small variance from being lost to rounding.
        return Notes({}, {"shift": view.mean(view.pick(state[view.variable]))})

    def _measure(self, view: View, notes: Notes, state: State) -> tuple[jax.Array, jax.Array]:
        distance = (state[view.variable] - notes.fixed["shift"]).astype(widest())
        return distance, distance**2

    def _finish(self, view: View, notes: Notes, samples: Array, steps: int) -> SynchronyResult:
        xp = library_of((samples, notes))
        mean, square = samples[:, 0] / view.members, samples[:, 1] / view.members
        m_t, q = xp.maximum(square - mean**2, 0), xp.var(mean)
        return SynchronyResult(m_t.mean() + q, q, m_t, mean + xp.asarray(notes.fixed["shift"]))


class MemoryResult(Result):
    """How much of a pattern is left.

    Attributes:
        c: The covariance over cells of the variable and its reference pattern, at each sample.
    """

    c: Array
    _every: int = field(metadata={"static": True})

    def maxima(self, window: int = 1000) -> Array:
        """c_m: the maximum of c in each whole window of so many steps."""
        count, rest = divmod(checks.whole("window", window, 1), self._every)
        if rest:
            raise ValueError(f"window must be a multiple of every={self._every}, got {window}")
        whole = self.c.shape[-1] // count
        return self.c[..., : whole * count].reshape(*self.c.shape[:-1], whole, count).max(axis=-1)


class Memory(Recorder):
    """c(t, t0), the covariance over cells of a variable now and at t0: a `MemoryResult`.

    Args:
        variable: By default the first.
        every: The steps between samples.
        reference: The pattern at t0, with one value per cell. By default t0 is the end of the transient.
        cells: Which cells count.
    """

    variable: str | None = None
    _: KW_ONLY
    every: int = 1
    reference: Parameter | None = None

    _summed = True

    def _begin(self, view: View, state: State) -> Notes:
        pattern = state[view.variable] if self.reference is None else self.reference
        pattern = jax.numpy.broadcast_to(pattern, view.setting.shape).astype(widest())
        shift = view.mean(view.pick(state[view.variable]))
        return Notes({"pattern": pattern - view.mean(view.pick(pattern))}, {"shift": shift})

    def _measure(self, view: View, notes: Notes, state: State) -> tuple[jax.Array]:
        return (notes.cells["pattern"] * (state[view.variable] - notes.fixed["shift"]),)

    def _finish(self, view: View, notes: Notes, samples: Array, steps: int) -> MemoryResult:
        return MemoryResult(samples[:, 0] / view.members, self.every)
