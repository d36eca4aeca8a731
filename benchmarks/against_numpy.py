"""The `xla` back end against NumPy, where cells see each other: python -m benchmarks.against_numpy [CASE ...]

Both sides evaluate the same formulas by RK4, and their results must agree. NumPy works in place.
"""

import argparse
import functools
import statistics
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from benchmarks import page
from benchmarks.harness import interleave, ratio
from benchmarks.places import Place, each_place
from lattice.core.arrays import Parameter, State
from lattice.core.system import System

REGION = page.Region("against_numpy", "against_numpy")
DT, STEPS, ROUNDS = 0.02, 200, 3
SIDES = ((1, 0), (-1, 0), (1, 1), (-1, 1))  # the shift and the axis of each neighbour
WEIGHTS = np.random.default_rng(1).normal(size=(300, 300)) / np.sqrt(300)

Slope = Callable[[np.ndarray], np.ndarray]  # of the variables, stacked along the first axis


class Kuramoto(lt.Flow):
    variables = ("phase",)

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        phase = state["phase"]
        return {"phase": 1 + 0.5 * sum(jnp.sin(jnp.roll(phase, *side) - phase) for side in SIDES)}


class Excitable(lt.Flow):
    variables = ("v", "w")

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        v, w, wide = state["v"], state["w"], jnp.pad(state["v"], 1, "edge")
        around = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
        return {"v": v - v**3 / 3 - w + 0.5 * (around - 4 * v), "w": 0.08 * (v + 0.7 - 0.8 * w)}


class Rates(lt.Flow):
    variables = ("x",)

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        return {"x": WEIGHTS @ jnp.tanh(state["x"]) - state["x"]}


class MeanField(lt.Flow):
    variables = ("v", "w")

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        v, w = state["v"], state["w"]
        return {"v": v - v**3 / 3 - w + 0.5 * (v.mean() - v), "w": 0.08 * (v + 0.7 - 0.8 * w)}


def _laplacian(x: np.ndarray, beyond: tuple[int, int] = (-1, 0)) -> np.ndarray:
    """`beyond` says which row or column stands before the first, and which after the last."""
    total = -4 * x
    for values, into in ((x, total), (x.T, total.T)):
        into[1:] += values[:-1]
        into[:-1] += values[1:]
        into[0] += values[beyond[0]]
        into[-1] += values[beyond[1]]
    return total


def _kuramoto(s: np.ndarray) -> np.ndarray:
    return 1 + 0.5 * sum(np.sin(np.roll(s[0], *side) - s[0]) for side in SIDES)[None]


def _excitable(coupling: Slope, s: np.ndarray) -> np.ndarray:
    v, w = s
    return np.stack([v - v * v * v * (1 / 3) - w + 0.5 * coupling(v), 0.08 * (v + 0.7 - 0.8 * w)])


def _hindmarsh_rose(s: np.ndarray) -> np.ndarray:
    (x, y, z), square = s, s[0] * s[0]
    fast = y + (3 - x) * square - z + 3 + 0.5 * _laplacian(x)
    return np.stack([fast, 1 - 5 * square - y, 0.005 * (4 * (x + 1.6) - z)])


def _izhikevich(s: np.ndarray) -> np.ndarray:
    v, u = s
    return np.stack([(0.04 * v + 5) * v + 150 - u + 0.05 * _laplacian(v), 0.02 * (0.2 * v - u)])


def _step(slope: Slope, state: np.ndarray) -> np.ndarray:
    rates = slope(state)
    total = rates.copy()
    for fraction, weight in ((0.5, 2), (0.5, 2), (1, 1)):
        rates *= fraction * DT
        rates += state
        rates = slope(rates)
        total += weight * rates
    total *= DT / 6
    total += state
    return total


def _run(slope: Slope, state: np.ndarray) -> np.ndarray:
    for _ in range(STEPS):
        state = _step(slope, state)
    return state


def _run_with_resets(state: np.ndarray) -> np.ndarray:
    """It resets at the end of a step, which is less work than locating the crossing, and less exact."""
    for _ in range(STEPS):
        v, u = state = _step(_izhikevich, state)
        fired = v >= 30
        v[fired] = -65
        u[fired] += 2
    return state


def _kuramoto_gradient(state: np.ndarray) -> np.ndarray:
    """The gradient of half the sum of the final squares, by the adjoint of RK4. It keeps every stage."""
    stages = []

    def slope(s: np.ndarray) -> np.ndarray:
        stages.append(s[0].copy())
        return _kuramoto(s)

    (adjoint,) = _run(slope, state)
    for _ in range(STEPS):
        total, back = adjoint.copy(), np.zeros_like(adjoint)
        for fraction, weight in ((0, 1), (1, 2), (0.5, 2), (0.5, 1)):
            phase, pull = stages.pop(), DT * (weight / 6 * adjoint + fraction * back)
            back = 0.5 * sum(np.cos(np.roll(phase, *s) - phase) * (np.roll(pull, *s) - pull) for s in SIDES)
            total += back
        adjoint = total
    return adjoint[None]


