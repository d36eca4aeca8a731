"""Synapses that spikes trigger."""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.hooks import uncalled
from lattice.core.user_warnings import warn
from lattice.inputs.coupling import Coupling


class OnSpike(Coupling):
    """Each spike of a source makes a variable of its targets jump by g * w, after the `delay`.

    A spike is a reset, or else a rise of the cell's first variable through its `spike_level()`. It is located
    within its step, and so is its arrival.

    With `tau`, what jumps is the synapse's own variable "<input>.s":

        ds/dt = -s / tau
        current = s                    without a reversal
                  s (reversal - v)     with one

    Args:
        topology: Who feeds whom, and with what weights w.
        g: The size of a jump.
        into: The variable that jumps. With `tau`, where the current enters, as for any coupling.
        tau: The time in which s decays.
        reversal: Makes s a conductance.
        level: In place of the model's own spikes, rises of `variable` through this level.
        rearm: What that must fall to before it can spike again, as in `Spikes`.

    Example:
        lt.OnSpike(wiring, g=0.1, into="V", delay=1.5)    # a jump of the potential
        lt.OnSpike(wiring, g=1.62, tau=5.0)               # an exponential current
        lt.OnSpike(wiring, g=0.6, tau=5.0, reversal=0.0)  # an exponential conductance
    """

    _: KW_ONLY
    tau: Parameter | None = None
    reversal: Parameter | None = None
    level: Parameter | None = None
    rearm: Parameter | None = None

    _sends_spikes = True

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of its own variables: "s" if it has a `tau`, and else none."""
        return () if self.tau is None else ("s",)

    @property
    def _makes_jumps(self) -> bool:
        return self.tau is None

    def derivative(self, state: State, total: jax.Array) -> State:
        return {"s": -state["s"] / jnp.asarray(self.tau)}

    def update(self, state: State, total: jax.Array) -> State:
        return {"s": state["s"] * jnp.exp(-1 / jnp.asarray(self.tau))}

    def _current(self, state: State) -> jax.Array:
        """What a synapse with `tau` adds to its target."""
        return state["s"] if self.reversal is None else state["s"] * (self.reversal - self._read(state))

    def _check(self) -> None:
        super()._check()
        check_synapse(self.tau, self.reversal)
        own_variable = ["derivative", "update", "initial"] if not self.variables else []
        for method in uncalled(type(self), ["emit", "edge", "receive", *own_variable]):
            warn(
                f"{type(self).__name__}.{method} is never called, since a spike only makes a variable "
                "jump by g times the weight of its edge. Put a fixed factor into g or the weights; for a "
                "current that follows the state of the cells, derive from lt.Coupling"
            )


def check_synapse(tau: Parameter | None, reversal: Parameter | None) -> None:
    """Refuse what is no exponential synapse, unless both are left out."""
    if tau is not None:
        checks.positive("tau", tau)
    elif reversal is not None:
        raise ValueError("reversal makes the synapse a conductance, which needs a time of decay: give tau=")
