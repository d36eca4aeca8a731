"""The programs that are compiled for CUDA, and what a step of each may cost. Add a row to `PROGRAMS`."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import capture
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import lattice as lt
from lattice.backends.devices import AXIS
from lattice.core.protocol import Setting, anatomy

SHAPE, STEPS = (512, 512), 4096


@functools.cache
def gpus(count: int) -> Mesh:
    """Cards that can be compiled for, though they are not there."""
    target = Path(__file__).with_name("rtx_a6000.txtpb").read_text()
    topology = topologies.get_topology_desc("a6000", "cuda", target_config=target, topology=f"1x1x{count}")
    return Mesh(np.array(topology.devices), (AXIS,))


class Job(NamedTuple):
    """A function to compile, its arguments, the steps that it takes and the cells on each device."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    steps: int = STEPS
    cells: int = SHAPE[0] * SHAPE[1]
    devices: int = 1


class Program(NamedTuple):
    """A row of the table: the most of each figure that a step may have."""

    name: str
    job: Callable[[], Job]
    kernels: float = 1
    launches: float = 1.5  # eight steps share three scalar kernels, for the clock and the loop
    copies: float = 0
    atomics: float = 0
    tf32: float = 0
    collectives: float = 0
    gathered: float = 0
    must_exceed: str | None = None  # makes it a control: a poor program, which this limit has to catch


def jitted(system: Any, shape: tuple[int, ...] = SHAPE, **options: Any) -> Job:
    """`simulate` inside a user's `jit`."""

    def function(system: Any, state: Any) -> Any:
        run = lt.simulate(system, steps=STEPS, state=state, **options)
        return run.state, run.records

    state = dict.fromkeys(anatomy(system).variables, np.zeros(shape))
    return Job(function, (system, state), cells=int(np.prod(shape)))


def eager(system: Any, devices: int = 1, **options: Any) -> Job:
    """The chunk that a plain call of a long `simulate` repeats."""
    chunk = capture.named("advance", lambda: lt.simulate(system, steps=100_000, devices=devices, **options))
    cells = _cells(chunk.tree)
    call = chunk.call(gpus(devices) if devices > 1 else None)
    return Job(*call, dict(chunk.statics)["steps"], cells // devices, devices)


def _cells(tree: Any) -> int:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Setting))
    return int(np.prod(next(node for node in nodes if isinstance(node, Setting)).shape))


def scanned(step: Callable[..., Any], *arguments: Any, unroll: int = 8) -> Job:
    """A bare loop over `step(state, *constants)`."""

    def function(state: Any, *constants: Any) -> Any:
        return jax.lax.scan(lambda x, _: (step(x, *constants), None), state, length=STEPS, unroll=unroll)[0]

    return Job(function, arguments)


def _main_job() -> lt.Network:
    return lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid(SHAPE), g=0.08, normalize=True))


def _network() -> Job:
    net = lt.Network(lt.FitzHughNagumo(I=0.5), ampa=lt.AMPA(lt.random_graph(100_000, 50), g=0.002))
    return jitted(net, net.shape, dt=0.1)


def _delayed() -> Job:
    gap = lt.Electrical(lt.grid(SHAPE), g=0.08, normalize=True, delay=10)
    return eager(lt.Network(lt.Rulkov(), gap=gap))


def _spiking() -> Job:
    synapses = lt.OnSpike(lt.random_graph(100_000, 50), g=0.1, into="V", delay=1.5)
    drive = lt.Poisson(rate=9.0, g=0.1, into="V")
    net = lt.Network(lt.IntegrateAndFire(refractory=2.0), synapses=synapses, drive=drive)
    return eager(net, dt=0.1, integrator="euler")


def _driven(**couplings: Any) -> Job:
    pulse = lt.Pulse(10.0, start=1, duration=1)
    net = lt.Network(lt.Izhikevich(), **couplings, pulse=pulse, noise=lt.WhiteNoise(1.0))
    return jitted(
        net, dt=0.1, integrator="euler", dtype="float32", record={"rate": lt.Rate(every=64, window=64)}
    )


def _tangents() -> Job:
    def function(system: Any, state: Any) -> Any:
        # The checks after the run have loops whose lengths depend on the values, and cannot be counted.
        return lt.lyapunov(system, k=8, steps=4000, state=state, dtype="float32", check=False).exponents

    return Job(function, jitted(_main_job()).arguments, 4000)


