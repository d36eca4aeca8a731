"""The calls behind `files/`: a program written against 0.1.0, which runs on it and on today's code.

Leave the cases as they are, since a checkpoint knows its call and the code of its functions. They are short
or regular, so that another processor or version of JAX gives the same numbers to rounding.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np

import lattice as lt
from tests.release.kinds import Job, Saved, parts_of

COMMIT, SOURCE = "1299859", "ebbf7ea7"  # the second is the release's digest of its own source


class Logistic(lt.Map):
    variables = ("x",)
    r: float = 2.5

    def update(self, state, current):
        return {"x": self.r * state["x"] * (1 - state["x"]) + current}


class Spring(lt.Flow):
    variables = ("x", "v")
    stiffness: float = 1.0
    friction: float = 0.1

    def derivative(self, state, current):
        x, v = state["x"], state["v"]
        return {"x": v, "v": current - self.stiffness * x - self.friction * v}


class Pendulum(lt.Flow):
    variables = ("x", "v")

    def derivative(self, state, current):
        return {"x": state["v"], "v": current - jnp.sin(state["x"]) - 0.1 * state["v"]}


def chirp(t):
    return jnp.sin(0.1 * t**2)


def energy(state):
    return (state["x"] ** 2 + state["v"] ** 2).sum()


def last_voltage(system):
    return lt.simulate(system, steps=20, dt=0.125, backend="xla").state["v"]


def settled_state(system, run):
    return dict(run.state)


def last_position(run):
    return {"last": run["x"][-1]}


GRID = lt.grid((2, 3))
WIRING = lt.graph([(0, 1), (2, 3), (5, 4)], names=list("abcdef"), weights=[0.5, 2.0, 1.0])
EVERYTHING = lt.Network(
    lt.FitzHughNagumo(I=np.linspace(0.5, 1, 6)),
    populations={"top": slice(3)},
    torus=lt.Electrical(lt.grid(6), 0.01, normalize=True),
    ring=lt.Sigmoidal(lt.ring(6, directed=True), 0.01),
    chain=lt.Kinetic(lt.chain(6), 0.01, alpha=1.0, beta=2.0, reversal=3.0),
    field=lt.Electrical(lt.all_to_all(6), 0.01),
    ampa=lt.AMPA(WIRING, 0.02),
    gaba=lt.GABA_A(lt.random_graph(6, 2, seed=1), 0.02),
    bias=lt.Constant(0.1, cells="top"),
    pulse=lt.Pulse(1.0, 1.0, 2.0, cells=["b", "f"]),
    train=lt.PulseTrain(0.5, 2.0, 1.0, count=2),
    sine=lt.Sine(0.1, 7.0, 0.3),
    samples=lt.Sampled(np.linspace(0, 0.2, 60), 1.0, interpolate=True),
    held=lt.HeldNoise(0.01, shared=True),
    white=lt.WhiteNoise(0.01),
    colored=lt.OUNoise(0.01, 2.0),
)
RING = lt.Network(lt.FitzHughNagumo(I=0.8), gap=lt.Electrical(lt.ring(4), 0.05))
NOISY = RING.with_inputs(white=lt.WhiteNoise(0.05), colored=lt.OUNoise(0.05, 2.0))
LATTICE = lt.Network(
    lt.Rulkov(sigma=0.1), gap=lt.Electrical(GRID, 0.02), sheet=lt.Electrical(lt.grid((2, 3), "no-flux"), 0.01)
)
SPRINGS = lt.Network(Spring(friction=0.2), gap=lt.Electrical(lt.ring(3), 0.1))
DRIVEN = lt.Network(lt.FitzHughNagumo(), drive=lt.Stimulus(chirp, amplitude=0.5))

SERIES = {"trace": lt.Trace(every=4), "sync": lt.Synchrony(every=4)}
RECORDERS = SERIES | {
    "active": lt.Activity(every=4),
    "bursts": lt.Bursts(level=0.0, rearm=-0.5),
    "chi": lt.Chi(every=4),
    "counts": lt.Spikes(times=False),
    "memory": lt.Memory(every=4),
    "peaks": lt.Peaks(),
    "rate": lt.Rate(window=8, every=4),
    "spikes": lt.Spikes(),
}
ENERGY = {"energy": lt.Measure(energy, every=4)}
FLOW = {"dt": 0.125, "seed": 3, "backend": "xla"}
MAP = {"seed": 3, "backend": "xla"}


class Quadratic(lt.ResetFlow):
    variables = ("v",)

    def derivative(self, state, current):
        return {"v": 1 + state["v"] ** 2 + current}

    def spike_level(self):
        return 2.0

    def reset(self, state):
        return {"v": -2.0}


# Its steps have been corrected since, which must not pass for a change of the user's code.
SPIKING = lt.Network(
    Quadratic(),
    gap=lt.Electrical(lt.ring(3), 0.2),
    train=lt.PulseTrain(1.0, 0.33, 0.14),
    table=lt.Sampled(np.linspace(0, 1, 200), 0.027),
)
RUNS = {
    "own_reset": Saved(SPIKING, FLOW | {"steps": 40}, own=Quadratic),
    "everything": Saved(
        EVERYTHING,
        FLOW | {"steps": 400, "record": RECORDERS | {"mean": lt.Measure(lambda s: s["w"].mean(), every=4)}},
    ),
    "own_flow": Saved(SPRINGS, FLOW | {"steps": 40, "record": SERIES | ENERGY}, own=SPRINGS),
    "own_class": Saved(Logistic(r=3.2), MAP | {"steps": 40, "record": {"x": lt.Trace()}}, own=Logistic),
    "stimulus": Saved(DRIVEN, FLOW | {"steps": 40, "integrator": "heun"}, own=DRIVEN),
    "float32": Saved(RING, FLOW | {"steps": 40, "record": SERIES, "dtype": "float32"}),
    "reset": Saved(lt.Izhikevich(I=[10.0, 40.0]), FLOW | {"steps": 200, "record": {"spikes": lt.Spikes()}}),
    "stream": Saved(LATTICE, MAP | {"steps": 80, "transient": 8, "record": RECORDERS}, streamed=True),
}


noisy = partial(lt.simulate, NOISY, steps=60, transient=40, record=SERIES, **FLOW)
recorded = partial(lt.simulate, LATTICE, steps=80, transient=20, record=RECORDERS, **MAP)
spiking = partial(lt.simulate, RING, steps=800, record={"spikes": lt.Spikes()}, dt=0.125)
springs = partial(lt.simulate, SPRINGS.with_inputs(drive=lt.Stimulus(chirp)), steps=60, record=ENERGY, **FLOW)
exponents = partial(lt.lyapunov, steps=400, transient=80, **FLOW)
CURRENTS, FRICTIONS = {"I": np.linspace(0, 1, 6)}, {"friction": np.linspace(0.1, 0.6, 6)}

# Data in closed form. The logistic map settles at 1 - 1/r, and a spring without friction swings as a cosine.
GROWTH, STIFFNESS, CURRENT = 2.8, 1.44, 0.6
COSINE = {"x": np.cos(np.sqrt(STIFFNESS) * 0.125 * np.arange(1, 61))}
CHARGING = {"V": CURRENT * (1 - np.exp(-0.125 * np.arange(1, 41)))}
LAST = {"record": {"x": lt.Trace()}, "measure": last_position, "steps": 100, "backend": "xla"}

JOBS = {
    "simulate_in_transient": Job(noisy, 1),
    "simulate_after_transient": Job(recorded, 3),
    "simulate_stream_in_transient": Job(noisy, 1, streamed=True),
    "simulate_stream_after_transient": Job(noisy, 3, streamed=True),
    "simulate_default_backend": Job(spiking, 20),
    "simulate_own": Job(springs, 2, own_code=True),
    "lyapunov_cell": Job(partial(exponents, lt.VanDerPol()), 5),
    "lyapunov_network": Job(partial(exponents, RING, k=2, backend="auto"), 5),
    "lyapunov_cloned": Job(partial(exponents, lt.VanDerPol(), method="cloned"), 5),
    "lyapunov_own_in_transient": Job(partial(exponents, Pendulum()), 1, own_code=True),
    "sweep": Job(partial(lt.sweep, last_voltage, lt.FitzHughNagumo(), CURRENTS, batch=2), 2, own_code=True),
    "sweep_own": Job(partial(lt.sweep, last_voltage, Spring(), FRICTIONS, batch=2), 2, own_code=True),
    "hysteresis": Job(
        partial(lt.hysteresis, settled_state, RING, CURRENTS, steps=10, **FLOW), 8, own_code=True
    ),
    "hysteresis_own": Job(
        partial(lt.hysteresis, settled_state, Spring(), FRICTIONS, steps=10, back=False, **FLOW),
        3,
        own_code=True,
    ),
    "fit_traces": Job(partial(lt.fit, lt.IntegrateAndFire(I=0.4), CHARGING, params=["I"], dt=0.125), 2),
    "fit_traces_own": Job(
        partial(lt.fit, Spring(friction=0.0), COSINE, params=["stiffness"], dt=0.125), 2, own_code=True
    ),
    # A cell with the current I fires at the rate 1 / log(I / (I - 1)).
    "fit_statistics": Job(
        partial(
            lt.fit,
            lt.IntegrateAndFire(I=3.0),
            {"rate": 1 / np.log(2)},
            params=["I"],
            duration=200,
            dt=0.05,
            backend="xla",
        ),
        1,
    ),
    "fit_statistics_own": Job(
        partial(lt.fit, Logistic(), {"last": 1 - 1 / GROWTH}, params=["r"], **LAST), 1, own_code=True
    ),
}


class Sum(lt.Flow):
    """The integral of the input."""

    variables = ("x",)

    def derivative(self, state, current):
        return {"x": current}


def starts():
    models = [lt.Rulkov, lt.Pacemakers, lt.HindmarshRose, lt.FitzHughNagumo, lt.WilsonCowan]
    models += [lt.HodgkinHuxley, lt.VanDerPol, lt.Izhikevich, lt.IntegrateAndFire, Spring]
    found = {}
    for seed, model in enumerate(models):
        network = lt.Network(model(), gap=lt.Electrical(GRID, 0.0))
        dt = 0.125 if issubclass(model, lt.Flow) else None
        found[model.__name__] = lt.simulate(network, steps=0, dt=dt, seed=seed, backend="xla").state
    return found


def noise(backend="xla", dtype="float64"):
    """Each kind on two cells of its own: the first ones independent, the second ones shared."""
    inputs = {}
    for index, kind in enumerate([lt.HeldNoise, lt.WhiteNoise, partial(lt.OUNoise, tau=2.0)] * 2):
        inputs[f"noise{index}"] = kind(1.0, cells=[2 * index, 2 * index + 1], shared=index > 2)
    network = lt.Network(Sum(), gap=lt.Electrical(lt.ring(12), 0.0), **inputs)
    record = {"x": lt.Trace()}
    return lt.simulate(network, steps=5, dt=0.125, seed=7, record=record, backend=backend, dtype=dtype)["x"]


def graphs():
    populations = lt.excitatory_inhibitory(8, 4, 3, 2, 2, 1, P=0.5, seed=2)
    return {
        "default": lt.random_graph(12, 3).edges,
        "dense": lt.random_graph(12, 10, seed=5).edges,
        "sparse": lt.random_graph(200, 2, seed=5).edges,
        "populations": parts_of(populations),
    }


SEEDED = {"starts": starts, "noise": noise, "noise32": partial(noise, dtype="float32"), "graphs": graphs}
FITS = {  # the parameter, its true value and the relative tolerance
    "fit_traces": ("I", CURRENT, 1e-4),
    "fit_traces_own": ("stiffness", STIFFNESS, 1e-4),
    "fit_statistics": ("I", 2.0, 0.005),  # one spike in 289
    "fit_statistics_own": ("r", GROWTH, 1e-4),
}
