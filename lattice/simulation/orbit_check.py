"""Whether a checkpoint that has no test values lies on the orbit of the present equations."""

import numpy as np

from lattice.backends import devices
from lattice.core.arrays import State
from lattice.simulation import pace
from lattice.simulation.recording import Recording
from lattice.simulation.start import Start
from lattice.storage import identity, probes
from lattice.storage.checkpoint import Checkpoint

_SECONDS = 2.0  # the longest run that is repeated


def recheck_orbit(saved: Checkpoint, begun: Start, steps: int, reached: State) -> None:
    """Run from the start again, if that is quick, and compare with the state `reached` after `steps`."""
    places = {("system", identity.EQUATIONS), ("system", identity.START)}
    if not (steps and saved.unchecked & places):
        return
    orbit, single = Recording(begun.system, begun.setting, {}, begun.step), begun.setting.dtype == np.float32
    if steps * max(pace.seconds_for(orbit.survey(begun.state)[0], "xla"), 1e-7) > _SECONDS:
        return

    def end(roundings: int) -> probes.Readings:
        system, state = probes.nudged((begun.system, begun.state), roundings, single)
        chunk = orbit._replace(system=system).advance(state, {}, 0, steps, 0, "xla", False)
        return _readings(chunk.state)

    saved.verify(identity.EQUATIONS, probes.compare(_readings(reached), end, single), places)


def _readings(state: State) -> probes.Readings:
    return {name: np.asarray(values) for name, values in devices.to_host(state).items()}
