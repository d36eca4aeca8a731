"""n:m locking and the rotation number."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State, library_of
from lattice.core.precision import widest
from lattice.core.protocol import anatomy
from lattice.core.result import Result
from lattice.core.system import System
from lattice.recorders.base import Notes, View
from lattice.recorders.events import Crossings
from lattice.simulation.simulate import simulate
from lattice.simulation.start import as_system


class Locking(Result):
    """How each cell is locked. The ratio is not reduced: 4:2 is the doubled orbit of 2:1.

    Attributes:
        n: The period of the orbit in cycles: 0 if it has none, and -1 if the run diverged.
        m: The spikes in one period, or 0 if there is no period.
        rotation_number: The spikes per cycle: m / n if locked, and else the mean over the run.
    """

    n: Any
    m: Any
    rotation_number: Any

    @property
    def label(self) -> Any:
        """The name, such as "5:2", "none" or "diverged": an array of them for many cells or runs."""
        n, m = np.asarray(self.n).astype(int), np.asarray(self.m).astype(int)
        ratio = np.strings.add(np.strings.add(n.astype(str), ":"), m.astype(str))
        names = np.select([n > 0, n == 0], [ratio, "none"], "diverged")
        return names if names.ndim else names.item()


def locking(
    system: System,
    *,
    cycles: int = 2000,
    transient: int = 5000,
    max_period: int = 300,
    tolerance: float = 1e-6,
    period: float | None = None,
    dt: float | None = None,
    steps_per_cycle: int | None = None,
    level: Parameter = None,
    fired: Callable[[State, State], Any] | None = None,
    state: Mapping[str, Any] | None = None,
    seed: int | None = None,
    backend: str = "auto",
) -> Locking:
    """Find an orbit that repeats after n cycles with m spikes. It works under `jit`, `vmap` and `sweep`.

    A cycle is one step of a map, or one period of a drive. For `Pacemakers` it is one spike of the fast
    cell, and the spikes counted are the slow cell's. A cell is locked if its state comes back after every
    n cycles of the whole run, so an orbit that is still converging is reported as "none".

    Args:
        system: A map, or a periodically driven flow. In a network each cell gets its own result.
        cycles: How many to watch. Periods beyond half of this are not found.
        transient: The cycles to run first.
        max_period: The largest n.
        tolerance: How closely each variable must come back, relative to 1 + its size.
        period: That of the drive. A flow needs it; for a map it is a whole number of steps.
        dt: For a flow, the longest time step. It is shortened to divide the period.
        steps_per_cycle: In place of `dt`, where the period is swept.
        level: What the first variable rises through in a spike. By default the model says what a spike is.
        fired: In place of `level`, an elementwise function of the states before and after a step that says
            whether it counts, such as `lambda old, new: new["theta"] < old["theta"]` for a circle map.
        state: As in `simulate`, like `seed` and `backend`.

    Example:
        lt.analysis.locking(lt.Pacemakers(tau=0.4, s1=0.5, s2=0.4)).label  # "5:2"
    """
    stride, dt = _cycle(as_system(system), period, dt, steps_per_cycle)
    cycles = checks.whole("cycles", cycles, 2)
    if fired is not None and (level is not None or not callable(fired)):
        raise ValueError(f"fired must be a function of two states, given in place of level, got {fired!r}")
    returns = _Returns(
        level=level,
        tolerance=checks.positive("tolerance", checks.single("tolerance", tolerance)),
        longest=min(checks.whole("max_period", max_period, 1), cycles // 2),
        stride=stride,
        fired=fired,
    )
    run = simulate(
        system,
        steps=cycles * stride,
        transient=checks.whole("transient", transient) * stride,
        dt=dt,
        state=state,
        seed=seed,
        record={"returns": returns},
        backend=backend,
    )
    found, xp = run["returns"], library_of(run)
    fields = zip((-1, 0, np.nan), (found.n, found.m, found.rotation_number))
    return Locking(*(xp.where(run.diverged, mark, value)[()] for mark, value in fields))


def _cycle(system: System, period: Any, dt: Any, steps_per_cycle: Any) -> tuple[int, Any]:
    """The number of steps in a cycle, and their length."""
    name = type(anatomy(system).cell).__name__
    if not anatomy(system).continuous:
        if steps_per_cycle is not None:
            raise ValueError(f"{name} is a map; give the steps in a cycle of its drive as period=")
        return 1 if period is None else checks.whole("period", period, 1), dt
    if period is None or (dt is None) == (steps_per_cycle is None):
        raise ValueError(
            f"{name} is a flow, so pass the period= of its drive, and either dt= or steps_per_cycle="
        )
    period = checks.positive("period", checks.single("period", period))
    if steps_per_cycle is None:
        if checks.is_traced((period, dt)):
            raise TypeError("a swept period or dt cannot set the number of steps; give steps_per_cycle=")
        steps_per_cycle = ceil(period / checks.positive("dt", checks.single("dt", dt)) * (1 - 1e-12))
    stride = checks.whole("steps_per_cycle", steps_per_cycle, 1)
    return stride, period / stride


class _Returns(Crossings):
    """Counts spikes, and watches each cell come back to where it was at the end of the transient."""

    _: KW_ONLY
    tolerance: Parameter
    longest: Parameter
    stride: int
    fired: Callable[[State, State], Any] | None

    def _call_user_code(self, view: View, state: State) -> object:
        own = {name: state[name] for name in view.model.variables}
        # The state after a step is made to differ, so that the trace tells the two arguments apart.
        counted = self.fired and self.fired(own, {name: -values for name, values in own.items()})
        return super()._call_user_code(view, state), counted

    def _begin(self, view: View, state: State) -> Notes:
        notes = dict.fromkeys(["count", "n", "m", "due", "missed"], jnp.zeros(view.setting.shape, widest()))
        notes |= {f"home {name}": state[name] for name in view.model.variables}
        if self.fired is not None:
            notes |= {f"last {name}": state[name] for name in view.model.variables}
        return Notes(notes | {"armed": self._armed(view, state)}, {})

    def _track(
        self, view: View, notes: Notes, state: State, fired: jax.Array | None, taken: jax.Array
    ) -> State:
        old, names = notes.cells, view.model.variables
        new = dict(old)
        if self.fired is None:
            spike, new["armed"] = self._detect(view, old["armed"], state, fired)
        else:
            spike = self.fired(
                {name: old[f"last {name}"] for name in names}, {name: state[name] for name in names}
            )
            new |= {f"last {name}": state[name] for name in names}
        count = old["count"] + spike

        def within(tolerance: Any) -> jax.Array:
            near = jnp.asarray(taken % self.stride == 0)
            for name in names:
                home = old[f"home {name}"]
                near &= jnp.abs(state[name] - home) <= tolerance * (1 + jnp.abs(home))
            return near

        # An orbit that alternates as it converges comes closer after two periods than after one. Proposing
        # the period more loosely than it is then tested keeps that from passing as a doubled orbit.
        cycle = (taken // self.stride).astype(widest())
        proposed = (old["n"] == 0) & (cycle <= self.longest) & within(10 * self.tolerance)
        n = jnp.where(proposed, cycle, old["n"])
        tested = proposed | ((n > 0) & (cycle == old["due"]))
        return new | {
            "count": count,
            "n": n,
            "m": jnp.where(proposed, count, old["m"]),
            "due": jnp.where(tested, cycle + n, old["due"]),
            "missed": jnp.where(tested & ~within(self.tolerance), 1, old["missed"]),
        }

    def _finish(self, view: View, notes: Notes, samples: Any, steps: int) -> Locking:
        xp = library_of(notes)
        last = jax.tree.map(xp.asarray, notes.cells)
        n, m = (xp.where(last["missed"] == 0, last[name], 0).astype(widest(int)) for name in "nm")
        return Locking(n, m, xp.where(n > 0, m / xp.maximum(n, 1), last["count"] / (steps // self.stride)))
