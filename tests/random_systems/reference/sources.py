"""The stimuli and noise of docs/inputs.md.

Each gives its value for a `Moment`: at an instant of the exact solution, or as a stage of a step receives it.
"""

from types import SimpleNamespace

import numpy as np

from tests.random_systems.reference import noise
from tests.random_systems.reference.wiring import chosen, per_cell


class Source:
    variables = ()
    edges = ()  # the times at which it is not smooth

    def __init__(self, name, part, case, first):
        self.name, self.part, self.case, self.first, self.dt = name, part, case, first, case.dt or 1
        self.reached = np.zeros(len(per_cell(case, 0)))
        self.reached[chosen(case, part.get("cells"))] = 1

    def get(self, key, default=None):
        return per_cell(self.case, self.part.get(key, default))

    def act(self, state, now):
        return self.reached * self.value(state, now), {}


class Smooth(Source):
    def value(self, state, now):
        courses = {
            "Constant": lambda t: 1,
            "Sine": lambda t: np.sin(2 * np.pi * t / self.get("period") + self.get("phase", 0)),
            "Stimulus": lambda t: np.cos((t / self.part["function"]["period"]) ** 2),
        }
        return self.get("amplitude") * courses[self.part.name](now.time)


class Piecewise(Source):
    """Straight pieces (piece, cell), each from `low` at `begin` to `high` at `end`, and 0 elsewhere."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        begin, end, low, high = np.broadcast_arrays(*self.pieces())
        self.piece = SimpleNamespace(begin=np.round(begin, 12), end=np.round(end, 12), low=low, high=high)
        self.edges = np.unique([self.piece.begin, self.piece.end])

    def along(self, t):
        p = self.piece
        return p.low + (p.high - p.low) * (t - p.begin) / np.where(p.end > p.begin, p.end - p.begin, 1)

    def at(self, t):
        return np.sum(self.along(t) * ((self.piece.begin <= t) & (t < self.piece.end)), axis=0)

    def value(self, state, now):
        if now.step is None:
            return self.at(now.time)
        if not self.case.dt:
            return self.at(now.step + 0.5)
        left, right = (np.clip((now.step + k) * self.dt, self.piece.begin, self.piece.end) for k in (0, 1))
        return np.sum((right - left) * self.along((left + right) / 2), axis=0) / self.dt


class Pulses(Piecewise):
    def pieces(self):
        count = 1 if self.part.name == "Pulse" else self.part.get("count", 30)
        begin = self.get("start", 0) + np.arange(count)[:, None] * self.get("period", 0)
        return begin, begin + self.get("duration"), self.get("amplitude"), self.get("amplitude")


class Samples(Piecewise):
    def pieces(self):
        values = np.array([per_cell(self.case, row) for row in self.part["values"]])
        self.spacing = self.part.get("dt", self.dt)
        begin = self.part.get("start", 0) + self.spacing * np.arange(len(values))[:, None]
        following = np.concatenate([values[1:], values[-1:]]) if "interpolate" in self.part else values
        return begin, begin + self.spacing, values, following

    def value(self, state, now):
        """Joined samples are read at each stage, if the stages see them all."""
        first, last = self.edges[0], self.edges[-1]
        if "interpolate" not in self.part or now.step is None:
            return super().value(state, now)
        joined = self.at(np.clip(now.time, first, last - self.spacing / 2))
        if not self.case.dt:
            return joined * (first <= now.step + 0.5 < last)
        within = first <= round(now.step * self.dt, 12) and round((now.step + 1) * self.dt, 12) <= last
        return joined if within and self.spacing > 0.499 * self.dt else super().value(state, now)


class Noise(Source):
    def noise_size(self):
        return self.get("sigma")

    def draw(self, step):
        numbers = noise.normal(self.case.seed, self.name, step, len(self.reached))
        return self.get("sigma") * (numbers[0] if self.part.get("shared") else numbers)

    def strength(self, state):
        function = self.part.get("strength")
        return np.cos(state[function["variable"]] / function["scale"]) if function else 1

    def value(self, state, now):
        return self.draw(now.step) * self.strength(state)


class White(Noise):
    def value(self, state, now):
        seen = state if self.part.get("calculus") == "stratonovich" else now.states[now.step]
        return self.draw(now.step) / np.sqrt(self.dt) * self.strength(seen)


class OrnsteinUhlenbeck(Noise):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        kept = np.exp(-self.dt / self.get("tau"))
        self.path = [per_cell(self.case, self.case.state[f"{self.name}.current"])]
        for step in range(self.case.transient + self.case.steps):
            self.path.append(kept * self.path[-1] + np.sqrt(1 - kept**2) * self.draw(step))

    def value(self, state, now):
        before, after = self.path[now.step : now.step + 2]
        return (before + now.fraction * (after - before)) * self.strength(state)


SOURCES = {
    **dict.fromkeys(["Constant", "Sine", "Stimulus"], Smooth),
    **dict.fromkeys(["Pulse", "PulseTrain"], Pulses),
    "Sampled": Samples,
    "HeldNoise": Noise,
    "WhiteNoise": White,
    "OUNoise": OrnsteinUhlenbeck,
}
