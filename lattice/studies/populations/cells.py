"""The classic cells that the studies describe on their way."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import lattice as lt
from lattice.core.arrays import Values
from lattice.core.system import System
from lattice.studies.study import Study

DT = 0.01


def course(system: System, state: Mapping[str, Values], duration: float, transient: float = 0) -> xr.Dataset:
    """The variables that `state` names, over time, for a row of uncoupled cells."""
    record = {name: lt.Trace(name) for name in state}
    run = lt.simulate(
        system, duration=duration, transient=transient, dt=DT, state=state, record=record, backend="xla"
    )
    values = {name: (("time", "cell"), np.reshape(run[name], (len(run[name]), -1))) for name in state}
    return xr.Dataset(values, {"time": run.times(next(iter(state)))})


def check(study: Study, text: str, reference: ArrayLike, computed: ArrayLike, within: float) -> None:
    """As `study.compare`, for a reference that is not taken from the dissertation."""
    study.compare(f"{text} (against an independent program)", reference, computed, within)


def hodgkin_huxley(study: Study) -> None:
    """The threshold for a short pulse, and steady firing."""
    cells = lt.Network(
        lt.HodgkinHuxley(I=np.array([0, 0, 7.5])),
        kick=lt.Pulse(np.array([6.9, 7.0, 0]), start=310, duration=1),
    )
    V = course(cells, {"V": 0}, 100, transient=300)["V"]
    weak, strong, _ = V.max("time").values
    text = "Hodgkin-Huxley: peak in mV after a 1 ms pulse of 6.9, and of 7.0"
    study.claim(text, "under 10, a spike", [weak, strong], "a spike passes 50", weak < 10 and strong > 50)
    study.compare("Its period in ms at a steady 7.5", 16.51, lt.analysis.period(V[:, 2].values, dt=DT), 0.005)
    study.data("hodgkin-huxley", V)
    with study.figure("hodgkin-huxley", 1, 2, sharey=True) as axes:
        lt.plot.traces(V[:4000, :2], labels=["pulse of 6.9", "pulse of 7.0"], ax=axes[0])
        lt.plot.traces(V[:, 2], labels=["steady 7.5"], ax=axes[1])
        for ax in axes:
            ax.set(xlabel="time (ms)", ylabel="$V$ from rest (mV)")


def resetting(study: Study) -> None:
    """Izhikevich's cell, and the rate of integrate-and-fire cells."""
    v = course(lt.Izhikevich(I=10), {"v": -65, "u": -13}, 200)["v"]
    study.data("izhikevich", v)
    currents = np.linspace(1.05, 3, 14)
    cells = lt.IntegrateAndFire(I=currents[:, None], g=np.array([[1.0, 0.0]]))
    spikes = lt.simulate(cells, duration=500, dt=DT, record={"s": lt.Spikes(times=False)}, backend="xla")["s"]
    rates = xr.DataArray(1 / np.asarray(spikes.period), {"I": currents, "g": [1, 0]}, name="rate")
    exact = np.column_stack([1 / np.log(currents / (currents - 1)), currents])
    text = (
        "Integrate-and-fire, leaky and perfect: largest relative departure of the rate from its closed form"
    )
    study.compare(text, 0, np.abs(rates.values / exact - 1).max(), 1e-4)
    study.data("integrate-and-fire", rates)
    with study.figure("resetting", 1, 2) as (left, right):
        lt.plot.traces(v, ax=left).set(xlabel="time (ms)", ylabel="$v$ (mV)", title="Izhikevich, $I$ = 10")
        right.plot(currents, rates, "o", markersize=4, label=["leaky", "perfect"])
        right.plot(currents, exact, "k", linewidth=0.7, label=["closed form", None])
        right.set(xlabel="$I$", ylabel="rate", title="integrate-and-fire")
        right.legend(frameon=False)


def van_der_pol(study: Study) -> None:
    """Three starts, and one cycle."""
    starts = {"x": [2, 0.1, -2], "y": [0.0, 0.0, 2.0]}
    orbits = course(lt.VanDerPol(), starts, 100)
    heights = orbits["x"].sel(time=slice(80, None)).max("time").values
    text = "Van der Pol: three starts reach one cycle, of amplitude"
    study.claim(text, "the same", heights, "±0.001", np.ptp(heights) < 1e-3)
    study.data("van-der-pol", orbits)
    with study.figure("van-der-pol", figsize=(4.2, 3.6)) as ax:
        for x, y, start in zip(orbits["x"].T, orbits["y"].T, zip(*starts.values())):
            lt.plot.phase_plane(x, y, label=f"from {start}", ax=ax)
