"""Fits from first guesses that are 20% off: the share that succeed, and the time of each.

    python -m benchmarks.fitting [EXPERIMENT ...] [--seeds 10]

The seed sets the data, their noise, and whether each guess is too high or too low. The first fit of an
experiment includes compilation. All fits use the defaults, but for what an experiment names.
Name experiments to run only those: `python -m benchmarks.fitting large-picture`.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.ndimage
import scipy.optimize

import lattice as lt
from benchmarks import harness


def off(values: dict[str, Any], random: np.random.Generator) -> dict[str, Any]:
    return {name: value * random.choice([0.8, 1.2]) for name, value in values.items()}


def worst(fitted: Any, true: dict[str, float]) -> float:
    """The largest error, in percent."""
    return 100 * max(abs(fitted[name] / value - 1) for name, value in true.items())


def trace(system: Any, noise: float, seed: int, every: int = 1, **run: Any) -> np.ndarray:
    clean = lt.simulate(system, seed=seed, record={"trace": lt.Trace(every=every)}, **run)["trace"]
    return clean + noise * clean.std() * np.random.default_rng([seed, 1]).normal(size=clean.shape)


CHAOTIC = {"I": 3.33, "r": 0.005, "b": 3.0}


def chaotic_cell(seed: int) -> tuple[dict[str, float], np.ndarray]:
    x = trace(lt.HindmarshRose(**CHAOTIC), 0.02, seed, duration=1000, transient=1000, dt=0.05)
    return off(CHAOTIC, np.random.default_rng(seed)), x


def hindmarsh_rose(seed: int, **options: Any) -> Callable[[], float]:
    guess, x = chaotic_cell(seed)
    cell = lt.HindmarshRose(**guess)
    return lambda: worst(lt.fit(cell, {"x": x}, params=list(guess), dt=0.05, **options).parameters, CHAOTIC)


@jax.jit
@functools.partial(jax.vmap, in_axes=(1, None))
def free_run_error(unknowns: jax.Array, x: jax.Array) -> jax.Array:
    cell, state = lt.HindmarshRose(**dict(zip(CHAOTIC, unknowns))), dict(zip("xyz", [x[0], *unknowns[3:]]))
    run = lt.simulate(cell, steps=len(x) - 1, dt=0.05, state=state, record={"x": lt.Trace()})
    return ((run["x"] - x[1:]) ** 2).mean()


def evolution(seed: int) -> Callable[[], float]:
    """The squared error of one free run over the fitted samples, in I, r, b and the first y and z."""
    guess, x = chaotic_cell(seed)
    bounds = [(0.7 * value, 1.3 * value) for value in guess.values()] + [(-12, 1), (2.5, 4)]

    def run() -> float:
        found = scipy.optimize.differential_evolution(
            lambda unknowns: np.nan_to_num(free_run_error(unknowns, x[: len(x) * 4 // 5]), nan=1e9),
            bounds,
            maxiter=200,
            tol=0,  # by default it stops within a few generations
            seed=seed,
            vectorized=True,
            updating="deferred",
            polish=False,
        )
        return worst(dict(zip(CHAOTIC, found.x)), CHAOTIC)

    return run


def lattice(side: int) -> lt.Network:
    return lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((side, side)), g=0.08, normalize=True))


def rulkov(seed: int, noise: float) -> Callable[[], float]:
    true, net = {"alpha": 7.0, "sigma": -0.25, "g": 0.08}, lattice(32)
    x = trace(net.replace(true), noise, seed, steps=320, transient=5000)
    guess = net.replace(off(true, np.random.default_rng(seed)))
    return lambda: worst(lt.fit(guess, {"x": x}, params=list(true)).parameters, true)


def picture(seed: int, side: int = 64, frames: int = 120, backend: str = "auto") -> Callable[[], float]:
    """Blots of sigma 20% above and below its mean, from a flat guess."""
    random, net = np.random.default_rng(seed), lattice(side)
    blots = np.sign(scipy.ndimage.gaussian_filter(random.normal(size=net.shape), 3, mode="wrap"))
    x = trace(net.replace(sigma=-0.25 + 0.05 * blots), 0, seed, steps=frames, transient=5000)
    guess = net.replace(off({"sigma": np.full(net.shape, -0.25)}, random))

    def run() -> float:
        found = lt.fit(guess, {"x": x}, params=["sigma"], backend=backend).parameters["sigma"]
        return np.corrcoef(found.ravel(), blots.ravel())[0, 1]

    return run


def wiring(seed: int) -> Callable[[], float]:
    """A fifth of the 90 possible gap junctions exist, and the guess is the same for all. The noise is 2%."""
    random = np.random.default_rng(seed)
    present = random.permutation(90) < 18
    weights = present * random.uniform(0.5, 1.5, 90)
    cells = lt.FitzHughNagumo(I=0.6, phi=np.geomspace(0.04, 0.2, 10))  # unlike, or they would synchronise
    net = lt.Network(cells, gap=lt.Electrical(_EVERY_EDGE, g=0.02))
    v = trace(net.replace(weights=weights), 0.02, seed, duration=250, dt=0.5)
    guess = net.replace(off({"weights": np.full(90, weights.mean())}, random))

    def run() -> float:
        result = lt.fit(guess, {"v": v}, params=["weights"], bounds={"weights": (0, None)}, dt=0.5)
        found = result.parameters["weights"]
        return np.mean(found[present, None] > found[~present])

    return run


_EVERY_EDGE = lt.graph(lt.all_to_all(10).edges, weights=1.0)


@functools.cache
def network_rates(degrees: tuple[int, ...]) -> Callable[[int], Any]:
    net = lt.excitatory_inhibitory(250, 250, *degrees, P=0.5)
    record = {name: lt.Rate(cells=name, window=50, every=5) for name in "EI"}
    return lambda seed: (
        lt.simulate(net, duration=600, transient=200, dt=0.1, seed=seed, record=record).records
    )


def wilson_cowan(seed: int, degrees: tuple[int, ...]) -> Callable[[], float]:
    """The guess is 20% off a limit cycle with the period of the cells. The mean rate alone scores 1."""
    rates = network_rates(degrees)(seed)
    cycle = {"c1": 16.0, "c2": 12.0, "c3": 15.0, "c4": 3.0, "P": 1.25, "Q": 0.0, "tau_e": 6.6, "tau_i": 6.6}
    guess = lt.WilsonCowan(a_e=1.3, a_i=2, theta_e=4, theta_i=3.7, **off(cycle, np.random.default_rng(seed)))
    options = {"params": list(cycle), "bounds": dict.fromkeys(["tau_e", "tau_i"], (0.5, None))}
    return lambda: lt.fit(guess, rates, dt=0.5, scale="fit", offset="fit", **options).held_out_error


class Experiment(NamedTuple):
    """How to prepare a seed's fit, the figure that it returns, and the range in which that is a success."""

    prepare: Callable[[int], Callable[[], float]]
    figure: str
    least: float = -np.inf
    most: float = np.inf
    aim: float | None = 0.9  # the share of successes


