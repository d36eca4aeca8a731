"""Warnings on the derivatives of a run that miss how its jumps move in time."""

from lattice.core import checks
from lattice.core.arrays import State, Tree
from lattice.core.layout import TIMER
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.inputs.delays import PAST
from lattice.inputs.jumps_and_delays import jumping_variable, moved_by_spikes
from lattice.inputs.spike_trains import SpikeTimes
from lattice.recorders.base import Recorder, View
from lattice.recorders.crossings import NO_SLOPE
from lattice.recorders.derivatives import warn_if_differentiated
from lattice.topologies.grid import Grid


def _causes_of_jumps(system: System, setting: Setting) -> dict[str, str]:
    """The same, with the variables that resets change."""
    made_of = anatomy(system)
    reset = View(system, setting, made_of.variables[0], None).jumping | (made_of.kinds.keys() & {TIMER})
    return moved_by_spikes(system) | dict.fromkeys(reset, "each reset")


def delayed_jumps(system: System, setting: Setting) -> str | None:
    """Why the derivatives of a system are wrong, if a delayed coupling reads a variable that jumps."""
    pasts = anatomy(system).layout(setting.shape).pasts.names
    causes = _causes_of_jumps(system, setting) if pasts else {}
    for name, cause in sorted(causes.items()):
        if PAST + name in pasts:
            return (
                f'a delayed coupling reads "{name}", which jumps at {cause}. Its past is interpolated across '
                "each jump, so derivatives miss how the jump moves"
            )
    return None


def guarded_outputs(outputs: Tree, system: System, setting: Setting) -> Tree:
    """The traced state and records of a run, which warn when they are differentiated if none can be."""
    for prefix, part in anatomy(system).parts:
        if (
            isinstance(part, Grid)
            and part._support is not None
            and checks.is_traced(part.kernel)
            and not part._support.inside.all()
        ):
            message = (
                f'The zeros of "{prefix}kernel" are no edges and have no delays, so the derivative by '
                "them is given as 0. That by its other weights is right. To have it for a 0, build the "
                "grid with a weight there, give those edges delays, and set it to 0 with replace"
            )
            outputs = warn_if_differentiated(outputs, message, part.kernel)
    if (reason := delayed_jumps(system, setting)) is None:
        return outputs
    return warn_if_differentiated(
        outputs,
        f"The derivative of this run is wrong: {reason}. Pass spikes on with lt.OnSpike, or let the "
        "coupling read a variable that does not jump",
    )


def _guarded_from_given_times(record: object, name: str, recorder: Recorder, view: View) -> object:
    """The jumps of `SpikeTimes` stand still, unless the derivative is by their times."""
    made_of = anatomy(view.system)
    for prefix, part in made_of.parts:
        if not (made_of.continuous and isinstance(part, SpikeTimes) and checks.is_traced(part.times)):
            continue
        variable = jumping_variable(prefix[:-1], part.into, part.tau, made_of)
        if variable in recorder._sampled(view) or (
            variable == view.variable and recorder._interpolates(view)
        ):
            message = (
                f'The record "{name}" reads "{variable}", which jumps at "{prefix}times". No sample sees a '
                "jump "
                "move, so the derivative of a mean, a loss over time or a crossing by these times is wrong. "
                "Let the spikes act through a current, with tau=, and record a variable that does not jump"
            )
            record = warn_if_differentiated(record, message, part.times)
    return record


def guarded_record(record: object, name: str, recorder: Recorder, view: View, state: State) -> object:
    """A traced record, which warns when it is differentiated if that misses the movement of spikes."""
    if recorder._is_stepwise(view):
        # Its derivative of 0 is exact, and programs may rely on it, so the warning is a plain one.
        message = NO_SLOPE.format(f'The record "{name}"')
        return warn_if_differentiated(record, message, state[view.variable], Warning)
    record = _guarded_from_given_times(record, name, recorder, view)
    if (cause := moved_by_spikes(view.system).get(view.variable)) and recorder._interpolates(view):
        return warn_if_differentiated(
            record,
            f'The record "{name}" locates crossings of "{view.variable}", which jumps at {cause}. Where a '
            "jump falls in the step of a crossing, the derivative of its time is wrong. Give the synapse "
            "tau=, so that it acts through a current",
        )
    causes = _causes_of_jumps(view.system, view.setting)
    if causes and (jumping := causes.keys() & recorder._sampled(view)):
        return warn_if_differentiated(
            record,
            f'The record "{name}" samples "{min(jumping)}", which jumps at {causes[min(jumping)]}. No sample '
            "sees one move, so the derivative of a mean or a loss over time is wrong, even in sign. Give the "
            'model a variable that integrates the quantity, and record that: see "Derivatives" in '
            "docs/recorders.md. The derivative of a single sample is right; for that, use "
            'warnings.simplefilter("ignore", lt.GradientWarning)',
        )
    return record
