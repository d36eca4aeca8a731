"""A direct call of `lyapunov`, as a job with one piece for each running estimate."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lattice.analysis.lyapunov.benettin import Benettin, Bundle, Growth
from lattice.core.precision import widest
from lattice.core.system import System
from lattice.simulation import divergence
from lattice.simulation.driver import Job
from lattice.simulation.orbit_check import recheck_orbit
from lattice.simulation.start import Start
from lattice.storage.checkpoint import Checkpoint
from lattice.storage.identity import Choice


class Grown(NamedTuple):
    """The bundle after some pieces, and the `Growth` in each of them, with shape (pieces, 3, k)."""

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
    ) -> None:
        self.system, self.method, self.begun, self.backend = system, method, begun, backend
        self.skipped, self.steps, self.stride, self.total = skipped, steps, stride, skipped + steps

    def identity(self) -> Mapping[str, object]:
        return {
            "system": self.system,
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
        return saved.resume(Grown(self.method.refill(self.begun.state), np.zeros((0, 3, self.method.k))))

    def recheck(self, saved: Checkpoint, progress: Grown) -> None:
        recheck_orbit(saved, self.begun, self.done(progress), progress.bundle.state)

    def pieces(self, progress: Grown) -> Iterator[Grown]:
        method, (bundle, table), count = self.method, progress, len(progress.growth)
        while (done := self._steps_in(count)) < self.total:
            first, length = np.asarray(self.begun.step + done, widest(int)), self._steps_in(count + 1) - done
            after, growth = method.advance(bundle, first, 1, length, self.backend, False)
            if not all(np.isfinite(values).all() for values in after.state.values()):
                raise divergence.explain(method.system, method.setting, bundle.state, first, length)
            if count == len(table):
                table = np.concatenate([table, np.zeros((max(count, 256), 3, method.k))])
            bundle, table[count] = after, np.concatenate(growth)
            count += 1
            if count == self._warm_up:
                bundle = method.refill(*bundle, ~np.isfinite(table[:count, 0]).all(axis=0))
            yield Grown(bundle, table[:count])

    def done(self, progress: Grown) -> int:
        return self._steps_in(len(progress.growth))

    def growth(self, end: Grown) -> Growth:
        """That of each piece after the transient."""
        return Growth(*end.growth[self._warm_up :].swapaxes(0, 1))

    @property
    def _warm_up(self) -> int:
        """The pieces of the transient."""
        return -(-self.skipped // self.stride)

    def _steps_in(self, pieces: int) -> int:
        later = max(0, pieces - self._warm_up)
        return min(pieces * self.stride, self.skipped) + min(later * self.stride, self.steps)