_PERCENT, _HELD_OUT = "largest error in %", "held-out error"
_SINGLE = functools.partial(hindmarsh_rose, window=10**9, nudging=0)
EXPERIMENTS = {
    "hindmarsh-rose": Experiment(hindmarsh_rose, _PERCENT, most=2),
    "single-shooting": Experiment(_SINGLE, _PERCENT, most=2, aim=None),
    "evolution": Experiment(evolution, _PERCENT, most=2, aim=None),
    "rulkov": Experiment(functools.partial(rulkov, noise=0), _PERCENT, most=0.5),
    "rulkov-noise": Experiment(functools.partial(rulkov, noise=0.01), _PERCENT, most=3),
    "picture": Experiment(picture, "correlation", least=0.95),
    "picture-xla": Experiment(functools.partial(picture, backend="xla"), "correlation", least=0.95),
    "wiring": Experiment(wiring, "share of (true, absent) pairs in the right order", least=1),
    "synchronous": Experiment(
        functools.partial(wilson_cowan, degrees=(16, 15, 12, 3)), _HELD_OUT, most=0.5, aim=None
    ),
    "asynchronous": Experiment(
        functools.partial(wilson_cowan, degrees=(2, 2, 2, 1)), _HELD_OUT, most=0.5, aim=None
    ),
}

