"""The main job: a Rulkov lattice in partial and in global synchrony, after Agnes (2010)."""

import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import lattice as lt
from lattice.core import checks
from lattice.core.arrays import State

_SHOWN_STEPS = 5000  # of m(t): a few bursts
_X_LIMITS = (-3.0, 1.5)  # from the silent phase to a spike
_FRAMES, _STEPS_PER_FRAME = 100, 10  # about one burst period
_TIMED_UPDATES, _MOST_TIMED_STEPS = 2**29, 100_000  # for the steady rate


def run_demo(
    *,
    size: int,
    sigmas: Sequence[float],
    g: float,
    steps: int,
    transient: int,
    seed: int,
    backend: str,
    output: Path,
    animate: bool,
) -> None:
    """Run the lattice at each sigma, print its measures, and write the pictures into `output`."""
    steps, transient = checks.whole("steps", steps, 1), checks.whole("transient", transient)
    side = checks.whole("size", size, 1)
    gap = lt.Electrical(lt.grid((side, side)), g=g, normalize=True)
    networks = [lt.Network(lt.Rulkov(sigma=sigma), gap=gap) for sigma in sigmas]
    output.mkdir(parents=True, exist_ok=True)
    print(f"Rulkov lattice, {side}x{side}, g = {g:g}: {transient} steps dropped, {steps} measured")

    runs = []
    for sigma, network in zip(sigmas, networks):
        began = time.perf_counter()
        run = lt.simulate(
            network,
            steps=steps,
            transient=transient,
            seed=seed,
            record={"sync": lt.Synchrony(), "bursts": lt.Bursts(times=False)},
            backend=backend,
        )
        rate = side**2 * (transient + steps) / (time.perf_counter() - began)
        sync, backend = run["sync"], run.backend  # a fall back to xla is then announced only once
        print(
            f"sigma = {sigma:g}: m = {sync.m:.3f}, q = {sync.q:.3f}, regime: {sync.regime}; "
            f"{rate / 1e6:.4g} million cell updates/s on {backend}, with compilation and recording",
            flush=True,
        )
        runs.append(run)

    print(f"Wrote {_draw(sigmas, runs, output / 'demo.png')}")
    if animate:
        for sigma, run in zip(sigmas, runs):
            print(f"Wrote {_animate(run, output / f'demo-sigma{sigma:+}.gif')}")
    rate = _steady_rate(runs[-1], most_steps=transient + steps)
    print(f"The lattice alone, once compiled and with no recorder: {rate / 1e6:.4g} million cell updates/s")


def _steady_rate(run: lt.Run, most_steps: int) -> float:
    """Cell updates a second, from the end of a run on."""
    cells = run.state["x"].size
    steps = min(max(_TIMED_UPDATES // cells, 100), _MOST_TIMED_STEPS, most_steps)
    for _ in range(2):  # the first call compiles
        began = time.perf_counter()
        lt.simulate(run.system, steps=steps, start=run, backend=run.backend, progress=False)
    return cells * steps / (time.perf_counter() - began)


def _draw(sigmas: Sequence[float], runs: Sequence[lt.Run], path: Path) -> Path:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.1 * len(runs)), layout="constrained")
    rows = figure.subplots(len(runs), 3, squeeze=False, width_ratios=(1.1, 1.5, 1))
    for (waves, variance, phases), sigma, run in zip(rows, sigmas, runs):
        sync, times = run["sync"], run.times("sync")
        lt.plot.frame(run.state["x"], limits=_X_LIMITS, ax=waves)
        waves.set_title(f"\N{GREEK SMALL LETTER SIGMA} = {sigma:g}: {_describe(sync.regime)}")
        lt.plot.spatial_variance(sync, times=times, ax=variance)
        variance.set(xlabel="step", xlim=(max(0, times[-1] - _SHOWN_STEPS), times[-1]))
        variance.set_title(f"m = {sync.m:.2f}, q = {sync.q:.2f}")
        lt.plot.phase_distribution(run["bursts"], ax=phases)
        phases.set_title("phases of the bursts")
    for column in rows.T[1:]:
        top = max(ax.get_ylim()[1] for ax in column)
        for ax in column:
            ax.set_ylim(0, top)
    figure.savefig(path, dpi=110)
    return path


def _describe(regime: str) -> str:
    return regime if regime == "quiescent" else f"{regime} synchrony"


def _animate(run: lt.Run, path: Path) -> Path:
    record = {"x": lt.Measure(_thinned, every=_STEPS_PER_FRAME)}
    steps = _FRAMES * _STEPS_PER_FRAME
    film = lt.simulate(run.system, steps=steps, start=run, record=record, backend=run.backend)
    return lt.plot.animation(film["x"], path, limits=_X_LIMITS)


def _thinned(state: State) -> jax.Array:
    """x with at most 512 cells a side, in half the bytes."""
    stride = -(-len(state["x"]) // 512)
    return state["x"][::stride, ::stride].astype(np.float32)
