"""Whether a cell is quiescent, bursting or spiking."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, library_of
from lattice.core.precision import widest
from lattice.core.protocol import anatomy
from lattice.core.result import Result
from lattice.core.system import System
from lattice.recorders.base import Notes, Recorder, View
from lattice.recorders.events import Bursts, Crossings
from lattice.simulation.given_past import Given
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate
from lattice.simulation.start import as_system

_NAMES = np.array(["quiescent", "bursting", "spiking", "outside", "diverged"])


class CellRegime(Result):
    """What each cell does.

    Attributes:
        regime_index: 0 for quiescent, 1 for bursting, 2 for spiking, -1 if the run diverged, and -2 for
            a cell outside the mask.
        spikes: The number of spikes seen.
    """

    regime_index: Array
    spikes: Array

    @property
    def label(self) -> str | np.ndarray:
        """The name of the regime: an array of them for many cells or runs."""
        names = _NAMES[np.asarray(self.regime_index).astype(int)]
        return names if names.ndim else names.item()


def cell_regime(
    system: System,
    *,
    steps: int | None = None,
    duration: float | None = None,
    transient: float | None = None,
    ratio: float | None = None,
    level: Parameter | None = None,
    rearm: Parameter | None = None,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
) -> CellRegime:
    """Tell quiescence, bursting and spiking apart. It works under `jit`, `vmap` and `sweep`.

    A cell with no spike is quiescent. A Rulkov cell bursts by the published rule: alpha exceeds 4 and x falls
    below -1.0001. One whose model names `burst_levels()` bursts when it enters the silent phase, but not
    after every spike. Any other bursts when its longest silence exceeds `ratio` times its shortest interval
    between spikes. The other arguments are those of `simulate`.

    Args:
        system: A model, or a network, in which each cell gets its own result.
        steps: The length to watch, which should hold several bursts. For a map, 50,000 unless given.
        duration: The same in units of time.
        transient: What to run first, in the unit of the length. By default, as much again.
        ratio: 3 unless given. Giving it judges by intervals whatever the model.
        level: What the first variable rises through in a spike. By default the model says what a spike is.
        rearm: What it must fall to before the next spike, as in `Spikes`.

    Example:
        lt.analysis.cell_regime(lt.Rulkov(alpha=7.0, sigma=-0.25)).label  # "bursting"
    """
    made_of = anatomy(as_system(system))
    cell = made_of.cell
    if steps is None and duration is None and not cell.continuous:
        steps = 50_000
    silent = made_of.silent_level if ratio is None else None
    by_onsets = ratio is None and silent is None and cell.burst_levels() is not None
    ratio = checks.single("ratio", 3 if ratio is None else ratio)
    if not checks.is_traced(ratio) and ratio <= 1:
        raise ValueError(
            f"ratio compares the longest interval with the shortest, so must exceed 1, got {ratio}"
        )
    record: dict[str, Recorder] = {"firing": _Firing(level=level, rearm=rearm)}
    if by_onsets:
        record["bursts"] = Bursts(times=False)
    run = simulate(
        system,
        steps=steps,
        duration=duration,
        transient=(steps or duration or 0) if transient is None else transient,
        dt=dt,
        integrator=integrator,
        state=state,
        start=start,
        seed=seed,
        record=record,
        dtype=dtype,
        backend=backend,
    )
    spikes, shortest, longest, lowest = run["firing"]
    if silent is not None:
        bursting = lowest < silent
    elif by_onsets:
        # A run may begin between an onset and its spike, so the counts can differ by one without bursts.
        bursting = (run["bursts"].count > 0) & (spikes > run["bursts"].count + 1)
    else:
        bursting = longest > ratio * shortest
    xp = library_of((run, ratio))
    index = xp.where(run.diverged, -1, xp.where(spikes == 0, 0, xp.where(bursting, 1, 2)))
    if made_of.mask is not None:
        index, spikes = xp.where(made_of.mask, index, -2), xp.where(made_of.mask, spikes, 0)
    return CellRegime(index[()], spikes)


class _Firing(Crossings):
    """Each cell's spike count, shortest interval and longest silence in steps, and lowest value."""

    def _begin(self, view: View, state: State) -> Notes:
        zero = jnp.zeros(view.setting.shape, widest())
        notes = dict.fromkeys(["count", "since", "longest"], zero) | {"shortest": zero + np.inf}
        return Notes(notes | {"armed": self._armed(view, state), "lowest": state[view.variable]}, {})

    def _track(
        self, view: View, notes: Notes, state: State, fired: jax.Array | None, taken: jax.Array
    ) -> State:
        old, since = notes.cells, notes.cells["since"] + 1
        spike, armed = self._detect(view, old["armed"], state, fired)
        closed = spike & (old["count"] > 0)
        return {
            "armed": armed,
            "count": old["count"] + spike,
            "since": jnp.where(spike, 0, since),
            "shortest": jnp.where(closed, jnp.minimum(old["shortest"], since), old["shortest"]),
            "longest": jnp.maximum(old["longest"], since),
            "lowest": jnp.minimum(old["lowest"], state[view.variable]),
        }

    def _finish(self, view: View, notes: Notes, samples: None, steps: int) -> tuple[Array, ...]:
        last = jax.tree.map(library_of(notes).asarray, notes.cells)
        return last["count"].astype(widest(int))[()], last["shortest"], last["longest"], last["lowest"]
