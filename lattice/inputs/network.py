"""A model with named inputs."""

from collections.abc import Collection, Mapping
from dataclasses import field
from math import prod

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, Shape
from lattice.core.cells import CellChoice, Cells
from lattice.core.component import PART, STATIC, Component, Part, parameters_of, with_fields
from lattice.core.layout import Kind, Layout, Variable
from lattice.core.protocol import Anatomy, Changes, Felt, Labels, Setting, Summation, Surroundings, Uniform
from lattice.core.system import System
from lattice.equations.model import Model
from lattice.equations.spike_detection import is_rough, rearms_for_noise
from lattice.inputs.base import Input, Source
from lattice.inputs.coupling import Coupling
from lattice.inputs.delays import (
    PAST,
    MinDelays,
    at_least_a_step,
    lower_bounds,
    min_delays,
    rows_for,
    rows_in_use,
    topology_for,
)
from lattice.inputs.links import names_in_hooks
from lattice.inputs.spikes import OnSpike
from lattice.inputs.surroundings import NetworkSurroundings
from lattice.inputs.targets import Entry, add_up, find_target
from lattice.inputs.unsigned import of_one_sign
from lattice.topologies.base import Topology
from lattice.topologies.boundaries import Mask
from lattice.topologies.graph import Graph
from lattice.topologies.grid import Grid


