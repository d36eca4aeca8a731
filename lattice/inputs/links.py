"""A coupling made ready for a run: emit, sum, receive."""

import contextlib
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State, library_of
from lattice.core.component import cast, parameters_of, with_fields
from lattice.core.history import Window
from lattice.core.operators import Border
from lattice.core.protocol import Anatomy, Setting, Summation
from lattice.core.variables import check_real, complete, written_in_jax
from lattice.inputs.coupling import Coupling, Message, Total
from lattice.inputs.delays import PAST, Now, lag_of, points_for
from lattice.inputs.targets import Target, find_target
from lattice.tracing.dependencies import arguments_read

_LONE = ""  # the key of a message that is one array
_INSIDE = ".inside"  # the key of the mask among the values of a source


class Delivery(NamedTuple):
    """What a coupling does at one instant."""

    inputs: list[tuple[Target, jax.Array]]
    equations: State  # of its own variables, by their full names


def names_in_hooks(name: str, coupling: Coupling, network: Anatomy) -> tuple[dict[str, str], str]:
    """The variables by the keys that a coupling's methods use, and the key of the one that it reads.

    Its own variables go by their bare names, and hide a cell's variable of the same name.
    """
    keys = {(f"model.{x}" if x in coupling.variables else x): x for x in network.cell.variables}
    read = coupling.variable or network.cell.variables[0]
    alias = next(key for key, variable in keys.items() if variable == read)
    return keys | {variable: f"{name}.{variable}" for variable in coupling.variables}, alias


