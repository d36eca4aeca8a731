"""One step of a flow whose cells jump at a threshold.

The integrator first takes the whole step as if nothing jumped. Then, where a cell reached the threshold:

1. The crossing is located. A line through the step serves a lone cell, whose stored runs rely on it. Coupled
   cells and Lyapunov exponents take a parabola, since the error of the line would pass into the derivatives.
2. The cell is reset there, and runs on for the rest of the step.
3. The others have meanwhile heard it overshoot, and not restart. They get the difference: the sum over
   neighbours of the change in what a cell sends, times the rest of the step.

Every stage is a smooth function of the time of the crossing. So derivatives include the shift of a spike, for
the cell itself and for all that it feeds, as a saltation matrix would.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.layout import TIMER
from lattice.core.protocol import Drive, Felt, Setting, Step
from lattice.equations.integrators import integrate
from lattice.equations.refractory import Refractory
from lattice.tracing.cellwise import Cellwise
from lattice.tracing.flat_trace import Slots

if TYPE_CHECKING:
    from lattice.equations.model import ResetFlow


_OVERSHOOT = 0.5826  # -zeta(1/2) / sqrt(2 pi), in standard deviations of a step


def step_with_resets(cell: "ResetFlow", state: State, drive: Drive, setting: Setting) -> Step:
    """Advance the cells' variables, and those of their couplings."""
    timer = Refractory.of(cell, state, jnp.asarray(setting.dt, setting.dtype))
    state = {name: values for name, values in state.items() if name != TIMER}
    path = _Overshoot(cell, state, timer, drive, setting)
    crossed, along = path.crossing()
    fired, share = timer.crossing(crossed, along)
    rest = 1 - share
    restart = {name: setting.fill(name, x) for name, x in path.restart(along).items()}
    landed = path.run_on(restart, share)
    end = {name: jnp.where(fired, landed[name], path.end[name]) for name in state}
    left = timer.counted_down(fired, rest)
    if path.first.rule.is_coupled:
        # An edge sees its target at the end of the step. If it bends, it should see its source then too.
        instant = path.instants.get(1.0, path.first) if path.first.rule.has_bent_edges else path.first
        # By the midpoint rule, over the rest of the step.
        heard = instant.sent(path.at((along + 1) / 2))
        true = instant.sent({name: (restart[name] + landed[name]) / 2 for name in state})
        jumps = {slot: jnp.where(fired, true[slot] - heard[slot], 0) for slot in heard}
        end = timer.unless_held(Kicks(instant, end, jumps, rest).apply(path.dt), end, left)
    return Step(end | left, fired, jnp.where(fired, rest, 0))


@jax.jit
def rarely(condition: jax.Array) -> jax.Array:
    """The condition. The fused back end knows it by this name, and skips what matters only where it holds."""
    return jnp.copy(condition)


class Instant:
    """The equations at one stage of the integrator, for a cell that moves while the others stay put."""

    def __init__(self, rule: Callable[[State], State], state: State) -> None:
        self.rule = Cellwise(rule, state)
        self.stage = self.rule(state)

    def slope(self, state: State) -> State:
        return self.rule(state, self.stage.received).results

    def sent(self, state: State) -> Slots:
        return self.rule(state, self.stage.received).sent


