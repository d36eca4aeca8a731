"""The capabilities of the conformance test: one row each, which every use must serve or refuse by name."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import lattice as lt

SHAPE = (4, 3)
MASK = np.arange(12).reshape(SHAPE) % 5 != 1
KERNEL = np.array([[0.1, 0.5, 0.0], [1.0, 0.0, 0.7], [-0.2, 0.3, 0.4]])
MATRIX = np.random.default_rng(0).uniform(0, 0.3, (12, 12))
CELL = lt.FitzHughNagumo(I=0.1)


class Several(lt.Coupling):
    lag: float = 0.3

    def emit(self, state):
        return {"sin": jnp.sin(state["v"] - self.lag), "w": state["w"], "weight": 1}

    def receive(self, state, total):
        return {"current": total["sin"], "w": total["w"] - total["weight"] * state["w"]}


class Filtered(lt.Coupling):
    variables = ("s",)

    def emit(self, state):
        return state["s"]

    def derivative(self, state, total):
        return {"s": state["v"] - state["s"] + 0.1 * total}


class Saturating(lt.Coupling):
    def edge(self, source, target):
        return jnp.tanh(source["v"] - target["w"])


def recovery(state):
    return 1 + state["w"] ** 2


class Resetting(lt.ResetFlow):
    """It fires about twice in a unit of time, and only v jumps."""

    variables = ("v", "w")
    I: float = 1.0

    def derivative(self, state, current):
        return {"v": self.I - state["v"] - 0.3 * state["w"] + current, "w": state["v"] - state["w"]}

    def spike_level(self):
        return 0.2

    def reset(self, state):
        return {"v": -0.05}


# Rows run apart if they have a mask, which a system has only if all its couplings do, or if they have times.
GROUPS = ("whole", "masked", "timed")


class Row(NamedTuple):
    input: object  # or a model, which takes the place of CELL
    refused: dict = {}  # noqa: RUF012  # by use, words of the error
    parameter: str = "g"  # the one that is differentiated, swept and fitted
    group: str = "whole"  # see GROUPS


def masked(coupling):
    return Row(coupling, group="masked")


def timed(part, refused, parameter="g"):
    return Row(part, refused, parameter, "timed")


def grid(boundary="no-flux", **options):
    return lt.grid(SHAPE, boundary, **options)


IN_TIME = {"fixed_points": "changes with time"}
DELAYED = {"fixed_points": "delay"}
EDGE_DELAYS = np.random.default_rng(1).uniform(0.1, 0.5, lt.grid(SHAPE, "no-flux").n_edges)

ROWS = {
    "into_variable": Row(lt.Electrical(grid(), 0.05, variable="w", into="w")),
    "into_parameter": Row(lt.Additive(grid("periodic"), 0.05, into="a")),
    "constant_parameter": Row(lt.Constant(0.05, into="b"), parameter="amplitude"),
    "drifting_parameter": Row(lt.Stimulus(jnp.sin, amplitude=0.05, into="phi"), IN_TIME, "amplitude"),
    "state_noise": Row(lt.WhiteNoise(0.05, into="w", strength=recovery), IN_TIME, "sigma"),
    "fixed_border": Row(lt.Electrical(grid(("periodic", -1.0)), 0.05)),
    "window": Row(lt.Electrical(grid(kernel="moore", radius=2), 0.05, normalize=True)),
    "dense_graph": Row(lt.Additive(lt.graph(MATRIX, rows="target", shape=SHAPE), 0.05)),
    "shaped_graph": Row(Saturating(lt.graph([(0, 7), (7, 2), (4, 2)], shape=SHAPE), 0.05)),
    "kernel_and_mask": masked(lt.Electrical(grid(kernel=KERNEL, mask=MASK), 0.05)),
    "several_values": masked(Several(grid("periodic", mask=MASK), 0.05)),
    "own_variables": masked(Filtered(grid(mask=MASK), 0.05)),
    "edge": masked(Saturating(grid(0.5, kernel=KERNEL, mask=MASK), 0.05)),
    "delay": timed(
        lt.Additive(grid(), 0.5, variable="w", into="v", delay=0.23, max_delay=0.5), DELAYED, "delay"
    ),
    "edge_delays": timed(lt.Electrical(grid(), 0.05, variable="w", into="w", delay=EDGE_DELAYS), DELAYED),
    "on_spike": timed(
        lt.OnSpike(grid(), 0.05, tau=0.5, delay=0.15), {"fit": "OnSpike", "fixed_points": "OnSpike|delay"}
    ),
    "refractory": timed(Resetting(refractory=0.17), {"fit": "refractory"}, "refractory"),
    "poisson": timed(lt.Poisson(rate=2.0, g=0.02, into="v"), IN_TIME),
}


class Kind(NamedTuple):
    """A small system whose step differs in kind from that of the rows."""

    system: object
    parameter: str
    scheme: dict = {}  # noqa: RUF012


EULER = {"dt": 0.1, "integrator": "euler"}
HUB = [(source, 0) for source in range(1, 60)] + [(cell, cell + 1) for cell in range(59)]

KINDS = {
    "lone_cell": Kind(CELL, "I", {"dt": 0.1, "integrator": "rk4"}),
    "map_in_3d": Kind(
        lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((3, 2, 4), ("periodic", "no-flux", -1.0)), 0.05)),
        "gap.g",
    ),
    "directed_chain": Kind(
        lt.Network(CELL, gap=lt.Electrical(lt.chain(5, directed=True), 0.2)),
        "gap.g",
        {"dt": 0.1, "integrator": "heun"},
    ),
    "graph_with_a_hub": Kind(lt.Network(CELL, gap=lt.Electrical(lt.graph(HUB), 0.02)), "gap.g", EULER),
    "all_to_all": Kind(lt.Network(CELL, field=lt.Additive(lt.all_to_all(5), 0.05)), "field.g", EULER),
    "coupled_resets": Kind(
        lt.Network(lt.IntegrateAndFire(I=3.0), gap=lt.Electrical(lt.ring(4), 0.2)), "gap.g", EULER
    ),
}


class Case(NamedTuple):
    """Rows that share a network, and so a compilation."""

    rows: dict

    @classmethod
    def of(cls, use, group):
        return cls({k: row for k, row in ROWS.items() if row.group == group and use not in row.refused})

    @property
    def network(self):
        parts = dict(zip(self.prefixes, (row.input for row in self.rows.values())))
        cell = parts.pop("model", CELL)
        return lt.Network(cell.replace(I=np.full(SHAPE, cell.I)), **parts)

    @property
    def prefixes(self):
        return ["model" if isinstance(row.input, lt.Flow) else name for name, row in self.rows.items()]

    @property
    def group(self):
        return next(iter(self.rows.values())).group

    @property
    def names(self):
        return [f"{name}.{row.parameter}" for name, row in zip(self.prefixes, self.rows.values())]

    @property
    def values(self):
        return np.array([self.network.parameters[name] for name in self.names])

    @property
    def inside(self):
        return MASK if self.group == "masked" else np.ones(SHAPE, bool)

    def at(self, values):
        return self.network.replace(dict(zip(self.names, values)))
