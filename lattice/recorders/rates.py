"""The firing rate of a population."""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp

from lattice.core.arrays import Array, State, library_of
from lattice.core.precision import widest
from lattice.recorders.base import Notes, View
from lattice.recorders.crossings import Crossings


class Rate(Crossings):
    """Spikes per cell and unit of time within the last `window` steps, as an array (time,).

    Until `window` steps have been recorded, the window is as long as the recording.

    Args:
        variable: By default the first.
        window: The steps that a sample covers: a multiple of `every`.
        every: The steps between samples.
        level: As in `Spikes`.
        rearm: As in `Spikes`.
        cells: The population.
    """

    _: KW_ONLY
    window: int = 100
    every: int = 1

    _summed = True

    def _check(self) -> None:
        super()._check()
        if self.window % self.every:
            raise ValueError(f"window must be a multiple of every={self.every}, got {self.window}")

    def _begin(self, view: View, state: State) -> Notes:
        return Notes(
            {"armed": self._armed(view, state), "count": jnp.zeros(view.setting.shape, widest())}, {}
        )

    def _track(
        self, view: View, notes: Notes, state: State, fired: jax.Array | None, taken: jax.Array
    ) -> State:
        onset, armed = self._detect(view, notes.cells["armed"], state, fired)
        count = onset.astype(widest())
        if self.every > 1:
            count += jnp.where(taken % self.every == 1, 0, notes.cells["count"])
        return {"armed": armed, "count": count}

    def _measure(self, view: View, notes: Notes, state: State) -> tuple[jax.Array]:
        return (notes.cells["count"],)

    def _is_stepwise(self, view: View) -> bool:
        return True

    def _finish(self, view: View, notes: Notes, samples: Array, steps: int) -> Array:
        xp, span = library_of((samples, view.setting)), self.window // self.every
        total = xp.cumsum(samples[:, 0], dtype=widest() if xp is jnp else float)
        spikes = xp.concatenate([total[:span], total[span:] - total[:-span]])
        covered = xp.minimum(xp.arange(1, len(total) + 1), span) * (self.every * view.setting.dt)
        return spikes / (covered * view.members)
