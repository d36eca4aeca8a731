"""The regimes that a lattice reaches from random starts."""

import numpy as np
import xarray as xr

import lattice as lt
from lattice.studies.rulkov_lattice.lattices import lattice
from lattice.studies.study import Study

# sigma, g, the published regime, and m from an independent implementation at this size
_CASES = (
    (-0.70, 0.08, "quiescent", 0.0),
    (-0.64, 0.08, "global", 0.95),
    (-0.25, 0.08, "partial", 1.69),
    (0.25, 0.08, "global", 1.96),
    (0.90, 0.08, "partial", 1.66),
    (-0.66, -0.05, "partial", 1.00),
)
_SIDE, _SHOWN_STEPS = 64, 4000


def compute(study: Study) -> dict[str, xr.Dataset]:
    """m, q, m(t), the mean field and an activity frame for each case and seed."""
    record = {"sync": lt.Synchrony(), "active": lt.Activity(every=100)}

    def measure(sigma: float, g: float, seed: int) -> xr.Dataset:
        run = lt.simulate(lattice(_SIDE, sigma, g), steps=20_000, transient=50_000, seed=seed, record=record)
        sync, frames = run["sync"], np.asarray(run["active"])
        variables = {
            "m": sync.m,
            "q": sync.q,
            "regime": sync.regime,
            "m_t": ("step", sync.m_t),
            "mean_field": ("step", sync.mean_field),
            "active": (("row", "column"), frames[abs(frames.mean((1, 2)) - 0.4).argmin()]),
        }
        return xr.Dataset(variables, {"step": run.times("sync")})

    seeds = range(study.pick(2, 4))
    runs = [[measure(sigma, g, seed) for seed in seeds] for sigma, g, *_ in _CASES]
    labels = {"sigma": ("case", [c[0] for c in _CASES]), "g": ("case", [c[1] for c in _CASES])}
    return {"regimes": xr.combine_nested(runs, ["case", "seed"], data_vars="all").assign_coords(labels)}


def report(study: Study, regimes: xr.Dataset) -> None:
    """Draw the active cases, and judge all."""
    with study.figure("regimes", 2, len(_CASES) - 1, figsize=(12, 4.8), sharey="row") as axes:
        for case, (frame, course) in enumerate(axes.T, start=1):
            data = regimes.isel(case=case, seed=0, step=slice(_SHOWN_STEPS))
            frame.imshow(data["active"], cmap="Greys", vmin=0, vmax=1)
            title = f"\N{GREEK SMALL LETTER SIGMA} = {float(data['sigma']):g}, g = {float(data['g']):g}"
            frame.set_title(
                f"{title}\n{data['regime'].item()}, q = {float(data['q']):.2f}", fontsize="medium"
            )
            frame.set_xlabel("column")
            course.plot(data["step"], data["m_t"], color="#0072B2", linewidth=0.5, label="m(t)")
            course.plot(data["step"], data["mean_field"], color="#D55E00", linewidth=0.5, label="mean field")
            course.set_xlabel("step")
        axes[0, 0].set_ylabel("row (active cells are black)")
        axes[1, 0].set_ylabel("variance and mean of x")
        legend = axes[1, -2].legend(frameon=False, loc="lower right")
        for line in legend.get_lines():
            line.set_linewidth(2)

    for case, (sigma, g, published, m) in enumerate(_CASES):
        data, where = regimes.isel(case=case), f"sigma {sigma:g}, g {g:g}"
        found = np.unique(data["regime"])
        computed = f"{', '.join(found)}; q {data['q'].min():.2f} to {data['q'].max():.2f}"
        study.claim(f"Regime at {where}", published, computed, "all seeds", list(found) == [published])
        study.compare(f"m at {where} (independent code)", m, data["m"].mean().round(3), 0.05)
