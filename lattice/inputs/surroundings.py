"""The inputs of a network, made ready for a run: what its cells feel at each stage of each step."""

from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp

from lattice.core import history
from lattice.core.arrays import State
from lattice.core.cells import as_mask
from lattice.core.component import is_users
from lattice.core.jumps import Decay, Jump
from lattice.core.protocol import Anatomy, Drive, Felt, Setting, Step, Summation, Surroundings
from lattice.core.variables import check_real, written_in_jax
from lattice.inputs.base import Course, Source, Steady
from lattice.inputs.coupling import Coupling
from lattice.inputs.delays import PAST, Now
from lattice.inputs.links import Link
from lattice.inputs.spike_links import SpikeLink
from lattice.inputs.spikes import OnSpike
from lattice.inputs.targets import Entry, add_up, find_target


class NetworkSurroundings(Surroundings):
    """A `Link` for each coupling, and a `Feed` for each source.

    The couplings named in `short` may have delays under a step.
    Those in `resolved` have no `tau` under a step, and those in `one_sign` have weights of one sign.
    """

    def __init__(
        self,
        network: Anatomy,
        couplings: Mapping[str, Coupling],
        sources: Mapping[str, Source],
        setting: Setting,
        summation: Summation,
        short: Collection[str],
        resolved: Collection[str],
        one_sign: Collection[str],
    ) -> None:
        self.dtype = setting.dtype
        self.links = [
            SpikeLink(name, part, network, setting, summation, name in short, name in one_sign)
            if isinstance(part, OnSpike)
            else Link(name, part, network, setting, summation, name in short)
            for name, part in couplings.items()
        ]
        self.continuous = network.continuous
        self.spike_links = [link for link in self.links if isinstance(link, SpikeLink)]
        # A synapse that takes more than spikes does not simply decay, so it is left to the integrator.
        inputs = {**couplings, **sources}
        fed = {find_target(x.into, network, name) for name, x in inputs.items() if not x._makes_jumps}
        self.decays = {
            link.jumping.name: decay
            for link in self.spike_links
            if link.name not in resolved and link.jumping not in fed and (decay := link.decay)
        }
        self.remembered = [
            name.removeprefix(PAST)
            for name in network.layout(setting.shape).pasts.names
            if name.startswith(PAST)
        ]
        self.feeds = [Feed(name, part, network, setting) for name, part in sources.items()]
        named = [find_target(part.into, network, name) for name, part in {**couplings, **sources}.items()]
        # A user's `receive` may name targets of its own.
        self.moves_parameters = any(target.entry is Entry.PARAMETER for target in named) or any(
            is_users(type(part)) for part in couplings.values()
        )

    def during(self, state: State, count: jax.Array) -> Drive:
        pasts = {
            PAST + name: history.write(state[PAST + name], count, state[name]) for name in self.remembered
        }
        return _NetworkDrive(
            self, Now(state | pasts, count), [feed.during(state, count) for feed in self.feeds]
        )


class _NetworkDrive(Drive):
    def __init__(self, surroundings: NetworkSurroundings, now: Now, courses: list[Course]) -> None:
        self.surroundings, self.now, self.start = surroundings, now, now.state
        self.spike_links = surroundings.spike_links
        self.feeds = list(zip(surroundings.feeds, courses))

    def at(self, state: State, fraction: float) -> Felt:
        deliveries = [link.at(state, self.now, fraction) for link in self.surroundings.links]
        inputs = [each for delivery in deliveries for each in delivery.inputs]
        inputs += [
            (feed.target, feed.at(course, fraction, self.start, state))
            for feed, course in self.feeds
            if not feed.jumps
        ]
        equations = {name: value for delivery in deliveries for name, value in delivery.equations.items()}
        return add_up(inputs, equations, self.surroundings.dtype)

    def jumps(self, flowed: Step) -> dict[str, Jump]:
        if not self.surroundings.continuous:
            return {}
        arriving = [(x.jumping, x.arrivals(self.now, flowed).times(x.gain)) for x in self.spike_links]
        arriving += [(feed.target, feed.jump(course)) for feed, course in self.feeds if feed.jumps]
        jumps: dict[str, Jump] = {}
        for target, jump in arriving:
            jumps[target.name] = jumps[target.name].plus(jump) if target.name in jumps else jump
        return jumps

    @property
    def decays(self) -> dict[str, Decay]:
        return self.surroundings.decays

    def records(self, flowed: Step, final: Step, rest: jax.Array) -> State:
        records = [link.records(self.now, flowed, final, rest) for link in self.spike_links]
        return {name: values for record in records for name, values in record.items()}

    def white_noises(self) -> list[Felt]:
        sizes = [(feed, feed.white_size) for feed, _ in self.feeds if feed.white_size is not None]
        alone = [(feed.target, feed.at(Steady(size), 0.0, self.start, self.start)) for feed, size in sizes]
        return [add_up([each], {}, self.surroundings.dtype) for each in alone]

    @property
    def moves_parameters(self) -> bool:
        return self.surroundings.moves_parameters

    def held(self) -> State:
        return {PAST + name: self.start[PAST + name] for name in self.surroundings.remembered} | {
            f"{feed.name}.{variable}": value
            for feed, course in self.feeds
            for variable, value in course.after().items()
        }


class Feed:
    """A source made ready for a run, with the cells that it reaches."""

    def __init__(self, name: str, source: Source, network: Anatomy, setting: Setting) -> None:
        self.name, self.source, self.dtype = name, source, setting.dtype
        self.variables = network.layout(setting.shape).dynamic.names
        self.white_size = source._white_size(setting)
        self.signal = source._signal(name, setting)
        self.target, self.mask = find_target(source.into, network, name), None
        if source.cells is not None:
            self.mask = as_mask(source.cells.indices(setting.shape, network.labels), setting.shape)
        self.setting, self.jumps = setting, network.continuous and source._makes_jumps
        if self.jumps and self.target.entry is not Entry.VARIABLE:
            raise ValueError(
                f'in a flow a spike makes a variable jump, so give "{name}" one, as in '
                f'into="{network.cell.variables[0]}"; or give it tau=, for a current that decays'
            )

    def during(self, state: State, count: jax.Array) -> Course:
        """The source's course in the step that starts from this state."""
        own = {variable: state[f"{self.name}.{variable}"] for variable in self.source.variables}
        return self.signal.during(own, count)

    def at(self, course: Course, fraction: float, start: State, stage: State) -> jax.Array:
        """What the source sends into each cell at a fraction of that step."""
        current = jnp.asarray(course.at(fraction)).astype(self.dtype)
        with written_in_jax(self.source):
            factor = self.source._factor(self._dynamic(start), self._dynamic(stage))
        if factor is not None:
            check_real(f'the strength of "{self.name}" is complex', factor)
            current = current * jnp.asarray(factor).astype(self.dtype)
        return self._masked(current)

    def jump(self, course: Course) -> Jump:
        """What the source's spikes add to its variable in that step."""
        return course.jump().each(lambda x: self.setting.fill(self.target.name, self._masked(x)))

    def _masked(self, values: jax.Array) -> jax.Array:
        return values if self.mask is None else jnp.where(self.mask, values, 0)

    def _dynamic(self, state: State) -> State:
        return {name: state[name] for name in self.variables if name in state}
