"""Whether a checkpoint that has no test values lies on the orbit of the present equations."""

import numpy as np

from lattice.backends import devices
from lattice.core.arrays import State
from lattice.core.protocol import anatomy
from lattice.inputs.sampled import Sampled
from lattice.inputs.spike_trains import Poisson, SpikeTimes
from lattice.inputs.spikes import OnSpike
from lattice.inputs.stimuli import Pulse, PulseTrain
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
    if steps * max(pace.seconds_for(orbit.survey(begun.state, "xla")[0], "xla"), 1e-7) > _SECONDS:
        return

    def end(roundings: int) -> probes.Readings:
        system, state = probes.nudged((begun.system, begun.state), roundings, single)
        chunk = orbit._replace(system=system).advance(state, {}, 0, steps, 0, "xla", False)
        return _readings(chunk.state)

    verdict = probes.compare(_readings(reached), end, single)
    saved.verify(identity.EQUATIONS, verdict, places, _is_corrected(begun))


def _is_corrected(begun: Start) -> bool:
    """Whether an earlier version may have taken other steps: see docs/upgrading.md."""
    made_of = anatomy(begun.system)
    sudden = Pulse | PulseTrain | Sampled | OnSpike | Poisson | SpikeTimes
    has_edges = any(isinstance(part, sudden) for _, part in made_of.parts)
    is_alone = len(made_of.parts) == 1 and not begun.setting.shape
    return (made_of.continuous and has_edges) or (made_of.resets and not is_alone)


def _readings(state: State) -> probes.Readings:
    return {name: np.asarray(values) for name, values in devices.to_host(state).items()}
