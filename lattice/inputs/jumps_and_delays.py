"""Delays and spikes, as far as an analysis must know of them."""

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


def moved_by_spikes(system: System) -> dict[str, str]:
    """The variables of a flow that the spikes of its cells make jump, each with when that is."""
    made_of, causes = anatomy(system), {}
    for prefix, part in made_of.parts:
        if made_of.continuous and isinstance(part, OnSpike):
            name = prefix[:-1]
            variable = find_target(part.into, made_of, name).name if part.tau is None else f"{name}.s"
            causes[variable] = f'each spike that "{name}" brings'
    return causes
