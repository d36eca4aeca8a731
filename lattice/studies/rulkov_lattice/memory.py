"""How long a lattice remembers quadrants that burst in turn."""

import numpy as np
import xarray as xr

import lattice as lt
from lattice.studies.rulkov_lattice.lattices import X_LIMITS, at_phases, cycle, lattice
from lattice.studies.study import Study

_G, _KEEPS, _FORGETS = 0.05, -0.6275, -0.47
_WINDOW = 1000
_CASES = {"keeps": (_KEEPS, True), "forgets": (_FORGETS, True), "random": (_KEEPS, False)}


def compute(study: Study) -> dict[str, xr.Dataset]:
    """c_m and some frames, for quadrants at two values of sigma and for a random start."""
    results = {}
    for name, (sigma, ordered) in _CASES.items():
        maxima, frames = _run(study, sigma, ordered)
        steps = _WINDOW * np.arange(1, len(maxima) + 1)
        results[f"memory_{name}"] = xr.Dataset(
            {"c_m": ("step", maxima), "x": (("frame", "row", "column"), frames.astype(np.float32))},
            {"step": steps, "frame": np.linspace(0, steps[-1], len(frames)), "sigma": sigma},
        )
    return results


def report(
    study: Study, memory_keeps: xr.Dataset, memory_forgets: xr.Dataset, memory_random: xr.Dataset
) -> None:
    """Draw c_m and the frames, and judge what is left of each start."""
    cases = [
        (memory_keeps, "quadrants", "#0072B2"),
        (memory_forgets, "quadrants", "#D55E00"),
        (memory_random, "random start", "#000000"),
    ]
    with study.figure("memory", figsize=(6.5, 3.2)) as ax:
        for data, start, color in cases:
            label = f"{start}, \N{GREEK SMALL LETTER SIGMA} = {float(data['sigma']):g}"
            ax.plot(data["step"] / 1000, data["c_m"], ".", markersize=3, color=color, label=label)
        ax.set(xlabel="thousands of steps", ylabel="memory, $c_m$")
        ax.legend(frameon=False, markerscale=3)
    with study.figure("memory-frames", 2, 4, figsize=(10, 4.8), sharex=True, sharey=True) as rows:
        for axes, (data, _, _) in zip(rows, cases):
            for ax, x in zip(axes, data["x"][[0, 1, 4, 7]]):
                image = ax.imshow(x, vmin=X_LIMITS[0], vmax=X_LIMITS[1])
                title = f"\N{GREEK SMALL LETTER SIGMA} = {float(x['sigma']):g}, step {int(x['frame']):,}"
                ax.set(xlabel="column", ylabel="row")
                ax.set_title(title, fontsize="medium")
                ax.label_outer()
        ax.figure.colorbar(image, ax=rows, label="x", shrink=0.7)

    early, late = _ends(memory_keeps)
    study.compare(f"Quadrants at sigma {_KEEPS}: c_m, early and late", 0.5, [early, late], 0.1)
    early, late = _ends(memory_forgets)
    text = f"Quadrants at sigma {_FORGETS}: c_m, early and late" + study.pick(" (needs --full)", "")
    study.claim(text, "decays", [early, late], "to half", late < early / 2, known=study.full)
    left = float(memory_random["c_m"][1:].max())
    study.claim(
        "Random start: highest c_m after the first window", "decays at once", left, "< 0.025", left < 0.025
    )


def _ends(data: xr.Dataset) -> tuple[float, float]:
    """c_m in the first and the last 20 windows. Medians, because a window can miss the burst."""
    return float(data["c_m"][:20].median()), float(data["c_m"][-20:].median())


def _quadrants(side: int, sigma: float) -> dict[str, np.ndarray]:
    """Two opposite quadrants just after the middle spike of a burst, and the others half a period later."""
    orbit, half = cycle(sigma), np.arange(side) >= side // 2
    resets = np.flatnonzero(orbit["x"] == -1)
    phase = 2 * np.pi * resets[len(resets) // 2] / len(orbit["x"])
    return at_phases(orbit, phase + np.pi * (half[:, None] ^ half))


def _run(study: Study, sigma: float, ordered: bool) -> tuple[np.ndarray, np.ndarray]:
    """c_m in each window, and x at the start and after each seventh of the run."""
    side, steps = study.pick((64, 140_000), (512, 700_000))
    steps = steps if ordered else 21_000
    system, state = lattice(side, sigma, _G), _quadrants(side, sigma) if ordered else None
    start = lt.simulate(system, steps=0, state=state, backend="xla")
    run = lt.simulate(
        system,
        steps=steps,
        start=start,
        record={"memory": lt.Memory(every=20), "x": lt.Trace(every=steps // 7)},
        checkpoint=study.checkpoint(f"memory{sigma}-{'quadrants' if ordered else 'random'}"),
    )
    return np.asarray(run["memory"].maxima(_WINDOW)), np.concatenate([start.state["x"][None], run["x"]])
