"""An `OnSpike` coupling made ready for a run: detect spikes, keep them for their delay, and deliver them.

The past "<input>.spikes" has 1 + the rest of the step where a cell fired, and 0 elsewhere. Without a delay it
has one row, for the spikes that jumps caused, which are passed on in the next step. With a delay under a
step, such spikes have a minus sign.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lattice.core import history
from lattice.core.arrays import Parameter, State
from lattice.core.jumps import Decay, Jump, sharp
from lattice.core.operators import Instant, LaggedSum, Operator, Sum
from lattice.core.protocol import Anatomy, Setting, Step, Summation
from lattice.equations.spike_detection import Detector, rearm_under, rearms_for_noise
from lattice.inputs.base import largest_noise
from lattice.inputs.delays import Now
from lattice.inputs.links import Delivery, Link
from lattice.inputs.spikes import OnSpike
from lattice.inputs.targets import Entry, Target, find_target
from lattice.inputs.unsigned import without_signs


def due_names(name: str) -> tuple[str, ...]:
    """The pasts that hold a `Jump` for each coming step, of spikes sent before a delay or dt was changed."""
    return tuple(f"{name}.arriving_{part}" for part in Jump._fields)


class Spiking(NamedTuple):
    """Which cells fire in a step, the share of it that is left then, and the detector's next `armed`."""

    fired: jax.Array
    rest: jax.Array
    armed: jax.Array | None = None


