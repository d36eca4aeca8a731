"""A coupling made ready for a run: emit, sum, receive."""

import contextlib
import dataclasses
import functools
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State, library_of
from lattice.core.component import cast, is_users, parameters_of, with_fields
from lattice.core.history import Window, stage_share
from lattice.core.operators import Border, Instant, LaggedSum, Offsets
from lattice.core.protocol import Anatomy, Setting, Summation
from lattice.core.variables import check_real, complete, written_in_jax
from lattice.inputs.coupling import Coupling, Message, Total
from lattice.inputs.delays import PAST, Now, lag_of, points_for
from lattice.inputs.targets import Target, find_target
from lattice.tracing.cellwise import Cellwise, over_neighbours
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
    """A coupling of a network, under the `name` that it has there.

    If `short`, a delay may be under one step of a flow.
    """

    def __init__(
        self,
        name: str,
        coupling: Coupling,
        network: Anatomy,
        setting: Setting,
        summation: Summation,
        short: bool = False,
    ) -> None:
        self.name, self.network, self.setting = name, network, setting
        self.keys, alias = names_in_hooks(name, coupling, network)
        self.coupling = with_fields(cast(coupling, setting.dtype), variable=alias)
        self.cell, self.lag = cast(network.cell, setting.dtype), lag_of(coupling, setting, short)
        self.short = short and self.lag is not None

        wiring = coupling.topology._operator()
        if self.lag is not None and self.lag.ndim:
            lagged = coupling.topology._lagged(self.lag, points_for(setting))
            lagged = dataclasses.replace(lagged, rare=coupling._sends_spikes, short=self.short)
            self.sum = summation(lagged, setting)
            if not isinstance(self.sum, LaggedSum):  # a blank that sums nothing, for which any lag will do
                self.lag = self.lag[0]
        else:
            self.sum = summation(wiring, setting)
        self.borders = wiring.borders
        self.mask = None if wiring.mask is None else wiring.mask.reshape(setting.shape)
        self.strength = self._spread(self.sum.strength)
        self.gain = jnp.asarray(self.coupling.g)
        if coupling.normalize:
            inputs = wiring.in_degree
            self.gain = self.gain / self._spread(library_of(inputs).maximum(inputs, 1))
        if is_users(type(coupling)) and not coupling._sends_spikes:
            with written_in_jax(self.coupling), self._known_names():
                self._check_elementwise()

    def _check_elementwise(self) -> None:
        """A method that is given a value for each edge would take a mean, say, over the edges."""
        along_edges = self.coupling._writes("edge")
        if not along_edges and not self.coupling._delays_each_edge:
            return

        def send(ends: State) -> State:
            target = {key: blank if whole_targets else ends[key] for key in own}
            source = {key: ends[f"source {key}"] for key in self.keys}
            coupling = self._with_own(target)
            sent = coupling.edge(source, target) if along_edges else coupling.emit(source)
            return jax.tree.map(jnp.asarray, self._parts("edge" if along_edges else "emit", sent))

        # On one device, a grid shifts its sources and leaves the targets in their places.
        whole_targets = (
            isinstance(self.coupling.topology._operator(), Offsets)
            and not self.coupling._delays_each_edge
            and self.setting.mesh is None
        )
        own = [*self.keys, *self._own()]
        blank = jnp.zeros(self.setting.shape if prod(self.setting.shape) > 1 else 2, self.setting.dtype)
        traced = Cellwise(send, dict.fromkeys([*own, *(f"source {key}" for key in self.keys)], blank))
        method = f"{type(self.coupling).__name__}.{'edge' if along_edges else 'emit'}"
        if traced.unreadable:
            warnings.warn(
                f'{method} is evaluated for each edge of "{self.name}", so the result is wrong if its '
                f'"{traced.unreadable[0]}" mixes cells. Write it with elementwise functions of jax.numpy',
                stacklevel=2,
            )
        elif traced.is_coupled and along_edges:
            raise ValueError(
                f'{method} mixes cells, as a mean does, but it is given the edges of "{self.name}" and not '
                "the cells; mix them in receive(self, state, total)"
            )
        elif traced.is_coupled:
            raise ValueError(
                f"{method} mixes cells, as a mean does, but with a delay for each edge it is given the edges "
                f'of "{self.name}" and not the cells; give that coupling one delay'
            )

    def at(self, state: State, now: Now, fraction: float) -> Delivery:
        """What the coupling does when the cells are in this state, at a fraction of the step `now`."""
        seen = {key: state[name] for key, name in self.keys.items()}
        with written_in_jax(self.coupling), self._known_names():
            sums = self._sums(seen, now, fraction)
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

    def _sums(self, seen: State, now: Now, fraction: float) -> State:
        """The weighted sums over each cell's inputs, as those were a delay ago."""
        kept = {key: now.state[PAST + name] for key, name in self.keys.items() if PAST + name in now.state}
        when, along_edges = Instant(now.count, fraction), self.coupling._writes("edge")
        if isinstance(self.sum, LaggedSum):
            return (self._edges_of_pasts if along_edges else self._cells_of_pasts)(self.sum, kept, when, seen)
        sources = seen
        if self.lag is not None:
            dtype = self.setting.dtype
            window = Window.of_stage(self.lag, fraction, points_for(self.setting), dtype, self.short)
            sources = seen | {key: window.read(ring, now.count) for key, ring in kept.items()}
            if self.short:
                sources |= {key: sources[key] + stage_share(self.lag, dtype) * seen[key] for key in kept}
        return self._over_edges(sources, seen) if along_edges else self._over_cells(sources)

    def _over_cells(self, seen: State) -> State:
        """The weighted sum of what each cell's inputs emit."""
        sums = {}
        for key, values in self._parts("emit", self.coupling.emit(seen)).items():
            if np.ndim(values):
                sent = self._inside(self.setting.fill(f"{self.name}.emit", values))
                sums[key] = over_neighbours(self.sum, sent)
            else:
                sums[key] = self._of_constant(values)
        return self._with_borders(sums, seen, self.coupling.emit)

    def _cells_of_pasts(self, lagged: LaggedSum, rings: State, when: Instant, seen: State) -> State:
        """The same with a delay per edge. Unless it sends a variable as it is, `emit` runs for each edge."""
        sums, apart = {}, {key: jnp.copy(values) for key, values in seen.items()}
        parts = self._parts("emit", self.coupling.emit(apart))
        for key, values in parts.items():
            if not np.ndim(values):
                sums[key] = self._of_constant(values)
            elif plain := [name for name in rings if values is apart[name]]:
                of_past = functools.partial(lagged.of_past, rings[plain[0]], when)
                sums[key] = over_neighbours(of_past, seen[plain[0]]) if self.short else of_past()
        if others := [key for key in parts if key not in sums]:

            def along(source: State, target: State) -> State:
                sent = self._parts("emit", self._with_own(source).emit({k: source[k] for k in seen}))
                return self._per_edge({key: sent[key] for key in others}, source, target)

            sums |= self._over_pasts(lagged, rings, when, *_pruned(along, seen | self._own(), {}))
        return self._with_borders(sums, seen, self.coupling.emit)

    def _of_constant(self, value: Parameter) -> jax.Array:
        return self.strength if _is_one(value) else self.strength * value

    def _over_edges(self, sources: State, seen: State) -> State:
        """The weighted sum of what travels along each cell's edges."""
        source = dict(sources)
        if self.mask is not None:
            source[_INSIDE] = jnp.asarray(self.mask, self.setting.dtype)
        function, source, target = _pruned(self._along, source, seen | self._own())
        sums = over_neighbours(
            functools.partial(self.sum.over_edges, function), source, target, edge=function
        )
        return self._with_borders(sums, seen, lambda ghost: self.coupling.edge(ghost, seen))

    def _edges_of_pasts(self, lagged: LaggedSum, rings: State, when: Instant, seen: State) -> State:
        """The same with a delay per edge."""
        sums = self._over_pasts(lagged, rings, when, *_pruned(self._along, seen, seen | self._own()))
        return self._with_borders(sums, seen, lambda ghost: self.coupling.edge(ghost, seen))

    def _over_pasts(
        self,
        lagged: LaggedSum,
        rings: State,
        when: Instant,
        function: Callable[[State, State], State],
        source: State,
        target: State,
    ) -> State:
        """Sum a function of an edge, with each value of the source that has a past taken from there."""
        read = {key: ring for key, ring in rings.items() if key in source}
        present = {key: values for key, values in source.items() if self.short or key not in read}
        sums = functools.partial(lagged.over_pasts, function, read, when)
        return over_neighbours(
            sums, present, target, edge=lambda present, own: function(source | present, own)
        )

    def _along(self, source: State, target: State) -> State:
        return self._per_edge(
            self._parts("edge", self._with_own(target).edge(source, target)), source, target
        )

    def _per_edge(self, values: State, source: State, target: State) -> State:
        """One value for each edge, and 0 if its source is outside the mask."""
        inside = source[_INSIDE] > 0 if _INSIDE in source else True
        shape = jnp.broadcast_shapes(*(x.shape for x in (*source.values(), *target.values())))
        return {
            key: jnp.broadcast_to(jnp.where(inside, value, 0), shape).astype(self.setting.dtype)
            for key, value in values.items()
        }

    def _own(self) -> State:
        """The parameters that have one value per cell, under keys that no variable has."""
        fields = parameters_of(self.coupling, "cellwise")
        return {f".{k}": self.setting.fill(k, v) for k, v in fields.items() if np.ndim(v) and k != "g"}

    def _with_own(self, end: State) -> Coupling:
        """The coupling with the values of those that the cell at one end of an edge has."""
        fields = parameters_of(self.coupling, "cellwise")
        return with_fields(
            self.coupling, **{k: end[f".{k}"] for k, v in fields.items() if np.ndim(v) and k != "g"}
        )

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
    read = {places[position] for position in arguments_read(jax.make_jaxpr(function)(*blank))}
    read |= {next(place for place in places if place[0] == 0)} if all(side for side, _ in read) else set()
    sent, own = (
        {k: v for k, v in end.items() if (side, k) in read} for side, end in enumerate((source, target))
    )
    return lambda source, target: function(blank[0] | source, blank[1] | target), sent, own
