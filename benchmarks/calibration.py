"""Whether the standard errors of `fit` match its misses, over recordings with independent noise.

    python -m benchmarks.calibration [CASE ...] [--seeds 15]

The seed sets the start, the noise, and whether each guess is too high or too low. Only the first variable is
recorded. A score is (fitted - true) / standard error, whose root mean square is 1 for calibrated errors.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np

import lattice as lt
from benchmarks import harness
from lattice.fitting.result import Fit


class Henon(lt.Map):
    variables = ("x", "y")
    a: float = 1.4
    b: float = 0.3

    def update(self, state, current):
        return {"x": 1 - self.a * state["x"] ** 2 + state["y"] + current, "y": self.b * state["x"]}

    def initial(self, uniform):
        return {"x": uniform(-0.1, 0.1), "y": uniform(-0.1, 0.1)}


class Case(NamedTuple):
    """The true system, what is fitted, the recording, and by what share the guesses are off."""

    truth: Any
    params: tuple[str, ...]
    samples: int
    dt: float | None
    noise: float
    off: float = 0.2
    transient: int = 0


CASES = {
    "fitzhugh-nagumo": Case(lt.FitzHughNagumo(I=0.5), ("I", "phi"), 600, 0.2, 0.05),
    "hindmarsh-rose": Case(lt.HindmarshRose(I=3.33, r=0.005), ("I", "r"), 8000, 0.05, 0.03, transient=400),
    "henon": Case(Henon(), ("a", "b"), 500, None, 0.03, off=0.1, transient=100),
    "rulkov": Case(lt.Rulkov(), ("alpha", "sigma"), 1000, None, 0.03, transient=5000),
    "integrate-and-fire": Case(lt.IntegrateAndFire(I=1.5), ("I", "g"), 600, 0.02, 0.03),
    "integrate-and-fire-from-truth": Case(lt.IntegrateAndFire(I=1.5), ("I", "g"), 600, 0.02, 0.03, off=0),
    "izhikevich": Case(lt.Izhikevich(I=10, d=8), ("I", "a", "d"), 2000, 0.1, 1.0),
}


def fit_once(case: Case, seed: int) -> Fit:
    run = {"steps": case.samples, "dt": case.dt, "transient": case.transient, "backend": "xla"}
    clean = lt.simulate(case.truth, seed=seed, record={"trace": lt.Trace()}, **run)["trace"]
    random = np.random.default_rng(seed)
    data = {case.truth.variables[0]: clean + random.normal(0, case.noise, clean.shape)}
    guess = {
        name: getattr(case.truth, name) * (1 + case.off * random.choice([-1, 1])) for name in case.params
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `converged` tells the same
        return lt.fit(case.truth.replace(guess), data, params=case.params, dt=case.dt, seed=seed + 1000)


def measure(name: str, case: Case, seeds: int) -> None:
    fits = [fit_once(case, seed) for seed in range(seeds)]
    true = np.array([getattr(case.truth, key) for key in case.params])
    misses = np.array([[fit.parameters[key] for key in case.params] for fit in fits]) - true
    scores = misses / [[fit.standard_errors.get(key, np.nan) for key in case.params] for fit in fits]
    worst, given = 100 * np.abs(misses / true).max(axis=1), ~np.isnan(scores).any(axis=1)
    errors = [fit.error for fit in fits]
    print(
        f"{name}: of {seeds}, {sum(fit.converged for fit in fits)} converged, {np.sum(worst < 5)} within 5% "
        f"and {given.sum()} with standard errors; largest miss {np.median(worst):.2g}% in the median and "
        f"{worst.max():.2g}% at most; error {min(errors):.2g} to {max(errors):.2g}",
        flush=True,
    )
    if given.any():
        for key, score in zip(case.params, np.sqrt(np.mean(scores[given] ** 2, axis=0))):
            harness.verdict(f"{name}, root mean square score of {key}", score, most=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=15)
    arguments = parser.parse_args()
    if arguments.seeds < 1 or set(arguments.cases) - set(CASES):
        parser.error(f"give at least one seed, and cases from {', '.join(CASES)}")
    for name in arguments.cases or CASES:
        measure(name, CASES[name], arguments.seeds)


if __name__ == "__main__":
    main()
