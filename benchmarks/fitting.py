"""Fits from first guesses that are 20% off: the share that succeed, and the time of each.

    python -m benchmarks.fitting [EXPERIMENT ...] [--seeds 10]

The seed sets the data, their noise, and whether each guess is too high or too low. The first fit of an
experiment includes compilation. All fits use the defaults, but for what an experiment names.
Name experiments to run only those. The picture on 512x512 cells runs only if named: `large-picture`.
"""

import argparse
import functools
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.ndimage
import scipy.optimize

import lattice as lt
from benchmarks import harness, page
from benchmarks.systems import rulkov_lattice

REGION = page.Region("fitting", "fitting")
LARGE_REGION = page.Region("large_picture", "fitting large-picture")
SEEDS, LARGE_SIDE, LARGE_FRAMES = 10, 512, 200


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


def rulkov(seed: int, noise: float) -> Callable[[], float]:
    true, net = {"alpha": 7.0, "sigma": -0.25, "g": 0.08}, rulkov_lattice(32)
    x = trace(net.replace(true), noise, seed, steps=320, transient=5000)
    guess = net.replace(off(true, np.random.default_rng(seed)))
    return lambda: worst(lt.fit(guess, {"x": x}, params=list(true)).parameters, true)


def picture(seed: int, side: int = 64, frames: int = 120, backend: str = "auto") -> Callable[[], float]:
    """Blots of sigma 20% above and below its mean, from a flat guess."""
    random, net = np.random.default_rng(seed), rulkov_lattice(side)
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

    title: str
    prepare: Callable[[int], Callable[[], float]]
    figure: str
    least: float = -np.inf
    most: float = np.inf
    aim: float | None = 0.9  # the share of successes


_PERCENT, _HELD_OUT = "largest error in %", "held-out error"
_SINGLE = functools.partial(hindmarsh_rose, window=10**9, nudging=0)
EXPERIMENTS = {
    "hindmarsh-rose": Experiment(
        "I, r and b of a chaotic Hindmarsh-Rose cell, from x with 2% noise", hindmarsh_rose, _PERCENT, most=2
    ),
    "single-shooting": Experiment("The same by single shooting", _SINGLE, _PERCENT, most=2, aim=None),
    "evolution": Experiment(
        "The same by SciPy's differential evolution", evolution, _PERCENT, most=2, aim=None
    ),
    "rulkov": Experiment(
        "alpha, sigma and g of Rulkov 32x32, from x", functools.partial(rulkov, noise=0), _PERCENT, most=0.5
    ),
    "rulkov-noise": Experiment(
        "The same with 1% noise", functools.partial(rulkov, noise=0.01), _PERCENT, most=3
    ),
    "picture": Experiment(
        "A picture in the sigma of 64x64 cells, without noise", picture, "correlation", least=0.95
    ),
    "picture-xla": Experiment(
        "The same on `xla`", functools.partial(picture, backend="xla"), "correlation", least=0.95
    ),
    "wiring": Experiment(
        "The weights among ten FitzHugh-Nagumo cells, with 2% noise",
        wiring,
        "share of (true, absent) pairs in the right order",
        least=1,
    ),
    "synchronous": Experiment(
        "Wilson-Cowan to a synchronous network",
        functools.partial(wilson_cowan, degrees=(16, 15, 12, 3)),
        _HELD_OUT,
        most=0.5,
        aim=None,
    ),
    "asynchronous": Experiment(
        "Wilson-Cowan to an asynchronous network",
        functools.partial(wilson_cowan, degrees=(2, 2, 2, 1)),
        _HELD_OUT,
        most=0.5,
        aim=None,
    ),
}

LARGE_PICTURE = """
import time
from benchmarks.fitting import picture
run = picture(0, side={side}, frames={frames})
begin = time.perf_counter()
report["correlation"] = float(run())
report["fit_seconds"] = time.perf_counter() - begin
"""


def measure(name: str, experiment: Experiment, seeds: int) -> list[str | int]:
    """A row of the table."""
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
    if experiment.aim:
        harness.verdict(f"{name}, share of successes", successes / seeds, least=experiment.aim)
        harness.verdict(f"{name}, longest fit in seconds", max(seconds), most=120)
    success = f"{experiment.figure.capitalize()} {limit}"
    times = (harness.figure(value, 2) for value in (statistics.median(seconds), max(seconds)))
    return [experiment.title, success, f"{successes} of {seeds}", harness.spread(figures), *times]


def large_picture() -> None:
    """The picture on many cells, once."""
    run = harness.fresh_process(LARGE_PICTURE.format(side=LARGE_SIDE, frames=LARGE_FRAMES))
    harness.verdict("large-picture, correlation", run["correlation"], least=0.95)
    harness.verdict("large-picture, seconds with compilation", run["fit_seconds"], most=120)
    harness.verdict("large-picture, peak in GB", run["peak_mb"] / 1000, most=4)
    summary = page.paragraph(
        f"The picture on {LARGE_SIDE}x{LARGE_SIDE} cells, from {LARGE_FRAMES} frames, takes "
        f"{run['fit_seconds']:.0f} s with compilation and {run['peak_mb'] / 1000:.1f} GB, of which the data "
        f"are {8e-9 * LARGE_FRAMES * LARGE_SIDE**2:.2f} GB. Its correlation is {run['correlation']:.3f}."
    )
    LARGE_REGION.publish(summary, complete=True)


def main() -> None:
    names = [*EXPERIMENTS, "large-picture"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiments", nargs="*", help=f"of {', '.join(names)}; by default all but the last")
    parser.add_argument("--seeds", type=int, default=SEEDS)
    arguments = parser.parse_args()
    if arguments.seeds < 1 or set(arguments.experiments) - set(names):
        parser.error(f"give at least one seed, and experiments from {', '.join(names)}")
    print(harness.hardware())
    chosen = [name for name in EXPERIMENTS if name in (arguments.experiments or EXPERIMENTS)]
    if rows := [measure(name, EXPERIMENTS[name], arguments.seeds) for name in chosen]:
        header = ["Experiment", "Success is", "Successes", "Median (range)", "Median time, s", "Longest, s"]
        complete = len(rows) == len(EXPERIMENTS) and arguments.seeds >= SEEDS
        REGION.publish(page.table(header, rows), complete=complete)
    if "large-picture" in arguments.experiments:
        large_picture()


if __name__ == "__main__":
    main()
