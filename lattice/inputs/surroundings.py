"""The inputs of a network, made ready for a run: what its cells feel at each stage of each step."""

import functools
import operator
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Parameter, State, library_of
from lattice.core.cells import as_mask
from lattice.core.component import cast
from lattice.core.protocol import Anatomy, Drive, Felt, Setting, Summation, Surroundings
from lattice.inputs.base import Coupling, Course, Input, Source


class NetworkSurroundings(Surroundings):
    """A `Link` for each coupling, and a `Feed` for each source."""

    def __init__(
        self,
        network: Anatomy,
        couplings: Mapping[str, Coupling],
        sources: Mapping[str, Source],
        setting: Setting,
        summation: Summation,
    ) -> None:
        self.dtype = setting.dtype
        self.links = [Link(name, part, network, setting, summation) for name, part in couplings.items()]
        self.feeds = [Feed(name, part, network, setting) for name, part in sources.items()]

    def during(self, state: State, count: jax.Array) -> Drive:
        return _NetworkDrive(self, [feed.during(state, count) for feed in self.feeds])


class _NetworkDrive(Drive):
    def __init__(self, surroundings: NetworkSurroundings, courses: list[Course]) -> None:
        self.dtype, self.links = surroundings.dtype, surroundings.links
        self.feeds = list(zip(surroundings.feeds, courses))

    def at(self, state: State, fraction: float) -> Felt:
        currents = [link.current(state) for link in self.links]
        currents += [feed.current(course, fraction) for feed, course in self.feeds]
        equations = {name: value for link in self.links for name, value in link.equations(state).items()}
        return Felt(functools.reduce(operator.add, currents or [jnp.zeros((), self.dtype)]), equations)

    def held(self) -> State:
        return {
            f"{feed.name}.{variable}": value
            for feed, course in self.feeds
            for variable, value in course.after().items()
        }


class Link:
    """A coupling made ready for a run."""

    def __init__(
        self, name: str, coupling: Coupling, network: Anatomy, setting: Setting, summation: Summation
    ) -> None:
        def spread(value: Parameter) -> jax.Array:
            return jnp.asarray(value, setting.dtype).reshape(setting.shape if np.ndim(value) else ())

        wiring = coupling.topology._operator()
        self.name, self.coupling = name, cast(coupling, setting.dtype)
        self.potential, self.continuous = network.cell.variables[0], network.continuous
        self.sum = summation(wiring, setting)
        self.strength = spread(self.sum.strength)
        self.gain = jnp.asarray(self.coupling.g)
        if coupling.normalize:
            inputs = wiring.in_degree
            self.gain = self.gain / spread(library_of(inputs).maximum(inputs, 1))

    def current(self, state: State) -> jax.Array:
        """What the coupling sends into each cell."""
        v = state[self.potential]
        emitted = self.coupling._emit(v, _own(self.name, self.coupling, state))
        return self.gain * self.coupling._current(v, self.sum(emitted.astype(v.dtype)), self.strength)

    def equations(self, state: State) -> State:
        """The derivatives of the coupling's variables or, beside a map, their exact values a step later."""
        result: State = {}
        for variable, (gain, loss) in self.coupling._kinetics(state[self.potential]).items():
            key = f"{self.name}.{variable}"
            slope = jnp.asarray(gain - loss * state[key])
            result[key] = slope if self.continuous else state[key] - slope * jnp.expm1(-loss) / loss
        return result


class Feed:
    """A source made ready for a run, with the cells that it reaches."""

    def __init__(self, name: str, source: Source, network: Anatomy, setting: Setting) -> None:
        self.name, self.source, self.dtype = name, source, setting.dtype
        self.signal = source._signal(name, setting)
        self.mask = None
        if source.cells is not None:
            self.mask = as_mask(source.cells.indices(setting.shape, network.labels), setting.shape)

    def during(self, state: State, count: jax.Array) -> Course:
        """The source's course in the step that starts from this state."""
        return self.signal.during(_own(self.name, self.source, state), count)

    def current(self, course: Course, fraction: float) -> jax.Array:
        """What the source sends into each cell at a fraction of that step."""
        current = jnp.asarray(course.at(fraction)).astype(self.dtype)
        return current if self.mask is None else jnp.where(self.mask, current, 0)


def _own(name: str, part: Input, state: State) -> State:
    return {variable: state[f"{name}.{variable}"] for variable in part.variables}
