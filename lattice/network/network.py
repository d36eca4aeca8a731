"""A model with named inputs."""

import functools
import operator
from collections.abc import Mapping
from dataclasses import field
from math import prod
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.cells import Cells, as_mask
from lattice.core.component import PART, STATIC, Component
from lattice.core.model import Model
from lattice.core.system import Drive, Setting, State, Surroundings, System, Uniform
from lattice.network.grid import Grid
from lattice.network.inputs import Coupling, Input, Source


class Network(System):
    """Cells of one model, and the couplings, stimuli and noise that feed current into them.

    Args:
        model: The equations of a cell.
        populations: Names for groups of cells, which any `cells=` argument may then use.
        **inputs: Each under a name of your choice. The name is the prefix of its parameters ("gap.g") and
            of its variables ("ampa.r"). The model's parameters have the prefix "model".

    Example:
        lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((512, 512)), g=0.08, normalize=True))
    """

    model: Model = field(metadata=PART)
    inputs: Mapping[str, Input] = field(metadata=PART)
    _populations: tuple[tuple[str, Cells], ...] = field(metadata=STATIC)

    def __init__(
        self, model: Model, *, populations: Mapping[str, Any] | None = None, **inputs: Input
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"a Network takes a cell model first, such as lt.Rulkov(), got {model!r}")
        for name, value in inputs.items():
            if not isinstance(value, Input):
                raise TypeError(
                    f'input "{name}" must be a coupling, a stimulus or noise, such as '
                    f"lt.Electrical(topology, g=0.1), got {value!r}"
                )
            if "." in name or not name:
                raise ValueError(f'the name of an input must not be empty or hold a dot, got "{name}"')
        groups = tuple((str(name), Cells(cells)) for name, cells in (populations or {}).items())
        self._set(model=model, inputs=dict(sorted(inputs.items())), _populations=groups)
        shape = self.shape
        if shape:
            labels = self._labels()
            for source in self._of_kind(Source).values():
                if source.cells is not None:
                    source.cells.indices(shape, labels)

    @property
    def populations(self) -> dict[str, np.ndarray]:
        """The flat indices of the cells in each population."""
        names = self._cell_names()
        return {name: cells.indices(self.shape, names) for name, cells in self._populations}

    def with_inputs(self, **inputs: Input) -> "Network":
        """A copy with more inputs. One that has the name of an existing input takes its place."""
        populations = {name: cells.choice for name, cells in self._populations}
        return Network(self.model, populations=populations, **(dict(self.inputs) | inputs))

    def _of_kind(self, kind: Any) -> dict[str, Any]:
        return {name: value for name, value in self.inputs.items() if isinstance(value, kind)}

    def _cell_names(self) -> dict[str, int]:
        named = {name: c.topology.names for name, c in self._of_kind(Coupling).items() if c.topology.names}
        if len(set(named.values())) > 1:
            raise ValueError(f"the topologies of {' and '.join(named)} name or order their cells differently")
        return {name: index for index, name in enumerate(next(iter(named.values()), ()))}

    def _labels(self) -> Mapping[str, Any]:
        return self._cell_names() | self.populations

    def _wired_shape(self) -> tuple[int, ...] | None:
        couplings = self._of_kind(Coupling)
        shapes = {name: coupling.topology.shape for name, coupling in couplings.items()}
        shapes |= {name: shape for name, s in self._of_kind(Source).items() if (shape := s._shape())}
        widest = max(shapes.values(), key=len, default=None)
        for name, shape in shapes.items():
            # A graph numbers the cells of a grid in C order, so the two can share a network.
            flexible = name in couplings and not isinstance(couplings[name].topology, Grid)
            if widest and shape != widest and not (flexible and shape[0] == prod(widest)):
                listed = ", ".join(f'"{name}" has {shape}' for name, shape in shapes.items())
                raise ValueError(f"the inputs of a network must agree on the shape of the cells: {listed}")
        return widest

    @property
    def _cell(self) -> Model:
        return self.model

    @property
    def _variables(self) -> tuple[str, ...]:
        return self.model._variables + self._variables_of(Input)

    @property
    def _held(self) -> tuple[str, ...]:
        return self._variables_of(Source)

    def _variables_of(self, kind: type) -> tuple[str, ...]:
        return tuple(
            f"{name}.{own}" for name, value in self._of_kind(kind).items() for own in value.variables
        )

    def _components(self) -> list[tuple[str, Component]]:
        # A topology shares the prefix of its coupling: "gap.weights".
        topologies = [(name, coupling.topology) for name, coupling in self._of_kind(Coupling).items()]
        return [
            (f"{name}.", part) for name, part in [("model", self.model), *self.inputs.items(), *topologies]
        ]

    def _assemble(self, changes: Mapping[str, Mapping[str, Any]]) -> Self:
        def changed(name: str, part: Any) -> Any:
            return part._with(**{k: v for k, v in changes.get(f"{name}.", {}).items() if k in vars(part)})

        inputs = {name: changed(name, value) for name, value in self.inputs.items()}
        for name, coupling in self._of_kind(Coupling).items():
            inputs[name] = inputs[name]._with(topology=changed(name, coupling.topology))
        return self._with(model=changed("model", self.model), inputs=inputs)

    def _initial(self, uniform: Uniform) -> dict[str, Any]:
        start = super()._initial(uniform)
        for name, value in self.inputs.items():
            start |= {f"{name}.{own}": x for own, x in value._initial(uniform).items()}
        return start

    def _check_step(self, dt: Any) -> None:
        for name, value in self.inputs.items():
            value._check_step(name, dt)

    def _surroundings(self, setting: Setting) -> Surroundings:
        links = [_Link(name, coupling, setting) for name, coupling in self._of_kind(Coupling).items()]
        sources = self._of_kind(Source)
        signals = {name: source._signal(name, setting) for name, source in sources.items()}
        masks = {
            name: as_mask(source.cells.indices(setting.shape, self._labels()), setting.shape)
            for name, source in sources.items()
            if source.cells is not None
        }

        def during(start: State, step: jax.Array) -> tuple[Drive, State]:
            courses = {}
            held: State = {}
            for name, signal in signals.items():
                courses[name], after = signal(_own(name, sources[name], start), step)
                held |= {f"{name}.{variable}": value for variable, value in after.items()}

            def drive(state: State, fraction: float) -> tuple[jax.Array, State]:
                v = state[self.model.variables[0]]
                currents = [link.current(v, state) for link in links]
                for name, course in courses.items():
                    current = jnp.asarray(course(fraction)).astype(setting.dtype)
                    currents.append(jnp.where(masks[name], current, 0) if name in masks else current)
                own = {
                    k: x for link in links for k, x in link.equations(v, state, self.model.continuous).items()
                }
                return functools.reduce(operator.add, currents or [jnp.zeros((), setting.dtype)]), own

            return drive, held

        return during

    def __repr__(self) -> str:
        return f"Network({', '.join([repr(self.model), *(f'{k}={v!r}' for k, v in self.inputs.items())])})"