class Case(NamedTuple):
    title: str
    system: System
    shape: tuple[int, ...]
    ranges: dict[str, tuple[float, float]]  # of the start
    with_numpy: Callable[[np.ndarray], np.ndarray]
    differentiated: bool = False
    tolerance: float = 1e-9  # of the mean difference


def _cases() -> dict[str, Case]:
    def flow(slope: Slope) -> Callable[[np.ndarray], np.ndarray]:
        return functools.partial(_run, slope)

    phases, excitable = {"phase": (0.0, 6.0)}, {"v": (-2.0, 2.0), "w": (-0.6, 1.4)}
    bursting = lt.Network(lt.HindmarshRose(I=3.0), gap=lt.Electrical(lt.grid((96, 96)), g=0.5))
    spiking = lt.Network(lt.Izhikevich(I=10.0), gap=lt.Electrical(lt.grid((64, 64)), g=0.05))
    no_flux = functools.partial(_excitable, lambda v: _laplacian(v, (0, -1)))
    mean_field = functools.partial(_excitable, lambda v: v.mean() - v)
    return {
        "roll": Case("Kuramoto 64x64, coupled by `jnp.roll`", Kuramoto(), (64, 64), phases, flow(_kuramoto)),
        "pad": Case(
            "FitzHugh-Nagumo 128x128, coupled by padding and slicing",
            Excitable(),
            (128, 128),
            excitable,
            flow(no_flux),
        ),
        "matrix": Case(
            "300 rate cells, coupled by a matrix",
            Rates(),
            (300,),
            {"x": (-1, 1)},
            flow(lambda s: np.tanh(s) @ WEIGHTS.T - s),
        ),
        "mean": Case(
            "4,096 FitzHugh-Nagumo cells, coupled by their mean",
            MeanField(),
            (4096,),
            excitable,
            flow(mean_field),
        ),
        "hindmarsh-rose": Case(
            "Hindmarsh-Rose 96x96, as a `Network`",
            bursting,
            (96, 96),
            dict.fromkeys("xyz", (0, 1)),
            flow(_hindmarsh_rose),
        ),
        "resets": Case(
            "Izhikevich 64x64, with resets, as a `Network`",
            spiking,
            (64, 64),
            {"v": (-70, -50), "u": (-14, -12)},
            _run_with_resets,
            tolerance=0.5,
        ),
        "gradient": Case(
            "The gradient of the Kuramoto lattice",
            Kuramoto(),
            (64, 64),
            phases,
            _kuramoto_gradient,
            differentiated=True,
        ),
    }


def _with_xla(case: Case) -> Callable[[np.ndarray], jax.Array]:
    def run(start: jax.Array) -> jax.Array:
        state = dict(zip(case.ranges, start))
        end = lt.simulate(case.system, steps=STEPS, dt=DT, state=state, backend="xla").state
        return jnp.stack([end[name] for name in case.ranges])

    return jax.jit(jax.grad(lambda start: jnp.sum(run(start) ** 2) / 2) if case.differentiated else run)


def measure(place: Place, name: str, case: Case) -> tuple[str, float, float]:
    """A row of the table."""
    random = np.random.default_rng(0)
    start = np.stack([random.uniform(*ends, case.shape) for ends in case.ranges.values()])
    runs = {"xla": _with_xla(case), "NumPy": case.with_numpy}
    if not (error := np.mean(np.abs(runs["xla"](start) - runs["NumPy"](start)))) < case.tolerance:
        sys.exit(f"{name}: the results differ by {error}")
    seconds = interleave({side: functools.partial(run, start) for side, run in runs.items()}, ROUNDS)
    share = ratio(seconds["xla"], seconds["NumPy"])
    place.verdict(f"{name}, xla / NumPy", share, most=1)
    return case.title, 1e6 * statistics.median(seconds["xla"]) / STEPS, 1 / share


def main() -> None:
    cases, parser = _cases(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(cases)}; by default all")
    chosen = parser.parse_args().cases
    if unknown := set(chosen) - set(cases):
        parser.error(f"there is no case {min(unknown)}; choose from {', '.join(cases)}")
    for place in each_place():
        rows = [measure(place, name, cases[name]) for name in chosen or cases]
        header = ["System, by RK4", "A step on `xla`, µs", "Times as fast as NumPy"]
        REGION.publish(page.table(header, rows), complete=not chosen, rounds=ROUNDS)


if __name__ == "__main__":
    main()