class _Overshoot:
    """The step as the integrator takes it, with no cell reset."""

    def __init__(
        self, cell: "ResetFlow", start: State, timer: Refractory, drive: Drive, setting: Setting
    ) -> None:
        self.cell, self.start, self.timer, self.drive = cell, start, timer, drive
        self.dt = jnp.asarray(setting.dt, setting.dtype)
        self.instants: dict[float, Instant] = {}
        self.end = integrate(self._stage, start, self.dt, str(setting.integrator))
        self.first = self.instants[0.0]
        self.is_curved = self.first.rule.is_coupled or setting.for_tangents
        self.lowering = _lowering(cell, start, drive, self.dt)
        self.cell_before = self.cell_after = cell
        if drive.moves_parameters:  # the threshold and the reset may be among them
            self.cell_before = cell._under(drive.at(start, 0.0))
            self.cell_after = cell._under(drive.at(self.end, 1.0))

    def _stage(self, state: State, fraction: float) -> State:
        if fraction not in (0.0, 1.0):
            return self.timer.slowed(self.cell._rule(state, self.drive, fraction))
        instant = Instant(lambda state: self.cell._rule(state, self.drive, fraction), state)
        self.instants[fraction] = instant
        return self.timer.slowed(instant.stage.results)

    def _parabola(self, name: str) -> tuple[jax.Array, jax.Array]:
        """The a and b of start + a s + b s^2, which has the first slope and ends where the step does."""
        a = self.dt * self.timer.slowed(self.first.stage.results)[name]
        return a, self.end[name] - self.start[name] - a

    def at(self, share: jax.Array) -> State:
        """The state when this share of the step has gone."""
        if not self.is_curved:
            return {name: x + share * (self.end[name] - x) for name, x in self.start.items()}
        parabolas = {name: self._parabola(name) for name in self.start}
        return {name: self.start[name] + share * (a + share * b) for name, (a, b) in parabolas.items()}

    def crossing(self) -> tuple[jax.Array, jax.Array]:
        """Which cells reach the threshold, and at what share of the step: 0 if they start on or above it."""
        name, level, last_level = (
            self.cell.variables[0],
            self.cell_before.spike_level(),
            self.cell_after.spike_level(),
        )
        level, last_level = level - self.lowering, last_level - self.lowering
        gap, beyond = level - self.start[name], self.end[name] - last_level
        reached = rarely((beyond >= 0) | (gap <= 0))
        crosses = reached & (gap > 0)
        # The other cells get harmless numbers, since a NaN there would reach the gradient.
        if self.is_curved:
            a, b = self._parabola(name)
            a = a - (last_level - level)
            square = a * a + 4 * b * gap
            real = crosses & (square > 0)
            rise = (a + jnp.where(real, jnp.sqrt(jnp.where(real, square, 1)), 0)) / 2
        else:
            rise = jnp.asarray(gap + beyond)
        share = jnp.where(crosses, gap / jnp.where(crosses, rise, 1), 0)
        return reached, jnp.where(share <= 1, share, 1)

    def restart(self, share: jax.Array) -> State:
        """The state just after a reset at this share of the step."""
        name, at_threshold = self.cell.variables[0], self.at(share)
        at_threshold[name] = at_threshold[name] + self.lowering
        restart = self.cell_before._restart(at_threshold)
        if self.drive.moves_parameters:
            later = self.cell_after._restart(at_threshold)
            restart = {key: restart[key] + share * (later[key] - restart[key]) for key in restart}
        return restart | {name: restart[name] - self.lowering}

    def run_on(self, restart: State, share: jax.Array) -> State:
        """The end of the step for a cell that starts anew at this share of it."""
        rest = 1 - share
        if not self.is_curved or 1.0 not in self.instants:
            return integrate(
                lambda x, _: self.timer.after_reset(self.first.slope(x), rest),
                restart,
                rest * self.dt,
                "heun",
            )
        slope, later = self.first.slope(restart), self.instants[1.0].slope(restart)
        drift = {name: later[name] - slope[name] for name in restart}  # as the inputs change over the step

        def derivative(state: State, fraction: float) -> State:
            now = self.first.slope(state) if fraction else slope
            slopes = {name: now[name] + (share + fraction * rest) * drift[name] for name in state}
            return self.timer.after_reset(slopes, rest)

        return integrate(derivative, restart, rest * self.dt, "heun")


