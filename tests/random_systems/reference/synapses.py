"""The inputs of docs/spikes.md. In a flow they only decay, and event_driven.py delivers their spikes."""

import numpy as np

from tests.random_systems.reference import noise
from tests.random_systems.reference.couplings import Wired
from tests.random_systems.reference.sources import Source
from tests.random_systems.reference.wiring import per_cell


class Synapse:
    @property
    def variables(self):
        return [f"{self.name}.s"] if "tau" in self.part else []

    def respond(self, state, now, potential):
        arriving = 0 if self.case.dt else self.arriving(now)
        if not self.variables:
            return arriving, {}
        s, tau = state[f"{self.name}.s"], per_cell(self.case, self.part["tau"])
        force = (
            per_cell(self.case, self.part["reversal"]) - state[potential] if "reversal" in self.part else 1
        )
        return s * force, {f"{self.name}.s": -s / tau if self.case.dt else s * np.exp(-1 / tau) + arriving}


class OnSpike(Synapse, Wired):
    def act(self, state, now):
        return self.respond(state, now, self.read)

    def arriving(self, now):
        """In a map. A delay between two steps shares a spike between them."""
        sent = now.earlier(f"{self.name}.fired", self.wiring.sources, self.delays)
        sent[list(self.wiring.fixed)] = 0
        return self.gain * self.summed(sent)


class FromOutside(Synapse, Source):
    def act(self, state, now):
        current, equations = self.respond(state, now, self.first)
        return self.reached * current, equations


class Poisson(FromOutside):
    def noise_size(self):
        """That of white noise, or with `tau` the deviation of the synapse, by Campbell's theorem."""
        return abs(self.get("g")) * np.sqrt(self.get("rate") * self.get("tau", 2) / 2)

    def arriving(self, now):
        return self.get("g") * noise.poisson(self.case.seed, self.name, now.step, self.get("rate"))


class SpikeTimes(FromOutside):
    def spikes(self):
        """The time of each, and how much it moves each cell."""
        cells = np.arange(len(self.reached))
        for k, time in enumerate(self.part["times"]):
            weight = float(self.part["weights"][k]) if "weights" in self.part else 1
            yield (
                time,
                self.get("g") * weight * (cells == self.part["targets"][k] if "targets" in self.part else 1),
            )

    def arriving(self, now):
        return sum(sizes for time, sizes in self.spikes() if now.step <= time < now.step + 1)


SYNAPSES = {"OnSpike": OnSpike, "Poisson": Poisson, "SpikeTimes": SpikeTimes}