class Link:
    """A coupling of a network, under the `name` that it has there."""

    def __init__(
        self, name: str, coupling: Coupling, network: Anatomy, setting: Setting, summation: Summation
    ) -> None:
        self.name, self.network, self.setting = name, network, setting
        self.keys, alias = names_in_hooks(name, coupling, network)
        self.coupling = with_fields(cast(coupling, setting.dtype), variable=alias)
        self.cell, self.lag = cast(network.cell, setting.dtype), lag_of(coupling, setting)
        if self.lag is not None and self.lag.ndim:
            raise NotImplementedError("a delay per edge")

        wiring = coupling.topology._operator()
        self.sum, self.borders = summation(wiring, setting), wiring.borders
        self.mask = None if wiring.mask is None else wiring.mask.reshape(setting.shape)
        self.strength = self._spread(self.sum.strength)
        self.gain = jnp.asarray(self.coupling.g)
        if coupling.normalize:
            inputs = wiring.in_degree
            self.gain = self.gain / self._spread(library_of(inputs).maximum(inputs, 1))

    def at(self, state: State, now: Now, fraction: float) -> Delivery:
        """What the coupling does when the cells are in this state, at a fraction of the step `now`."""
        seen = {key: state[name] for key, name in self.keys.items()}
        with written_in_jax(self.coupling), self._known_names():
            sources = seen | self._delayed(now, fraction)
            sums = (
                self._over_edges(sources, seen)
                if self.coupling._writes("edge")
                else self._over_cells(sources)
            )
            total: Total = sums.get(_LONE, sums)
            if _LONE not in sums and not self.coupling._writes("receive"):
                raise TypeError(
                    f'"{self.name}" emits several values, so it needs receive(self, state, total)'
                )
            received = self._parts("receive", self.coupling.receive(seen, total))
            equations = self._equations(seen, total)
        inputs = [
            (find_target(self.coupling.into if key == _LONE else key, self.network, self.name), value)
            for key, value in received.items()
        ]
        return Delivery([(target, self._inside(self.gain * value)) for target, value in inputs], equations)

    def _delayed(self, now: Now, fraction: float) -> State:
        """The variables of the sources as they were a delay ago."""
        if self.lag is None:
            return {}
        window = Window.at(self.lag - fraction, points_for(self.setting), self.setting.dtype)
        rings = {key: now.state.get(PAST + name) for key, name in self.keys.items()}
        return {key: window.read(ring, now.count) for key, ring in rings.items() if ring is not None}

    def _over_cells(self, seen: State) -> State:
        """The weighted sum of what each cell's inputs emit."""
        sums = {}
        for key, values in self._parts("emit", self.coupling.emit(seen)).items():
            if np.ndim(values):
                sums[key] = self.sum(self._inside(self.setting.fill(f"{self.name}.emit", values)))
            else:
                sums[key] = self.strength if _is_one(values) else self.strength * values
        return self._with_borders(sums, seen, self.coupling.emit)

    def _over_edges(self, sources: State, seen: State) -> State:
        """The weighted sum of what travels along each cell's edges."""
        fields = {
            k: v for k, v in parameters_of(self.coupling, "cellwise").items() if np.ndim(v) and k != "g"
        }
        own = {name: self.setting.fill(name, value) for name, value in fields.items()}

        def along(source: State, target: State) -> State:
            coupling = with_fields(self.coupling, **{name: target[f".{name}"] for name in own})
            values = self._parts("edge", coupling.edge(source, target))
            inside = source[_INSIDE] > 0 if _INSIDE in source else True
            shape = jnp.broadcast_shapes(*(x.shape for x in (*source.values(), *target.values())))
            return {
                key: jnp.broadcast_to(jnp.where(inside, value, 0), shape).astype(self.setting.dtype)
                for key, value in values.items()
            }

        source, target = dict(sources), dict(seen) | {f".{name}": values for name, values in own.items()}
        if self.mask is not None:
            source[_INSIDE] = jnp.asarray(self.mask, self.setting.dtype)
        sums = self.sum.over_edges(*_pruned(along, source, target))
        return self._with_borders(sums, seen, lambda ghost: self.coupling.edge(ghost, seen))

    def _with_borders(self, sums: State, seen: State, send: Callable[[State], Message]) -> State:
        """Add what comes from beyond the edges of a grid, where cells are held at fixed values."""
        for border in self.borders:
            weights = self._spread(border.weights)
            for key, value in self._parts("emit", send(self._ghost(border))).items():
                sums[key] = sums[key] + weights * value
        return {key: self._inside(values) for key, values in sums.items()}

    def _ghost(self, border: Border) -> State:
        """The state of the cells beyond a border. The coupling's own variables are 0 there."""
        cell = self.network.cell.variables
        values = border.values if isinstance(border.values, Mapping) else dict.fromkeys(cell, border.values)
        for name in values:
            checks.one_of("variable in the boundary", name, cell)
        known = {
            key: values.get(name, 0.0)
            for key, name in self.keys.items()
            if name in values or name not in cell
        }
        return {key: jnp.asarray(value, self.setting.dtype) for key, value in known.items()}

    def _equations(self, seen: State, total: Total) -> State:
        if not self.coupling.variables:
            return {}
        method = "derivative" if self.network.continuous else "update"
        result = getattr(self.coupling, method)(seen, total)
        own = complete(self.coupling, method, result, self.coupling.variables)
        return {f"{self.name}.{variable}": value for variable, value in own.items()}

    @contextlib.contextmanager
    def _known_names(self) -> Iterator[None]:
        """Explain a wrong key."""
        try:
            yield
        except KeyError as error:
            key = error.args[0]
            if key in self.keys and self.borders:
                cause = f'"{key}", for which the boundary of its grid gives no fixed value'
            else:
                cause = f"an {checks.unknown('variable or total', key, self.keys)}"
            raise ValueError(f'the coupling "{self.name}" reads {cause}') from error

    def _parts(self, method: str, message: Message) -> State:
        """What a method returned, as a dict."""
        parts = dict(message) if isinstance(message, Mapping) else {_LONE: message}
        where = f"{type(self.coupling).__name__}.{method}"
        for value in parts.values():
            if not isinstance(value, numbers.Number | np.ndarray | jax.Array):
                raise TypeError(
                    f"{where} must return an array or a dict of arrays, got {type(value).__name__}"
                )
            check_real(f"{where} returned a complex value", value)
        return parts  # type: ignore[return-value]

    def _inside(self, values: jax.Array) -> jax.Array:
        """Zero outside the mask, where cells neither send nor receive."""
        return values if self.mask is None else jnp.where(self.mask, values, 0)

    def _spread(self, value: Parameter) -> jax.Array:
        return jnp.asarray(value, self.setting.dtype).reshape(self.setting.shape if np.ndim(value) else ())


def _is_one(value: Parameter) -> bool:
    return isinstance(value, int | float) and value == 1


def _pruned(
    function: Callable[[State, State], State], source: State, target: State
) -> tuple[Callable[[State, State], State], State, State]:
    """The function of an edge with only the values that it reads, since each is fetched for every edge."""
    blank = [dict.fromkeys(end, jnp.zeros((), next(iter(source.values())).dtype)) for end in (source, target)]
    places = [(side, name) for side, end in enumerate(blank) for name in sorted(end)]
    read = {places[position] for position in arguments_read(jax.make_jaxpr(function)(*blank).jaxpr)}
    read |= {next(place for place in places if place[0] == 0)} if all(side for side, _ in read) else set()
    sent, own = (
        {k: v for k, v in end.items() if (side, k) in read} for side, end in enumerate((source, target))
    )
    return lambda source, target: function(blank[0] | source, blank[1] | target), sent, own
