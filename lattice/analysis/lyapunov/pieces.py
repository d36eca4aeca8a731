"""A direct call of `lyapunov`, as a job with one piece for each running estimate."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from lattice.analysis.lyapunov.amplification_check import History
from lattice.analysis.lyapunov.benettin import MOST_PIECES, Advanced, Benettin, Bundle, Growth
from lattice.analysis.lyapunov.velocity_check import Fault, Place, VelocityCheck
from lattice.core.arrays import Array
from lattice.core.precision import widest
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.simulation import divergence, pace
from lattice.simulation.driver import Job
from lattice.simulation.orbit_check import recheck_orbit
from lattice.simulation.start import Start
from lattice.storage.checkpoint import Checkpoint
from lattice.storage.identity import Choice

_FAULT = 3  # the row of a piece's `Fault`, after the three of its `Growth`


class Grown(NamedTuple):
    """The bundle after some pieces, and the `Growth` and `Fault` of each, with shape (pieces, 4, k).

    A checkpoint without the row of faults has vectors that are measured without units.
    """

    bundle: Bundle
    growth: np.ndarray


class InPieces(Job[Grown]):
    """A transient of `skipped` steps and then `steps` more, each cut into pieces of `stride` steps."""

    kind = "lyapunov"

    def __init__(
        self,
        system: System,
        method: Benettin,
        begun: Start,
        skipped: int,
        steps: int,
        stride: int,
        backend: str,
        check: VelocityCheck | None,
    ) -> None:
        self.check, self.fault = check, Fault.NONE
        self.system, self.method, self.begun, self.backend = system, method, begun, backend
        self.skipped, self.steps, self.stride, self.total = skipped, steps, stride, skipped + steps

    def identity(self) -> Mapping[str, object]:
        return {
            "system": anatomy(self.system).sized_for(self.begun.setting.dt),
            "setting": self.begun.setting,
            "state": self.begun.state,
            "step": self.begun.step,
            "steps": self.steps,
            "transient": self.skipped,
            "k": self.method.k,
            "interval": self.method.interval,
            "method": "tangent" if self.method.delta is None else "cloned",
            "delta": self.method.delta,
            "response": self.method.mask,
            "stride": Choice(self.stride),  # it follows an estimate of the work, which differs by machine
        }

    def begin(self, saved: Checkpoint) -> Grown:
        self.stride = saved.choice("stride", self.stride)
        empty = np.zeros((0, _FAULT + 1, self.method.k))
        progress = saved.resume(Grown(self.method.refill(self.begun.state, self.begun.step), empty))
        self.fault = Fault(int(progress.growth[:, _FAULT:].max(initial=0)))
        if progress.growth.shape[1] == _FAULT:
            self.method = replace(self.method, units=jax.tree.map(np.ones_like, self.method.units))
        return progress

    def recheck(self, saved: Checkpoint, progress: Grown) -> None:
        recheck_orbit(saved, self.begun, self.done(progress), progress.bundle.state)

    def pieces(self, progress: Grown) -> Iterator[Grown]:
        (bundle, table), count = progress, len(progress.growth)
        chunk = pace.steps_per_chunk(self.method.work(self.begun.state), "xla")
        most = int(np.clip(chunk // self.stride, 1, MOST_PIECES))
        while (done := self._steps_in(count)) < self.total:
            length = self._steps_in(count + 1) - done
            pieces = min(most, ((self.skipped if done < self.skipped else self.total) - done) // length)
            here = Place(bundle.state, np.asarray(self.begun.step + done, widest(int)))
            bundle, growth, oddest, _ = self._advance(bundle, here.step, pieces, length)
            if self.check and done >= self.skipped and not self.fault:
                self.fault = Fault(int(self.check.fault(here, oddest, done - self.skipped, pieces, length)))
            if count + pieces > len(table):
                table = np.concatenate([table, np.zeros((max(count, 256), *table.shape[1:]))])
            rows, count = table[count : count + pieces], count + pieces
            rows[:, :_FAULT], rows[:, _FAULT:] = np.stack(growth, axis=1)[:pieces], self.fault
            if count == self._warm_up:
                collapsed, step = ~np.isfinite(table[:count, 0]).all(axis=0), self.begun.step + self.skipped
                bundle = self.method.refill(bundle.state, step, bundle.vectors, collapsed)
            yield Grown(bundle, table[:count])

    def _advance(self, bundle: Bundle, first: Array, pieces: int, steps: int) -> Advanced:
        method = self.method
        moved = method.advance(bundle, first, pieces, steps, self.backend)
        if not moved.finite:
            raise divergence.explain(method.system, method.setting, bundle.state, first, pieces * steps)
        # A vector may vanish by underflow or by a singular step. Only single steps tell which.
        logs = np.asarray(moved.growth.logs)[:, : method.k if method.interval else 1]
        # With a past, one may also sink into rounding errors: a spike that makes its target fire wipes out a
        # direction, and the long intervals of a delay are too long for cells outside its loop.
        lost = not np.isfinite(logs).all() or (method.reach and np.any(moved.growth.blurred))
        if method.interval != 1 and method.delta is None and lost:
            return replace(method, interval=1).advance(bundle, first, pieces, steps, self.backend)
        return moved

    def done(self, progress: Grown) -> int:
        return self._steps_in(len(progress.growth))

    def growth(self, end: Grown) -> Growth:
        """That of each piece after the transient."""
        return Growth(*end.growth[self._warm_up :, :_FAULT].swapaxes(0, 1))

    def history(self, end: Grown) -> History:
        """The growth in all pieces."""
        lengths = np.diff([self._steps_in(count) for count in range(len(end.growth) + 1)])
        return History(end.growth[:, 0], lengths, self._warm_up)

    @property
    def _warm_up(self) -> int:
        """The pieces of the transient."""
        return -(-self.skipped // self.stride)

    def _steps_in(self, pieces: int) -> int:
        later = max(0, pieces - self._warm_up)
        return min(pieces * self.stride, self.skipped) + min(later * self.stride, self.steps)
