"""Random arguments, with a liking for awkward ones.

Compiling takes most of the time, so there are two streams. `structure` decides all that a compiled program
depends on, and `values` the rest. No choice of structure may depend on a value.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from tests.random_systems.parts import Part


class Cell(NamedTuple):
    """What is sensible for a model. Each pair is a range."""

    dt: float | None  # at which it does something within 30 steps; None for a map
    current: float  # one that matters
    start: dict
    parameters: dict
    resets: bool = False
    bursts: bool = False  # whether it has `burst_levels`
    phase: bool = False
    fuses: bool = True


class Draw:
    def __init__(self, seed, variant):
        self.structure, self.values = (
            np.random.default_rng([seed, 0]),
            np.random.default_rng([seed, 1, variant]),
        )
        # `draw_case` fills these in as it goes, and later draws fit them.
        self.cell, self.shape, self.dt, self.integrator, self.steps = None, (), 1.0, None, 0
        self.input_variables, self.populations, self.has_full_shape = [], None, False

    def pick(self, *options):
        return options[self.structure.integers(len(options))]

    def chance(self, probability):
        return bool(self.structure.random() < probability)

    def maybe(self, value, probability=0.5):
        return value if self.chance(probability) else None

    def whole(self, low, high):
        return int(self.structure.integers(low, high + 1))

    @property
    def n(self):
        return prod(self.shape)

    @property
    def is_flow(self):
        return self.cell.dt is not None

    @property
    def first(self):
        return next(iter(self.cell.start))

    def span(self, variable=None):
        """How much a variable varies."""
        return float(np.ptp(self.cell.start.get(variable or self.first, (0, 1))))

    def size(self, variable=None):
        """How large it gets."""
        return float(np.abs(self.cell.start.get(variable or self.first, (0, 1))).max())

    # Numbers

    def numbers(self, low, high, shape=(), zeros=0.0):
        """Of three digits, which keeps scripts short. The share `zeros` is 0, and at times all are."""
        drawn = self.values.uniform(low, high, shape) * (self.values.random(shape) >= zeros)
        drawn = drawn * (self.values.random() >= zeros / 3)
        return np.reshape([float(f"{x:.3g}") + 0.0 for x in np.ravel(drawn)], shape)

    def typed(self, values):
        """Data as users have it."""
        if not values.ndim:
            return float(values)
        return self.pick(values, values, values.astype(np.float32), values.tolist())

    def cellwise_shape(self):
        return self.pick((), (), (), self.shape, self.shape, self.shape[:1] + (1,) * (len(self.shape) - 1))

    def parameter(self, low, high, zeros=0.0):
        """One number, or one for each cell or row."""
        return self.typed(self.numbers(low, high, self.cellwise_shape(), zeros))

    def strength(self, size, signed=True):
        return self.parameter(-size if signed else 0, size, zeros=0.15)

    def level(self, variable=None):
        low, high = self.cell.start.get(variable or self.first, (0, 1))
        return self.parameter(0.7 * low + 0.3 * high, 0.1 * low + 0.9 * high)

    def weights(self, shape, zeros=0.2):
        if self.chance(0.2):
            return np.round(self.numbers(-1.4, 2.4, shape, zeros)).astype(np.int32)
        return self.typed(self.numbers(-1, 1.5, shape, zeros))

    def times(self, low, high, shape=(), stream=None):
        """Between so many steps: on a step, in the middle of one, at a bound, or anywhere."""
        stream = stream or self.values
        steps = stream.uniform(low, high, shape)
        kinds = [np.round(steps), np.floor(steps) + 0.5, np.full(shape, low), *[np.round(steps, 2)] * 3]
        chosen = np.round(np.clip(np.choose(stream.integers(6, size=shape), kinds), low, high) * self.dt, 9)
        return chosen if shape else float(chosen)

    def time(self, low, high):
        """One, or one for each cell."""
        return self.times(low, high, self.pick((), (), self.shape))

    # Cells

    def mask(self):
        """With the first and the last cell. Any choice of cells has one of them, and so is never empty."""
        mask = self.structure.random(self.shape) < 0.7
        mask.flat[[0, -1]] = True
        return mask

    def cells(self):
        """A choice of cells, in any of its forms."""
        if not self.shape or self.chance(0.6):
            return None
        some = list(dict.fromkeys([self.pick(0, self.n - 1), *(self.whole(0, self.n - 1) for _ in range(3))]))
        places = [tuple(int(x) for x in np.unravel_index(i, self.shape)) for i in some]
        forms = [some[0], some, slice(0, None, 2), self.mask(), places if len(self.shape) > 1 else some]
        return self.pick(*forms, *self.populations or ())

    def edges(self, density):
        """With cells that feed themselves, and at times an edge twice."""
        edges = [(int(s), int(t)) for s, t in np.argwhere(self.structure.random((self.n, self.n)) < density)]
        edges = [edges[i] for i in self.structure.permutation(len(edges))] or [(0, self.n - 1)]
        return edges + edges[: self.chance(0.3)]

    # Inputs

    def target(self, jumps=False):
        """A value for `into`, and the size of an input that matters there."""
        kind = self.pick("current", "current", "current", "variable", "variable", "parameter")
        if jumps and self.is_flow:
            variable = self.pick(self.first, self.first, self.variable())
            return variable, 0.3 * self.span(variable)
        if kind == "variable":
            variable = self.variable()
            return variable, 0.03 * self.span(variable) / self.dt
        if kind == "parameter":
            name = self.pick(*self.cell.parameters)
            return f"model.{name}", 0.1 * float(np.ptp(self.cell.parameters[name]))
        return self.maybe("current", 0.1), self.cell.current

    def variable(self):
        return self.pick(self.first, *self.cell.start, *self.input_variables)

    def delay(self):
        """The arguments `delay` and `max_delay`. Without a maximum, the delay is a part of the structure."""
        if self.chance(0.55):
            return {}
        shortest, longest = self.pick(0, 1), self.pick(1, 2, 3, 6, 9)
        most = self.maybe(round(longest * self.dt, 9), 0.6)
        stream = self.values if most else self.structure
        if self.chance(0.6):
            return {"delay": self.times(shortest, longest, (), stream), "max_delay": most}
        return {
            "delay": Part("by_edge", values=self.times(shortest, longest, (5,), stream)),
            "max_delay": most,
        }
