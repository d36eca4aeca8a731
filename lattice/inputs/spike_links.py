"""An `OnSpike` coupling made ready for a run: detect spikes, keep them for their delay, and deliver them.

The past "<input>.spikes" has 1 + the rest of the step where a cell fired, and 0 elsewhere. Without a delay it
has one row, for the spikes that jumps caused, which are passed on in the next step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lattice.core import history
from lattice.core.arrays import Parameter, State
from lattice.core.operators import Instant, LaggedSum
from lattice.core.protocol import Anatomy, Jump, Setting, Step, Summation
from lattice.inputs.delays import Now
from lattice.inputs.links import Delivery, Link
from lattice.inputs.spikes import OnSpike
from lattice.inputs.targets import Entry, Target, find_target


class Spiking(NamedTuple):
    """Which cells fire in a step, and the share of it that is left then."""

    fired: jax.Array
    rest: jax.Array

    def record(self) -> jax.Array:
        return jnp.where(self.fired, 1 + self.rest, 0)


class SpikeLink(Link):
    """`noise` is the largest sigma of the noise that drives the network, if any does."""

    coupling: OnSpike

    def __init__(
        self,
        name: str,
        coupling: OnSpike,
        network: Anatomy,
        setting: Setting,
        summation: Summation,
        noise: Parameter | None,
    ) -> None:
        super().__init__(name, coupling, network, setting, summation)
        self.past, self.armed = f"{name}.spikes", f"{name}.armed"
        self.watched = self.keys[str(self.coupling.variable)]
        self.target = find_target(coupling.into, network, name)
        self.jumping = self.target if coupling.tau is None else Target(Entry.VARIABLE, f"{name}.s")
        self.noise = noise
        # A traced delay that is out of range must show in the state, and not just lose its spikes.
        self.spoilt = None if self.lag is None else jnp.sum(0 * self.lag).astype(setting.dtype)

    def at(self, state: State, now: Now, fraction: float) -> Delivery:
        """The current of a synapse with `tau`. In a map, also the spikes that arrive."""
        seen = {key: state[name] for key, name in self.keys.items()}
        inputs = [] if self.coupling.tau is None else [(self.target, self.coupling._current(seen))]
        if self.spoilt is not None:
            inputs.append((self.jumping, self.spoilt))
        if not self.network.continuous:
            inputs.append((self.jumping, self.gain * self._in_a_map(now)))
        return Delivery(inputs, self._equations(seen, jnp.zeros((), self.setting.dtype)))

    def jump(self, now: Now, flowed: Step) -> Jump:
        """In a flow, the spikes that arrive in this step. `flowed` is the step without any."""
        ring = now.state[self.past]
        if isinstance(self.sum, LaggedSum):
            count, rests = self.sum.arrivals(ring, now.count)
            return Jump(self.jumping.name, self.gain * count, self.gain * rests)
        if self.lag is None:
            early, late = self._spiking(now, flowed), history.read(ring, now.count)
            count = early.fired.astype(ring.dtype) + (late > 0)
            rests = jnp.where(early.fired, early.rest, 0) + late  # `late` has the step that has gone since
        else:
            whole, fraction = history.Window.split(self.lag, ring.dtype)
            newer, older = (history.read(ring, now.count - whole - back) for back in (0, 1))
            count, rests = history.arriving(newer, older, fraction)
        return Jump(self.jumping.name, self.gain * self._sum(count), self.gain * self._sum(rests))

    def records(self, now: Now, flowed: Step, final: Step, rest: jax.Array) -> State:
        """Its past, and which cells are armed, after the step. `rest` follows the jumps in each cell."""
        early, spiking = self._spiking(now, flowed), self._spiking(now, final)
        if self.armed in now.state and self.network.continuous:  # a level that only a jump took it through
            spiking = Spiking(early.fired | spiking.fired, jnp.where(early.fired, early.rest, rest))
        record = spiking.record()
        if self.lag is None and self.network.continuous:
            record = jnp.where(early.fired, 0, record)
        kept = {
            self.past: history.write(now.state[self.past], now.count, self.setting.fill(self.past, record))
        }
        if self.armed in now.state:
            spent = jnp.where(spiking.fired, 0, now.state[self.armed])
            kept[self.armed] = jnp.where(final.state[self.watched] <= self._levels()[1], 1, spent)
        return kept

    def _spiking(self, now: Now, step: Step) -> Spiking:
        zero = jnp.zeros((), self.setting.dtype)
        if self.coupling.level is None and step.fired is not None:
            return Spiking(step.fired, zero if step.rest is None else step.rest)
        level, start, end = self._levels()[0], now.state[self.watched], step.state[self.watched]
        fired = (start <= level) & (end > level) & (now.state[self.armed] > 0)
        if not self.network.continuous:
            return Spiking(fired, zero)
        return Spiking(fired, jnp.where(fired, (end - level) / jnp.where(fired, end - start, 1), 0))

    def _levels(self) -> tuple[Parameter, Parameter]:
        """What a spike rises through, and what the cell must fall to before the next."""
        cell, own = self.cell, self.coupling
        level = cell.spike_level() if own.level is None else own.level
        if own.rearm is not None:
            return level, jnp.minimum(own.rearm, level)
        if own.level is None and self.noise is not None:
            return level, level - cell._rearm_depth(jnp.asarray(self.noise, self.setting.dtype))
        return level, level

    def _in_a_map(self, now: Now) -> jax.Array:
        """A spike acts on the next step. A delay between two steps shares it between them."""
        ring, latest = now.state[self.past], now.count - 1
        if isinstance(self.sum, LaggedSum):
            return self.sum.of_past(ring, Instant(latest, 0.0))
        if self.lag is None:
            return self._sum(history.read(ring, latest))
        return self._sum(history.Window.at(self.lag, 2, ring.dtype).read(ring, latest))

    def _sum(self, values: jax.Array) -> jax.Array:
        return self._inside(self.sum.of_rare(self._inside(self.setting.fill(self.past, values))))