def _lowering(cell: "ResetFlow", state: State, drive: Drive, dt: jax.Array) -> Parameter:
    """How far to lower the threshold and the reset, for the crossings that white noise makes between steps.

    A random walk that is watched at intervals acts as if its barrier were further by a fixed share of its
    step (Siegmund, 1979; Broadie, Glasserman and Kou, 1997). Uncorrected, rates would converge only like
    sqrt(dt).
    """
    name, zero = cell.variables[0], jnp.zeros((), dt.dtype)
    noises = [noise for noise in drive.white_noises() if noise.variables.keys() <= set(cell.variables)]
    if not noises:
        return 0.0
    drift = dt * cell._respond(state, Felt(zero, {}, {}, {}))[name]
    variance = sum((dt * cell._respond(state, noise)[name] - drift) ** 2 for noise in noises)
    # A cell on a fast upstroke does not come back from above the threshold, so nothing is missed there.
    noisy = variance > 0
    variance = jnp.where(noisy, variance, 1)
    return jnp.where(noisy, _OVERSHOOT * jnp.sqrt(variance) * variance / (variance + drift**2), 0)


class Kicks(NamedTuple):
    """What cells are owed, since their sources sent `jumps` more than was heard for a `rest` of the step."""

    instant: Instant
    end: State
    jumps: Slots
    rest: jax.Array

    def apply(self, dt: jax.Array) -> State:
        """The end of the step with the kicks.

        A kick goes on to act, within its cell and on others, for half of the rest on average. Without that,
        the state would still be of second order, but its derivatives ten times less accurate.
        """
        if self.instant.rule.is_affine_in_sent(self.end, self.instant.sent(self.end)):
            pushed = moved(self.end, self._change(self.rest**2 / 2, self.end), dt)
            return moved(self.end, self._change(self.rest, pushed), dt)
        mean, moment = self._bent_moments()
        return moved(moved(self.end, mean, dt), self._change(0.0, moved(self.end, moment, dt)), dt)

    def _change(self, weight: jax.Array | float, state: State) -> State:
        """The slopes if cells are at `state` and send `weight` jumps more, less the slopes at the end."""
        instant = self.instant
        own, at_end = instant.sent(state), instant.sent(self.end)
        sent = {
            slot: value + (own[slot] - at_end[slot] + weight * self.jumps[slot])
            for slot, value in instant.stage.sent.items()
        }
        before, after = instant.slope(self.end), instant.rule.sending(state, own, sent).results
        return {name: after[name] - before[name] for name in state}

    def _bent_moments(self) -> tuple[State, State]:
        """For cells that bend what they receive: the change of slope times the rest, and times rest^2 / 2.

        Half a jump then has not half the effect. So the part that is not linear is weighted afterwards,
        by the rest of the step at which the jump came. The ratio of two linear parts tells a cell that.
        """
        whole = self._change(1.0, self.end)
        (linear, totals), (mean, mean_totals) = self._linear_change(1.0), self._linear_change(self.rest)
        moment = self._linear_change(self.rest**2 / 2)[0]
        # Under a gain of 0 no slope changes, though its derivative does. The sums still tell the rest.
        # The last one prevails, so that a bent edge is timed by its own sum.
        fallback: Parameter = 0.5
        for mean_total, total in zip(mean_totals, totals):
            fallback = _ratio_or(mean_total, total, fallback)
        for name in self.end:
            rest = jnp.clip(_ratio_or(mean[name], linear[name], fallback), 0, 1)
            mean[name] += rest * (whole[name] - linear[name])
            moment[name] += rest**2 / 2 * (whole[name] - linear[name])
        return mean, moment

    def _linear_change(self, weight: jax.Array | float) -> tuple[State, list[jax.Array]]:
        """That of the slopes, and of the sums over neighbours."""

        def respond(sent: Slots) -> tuple[State, list[jax.Array]]:
            found = self.instant.rule.sending(self.end, self.instant.sent(self.end), sent)
            return found.results, list(found.totals.values())  # JAX would sort a dict

        jumps = {slot: weight * jump for slot, jump in self.jumps.items()}
        return jax.jvp(respond, (self.instant.stage.sent,), (jumps,))[1]


def _ratio_or(part: jax.Array, whole: jax.Array, otherwise: Parameter) -> jax.Array:
    return jnp.where(whole != 0, part / jnp.where(whole != 0, whole, 1), otherwise)


def moved(state: State, slopes: State, dt: jax.Array) -> State:
    return {name: state[name] + dt * slopes[name] for name in state}
