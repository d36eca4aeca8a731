"""The programs that are compiled for CUDA, and what a step of each may cost. Add a row to `PROGRAMS`."""

from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from lattice.core.protocol import anatomy
from lattice.simulation.recording import Recording

SHAPE, STEPS = (512, 512), 4096


class Job(NamedTuple):
    """A function to compile, its arguments, the steps that it takes and the cells in its state."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    steps: int = STEPS
    cells: int = SHAPE[0] * SHAPE[1]


class Program(NamedTuple):
    """A row of the table: the most of each figure that a step may have."""

    name: str
    job: Callable[[], Job]
    kernels: float = 1
    launches: float = 1.5  # eight steps share three scalar kernels, for the clock and the loop
    copies: float = 0
    atomics: float = 0
    tf32: float = 0
    must_exceed: str | None = None  # makes it a control: a poor program, which this limit has to catch


def jitted(system: Any, shape: tuple[int, ...] = SHAPE, **options: Any) -> Job:
    """`simulate` inside a user's `jit`."""

    def function(system: Any, state: Any) -> Any:
        run = lt.simulate(system, steps=STEPS, state=state, **options)
        return run.state, run.records

    state = dict.fromkeys(anatomy(system).variables, np.zeros(shape))
    return Job(function, (system, state), cells=int(np.prod(shape)))


def eager(system: Any, **options: Any) -> Job:
    """The chunk that a plain call of a long `simulate` repeats."""
    with mock.patch.object(Recording, "advance", autospec=False, new=_intercept):
        try:
            lt.simulate(system, steps=100_000, **options)
        except _Intercepted as call:
            arrays, static = call.args[:4], call.args[4:]
    cells = int(np.prod(arrays[0].setting.shape))
    return Job(lambda *arrays: Recording.advance(*arrays, *static), arrays, static[0], cells)


class _Intercepted(Exception):
    pass


def _intercept(*arguments: Any) -> None:
    raise _Intercepted(*arguments)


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
        return lt.lyapunov(system, k=8, steps=4000, state=state, dtype="float32").exponents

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
    Program("8 tangents, float32", _tangents, kernels=4, launches=6),
    # A gradient takes each step three times forward and once back, and copies its checkpoints.
    Program("gradient of a lattice", _lattice_gradient, kernels=11, launches=13, copies=0.5),
    Program("gradient of weights", _weights_gradient, kernels=12, launches=15, copies=0.5),
    Program("rare sort + Trace", _rare_sort, kernels=2.01, launches=3),
    Program("gradient of chosen cells", _chosen_cells_gradient, kernels=11, launches=13, copies=0.5),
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