class SpikeLink(Link):
    """Spikes are resets where the model has them and no `level` is given. Else a `Detector` finds them."""

    coupling: OnSpike

    def __init__(
        self,
        name: str,
        coupling: OnSpike,
        network: Anatomy,
        setting: Setting,
        summation: Summation,
        short: bool,
        one_sign: bool,
    ) -> None:
        self.unsigned: Sum | None = None
        self.one_sign = one_sign

        def with_unsigned(operator: Operator, setting: Setting) -> Sum:
            if network.continuous and not one_sign and (found := without_signs(operator, setting.dtype)):
                self.unsigned, self.needs_unsigned = summation(found.operator, setting), found.is_needed
            return summation(operator, setting)

        super().__init__(name, coupling, network, setting, with_unsigned, short)
        self.past, self.armed, self.due = f"{name}.spikes", f"{name}.armed", due_names(name)
        self.target = find_target(coupling.into, network, name)
        self.jumping = self.target if coupling.tau is None else Target(Entry.VARIABLE, f"{name}.s")
        self.detector = self._detector() if self.armed in network.kinds else None
        # A traced delay that is out of range must show in the state, and not just lose its spikes.
        self.spoilt = None if self.lag is None else jnp.sum(0 * self.lag).astype(setting.dtype)

    @property
    def decay(self) -> Decay | None:
        """In a flow, that of the synapse's variable, unless a subclass gives it another equation."""
        own = self.coupling
        if own.tau is None or not self.network.continuous or type(own).derivative is not OnSpike.derivative:
            return None
        return Decay(jnp.asarray(self.setting.dt, self.setting.dtype) / own.tau)

    def at(self, state: State, now: Now, fraction: float) -> Delivery:
        """The current of a synapse with `tau`. In a map, also the spikes that arrive."""
        seen = {key: state[name] for key, name in self.keys.items()}
        inputs = [] if self.coupling.tau is None else [(self.target, self.coupling._current(seen))]
        if self.spoilt is not None:
            inputs.append((self.jumping, self.spoilt))
        if not self.network.continuous:
            inputs.append((self.jumping, self.gain * self.arrivals(now).size))
        return Delivery(inputs, self._equations(seen, jnp.zeros((), self.setting.dtype)))

    def arrivals(self, now: Now, flowed: Step | None = None) -> Jump:
        """The spikes that arrive in this step, before the gain. In a map they have only a size.

        `flowed` is the step without them. If it is left out, no cell fires in this step.
        """
        if self.network.continuous:
            jump = self._in_a_flow(now, flowed)
        else:
            size = self._in_a_map(now)
            jump = Jump(size, *[jnp.zeros_like(size)] * 3)
        if self.due[0] in now.state:
            jump = jump.plus(Jump(*(self._inside(history.read(now.state[k], now.count)) for k in self.due)))
        return jump

    def records(self, now: Now, flowed: Step, final: Step, rest: jax.Array) -> State:
        """Its pasts, and which cells are armed, after the step. `rest` follows the jumps in each cell."""
        early, (fired, share, armed) = self._spiking(now, flowed), self._spiking(now, final)
        if self.detector is not None and self.network.continuous:
            share = jnp.where(early.fired, early.rest, rest)  # else only a jump took it through the level
        record, passed_on = jnp.where(fired, 1 + share, 0), None
        if self.lag is None and self.network.continuous:
            passed_on, record = early.fired, jnp.where(early.fired, 0, record)
        elif self.lag is not None and self.short:
            within = jnp.any(sharp(self.lag) < 1)
            passed_on = within & early.fired
            record = jnp.where(within, jnp.where(early.fired, 1 + early.rest, -record), record)
        if passed_on is not None and armed is not None and early.armed is not None:
            # A spike that has been passed on counts, even if a jump has taken the cell back.
            armed = jnp.where(passed_on & ~fired, early.armed, armed)
        rows = {self.past: record} | {name: jnp.zeros(()) for name in self.due if name in now.state}
        kept = {k: history.write(now.state[k], now.count, self.setting.fill(k, x)) for k, x in rows.items()}
        return kept if armed is None else kept | {self.armed: armed}

    def _detector(self) -> Detector:
        cell, own = self.cell, self.coupling
        rearm = level = cell.spike_level() if own.level is None else own.level
        if own.rearm is not None:
            rearm = jnp.minimum(own.rearm, level)
        elif own.level is None and rearms_for_noise(cell):
            noise = largest_noise(self.network)
            rearm = level if noise is None else rearm_under(noise, cell, self.setting.dtype)
        return Detector(cell, self.keys[str(own.variable)], level, rearm)

    def _spiking(self, now: Now, step: Step) -> Spiking:
        zero, detector = jnp.zeros((), self.setting.dtype), self.detector
        if detector is None:
            return Spiking(jnp.asarray(step.fired), zero if step.rest is None else step.rest)
        start, end, armed = now.state[detector.variable], step.state[detector.variable], now.state[self.armed]
        # A run starts with a 1 here, whatever its state. A turn is kept with a half added, to tell it apart.
        if detector.watches_phase:
            known = (jnp.floor(armed) != armed) & (jnp.abs(armed - detector.armed_at(start)) < 2)
            fired, armed = detector.detect(jnp.where(known, armed - 0.5, detector.armed_at(start)), end, None)
            armed = armed + 0.5
        else:
            fired, armed = detector.detect(jnp.where(start <= detector.level, armed, 0), end, step.fired)
        if not self.network.continuous:
            return Spiking(fired, zero, armed)
        return Spiking(fired, detector.rest(start, step, self.cell._reset_variables(start)), armed)

    def _in_a_flow(self, now: Now, flowed: Step | None) -> Jump:
        ring, newest = now.state[self.past], None
        if self.short and flowed is not None:
            early = self._spiking(now, flowed)
            newest = self.setting.fill(self.past, jnp.where(early.fired, 1 + early.rest, 0))
        if isinstance(self.sum, LaggedSum):
            signed = self.sum.arrivals(ring, now.count, newest)
            if isinstance(self.unsigned, LaggedSum):
                return Jump(*signed, *self.unsigned.arrivals(ring, now.count, newest))
            return self._of_one_sign(*signed)
        if self.lag is None:
            rests = history.read(ring, now.count)  # which include the step that has gone since
            count = (sharp(rests) > 0).astype(ring.dtype)
            if flowed is not None:
                early = self._spiking(now, flowed)
                count, rests = count + early.fired, rests + jnp.where(early.fired, early.rest, 0)
        else:
            whole, fraction = history.Window.split(self.lag, ring.dtype, self.short)
            newer, older = (history.read(ring, now.count - whole - back) for back in (0, 1))
            count, rests = history.arriving(newer, older, fraction, self.short)
            if newest is not None:
                count, rests = map(jnp.add, (count, rests), history.arriving_at_once(newest, fraction))
        signed = self._sum(self.sum, count), self._sum(self.sum, rests)
        if (unsigned := self.unsigned) is None:
            return self._of_one_sign(*signed)
        # Where the signed sums will do, no cell sends anything to the others, which saves their time.
        needed = self.needs_unsigned
        bulk = (self._sum(unsigned, jnp.where(needed, x, 0)) for x in (count, rests))
        return Jump(*signed, *(jnp.where(needed, x, jnp.abs(plain)) for x, plain in zip(bulk, signed)))

    def _of_one_sign(self, size: jax.Array, moment: jax.Array) -> Jump:
        """Without weights the sums are not negative as they are."""
        return Jump(size, moment, jnp.abs(size), jnp.abs(moment)) if self.one_sign else Jump.of(size, moment)

    def _in_a_map(self, now: Now) -> jax.Array:
        """A spike acts on the next step. A delay between two steps shares it between them."""
        ring, latest = now.state[self.past], now.count - 1
        if isinstance(self.sum, LaggedSum):
            return self.sum.of_past(ring, Instant(latest, 0.0))
        if self.lag is None:
            return self._sum(self.sum, history.read(ring, latest))
        return self._sum(self.sum, history.Window.at(self.lag, 2, ring.dtype).read(ring, latest))

    def _sum(self, over: Sum, values: Parameter) -> jax.Array:
        return self._inside(over.of_rare(self._inside(self.setting.fill(self.past, values))))
