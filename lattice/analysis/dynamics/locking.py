"""n:m locking and the rotation number."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from math import ceil, expm1, isclose
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lattice.core import checks, history
from lattice.core.arrays import Array, Parameter, State, library_of
from lattice.core.layout import TIMER
from lattice.core.precision import widest
from lattice.core.protocol import anatomy
from lattice.core.result import Result
from lattice.core.system import System
from lattice.recorders.base import Notes, View
from lattice.recorders.events import Crossings
from lattice.simulation.carried import whole_steps
from lattice.simulation.given_past import Given
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate
from lattice.simulation.start import Start, as_system, resolve_length, resolve_start

_CYCLES = 2000
_FLOAT32_TOLERANCE = 1e-4  # with less, rounding alone makes locked orbits of flows miss
_DIED_AWAY = 1e-6  # no variable counts as smaller than this share of its peak in the transient
_FADING = 5  # within the length of a past, a running mean forgets by the factor exp(-_FADING)
_SETTLING = 7  # so that after so many lengths, nothing is left of how it began


class Locking(Result):
    """How each cell is locked. The ratio is not reduced: 4:2 is the doubled orbit of 2:1.

    Attributes:
        n: The period of the orbit in cycles: 0 if it has none, and -1 if the run diverged.
        m: The spikes in one period, or 0 if there is no period.
        rotation_number: The spikes per cycle: m / n if locked, and else the mean over the run.
    """

    n: Array
    m: Array
    rotation_number: Array

    @property
    def label(self) -> str | np.ndarray:
        """The name, such as "5:2", "none" or "diverged": an array of them for many cells or runs."""
        n, m = np.asarray(self.n).astype(int), np.asarray(self.m).astype(int)
        ratio = np.strings.add(np.strings.add(n.astype(str), ":"), m.astype(str))
        names = np.select([n > 0, n == 0], [ratio, "none"], "diverged")
        return names if names.ndim else names.item()


def locking(
    system: System,
    *,
    cycles: int = _CYCLES,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 5000,
    max_period: int = 300,
    tolerance: float = 1e-6,
    period: float | None = None,
    dt: float | None = None,
    integrator: str | None = None,
    steps_per_cycle: int | None = None,
    level: Parameter | None = None,
    rearm: Parameter | None = None,
    fired: Callable[[State, State], jax.Array] | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
) -> Locking:
    """Find an orbit that repeats after n cycles with m spikes. It works under `jit`, `vmap` and `sweep`.

    A cycle is one step of a map, or one period of a drive. For `Pacemakers` it is one spike of the fast
    cell, and the spikes counted are the slow cell's. A cell is locked if its state comes back after every
    n cycles of the whole run, so an orbit that is still converging is reported as "none".

    Args:
        system: A map, or a periodically driven flow. In a network each cell gets its own result.
        cycles: How many to watch. Periods beyond half of this are not found.
        steps: In place of `cycles`, the length in steps. Only whole cycles are watched.
        duration: The same in units of time.
        transient: What to run first, in the unit of the length: cycles, steps or time. It is lengthened to
            seven times the longest delay if it is shorter.
        max_period: The largest n.
        tolerance: How closely each variable must come back, relative to its size on the orbit. It is at
            least 1e-4 if `dtype` or `start` asks for float32.
        period: That of the drive. A flow needs it; for a map it is a whole number of steps.
        dt: For a flow, the longest time step. It is shortened to divide the period.
        steps_per_cycle: In place of `dt`, where the period is swept.
        level: What the first variable rises through in a spike. By default the model says what a spike is.
        rearm: What it must fall to before the next spike, as in `Spikes`.
        fired: In place of `level`, an elementwise function of the states before and after a step that says
            whether it counts, such as `lambda old, new: new["theta"] < old["theta"]` for a circle map.
        state: As in `simulate`, like `integrator`, `seed`, `dtype` and `backend`.
        start: As in `simulate`. Its clock must be a whole number of the time steps.

    Example:
        lt.analysis.locking(lt.Pacemakers(tau=0.4, s1=0.5, s2=0.4)).label  # "5:2"
    """
    stride, dt = _cycle(as_system(system), period, dt, steps_per_cycle, start)
    begun = resolve_start(
        system, dt=dt, integrator=integrator, state=state, start=start, seed=seed, dtype=dtype
    )
    skipped, cycles = _length(begun, stride, cycles, steps, duration, transient)
    pasts = anatomy(begun.system).layout(begun.setting.shape).pasts
    memory = max((past.shape[0] for past in pasts), default=0)
    skipped += stride * max(0, ceil((_SETTLING * memory - skipped) / stride))
    tolerance = checks.positive("tolerance", checks.single("tolerance", tolerance))
    if begun.setting.dtype != widest():
        tolerance = library_of(tolerance).maximum(tolerance, _FLOAT32_TOLERANCE)
    if fired is not None and (level is not None or not callable(fired)):
        raise ValueError(f"fired must be a function of two states, given in place of level, got {fired!r}")
    returns = _Returns(
        level=level,
        rearm=rearm,
        tolerance=tolerance,
        longest=min(checks.whole("max_period", max_period, 1), cycles // 2),
        stride=stride,
        skipped=skipped,
        halfway=cycles * stride // 2,
        carried=start is not None,
        memory=memory,
        fired=fired,
    )
    run = simulate(
        system,
        steps=skipped + cycles * stride,
        dt=dt,
        integrator=integrator,
        state=history.in_order_of_time(
            begun.state, anatomy(begun.system).layout(begun.setting.shape), begun.step
        ),
        start=start,
        seed=seed,
        dtype=dtype,
        record={"returns": returns},
        backend=backend,
    )
    found, xp = run["returns"], library_of(run)
    fields = zip((-1, 0, np.nan), (found.n, found.m, found.rotation_number))
    return Locking(*(xp.where(run.diverged, mark, value)[()] for mark, value in fields))


def _length(
    begun: Start, stride: int, cycles: int, steps: int | None, duration: float | None, transient: float
) -> tuple[int, int]:
    """The steps of the transient, and the cycles to watch after it."""
    cycles = checks.whole("cycles", cycles, 2)
    if steps is None and duration is None:
        return checks.whole("transient", transient) * stride, cycles
    if cycles != _CYCLES:
        raise ValueError("give the length of the run as only one of cycles=, steps= and duration=")
    skipped, watched = resolve_length(begun, steps, duration, transient)
    if watched < 2 * stride:
        raise ValueError(f"steps or duration must cover two cycles, {2 * stride} steps, got {watched}")
    return skipped, watched // stride


def _cycle(
    system: System, period: float | None, dt: float | None, steps_per_cycle: int | None, start: Run | None
) -> tuple[int, float | None]:
    """The number of steps in a cycle, and their length."""
    cell = anatomy(system).cell
    name = type(cell).__name__
    if not cell.continuous:
        if steps_per_cycle is not None:
            raise ValueError(f"{name} is a map; give the steps in a cycle of its drive as period=")
        return 1 if period is None else checks.whole("period", period, 1), dt
    carried = cast(float, start._origin.dt) if isinstance(start, Run) else None
    if dt is None and steps_per_cycle is None:
        dt = carried
    if period is None or (dt is None) == (steps_per_cycle is None):
        raise ValueError(
            f"{name} is a flow, so pass the period= of its drive, and either dt= or steps_per_cycle="
        )
    span = checks.positive("period", checks.single("period", period))
    if steps_per_cycle is None:
        if checks.is_traced((period, dt)):
            raise TypeError("a swept period or dt cannot set the number of steps; give steps_per_cycle=")
        steps_per_cycle = ceil(span / checks.positive("dt", checks.single("dt", dt)) * (1 - 1e-12))
    stride = checks.whole("steps_per_cycle", steps_per_cycle, 1)
    if not isinstance(start, Run) or checks.is_traced((span, carried)):
        return stride, span / stride
    if isclose(span / stride, cast(float, carried), rel_tol=1e-12):
        return stride, carried
    if not checks.is_traced(fits := whole_steps(start, span / stride)[1]) and not fits:
        raise ValueError(
            f"start has dt={carried}, but {stride} steps in period={period} need dt={span / stride}, of "
            "which its clock is no multiple; make start with that dt, or pass state=run.state to begin a new "
            "clock"
        )
    return stride, span / stride


def _compared(view: View, state: State) -> State:
    """What must come back. A refractory cell has the same potential throughout, so its timer counts too."""
    timer = {TIMER: jnp.maximum(state[TIMER], 0)} if TIMER in state else {}
    return {name: state[name] for name in view.model.variables} | timer


class _Returns(Crossings):
    """Counts spikes, and watches each cell come back to where it was at the end of the transient.

    It also sees the `skipped` steps of the transient, for the size of a variable that decays to zero.

    With delays the past must come back too. A recorder sees only the present, so it keeps a running mean of
    each variable over about the length of the past, and compares that.
    """

    _: KW_ONLY
    tolerance: Parameter
    longest: Parameter
    stride: int
    skipped: int
    halfway: int  # through the steps that are watched
    carried: bool  # whether an earlier run is carried on
    memory: int  # the steps of the longest past
    fired: Callable[[State, State], jax.Array] | None

    def _call_user_code(self, view: View, state: State) -> object:
        own = {name: state[name] for name in view.model.variables}
        # The state after a step is made to differ, so that the trace tells the two arguments apart.
        counted = self.fired and self.fired(own, {name: -values for name, values in own.items()})
        return super()._call_user_code(view, state), counted

    def _begin(self, view: View, state: State) -> Notes:
        notes = dict.fromkeys(["count", "n", "m", "due", "missed"], jnp.zeros(view.setting.shape, widest()))
        for name, values in _compared(view, state).items():
            notes[f"home {name}"] = values
            # The largest magnitudes: from the start on, on the orbit, and in the later half of the orbit.
            size = jnp.abs(values)
            # What an earlier run began with is not kept, and is taken to have been at least 1.
            notes[f"ever {name}"] = jnp.maximum(size, 1) if self.carried else size
            notes[f"size {name}"] = size * (_DIED_AWAY if self.skipped else 1)
            notes[f"late {name}"] = jnp.zeros_like(size)
            if self.memory:
                notes[f"mean {name}"] = notes[f"mean at home {name}"] = values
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
        taken = taken - self.skipped
        watching = taken > 0
        count = old["count"] + jnp.where(watching, spike, False)
        compared = _compared(view, state)
        for name, values in compared.items():
            size = jnp.abs(values)
            new[f"size {name}"] = jnp.maximum(
                old[f"size {name}"], jnp.where(watching, size, _DIED_AWAY * size)
            )
            new[f"ever {name}"] = jnp.maximum(old[f"ever {name}"], size)
            new[f"late {name}"] = jnp.maximum(old[f"late {name}"], jnp.where(taken > self.halfway, size, 0))
            new[f"home {name}"] = jnp.where(watching, old[f"home {name}"], values)
            if self.memory:
                mean = old[f"mean {name}"] - expm1(-_FADING / self.memory) * (values - old[f"mean {name}"])
                new[f"mean {name}"] = mean
                new[f"mean at home {name}"] = jnp.where(watching, old[f"mean at home {name}"], mean)

        def within(tolerance: Parameter) -> jax.Array:
            near = watching & (taken % self.stride == 0)
            for name, values in compared.items():
                home = old[f"home {name}"]
                bound = tolerance * (new[f"size {name}"] + jnp.abs(home))
                near &= jnp.abs(values - home) <= bound
                if self.memory:
                    near &= jnp.abs(new[f"mean {name}"] - old[f"mean at home {name}"]) <= bound
            return near

        # The first return within 10 tolerances proposes n, and every n-th cycle must then be within one.
        # With one tolerance for both, an orbit that alternates as it converges would miss after one period,
        # pass after two, and be reported as doubled.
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

    def _finish(self, view: View, notes: Notes, samples: None, steps: int) -> Locking:
        xp = library_of((notes, self.tolerance))
        last = jax.tree.map(xp.asarray, notes.cells)
        n, m = (xp.where(last["missed"] == 0, last[name], 0).astype(widest(int)) for name in "nm")
        # A cell whose variables have all decayed to nothing, and go on decaying, is at rest.
        spent = last["count"] == 0
        for name in [key.removeprefix("home ") for key in last if key.startswith("home ")]:
            ever, size, late = (last[f"{peak} {name}"] for peak in ("ever", "size", "late"))
            spent &= (size <= 2 * self.tolerance * ever) & (late <= size / 100)
        n = xp.where(spent, 1, n)
        cycles = (steps - self.skipped) // self.stride
        return Locking(n, m, xp.where(n > 0, m / xp.maximum(n, 1), last["count"] / cycles))
