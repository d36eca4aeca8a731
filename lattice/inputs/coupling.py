"""The base of all couplings, the package's and the user's."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.component import PART, STATIC, TABLE, parameters_of, with_fields
from lattice.core.protocol import Uniform
from lattice.core.variables import check_names, complete, written_in_jax
from lattice.inputs.base import Input
from lattice.topologies.base import Topology
from lattice.tracing.dependencies import arguments_read

Message = Parameter | Mapping[str, Parameter]  # one value per cell, or several by name
Total = Any  # their sums: an array or a dict of arrays, whichever the subclass sends


class Coupling(Input):
    """What cells emit, summed over a topology, and what the sum does to a cell. Write `emit` and `receive`.

    Annotate parameters as in a model. All methods are elementwise in `jax.numpy`. Their `state` has the
    cell's variables, and the coupling's own.

    A coupling that does not factor into `emit` and `receive` has `edge` in place of `emit`. One with
    variables of its own names them in `variables`, and has `derivative` for flows or `update` for maps.

    Args:
        topology: Who feeds whom, and with what weights.
        g: The strength, by which the result of `receive` is multiplied.
        normalize: Whether to divide `g` by each cell's number of inputs.
        variable: The one that the coupling reads, by default the cell's first. A method finds it as
            `state[self.variable]`. Any other than the first needs an explicit `into`.
        into: Where the result enters: "current" (the default), a variable, or a parameter of the model.
        delay: How long ago the sources were as this cell hears them: one time, one for each row of
            `topology.edges`, or a symmetric matrix of them. The cell's own state is not delayed.
        max_delay: The longest that `replace`, a sweep or a fit may make a delay. By default, the longest
            given.

    Example:
        class Kuramoto(lt.Coupling):
            def emit(self, state):
                return {"sin": jnp.sin(state["theta"]), "cos": jnp.cos(state["theta"])}

            def receive(self, state, total):
                return total["sin"] * jnp.cos(state["theta"]) - total["cos"] * jnp.sin(state["theta"])
    """

    topology: Topology = field(metadata=PART)
    g: Parameter
    _: KW_ONLY
    normalize: bool = False
    variable: str | None = None
    delay: Parameter | None = field(default=None, metadata=TABLE)
    max_delay: float | None = field(default=None, metadata=STATIC)

    _sends_spikes: ClassVar[bool] = False  # and so has neither `emit` nor `edge`

    def emit(self, state: State) -> Message:
        """What a cell sends: one array, or a dict of them. A constant yields the sum of the weights."""
        raise NotImplementedError

    def edge(self, source: State, target: State) -> Message:
        """In place of `emit`, what travels along an edge, from the states of the cells at its two ends.

        It costs one evaluation per edge, not per cell. A parameter with one value per cell is the target's.
        """
        raise NotImplementedError

    def receive(self, state: State, total: Total) -> Message:
        """What a cell makes of the weighted sum over its inputs, which has the form of what they sent.

        It returns one array for `into`, or a dict by target. By default it returns the sum itself.
        """
        return total

    def derivative(self, state: State, total: Total) -> Mapping[str, Parameter]:
        """In a flow, the rate of change of each of the coupling's `variables`."""
        raise NotImplementedError

    def update(self, state: State, total: Total) -> Mapping[str, Parameter]:
        """Beside a map, the next value of each of the coupling's `variables`."""
        raise NotImplementedError

    def initial(self, uniform: Uniform) -> Mapping[str, Parameter]:
        """A start for the coupling's `variables`, as in a model. By default they begin at 0."""
        return dict.fromkeys(self.variables, 0.0)

    def _writes(self, method: str) -> bool:
        """Whether a subclass has one of the optional methods."""
        return getattr(type(self), method) is not getattr(Coupling, method)

    @property
    def _delays_each_edge(self) -> bool:
        return bool(getattr(self.delay, "ndim", 0))

    def _initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return dict(complete(self, "initial", self.initial(uniform), self.variables))

    def _read(self, state: State) -> jax.Array:
        """The variable that the coupling reads. A network has filled in its name."""
        return state[str(self.variable)]

    def _delayed_variables(self, names: Iterable[str]) -> list[str]:
        """Which of these variables of its sources it reads."""
        zero, order = jnp.zeros(()), sorted(names)
        blank = with_fields(self, **dict.fromkeys(parameters_of(self, "cellwise"), zero))
        own = dict.fromkeys(order, zero)

        def send(source: State) -> Message:
            return blank.edge(source, own) if self._writes("edge") else blank.emit(source)

        with written_in_jax(self):
            return [order[position] for position in arguments_read(jax.make_jaxpr(send)(own))]

    def _check_delay(self) -> None:
        if self.delay is None:
            if self.max_delay is not None:
                raise ValueError("max_delay bounds a delay; give delay= too")
            return
        if np.ndim(self.delay):
            self._set(delay=self._delay_per_edge(self.delay))
        if checks.is_traced(self.max_delay) or (self.max_delay is None and checks.is_traced(self.delay)):
            raise TypeError(
                "a delay that JAX traces needs max_delay=, a plain number that sets the length of the past"
            )
        checks.positive("delay", self.delay, or_zero=True)
        longest = None if checks.is_traced(self.delay) else float(np.max(self.delay, initial=0))
        most = checks.single("max_delay", longest if self.max_delay is None else self.max_delay)
        if longest is not None and longest > most:
            raise ValueError(
                f"a delay of {longest:g} is beyond the maximum of {most:g}; build the coupling with a larger "
                "max_delay="
            )
        self._set(
            delay=self.delay if most else None, max_delay=most or None
        )  # a delay that can only be 0 is none

    def _delay_per_edge(self, given: Parameter) -> Parameter:
        """One delay for each row of the topology's `edges`."""
        topology, shape = self.topology, np.shape(given)
        if len(shape) == 1 and not topology._edges_are_known:
            return given  # a run gives NaN if their number is another
        if shape == (topology.n_edges,):
            return given
        if shape != (topology.n, topology.n):
            raise ValueError(
                f"delay must be one number, or have one for each of the {topology.n_edges} edges, got shape "
                f"{shape}"
            )
        matrix = None if checks.is_traced(given) else np.asarray(given)
        sources, targets = topology.edges.T
        if matrix is None or not np.allclose(matrix[sources, targets], matrix[targets, sources], 1e-12, 0):
            raise ValueError(
                "a matrix of delays must be symmetric and not traced, since its rows may be the sources or "
                "the "
                "targets; with sources, targets = topology.edges.T, give delay=matrix[sources, targets] or "
                "delay=matrix[targets, sources]"
            )
        return matrix[sources, targets]

    def _check(self) -> None:
        super()._check()
        name = type(self).__name__
        if not isinstance(self.topology, Topology):
            raise TypeError(
                f"{name} takes a topology first, such as lt.grid(...), got "
                f"{type(self.topology).__name__}; wrap edges, a matrix or a NetworkX graph in lt.graph(...)"
            )
        self._check_delay()
        self._set(topology=self.topology._with_edges_fixed(self._delays_each_edge))
        if not self._sends_spikes and self._writes("emit") == self._writes("edge"):
            raise TypeError(f"{name} must have either emit(self, state) or edge(self, source, target)")
        for shared in parameters_of(self).keys() & parameters_of(self.topology).keys():
            raise ValueError(
                f'{name} and its topology both have a parameter "{shared}"; rename that of {name}'
            )
        check_names(self, self.variables, least=0)
        if self.variable is not None and not isinstance(self.variable, str):
            raise TypeError(f"variable must be the name of a variable, got {self.variable!r}")