def _gradient(system: Any, steps: int, **options: Any) -> Job:
    def loss(system: Any, state: Any) -> Any:
        return sum(x.mean() for x in lt.simulate(system, steps=steps, state=state, **options).state.values())

    return jitted(system, system.shape)._replace(function=jax.grad(loss), steps=steps)


def _lattice_gradient() -> Job:
    return _gradient(lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((128, 128)), g=0.08)), 10_000)


def _weights_gradient() -> Job:
    edges = lt.random_graph(1000, 5).edges
    gap = lt.Electrical(lt.graph(edges, n=1000, weights=np.ones(len(edges))), g=0.1)
    return _gradient(lt.Network(lt.FitzHughNagumo(), gap=gap), 1024, dt=0.1, integrator="euler")


def _rare_sort() -> Job:
    sort = lt.Measure(lambda state: jnp.sort(state["x"].ravel())[::64], every=500)
    return eager(_main_job(), record={"sort": sort, "x": lt.Trace("x", every=3, cells=0)})


def _chosen_cells_gradient() -> Job:
    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((128, 128)), g=0.08))

    def loss(system: Any, state: Any) -> Any:
        record = {"x": lt.Trace("x", cells=[7, 300, 7, 7, 9000])}
        return (lt.simulate(system, steps=STEPS, state=state, record=record)["x"] ** 2).mean()

    return jitted(net, net.shape)._replace(function=jax.grad(loss))


def _heavy_tailed() -> Job:
    """Degrees fall as a power law, from a hub of 20,000 inputs down to 5."""
    cells, random = 100_000, np.random.default_rng(0)
    targets = np.repeat(np.arange(cells), np.maximum(5, 20_000 * np.arange(1, cells + 1) ** -0.7).astype(int))
    edges = np.unique(np.stack([random.integers(0, cells, len(targets)), targets], axis=1), axis=0)
    gap = lt.Electrical(lt.graph(edges, n=cells), g=0.08, normalize=True)
    return eager(lt.Network(lt.Rulkov(), gap=gap))


def _sweep(side: int, points: int, steps: int) -> Job:
    def synchrony(system: Any) -> Any:
        return lt.simulate(system, steps=steps, record=_SYNCHRONY)["sync"].m

    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((side, side)), g=0.08, normalize=True))
    call = capture.first_loop(lambda: lt.sweep(synchrony, net, {"g": np.linspace(0, 0.1, points)}))
    return Job(*call, call.steps, side**2)


