"""The calls behind `files/`: a program written against 0.2.0, with what that release added to 0.1.0.

Leave the cases as they are, since a checkpoint knows its call and the code of its functions. They are short
or regular, so that another processor or version of JAX gives the same numbers to rounding.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np

import lattice as lt
from tests.release.kinds import Job, Saved

COMMIT, SOURCE = "5b97236", "492890c1"  # the second is the release's digest of its own source


class Leak(lt.Flow):
    variables = ("x",)
    rate: float = 1.0

    def derivative(self, state, current):
        return {"x": current - self.rate * state["x"]}


class Tiring(lt.Coupling):
    variables = ("used",)
    tau: float = 5.0

    def edge(self, source, target):
        return jnp.tanh(source["x"] - target["x"]) * (1 - source["used"])

    def derivative(self, state, total):
        return {"used": 0.1 * total - state["used"] / self.tau}


def last_position(system):
    return lt.simulate(system, steps=20, dt=0.125, backend="xla").state["x"]


def settled_position(system, run):
    return {"x": run.state["x"]}


MASK = np.arange(12).reshape(4, 3) != 4
SIDES = ("periodic", "no-flux")
SHEET = lt.Network(
    lt.StuartLandau(omega=np.linspace(1, 2, 12).reshape(4, 3)),
    gap=lt.Electrical(
        lt.grid((4, 3), SIDES, kernel=np.arange(9.0).reshape(3, 3) / 9, mask=MASK),
        0.1,
        variable="y",
        into="y",
    ),
    near=lt.Additive(lt.grid((4, 3), "no-flux", kernel="moore", radius=2, mask=MASK), 0.01, into="mu"),
    noise=lt.WhiteNoise(0.01, into="y"),
)
TRIANGLE = lt.graph([(0, 1), (1, 2), (2, 0)], names=list("abc"), weights=[1.0, 0.5, 2.0])
DELAYED = lt.Network(
    lt.PhaseOscillator(omega=[1.0, 1.1, 1.3]),
    one=lt.Sinusoidal(lt.ring(3), 0.2, lag=0.1, delay=0.43, max_delay=0.8),
    each=lt.Sinusoidal(TRIANGLE, 0.1, delay=np.array([0.3, 0.55, 1.0])),
)
# Each file of it has spikes on their way, and a cell that is held.
SPIKING = lt.Network(
    lt.IntegrateAndFire(I=[1.5, 1.8, 2.3], refractory=0.45),
    syn=lt.OnSpike(TRIANGLE, 0.2, tau=2.0, delay=np.array([0.65, 1.2, 2.5])),
    kicks=lt.OnSpike(lt.ring(3, directed=True), 0.05, tau=1.0, reversal=3.0, delay=1.7),
    cue=lt.SpikeTimes([1.05, 4.5, 9.2], targets=[0, 2, 1], weights=np.array([1.0, 2.0, 1.0]), g=0.1, tau=3.0),
)
MAPS = lt.Network(
    lt.Rulkov2001(alpha=1.9), gap=lt.Electrical(lt.ring(6, radius=2), 0.02, delay=3), noise=lt.HeldNoise(0.01)
)
OWN = lt.Network(
    Leak(rate=0.3),
    syn=Tiring(lt.ring(3), 0.4, tau=4.0),
    noise=lt.WhiteNoise(0.1, strength=lambda state: state["x"], calculus="stratonovich"),
)
ECHO = lt.Network(Leak(), echo=lt.Additive(lt.ring(3), -0.4, delay=0.6))

PHASES = {"order": lt.PhaseOrder(every=4), "velocity": lt.PhaseVelocity(), "trace": lt.Trace(every=4)}
ANGLES = {"order": lt.PhaseOrder(("x", "y"), every=4), "sync": lt.Synchrony(every=4)}
SPIKES = {"spikes": lt.Spikes(precise=True), "rate": lt.Rate(window=8, every=4), "V": lt.Trace(every=4)}
FLOW = {"dt": 0.125, "seed": 3, "backend": "xla"}
MAP = {"seed": 3, "backend": "xla"}

RUNS = {
    "sheet": Saved(SHEET, FLOW | {"steps": 40, "record": ANGLES}),
    "delayed": Saved(DELAYED, FLOW | {"steps": 44, "transient": 9, "record": PHASES}, streamed=True),
    "spiking": Saved(SPIKING, FLOW | {"steps": 60, "record": SPIKES}),
    "float32": Saved(MAPS, MAP | {"steps": 40, "record": {"x": lt.Trace()}, "dtype": "float32"}),
    "own_coupling": Saved(OWN, FLOW | {"steps": 40, "integrator": "heun"}, own=OWN),
}

RATES = {"rate": np.linspace(0.5, 1.5, 6)}
# Data in closed form: x' = -rate x + g x(t - delay) has the solution exp(-t / 2), if the rate is this.
GAIN, DELAY = 0.3, 0.5
RATE = 0.5 + GAIN * np.exp(DELAY / 2)
LOOP = lt.Network(Leak(), echo=lt.Additive(lt.graph(np.eye(1), rows="target"), GAIN, delay=DELAY))
DECAY = {"x": np.exp(-0.125 * np.arange(1, 41) / 2)[:, None]}

JOBS = {
    "simulate_delayed": Job(partial(lt.simulate, MAPS, steps=60, transient=40, **MAP), 1),
    "simulate_spiking": Job(partial(lt.simulate, SPIKING, steps=100, record=SPIKES, **FLOW), 3),
    "simulate_stream": Job(partial(lt.simulate, DELAYED, steps=80, record=PHASES, **FLOW), 2, streamed=True),
    "simulate_own": Job(partial(lt.simulate, OWN, steps=60, integrator="heun", **FLOW), 2, own_code=True),
    "lyapunov_delayed": Job(partial(lt.lyapunov, DELAYED, k=2, steps=400, transient=80, **FLOW), 1),
    "sweep": Job(partial(lt.sweep, last_position, ECHO, RATES, batch=2), 2, own_code=True),
    "hysteresis": Job(
        partial(lt.hysteresis, settled_position, ECHO, RATES, steps=10, **FLOW), 8, own_code=True
    ),
    "fit_delayed": Job(
        partial(lt.fit, LOOP, DECAY, params=["rate"], dt=0.125, state={"x": lambda t: np.exp(-t / 2)}),
        2,
        own_code=True,
    ),
}
FITS = {"fit_delayed": ("rate", RATE, 1e-4)}  # the parameter, its true value and the relative tolerance


def starts():
    models = [lt.AdaptiveExponential, lt.Barkley, lt.PhaseOscillator, lt.Rulkov2001, lt.StuartLandau]
    found = {}
    for seed, model in enumerate(models):
        network = lt.Network(model(), gap=lt.Electrical(lt.grid((2, 3)), 0.0))
        dt = 0.125 if issubclass(model, lt.Flow) else None
        found[model.__name__] = lt.simulate(network, steps=0, dt=dt, seed=seed, backend="xla").state
    return found


def noise(backend="xla"):
    """Each kind on two cells of its own, which add it up. The rates span the ways of drawing a count."""
    kinds = [partial(lt.Poisson, rate, g=1.0, into="x") for rate in (2.0, 60.0, 4000.0)]
    kinds += [
        partial(lt.Poisson, 3.0, g=1.0, tau=2.0),
        partial(lt.WhiteNoise, 1.0, strength=lambda s: s["x"]),
    ]
    inputs = {f"noise{index}": kind(cells=[2 * index, 2 * index + 1]) for index, kind in enumerate(kinds)}
    network = lt.Network(Leak(rate=np.zeros(10)), **inputs)
    return lt.simulate(network, steps=12, dt=0.125, seed=7, record={"x": lt.Trace()}, backend=backend)["x"]


def graphs():
    return {
        "fixed": lt.random_graph(12, 3, seed=5, fixed=True).edges,
        "between": lt.random_graph(40, 3, seed=5, sources=slice(30), targets=slice(20, 40)).edges,
        "fixed_between": lt.random_graph(40, 3, seed=6, sources=slice(30, 40), fixed=True).edges,
    }


SEEDED = {"starts": starts, "noise": noise, "graphs": graphs}