class Network(System):
    """Cells of one model, and the couplings, stimuli and noise that feed them.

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
    _pasts: tuple[tuple[str, int], ...] = field(metadata=STATIC)  # with their rows, once dt is known
    _mask: Mask | None = field(metadata=STATIC)  # kept, since a compiled loop has no edges to find it from
    _min_delays: MinDelays = field(default=(), metadata=STATIC)  # for where JAX traces the delays
    _min_taus: tuple[tuple[str, float], ...] = field(default=(), metadata=STATIC)  # or those of synapses
    _one_sign: tuple[str, ...] = field(default=(), metadata=STATIC)  # for where JAX traces the weights

    def __init__(
        self, model: Model, *, populations: Mapping[str, CellChoice] | None = None, **inputs: Input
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
        self._set(
            model=model, inputs=dict(sorted(inputs.items())), _populations=groups, _pasts=(), _mask=None
        )
        made_of = self._anatomy()
        made_of.check_inputs()
        self._set(_pasts=tuple((name, 0) for name in made_of.readers_of_pasts()))
        if shape := self.shape:
            inside = _members(made_of.couplings.values(), shape)
            self._set(_mask=None if inside is None else Mask(inside, shape))
            labels = made_of.labels
            for source in made_of.sources.values():
                if source.cells is not None:
                    source.cells.indices(shape, labels)

    @property
    def populations(self) -> dict[str, np.ndarray]:
        """The flat indices of the cells in each population."""
        names = self._anatomy().cell_names
        return {name: cells.indices(self.shape, names) for name, cells in self._populations}

    def with_inputs(self, **inputs: Input) -> "Network":
        """A copy with more inputs. One that has the name of an existing input takes its place."""
        populations = {name: cells.choice for name, cells in self._populations}
        return Network(self.model, populations=populations, **(dict(self.inputs) | inputs))

    def _anatomy(self) -> "_NetworkAnatomy":
        return _NetworkAnatomy(self)

    def __repr__(self) -> str:
        return f"Network({', '.join([repr(self.model), *(f'{k}={v!r}' for k, v in self.inputs.items())])})"


def _members(couplings: Collection[Coupling], shape: Shape) -> np.ndarray | None:
    """The cells that belong to a network, or None for all. Once a grid has a mask, those that are wired do.

    A grid wires the cells within its mask, a graph those that have an edge, and any other topology all.
    """
    topologies = [coupling.topology for coupling in couplings]
    if not any(map(_is_masked, topologies)):
        return None
    inside = np.zeros(shape, bool)
    for topology in topologies:
        if isinstance(topology, Graph):
            inside.reshape(-1)[topology.edges] = True
        else:
            inside |= topology._operator().mask if _is_masked(topology) else True
    return None if inside.all() else inside


def _is_masked(topology: Topology) -> bool:
    return isinstance(topology, Grid) and topology.mask is not None


class _NetworkAnatomy(Anatomy):
    def __init__(self, network: Network) -> None:
        self.network, self.cell, self.inputs = network, network.model, network.inputs
        self.couplings = {name: part for name, part in self.inputs.items() if isinstance(part, Coupling)}
        self.sources = {name: part for name, part in self.inputs.items() if isinstance(part, Source)}

    @property
    def kinds(self) -> dict[str, Kind]:
        return (
            super().kinds
            | {
                f"{name}.{variable}": Kind.HELD if name in self.sources else Kind.DYNAMIC
                for name, part in self.inputs.items()
                for variable in part.variables
            }
            | dict.fromkeys(self._flags(), Kind.HELD)
            | dict.fromkeys(dict(self.network._pasts), Kind.PAST)
        )

    def layout(self, cells: Shape) -> Layout:
        rows = dict(self.network._pasts)
        shapes = {name: (rows[name], *cells) if name in rows else cells for name in self.kinds}
        return Layout(tuple(Variable(name, shapes[name], kind) for name, kind in self.kinds.items()))

    def _flags(self) -> list[str]:
        """Where spikes are rises through a level, whether each cell's next rise counts."""
        spiking = {name: part for name, part in self.couplings.items() if isinstance(part, OnSpike)}
        return [
            f"{name}.armed"
            for name, part in spiking.items()
            if part.level is not None or not self.cell._has_events
        ]

    def readers_of_pasts(self) -> dict[str, list[Coupling]]:
        """The name of each past that the network needs, with the couplings that read it."""
        readers: dict[str, list[Coupling]] = {}
        for name, coupling in self.couplings.items():
            if coupling._sends_spikes:
                readers[f"{name}.spikes"] = [coupling]
            elif coupling.delay is not None:
                keys, alias = names_in_hooks(name, coupling, self)
                for key in with_fields(coupling, variable=alias)._delayed_variables(keys):
                    readers.setdefault(PAST + keys[key], []).append(coupling)
        if readers and PAST[:-1] in self.inputs:
            raise ValueError(
                'the pasts of a network are called "past.x" and so on; give the input "past" another name'
            )
        return readers

    def sized_for(self, dt: Parameter) -> Network:
        if not any(part._sends_spikes or part.delay is not None for part in self.couplings.values()):
            return self.network
        pasts = tuple(
            (name, max(rows_for(part.max_delay, dt, self.continuous) for part in readers))
            for name, readers in self.readers_of_pasts().items()
        )
        known = min_delays(self.couplings, self.network._min_delays)
        bounds = at_least_a_step(known, dt) if self.continuous and known else ()
        one_sign = of_one_sign(self.couplings, self.network._one_sign, zeros=True) if self.continuous else ()
        # Synapses that the integrator resolves need no exact decay. Without their bound, one code serves all.
        taus = () if checks.is_traced(dt) else at_least_a_step(self._min_taus(), dt)
        resolved = tuple((name, np.inf) for name, _ in taus)
        return with_fields(
            self.network, _pasts=pasts, _min_delays=bounds, _min_taus=resolved, _one_sign=one_sign
        )

    def _min_taus(self) -> tuple[tuple[str, float], ...]:
        taus = {name: part.tau for name, part in self.couplings.items() if isinstance(part, OnSpike)}
        return lower_bounds(taus, self.network._min_taus) if self.continuous else ()

    def before_tracing(self) -> Network:
        return with_fields(
            self.network,
            _min_delays=min_delays(self.couplings, self.network._min_delays),
            _min_taus=self._min_taus(),
            _one_sign=of_one_sign(self.couplings, self.network._one_sign, zeros=False),
        )

    def rows_in_use(self, dt: Parameter) -> dict[str, int]:
        return {
            name: max(rows_in_use(part, dt) for part in readers)
            for name, readers in self.readers_of_pasts().items()
        }

    @property
    def parts(self) -> list[tuple[str, Component]]:
        # A topology shares the prefix of its coupling: "gap.weights".
        topologies = [(name, coupling.topology) for name, coupling in self.couplings.items()]
        named = [("model", self.cell), *self.inputs.items(), *topologies]
        return [(f"{name}.", part) for name, part in named]

    @property
    def cell_names(self) -> dict[str, int]:
        """The flat index of each cell, if the topologies name them."""
        named = {name: c.topology.names for name, c in self.couplings.items() if c.topology.names}
        if len(set(named.values())) > 1:
            raise ValueError(f"the topologies of {' and '.join(named)} name or order their cells differently")
        return {name: index for index, name in enumerate(next(iter(named.values()), ()))}

    @property
    def labels(self) -> Labels:
        return {**self.cell_names, **self.network.populations}

    @property
    def mask(self) -> np.ndarray | None:
        # An analysis may have put topologies of one cell in place of the grids.
        masked = any(_is_masked(coupling.topology) for coupling in self.couplings.values())
        return self.network._mask.inside if masked and self.network._mask else None

    def check_inputs(self) -> None:
        """Refuse an input that names what this cell does not have."""
        for name, part in self.inputs.items():
            find_target(part.into, self, name)
        for name, coupling in self.couplings.items():
            first = self.cell.variables[0]
            read = first if coupling.variable is None else coupling.variable
            if read not in self.cell.variables:
                raise ValueError(f'"{name}" reads an {checks.unknown("variable", read, self.cell.variables)}')
            if isinstance(coupling, OnSpike):
                self._check_spikes(name, coupling)
            elif read != first and coupling.into is None:
                raise ValueError(
                    f'"{name}" reads "{read}", so say where it enters: into="{read}" or into="current"'
                )
            method = "derivative" if self.continuous else "update"
            if coupling.variables and not coupling._writes(method):
                raise TypeError(
                    f'"{name}" has variables, and beside a {"flow" if self.continuous else "map"} they need '
                    f"{type(coupling).__name__}.{method}(self, state, total)"
                )

    def _check_spikes(self, name: str, coupling: OnSpike) -> None:
        first, target = self.cell.variables[0], find_target(coupling.into, self, name)
        if self.continuous and coupling.tau is None and target.entry is not Entry.VARIABLE:
            raise ValueError(
                f'in a flow a spike makes a variable jump, so give "{name}" one, as in into="{first}"; or '
                "give it tau=, for a current that decays"
            )
        if coupling.level is None and self.is_phase:
            raise ValueError(
                f'"{name}" cannot take its spikes from the turns of a phase; use a model with a reset'
            )
        if coupling.level is None and coupling.variable not in (None, first):
            raise ValueError(f'"{name}" needs level= to take its spikes from "{coupling.variable}"')

    @property
    def wired_shape(self) -> Shape | None:
        shapes = {name: coupling.topology.shape for name, coupling in self.couplings.items()}
        shapes |= {name: shape for name, source in self.sources.items() if (shape := source._shape())}
        widest = max(shapes.values(), key=len, default=None)
        for name, shape in shapes.items():
            # A graph numbers the cells of a grid in C order, so the two can share a network.
            flexible = name in self.couplings and not isinstance(self.couplings[name].topology, Grid)
            if widest and shape != widest and not (flexible and shape == (prod(widest),)):
                listed = ", ".join(f'"{name}" has {shape}' for name, shape in shapes.items())
                raise ValueError(f"the inputs of a network must agree on the shape of the cells: {listed}")
        return widest

    def assemble(self, changes: Changes) -> Network:
        def changed(name: str, part: Part) -> Part:
            values = changes.get(f"{name}.", {})
            return with_fields(
                part, **{key: value for key, value in values.items() if key in parameters_of(part)}
            )

        inputs = {name: changed(name, part) for name, part in self.inputs.items()}
        for name, coupling in self.couplings.items():
            topology, new = changed(name, coupling.topology), changes.get(f"{name}.", {})
            if {"kernel", "delay"} <= new.keys():
                topology = topology_for(new["delay"], topology)
            inputs[name] = with_fields(inputs[name], topology=topology)

        def keeps(name: str, *fields: str) -> bool:
            return changes.get(f"{name}.", {}).keys().isdisjoint(fields)

        return with_fields(
            self.network,
            model=changed("model", self.cell),
            inputs=inputs,
            _min_delays=tuple(x for x in self.network._min_delays if keeps(x[0], "delay")),
            _min_taus=tuple(x for x in self.network._min_taus if keeps(x[0], "tau")),
            _one_sign=tuple(x for x in self.network._one_sign if keeps(x, "weights", "kernel")),
        )

    def surroundings(self, setting: Setting, summation: Summation) -> Surroundings:
        short = self.couplings.keys() - dict(self.network._min_delays).keys() if self.continuous else ()
        resolved, one_sign = dict(self.network._min_taus), self.network._one_sign
        return NetworkSurroundings(
            self, self.couplings, self.sources, setting, summation, short, resolved, one_sign
        )

    def check_step(self, dt: Parameter) -> None:
        for name, part in self.inputs.items():
            part._check_step(name, dt)

    def white_inputs(self, value: jax.Array) -> list[Felt]:
        white = {name: source for name, source in self.sources.items() if source._is_white}
        targets = [find_target(source.into, self, name) for name, source in white.items()]
        return [add_up([(target, value)], {}, value.dtype) for target in targets if "." not in target.name]

    def cautions(self, setting: Setting) -> list[str]:
        found = (
            source._caution(name, self.cell, find_target(source.into, self, name), setting)
            for name, source in self.sources.items()
        )
        chatter = (self._chatter(k, x, setting) for k, x in self.couplings.items() if isinstance(x, OnSpike))
        return [caution for caution in (*found, *chatter, self._idle_wiring(setting.shape)) if caution]

    def _chatter(self, name: str, synapse: OnSpike, setting: Setting) -> str | None:
        """White noise takes a variable through a level many times on its way, and more as dt shrinks."""
        first = self.cell.variables[0]
        variable = synapse.variable or first
        if synapse.rearm is not None or not self.continuous or (self.is_phase and variable == first):
            return None
        if synapse.level is None and (self.resets or rearms_for_noise(self.cell)):
            return None
        sizes = [source._noise_size for source in self.sources.values() if source._is_white]
        noisy = any(checks.is_traced(size) or np.any(np.asarray(size)) for size in sizes)
        if not noisy or not is_rough(self, variable, setting):
            return None
        return (
            f'noise can make "{variable}" cross its level repeatedly in one spike, so "{name}" may pass '
            "on too many, and more as dt shrinks. Give that OnSpike a rearm= far below the level, which a "
            "cell must fall to before it spikes again"
        )

    def _idle_wiring(self, shape: Shape) -> str | None:
        """Which cells belong is structure, so a coupling brings them in even while it does nothing."""
        if not any(_is_masked(coupling.topology) for coupling in self.couplings.values()):
            return None
        known = {name: c.g for name, c in self.couplings.items() if not checks.is_traced(c.g)}
        idle = [name for name, g in known.items() if not np.any(np.asarray(g))]
        inside = _members([c for name, c in self.couplings.items() if name not in idle], shape)
        if inside is None or not (
            added := (prod(shape) if self.mask is None else self.mask.sum()) - inside.sum()
        ):
            return None
        names = " and ".join(f'"{name}"' for name in idle)
        return (
            f"{added} cells outside the mask count in statistics and analyses, because they are wired by "
            f"{names}, though with g = 0. Keep that wiring within the mask, or give recorders cells=mask"
        )

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        start = super().initial(uniform)
        for name, part in self.inputs.items():
            start |= {f"{name}.{variable}": value for variable, value in part._initial(uniform).items()}
        return start | dict.fromkeys(self._flags(), 1.0)
