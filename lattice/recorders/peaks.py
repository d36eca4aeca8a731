"""The highest value of each cell."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import Array, State, library_of
from lattice.recorders.base import Notes, Recorder, View


class Peaks(Recorder):
    """The highest value that a variable takes at any recorded step, as an array with one entry per cell.

    Args:
        variable: By default the first.
        cells: Which cells to keep.
    """

    variable: str | None = None

    def _check_length(self, steps: int) -> None:
        if not steps:
            raise ValueError("Peaks needs at least one step after the transient, got 0")

    def _begin(self, view: View, state: State) -> Notes:
        return Notes({"peak": jnp.full(view.setting.shape, -jnp.inf, view.setting.dtype)}, {})

    def _track(
        self, view: View, notes: Notes, state: State, fired: jax.Array | None, taken: jax.Array
    ) -> State:
        return {"peak": jnp.maximum(notes.cells["peak"], state[view.variable])}

    def _finish(self, view: View, notes: Notes, samples: None, steps: int) -> Array:
        return library_of(notes).asarray(notes.cells["peak"])[()]