def _fit(shape: tuple[int, ...], samples: int, **couplings: Any) -> Job:
    """The derivatives that each iteration of a fit to a trace takes."""
    phases = np.random.default_rng(0).uniform(0, 6, shape)
    data = {"v": 2 * np.sin(np.add.outer(0.1 * np.arange(samples), phases))}
    net = lt.Network(lt.FitzHughNagumo(I=0.5), **couplings)
    options = {"params": ["I", "a"], "dt": 0.1, "integrator": "euler", "window": 64}
    call = capture.named("linearise", lambda: lt.fit(net, data, **options)).call()
    return Job(*call, 64, max(int(np.prod(shape)), samples // 128))


def _lattice_fit() -> Job:
    return _fit((16, 16), 320, gap=lt.Electrical(lt.grid((16, 16)), g=0.1))


def _recorded(recorder: Any) -> Job:
    return eager(_main_job(), record={"record": recorder})


def _split_graph() -> Job:
    graph = lt.random_graph(100_000, 10, fixed=True)
    return eager(lt.Network(lt.Rulkov(), gap=lt.Electrical(graph, g=0.08, normalize=True)), devices=2)


def _gathering() -> Job:
    """Each device needs all cells, in an order that the compiler cannot know."""
    rows = NamedSharding(gpus(2), PartitionSpec(AXIS))

    def step(x: jax.Array, order: jax.Array) -> jax.Array:
        return jax.lax.with_sharding_constraint(jnp.tanh(x[order]), rows)

    return scanned(step, _FIELD, np.zeros(SHAPE[0], np.int32))._replace(cells=_FIELD.size // 2, devices=2)


def _stencil(x: jax.Array) -> jax.Array:
    return jnp.tanh(jnp.roll(x, 1, 0) + jnp.roll(x, 1, 1))


def _scatter(x: jax.Array, targets: jax.Array) -> jax.Array:
    return jax.ops.segment_sum(x, targets, len(x))


_FIELD = np.zeros(SHAPE)
_SYNCHRONY = {"sync": lt.Synchrony()}

PROGRAMS = [
    Program("lattice", lambda: eager(_main_job())),
    Program("lattice, jit", lambda: jitted(_main_job())),
    Program("lattice + Synchrony", lambda: eager(_main_job(), record=_SYNCHRONY), kernels=2, launches=5),
    Program(
        "lattice + Synchrony, jit", lambda: jitted(_main_job(), record=_SYNCHRONY), kernels=2, launches=5
    ),
    Program("sparse network, RK4", _network, kernels=10, launches=11),
    Program("resets, pulse, noise, Rate", _driven, kernels=1.1, launches=5),
    # Coupled cells that reset exchange twice more in a step, to hear of each reset from its instant.
    Program(
        "the same, coupled",
        lambda: _driven(gap=lt.Electrical(lt.grid(SHAPE), g=0.1)),
        kernels=3.1,
        launches=7,
    ),
    Program("lattice with a delay", _delayed, kernels=3, launches=4),
    Program("spiking network", _spiking, kernels=8, launches=10),
    # Each QR solves for its pivot rows again, which takes four small launches.
    Program("8 tangents, float32", _tangents, kernels=4, launches=6.75),
    # A gradient takes each step three times forward and once back, and copies its checkpoints.
    Program("gradient of a lattice", _lattice_gradient, kernels=11, launches=13, copies=0.5),
    Program("gradient of weights", _weights_gradient, kernels=12, launches=15, copies=0.5),
    Program("rare sort + Trace", _rare_sort, kernels=2.01, launches=3),
    Program("gradient of chosen cells", _chosen_cells_gradient, kernels=11, launches=13, copies=0.5),
    Program(
        "Trace of 100 cells", lambda: _recorded(lt.Trace("x", cells=np.arange(100))), kernels=1.2, launches=2
    ),
    Program("Trace of frames", lambda: _recorded(lt.Trace("x", every=100)), kernels=1.1),
    Program("Spikes with times", lambda: _recorded(lt.Spikes()), kernels=1.1, launches=3),
    # Each bucket of degrees is a launch of its own.
    Program("heavy-tailed graph", _heavy_tailed, kernels=21, launches=22),
    Program("sweep of 64 lattices", lambda: _sweep(64, 64, STEPS), kernels=2.2, launches=3),
    Program("sweep in slices", lambda: _sweep(512, 100, 100_000), kernels=2.1, launches=5),
    Program("fit of a cell", lambda: _fit((), 4000), kernels=2, launches=3.5),
    Program("fit of a lattice", _lattice_fit, kernels=7.5, launches=12, copies=0.5),
    # A step sends one row each way, and totals are added up once in 8 steps.
    Program("two devices", lambda: eager(_main_job(), devices=2), kernels=3, launches=6, collectives=2),
    Program(
        "two devices + Synchrony",
        lambda: eager(_main_job(), devices=2, record=_SYNCHRONY),
        kernels=4,
        launches=11,
        collectives=2.2,
    ),
    # An edge may start anywhere, so a step gathers what the cells emit, once.
    Program("two devices, graph", _split_graph, kernels=2, launches=3, collectives=1, gathered=1),
    Program("control: all-gather", _gathering, must_exceed="gathered"),
    Program("control: unroll 1", lambda: scanned(_stencil, _FIELD, unroll=1), must_exceed="copies"),
    Program(
        "control: mean", lambda: scanned(lambda x: _stencil(x) - x.mean(), _FIELD), must_exceed="kernels"
    ),
    Program(
        "control: segment_sum",
        lambda: scanned(_scatter, _FIELD.ravel(), np.zeros(_FIELD.size, np.int32)),
        must_exceed="atomics",
    ),
    Program(
        "control: float32 product",
        lambda: scanned(jnp.matmul, _FIELD.astype(np.float32), _FIELD.astype(np.float32)),
        must_exceed="tf32",
    ),
]
