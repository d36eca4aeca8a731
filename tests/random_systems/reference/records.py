"""The recorders of docs/recorders.md, from a whole orbit."""

import numpy as np

from tests.random_systems.reference.network import Network, has_jumps
from tests.random_systems.reference.wiring import chosen, per_cell, taking_part


class Recorder:
    """Each method that is named after a recorder returns its record, by attribute if it has several."""

    def __init__(self, part, case, orbit, fired):
        self.part, self.case, self.orbit, self.fired = part, case, orbit, fired
        self.network, self.dt = Network(case), case.dt or 1
        self.variable, self.every = part.get("variable", self.network.first), part.get("every", 1)
        self.cells, self.inside = chosen(case, part.get("cells")), taking_part(case)
        self.members = [i for i in np.ravel(self.cells) if self.inside[i]]
        self.is_phase = case.model.name == "PhaseOscillator" and self.variable == "theta"

    def sampled(self, values):
        return values[self.every :: self.every]

    def population(self):
        return self.sampled(self.orbit[self.variable])[:, self.members]

    def Trace(self):
        return self.sampled(self.orbit[self.variable])[:, self.cells]

    def Peaks(self):
        return self.orbit[self.variable][1:].max(0)[self.cells]

    def Measure(self):
        function = self.part["function"]
        x = self.sampled(self.orbit[function["variable"]])[:, self.members]
        extremes = {"least": x.min(1), "most": x.max(1)}
        return {"mean_of": x.mean(1), "variance_of": x.var(1), "extremes_of": extremes}[function.name]

    def Synchrony(self):
        x = self.population()
        return {"m": x.var(), "q": x.mean(1).var(), "m_t": x.var(1), "mean_field": x.mean(1)}

    def Chi(self):
        x = self.population()
        own = x.var(0).mean()
        return {"cell_variance": own, "mean_field": x.mean(1)} | (
            {"chi_squared": x.mean(1).var() / own} if own > 1e-20 else {}
        )

    def Memory(self):
        x, pattern = self.population(), self.orbit[self.variable][0, self.members]
        return {"c": ((x - x.mean(1, keepdims=True)) * (pattern - pattern.mean())).mean(1)}

    def angles(self):
        if isinstance(self.variable, str):
            return self.orbit[self.variable]
        x, y = (
            self.orbit[name] - middle for name, middle in zip(self.variable, self.part.get("center", (0, 0)))
        )
        return np.arctan2(y, x)

    def PhaseOrder(self):
        order = np.exp(1j * self.sampled(self.angles())[:, self.members]).mean(1)
        return {"values": abs(order), "angle": np.angle(order), "mean": abs(order).mean()}

    def PhaseVelocity(self):
        angles = self.angles()
        if isinstance(self.variable, str) and np.abs(np.diff(angles, axis=0)).max() >= np.pi:
            return {}  # the manual promises nothing for a phase that moves so fast
        change = np.unwrap(angles, axis=0)[-1] - angles[0]
        return np.where(self.inside, change / (self.case.steps * self.dt), np.nan)[self.cells]

    def levels(self):
        if "level" in self.part:
            level = rearm = per_cell(self.case, self.part["level"])
        elif self.part.name == "Bursts":
            level, rearm = self.network.model.burst_levels(self.network.cell())
        else:
            level, rearm = self.network.spike_levels()
        return level, np.minimum(
            level, per_cell(self.case, self.part["rearm"]) if "rearm" in self.part else rearm
        )

    def takes_events(self):
        return self.fired is not None and "level" not in self.part and self.part.name != "Bursts"

    def Activity(self):
        x, level = self.orbit[self.variable], self.levels()[0]
        active = self.fired if self.takes_events() else x[1:] > level
        if self.is_phase:
            active = np.diff((x - level) // (2 * np.pi), axis=0) != 0
        ends = range(self.every, len(x), self.every)
        return np.array([active[max(end - self.part["window"], 0) : end].any(0) for end in ends])[
            :, self.cells
        ]

    def turns(self, x):
        """A whole turn counts if it is not the one that was passed last."""
        passed = np.where(self.network.cell().omega < 0, np.ceil(x[0]), np.floor(x[0]))
        for before, after in zip(x, x[1:]):  # noqa: RUF007
            sense = np.trunc(after - passed).clip(-1, 1)
            passed = passed + sense
            yield np.where(sense != 0, (passed - before) / (after - before), np.nan)

    def rises(self, x, level, rearm):
        own_rearm = "level" in self.part or "rearm" in self.part or self.part.name == "Bursts"
        armed, model = x[0] <= (rearm if own_rearm else level), self.network.model
        for step, (before, after) in enumerate(zip(x, x[1:])):  # noqa: RUF007
            rose = after > level
            if model.reset and self.variable == self.network.first:  # on the way to its threshold
                rose |= self.fired[step] & (model.level(self.network.cell()) >= level)
            yield np.where(armed & rose, np.nan_to_num((level - before) / (after - before)), np.nan)
            armed = (after <= rearm) | (armed & ~rose)

    def onsets(self):
        """For each step and cell, the share of the step that lies before its onset, or NaN."""
        x, (level, rearm) = self.orbit[self.variable], self.levels()
        if self.takes_events():
            shares = np.where(self.fired, 1.0, np.nan)
        else:
            shares = list(
                self.turns((x - level) / (2 * np.pi)) if self.is_phase else self.rises(x, level, rearm)
            )
        return np.where(self.inside, shares, np.nan)

    def Rate(self):
        spikes, window = np.isfinite(self.onsets())[:, self.members].mean(1), self.part["window"]
        ends = range(self.every, len(spikes) + 1, self.every)
        return np.array([spikes[max(end - window, 0) : end].mean() / self.dt for end in ends])

    def Spikes(self):
        shares = self.onsets()[:, np.ravel(self.cells)].T
        cells, steps = np.nonzero(np.isfinite(shares))
        count = np.isfinite(shares).sum(1).reshape(np.shape(self.cells))
        precise = self.part.get("precise") and self.case.dt
        if precise and has_jumps(self.case):  # the orbit does not show where in a step a jump was
            return {"count": count}
        times = (steps + (shares[cells, steps] if precise else 1)) * self.dt
        of_cells = [times[cells == i] if i in cells else [np.nan] for i in range(len(shares))]
        first, last = (np.reshape([own[k] for own in of_cells], count.shape) for k in (0, -1))
        listed = {"times": times, "cells": cells} if self.part.get("times", True) else {}
        return {"count": count, "first": first, "last": last, **listed}

    Bursts = Spikes


def records(case, orbit, fired):
    """By the names of `running.outcome`."""
    found = {}
    for name, part in case.record.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            record = getattr(Recorder(part, case, orbit, fired), part.name)()
        found |= {f"{name}.{k}": x for k, x in record.items()} if isinstance(record, dict) else {name: record}
    return found
