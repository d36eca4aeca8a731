"""One cell: its regimes, and the lowest current that makes it fire."""

import numpy as np
import xarray as xr

import lattice as lt
from lattice.core.arrays import Array
from lattice.studies.hr_propagation.circuits import AT_ZERO, DT, fires
from lattice.studies.study import Study

_REGIMES = {1.29: "silent", 1.31: "periodic", 3.33: "chaotic", 3.6: "periodic"}
_THRESHOLDS = np.array([1.260, 1.268, 1.277, 1.287, 1.300, 1.320, 1.331, 1.332])


def regimes(study: Study) -> None:
    """Silence, regular firing and chaos."""
    currents, record = list(_REGIMES), {"x": lt.Trace(), "spikes": lt.Spikes()}
    cells = lt.HindmarshRose(I=np.array(currents))
    run = lt.simulate(cells, transient=5000, duration=5000, dt=DT, state=AT_ZERO, record=record)

    def is_chaotic(cell: lt.HindmarshRose) -> Array:
        growth = lt.lyapunov(cell, k=1, transient=5000, duration=50_000, dt=DT, state=AT_ZERO)
        return growth.exponents[0] > 4 * growth.standard_errors[0]

    chaotic = lt.sweep(is_chaotic, lt.HindmarshRose(), {"I": currents}).values

    def regime(cell: int) -> str:
        if not run["spikes"].count[cell]:
            return "silent"
        if lt.analysis.period(run["spikes"].intervals(cell), tolerance=1.1 * DT, max_period=5):
            return "periodic"
        return "chaotic" if chaotic[cell] else "unsettled"

    found, published = [regime(cell) for cell in range(len(currents))], list(_REGIMES.values())
    study.claim("One cell at I = 1.29, 1.31, 3.33, 3.6", published, found, "exact", found == published)
    x = xr.DataArray(np.asarray(run["x"]), {"time": run.times("x"), "I": currents}, name="x")[:15_000]
    study.data("regimes", x)
    with study.figure("regimes", 2, 2, sharex=True, sharey=True, figsize=(7.6, 4.2)) as axes:
        for ax, current, name in zip(axes.flat, currents, found):
            lt.plot.traces(x.sel(I=current), ax=ax).set_title(f"$I$ = {current}: {name}")


def threshold(study: Study) -> None:
    """The lowest firing current against r."""
    found = lt.analysis.lowest(
        lambda cell: fires(cell, duration=20_000),
        lt.HindmarshRose(),
        "I",
        np.arange(1250, 1346) / 1000,
        grid={"r": np.arange(1, 9) / 1000},
    )
    odd = found["r"].values == 0.006
    text = "Lowest firing current at r = "
    study.compare(text + "0.001 to 0.005, 0.007, 0.008", _THRESHOLDS[~odd], found[~odd], 0.001)
    study.compare(text + "0.006", _THRESHOLDS[odd], found[odd], 0.001, known=False)
    study.data("threshold", found)
    with study.figure("threshold") as ax:
        ax.plot(found["r"], found, ".-", label="computed")
        ax.plot(found["r"], _THRESHOLDS, "o", fillstyle="none", label="published")
        ax.set(xlabel="$r$", ylabel="lowest firing current")
        ax.legend(frameon=False)
