"""Delays and spikes, as far as an analysis must know of them."""

from lattice.core.arrays import Parameter
from lattice.core.protocol import Anatomy, anatomy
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


def moved_by_spikes(system: System) -> dict[str, str]:
    """The variables of a flow that the spikes of its cells make jump, each with when that is."""
    made_of, causes = anatomy(system), {}
    for prefix, part in made_of.parts:
        if made_of.continuous and isinstance(part, OnSpike):
            name = prefix[:-1]
            causes[jumping_variable(name, part.into, part.tau, made_of)] = f'each spike that "{name}" brings'
    return causes


def jumping_variable(name: str, into: str | None, tau: Parameter | None, made_of: Anatomy) -> str:
    """What the spikes of the input `name` make jump: a variable of the cell, or with `tau` their synapse."""
    return find_target(into, made_of, name).name if tau is None else f"{name}.s"