GRADIENT = """
import jax, lattice as lt
net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((128, 128)), g=0.08, normalize=True))
loss = lambda net: lt.simulate(net, steps=10_000, record={"sync": lt.Synchrony()})["sync"].m
report["slope"] = float(jax.grad(loss)(net).parameters["gap.g"])
"""

LARGE_PICTURE = """
import time
from benchmarks.fitting import picture
run = picture(0, side=512, frames=200)
begin = time.perf_counter()
report["correlation"] = float(run())
report["fit_seconds"] = time.perf_counter() - begin
"""


def measure(name: str, experiment: Experiment, seeds: int) -> None:
    figures, seconds = [], []
    for seed in range(seeds):
        run = experiment.prepare(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            begin = time.perf_counter()
            figures.append(run())
            seconds.append(time.perf_counter() - begin)
        notes = "".join(f"; {str(warning.message).split(':')[0]}" for warning in caught)
        print(f"  {name}, seed {seed}: {figures[-1]:.4g} in {seconds[-1]:.1f} s{notes}", flush=True)
    successes = sum(experiment.least <= figure <= experiment.most for figure in figures)
    limit = f"at least {experiment.least}" if experiment.least > -np.inf else f"at most {experiment.most}"
    summary = "{1:.4g} ({0:.4g}-{2:.4g})".format(*np.quantile(figures, [0, 0.5, 1]))
    print(f"{name}: {experiment.figure} {summary}, {limit} in {successes} of {seeds}")
    print(f"{name}: seconds per fit {harness.spread(seconds)}, the first {seconds[0]:.1f}")
    if experiment.aim:
        harness.verdict(f"{name}, share of successes", successes / seeds, least=experiment.aim)
        harness.verdict(f"{name}, longest fit in seconds", max(seconds), most=120)


def memory() -> None:
    run = harness.fresh_process(GRADIENT)
    print(f"memory: dm/dg over 10,000 steps of 128x128 is {run['slope']:.3g}, in {run['seconds']:.1f} s")
    harness.verdict("memory, peak in GB", run["peak_mb"] / 1000, most=1.5)


def large_picture() -> None:
    """The picture on 512x512 cells from 200 frames, once. The peak includes the data, which take 0.42 GB."""
    run = harness.fresh_process(LARGE_PICTURE)
    print(f"large-picture: correlation {run['correlation']:.6f}")
    harness.verdict("large-picture, correlation", run["correlation"], least=0.95)
    harness.verdict("large-picture, seconds with compilation", run["fit_seconds"], most=120)
    harness.verdict("large-picture, peak in GB", run["peak_mb"] / 1000, most=4)


IN_FRESH_PROCESSES = {"memory": memory, "large-picture": large_picture}


def main() -> None:
    names = [*EXPERIMENTS, *IN_FRESH_PROCESSES]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiments", nargs="*", help=f"by default all: {', '.join(names)}")
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    if arguments.seeds < 1 or set(arguments.experiments) - set(names):
        parser.error(f"give at least one seed, and experiments from {', '.join(names)}")
    print(harness.hardware())
    for name in arguments.experiments or names:
        if name in EXPERIMENTS:
            measure(name, EXPERIMENTS[name], arguments.seeds)
        else:
            IN_FRESH_PROCESSES[name]()


if __name__ == "__main__":
    main()
