"""The distribution of burst phases in partial and in global synchrony."""

import numpy as np
import xarray as xr

import lattice as lt
from lattice.studies.rulkov_lattice.lattices import lattice
from lattice.studies.study import Study

_CASES = {-0.64: "global", -0.25: "partial", 0.25: "global"}
_WATCHED = 4000
_LINES = ((":", "#009E73"), ("--", "#D55E00"), ("-", "#0072B2"))


def compute(study: Study) -> dict[str, xr.DataArray]:
    """P(phi) at three times after a random start."""
    side, ages = study.pick((64, [10_000, 50_000, 200_000]), (128, [10_000, 100_000, 1_000_000]))
    densities = np.empty((len(_CASES), len(ages), 36))
    for row, sigma in enumerate(_CASES):
        system = lattice(side, sigma)
        run = lt.simulate(system, steps=0)
        for column, age in enumerate(ages):
            run = lt.simulate(
                system,
                steps=_WATCHED,
                transient=age - int(run.step),
                start=run,
                record={"bursts": lt.Bursts(times=False)},
                checkpoint=study.checkpoint(f"phases{sigma:+}-{age}"),
            )
            centres, densities[row, column] = run["bursts"].phase_distribution(densities.shape[-1])
    coordinates = {"sigma": list(_CASES), "step": ages, "phase": centres}
    return {"phases": xr.DataArray(densities, coordinates, name="density")}


def report(study: Study, phases: xr.DataArray) -> None:
    """Draw P(phi), and judge its last form."""
    with study.figure("phases", 1, len(_CASES)) as axes:
        for ax, (sigma, regime) in zip(axes, _CASES.items()):
            for density, (line, color) in zip(phases.sel(sigma=sigma), _LINES):
                label = f"step {int(density['step']):,}"
                ax.plot(density["phase"] / np.pi, density, line, color=color, label=label)
            ax.axhline(1 / (2 * np.pi), color="0.6", linewidth=0.8, zorder=0, label="flat")
            ax.set(xlabel="phase, φ / π", ylabel="density, P(φ)", xlim=(0, 2), ylim=(0, None))
            ax.set_title(f"\N{GREEK SMALL LETTER SIGMA} = {sigma:g}: {regime} synchrony", fontsize="medium")
        ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)

    for sigma, regime in _CASES.items():
        relative = 2 * np.pi * phases.sel(sigma=sigma).values[-1]
        if regime == "partial":
            text = f"P(phi) becomes flat at sigma {sigma:g}: lowest and highest 2 pi P"
            study.compare(text, 1, [relative.min(), relative.max()], 0.5, known=study.full)
        else:
            peaks = count_arcs(relative > 2)
            study.claim(f"Peaks of P(phi) at sigma {sigma:g}", 1, peaks, "2 pi P > 2", peaks == 1)


def count_arcs(marked: np.ndarray) -> int:
    """How many separate stretches of a circle are marked."""
    return int(np.sum(marked & ~np.roll(marked, 1)))
