"""The spikes that reach the cells within one step, and their decay in an exponential synapse."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter


class Jump(NamedTuple):
    """Four sums over the spikes that arrive at each cell in a step. A spike's *rest* is the share of the step
    that follows it.

    The last two say whether and when spikes arrive. Unlike the first two they cannot cancel, and they are
    not 0 under a weight of 0, by which there is still a derivative.
    """

    size: jax.Array  # of each spike's size
    moment: jax.Array  # of its size times its rest
    bulk: jax.Array  # of the `magnitude` of its size
    bulk_moment: jax.Array  # of that times its rest

    @staticmethod
    def of(count: jax.Array, rests: jax.Array) -> "Jump":
        """So many spikes of size 1, with this sum of rests."""
        return Jump(count, rests, count, rests)

    @property
    def rest(self) -> jax.Array:
        """The mean over the spikes, or 0 if there are none."""
        return _ratio(self.bulk_moment, self.bulk)

    def each(self, change: Callable[[jax.Array], jax.Array]) -> "Jump":
        return Jump(*map(change, self))

    def plus(self, other: "Jump") -> "Jump":
        return Jump(*map(jnp.add, self, other))

    def times(self, gain: jax.Array) -> "Jump":
        unsigned = magnitude(gain)
        return Jump(gain * self.size, gain * self.moment, unsigned * self.bulk, unsigned * self.bulk_moment)


def magnitude(weights: jax.Array) -> jax.Array:
    """The absolute value, but just above 0 in place of 0. The product of two does not underflow."""
    least = float(jnp.finfo(weights.dtype).tiny) ** 0.4
    return jnp.where(jnp.abs(sharp(weights)) > least, jnp.abs(weights), least)


def sharp(value: Parameter) -> jax.Array:
    """For a comparison that only keeps the books. It is no threshold, so it gets no surrogate gradient."""
    return jax.lax.stop_gradient(jnp.asarray(value))


@jax.jit
def if_arrived(arrived: jax.Array, jumped: jax.Array, unchanged: jax.Array) -> jax.Array:
    """The two are equal where nothing has arrived, so the choice only saves work.

    A surrogate gradient finds it by its name, since there a spike that nearly came has a derivative.
    """
    return jnp.where(arrived, jumped, unchanged)


@jax.custom_jvp
def _ratio(part: jax.Array, whole: jax.Array) -> jax.Array:
    return part / jnp.where(whole > 0, whole, 1)


@_ratio.defjvp
def _ratio_jvp(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """JAX's own rule divides by the square of the whole, which may underflow."""
    ratio = _ratio(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / jnp.where(primals[1] > 0, primals[1], 1)


class Decay(NamedTuple):
    """The variable of an exponential synapse over one step."""

    rate: jax.Array  # dt / tau

    @property
    def is_brief(self) -> jax.Array:
        """Whether tau is shorter than the step, so that no integrator can follow the decay."""
        return sharp(self.rate) > 1

    @property
    def mean(self) -> jax.Array:
        """Over the step, of a start of 1."""
        return -jnp.expm1(-self.rate) / self.rate

    def lost(self, jump: Jump) -> jax.Array:
        """What spikes have lost by the end of the step: exact for one, linear in the spread of several."""
        rest = jump.rest
        loss = -jnp.expm1(-rest * self.rate)
        return jump.size * loss + (jump.moment - rest * jump.size) * self.rate * (1 - loss)

    def end(self, start: jax.Array, jump: Jump) -> jax.Array:
        """The variable after the step."""
        return start + start * jnp.expm1(-self.rate) + (jump.size - self.lost(jump))

    def levelled(self, start: jax.Array, jump: Jump) -> Jump:
        """The jump of a variable that is 0 before it, does not decay, and brings the same charge."""
        share, left = -jnp.expm1(-jump.rest * self.rate) / self.rate, magnitude(start) * self.mean
        charge = start * self.mean + self.lost(jump) / self.rate
        level = Jump(charge, charge, left + share * jump.bulk, left + share * jump.bulk_moment)
        return level._replace(size=_ratio(charge, level.rest))
