"""Delays and spikes, as far as an analysis must know of them."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import State
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.inputs.coupling import Coupling
from lattice.inputs.spikes import OnSpike
from lattice.inputs.targets import find_target


def refuse_delays_and_spikes(system: System, subject: str, advice: str) -> None:
    """For an analysis that sees the equations at one instant only."""
    for prefix, part in anatomy(system).parts:
        if isinstance(part, OnSpike):
            raise ValueError(
                f'{subject} cannot be found with OnSpike ("{prefix[:-1]}"), whose jumps are in no Jacobian; '
                f"{advice}"
            )
        if isinstance(part, Coupling) and part.delay is not None:
            raise ValueError(
                f'{subject} cannot be found with a delay ("{prefix}delay"), since a plain Jacobian does not '
                f"tell the stability then; {advice}"
            )


def jumping_variables(system: System) -> set[str]:
    """The variables of a flow that resets or `OnSpike` make jump."""
    made_of = anatomy(system)
    jumping = {
        find_target(part.into, made_of, prefix[:-1]).name if part.tau is None else f"{prefix}s"
        for prefix, part in made_of.parts
        if isinstance(part, OnSpike)
    }

    def changed(state: State) -> State:
        after = made_of.cell._jumps(state)
        return {name: after[name] for name in state if name in after and after[name] is not state[name]}

    if made_of.resets:
        jumping |= set(
            jax.eval_shape(changed, dict.fromkeys(made_of.cell.variables, jnp.zeros(system.shape)))
        )
    return jumping
