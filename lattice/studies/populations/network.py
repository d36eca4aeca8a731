"""The random network: rest, a population cycle, asynchrony and hysteresis. Its parameters are our own."""

import numpy as np
import xarray as xr

import lattice as lt
from lattice.core.arrays import Array
from lattice.recorders.base import Recorder
from lattice.studies.populations import embedding
from lattice.studies.populations.cells import check
from lattice.studies.study import Study

_DEGREES = {"dense": (16, 15, 12, 3), "sparse": (2, 2, 2, 1)}
_DT, _EVERY = 0.1, 5
_WINDOWS = [2, 5, 10, 20]  # of the rates, in units of time
_SHOWN, _SETTLING = 200, 150  # units of time
_COUNTED = 1000  # some 30 cycles, so that a spike more or less hardly changes a rate


def rhythms(study: Study) -> None:
    """A dense and a sparse network, each in several wirings at the full size."""
    quiet = lt.excitatory_inhibitory(250, 250, *_DEGREES["dense"])
    spikes = lt.simulate(quiet, transient=300, duration=200, dt=_DT, record={"s": lt.Spikes(times=False)})[
        "s"
    ]
    study.compare("Dense network at P = 0: spikes", 0, spikes.count.sum(), 0)

    seeds = range(study.pick(1, 3))
    runs = {name: [_run(study, name, seed) for seed in seeds] for name in _DEGREES}
    found = xr.concat([xr.concat(map(_series, row), "wiring") for row in runs.values()], "network")
    found = found.assign_coords(network=list(runs))
    study.data("network", found)
    for name, rate in [("dense", 0.030), ("sparse", 0.026)]:
        mean = found["E"].sel(network=name, window=2).mean("time")
        check(study, f"Excitatory rate of the {name} network at P = 0.5", rate, mean, 0.002)
    dense, sparse = found["chi_squared"]
    check(study, "The dense one cycles in near synchrony: chi^2", 0.85, dense, 0.07)
    study.claim(
        "In the sparse one the cells disagree: chi^2", "near 0", sparse, "below 0.1", sparse.max() < 0.1
    )
    embedding.dimensions(study, found)

    with study.figure("network", 2, 3, figsize=(10.5, 5.6)) as rows:
        for (raster, rates, plane), (name, (run, *_)) in zip(rows, runs.items()):
            record = {cells: lt.Spikes(cells=cells) for cells in "EI"}
            lt.plot.raster(
                lt.simulate(run.system, duration=_SHOWN, start=run, record=record).records, ax=raster
            )
            raster.set_ylabel(f"cell of the {name} network")
            part = found.sel(network=name, wiring=0, window=5, time=slice(_SHOWN, None))
            shown = part[["E", "I"]].sel(time=slice(2 * _SHOWN)).to_dataarray().T
            lt.plot.traces(shown, labels=["E", "I"], variable="rate", ax=rates)
            lt.plot.phase_plane(part["E"], part["I"], variables=("rate E", "rate I"), ax=plane)
        rows[1, 2].set(xlim=rows[0, 2].get_xlim(), ylim=rows[0, 2].get_ylim())


def _run(study: Study, name: str, seed: int) -> lt.Run:
    network = lt.excitatory_inhibitory(250, 250, *_DEGREES[name], P=0.5, seed=seed)
    record: dict[str, Recorder] = {cells: lt.Rate(window=_EVERY, every=_EVERY, cells=cells) for cells in "EI"}
    return lt.simulate(
        network,
        transient=1000,
        duration=study.pick(2000, 4000),
        dt=_DT,
        seed=seed,
        record=record | {"chi": lt.Chi(every=_EVERY, cells="E")},
        checkpoint=study.checkpoint(f"{name}-{seed}"),
    )


def _series(run: lt.Run) -> xr.Dataset:
    """The rates in each window, and the mean excitatory v."""
    records = {"E": run["E"], "I": run["I"], "v": run["chi"].mean_field}
    raw = xr.Dataset({name: ("time", np.asarray(x)) for name, x in records.items()}, {"time": run.times("E")})
    rates = [raw[["E", "I"]].rolling(time=round(window / (_EVERY * _DT))).mean() for window in _WINDOWS]
    found = xr.concat(rates, "window").assign_coords(window=_WINDOWS).dropna("time")
    return found.assign(v=raw["v"], chi_squared=float(run["chi"].chi_squared))


def hysteresis(study: Study) -> None:
    """With strong recurrent excitation, rest and a depolarised state coexist."""

    def measure(network: lt.Network, run: lt.Run) -> dict[str, Array]:
        record = {"v": lt.Trace("v", cells="E", every=20), "I": lt.Spikes(cells="I", times=False)}
        later = lt.simulate(network, duration=_COUNTED, start=run, record=record)
        return {"v": later["v"].mean(), "inhibitory_rate": later["I"].rate.mean()}

    # Near the threshold the steps are small, since a large one would itself fire the cells.
    path = study.pick([-1, -0.6, -0.3, -0.1, 0, 0.1, 0.2, 0.4], (np.arange(-10, 5) / 10).tolist())
    loop = lt.hysteresis(
        measure,
        lt.excitatory_inhibitory(250, 250, 60, 5, 2, 1, g_E=0.1),
        {"P": path},
        duration=_SETTLING,
        dt=0.05,
        state={"v": -1.2, "w": -0.62},
        checkpoint=study.checkpoint("hysteresis"),
    )
    study.data("hysteresis", loop)
    check(
        study, "Hysteresis: mean v at P = 0, before and after P = 0.4", [-1.2, 1.15], loop["v"].sel(P=0), 0.02
    )
    back = loop.sel(direction="backward")
    check(
        study, "The inhibitory rate of the depolarised state", 0.026, back["inhibitory_rate"].sel(P=0), 0.003
    )
    study.compare(
        "That state is lost by P = -1: mean v back there, against before", loop["v"][0, 0], back["v"][0], 0.02
    )
    with study.figure("hysteresis", 1, 2) as (left, right):
        lt.plot.hysteresis(loop["v"], ax=left, label="mean excitatory v")
        lt.plot.hysteresis(loop["inhibitory_rate"], ax=right, label="inhibitory rate")
