"""Golomb and Rinzel's measure of synchrony."""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Array, State, library_of
from lattice.core.precision import widest
from lattice.core.result import Result
from lattice.recorders.base import Notes, Recorder, View


class ChiResult(Result):
    """How much of the cells' fluctuation survives in their mean.

    Attributes:
        chi_squared: The variance over time of the mean field, over `cell_variance`: 1 for identical cells,
            1 / N for N independent ones, and NaN if no cell moves.
        cell_variance: The variance over time of one cell, averaged over the cells.
        mean_field: The mean over cells, at each sample.
    """

    chi_squared: Array
    cell_variance: Array
    mean_field: Array

    @property
    def chi(self) -> Array:
        """The root of `chi_squared`."""
        return self.chi_squared**0.5


class Chi(Recorder):
    """The synchrony chi of a population, as a `ChiResult`.

    Args:
        variable: By default the first.
        every: The steps between samples.
        cells: The population.
    """

    variable: str | None = None
    _: KW_ONLY
    every: int = 1

    _summed = True

    def _check_length(self, steps: int) -> None:
        if steps < 2 * self.every:
            raise ValueError(f"Chi needs two samples: every={self.every}, but the run has {steps} steps")

    def _begin(self, view: View, state: State) -> Notes:
        # Summing distances from each cell's start keeps a small variance from being lost to rounding.
        start = state[view.variable].astype(widest())
        return Notes({"start": start, "total": jnp.zeros_like(start)}, {})

    def _track(
        self, view: View, notes: Notes, state: State, fired: jax.Array | None, taken: jax.Array
    ) -> State:
        distance, _ = self._measure(view, notes, state)
        if self.every > 1:
            distance = jnp.where(taken % self.every == 0, distance, 0)
        return notes.cells | {"total": notes.cells["total"] + distance}

    def _measure(self, view: View, notes: Notes, state: State) -> tuple[jax.Array, jax.Array]:
        distance = state[view.variable].astype(widest()) - notes.cells["start"]
        return distance, distance**2

    def _finish(self, view: View, notes: Notes, samples: Array, steps: int) -> ChiResult:
        xp = library_of((samples, notes))
        start, total = xp.asarray(notes.cells["start"]), xp.asarray(notes.cells["total"])
        mean, square = samples[:, 0] / view.members, samples[:, 1].mean() / view.members
        variance = xp.maximum(square - view.mean((total / len(samples)) ** 2), 0)
        moves = variance > 100 * np.finfo(widest()).eps * square
        ratio = xp.where(moves, xp.minimum(mean.var() / xp.where(moves, variance, 1), 1), np.nan)
        return ChiResult(ratio[()], variance, mean + view.mean(start))