class _Link:
    """A coupling made ready for a run."""

    def __init__(self, name: str, coupling: Coupling, setting: Setting) -> None:
        def spread(value: Any) -> jax.Array:
            return jnp.asarray(value, setting.dtype).reshape(setting.shape if np.ndim(value) else ())

        topology = coupling.topology
        self.name, self.coupling = name, coupling._cast(setting.dtype)
        self.sum = topology._summation(setting)
        self.strength = spread(topology._strength(setting))
        self.gain = self.coupling.g
        if coupling.normalize:
            self.gain = self.gain / spread(np.maximum(topology._in_degree(), 1))

    def current(self, v: jax.Array, state: State) -> jax.Array:
        emitted = self.coupling._emit(v, _own(self.name, self.coupling, state))
        return self.gain * self.coupling._current(v, self.sum(emitted.astype(v.dtype)), self.strength)

    def equations(self, v: jax.Array, state: State, continuous: bool) -> State:
        """The derivatives of the coupling's variables or, beside a map, their exact values a step later."""
        result = {}
        for variable, (gain, loss) in self.coupling._kinetics(v).items():
            key = f"{self.name}.{variable}"
            slope = gain - loss * state[key]
            result[key] = slope if continuous else state[key] - slope * jnp.expm1(-loss) / loss
        return result


def _own(name: str, source: Input, state: State) -> State:
    return {variable: state[f"{name}.{variable}"] for variable in source.variables}
