"""A globally synchronous lattice, of which one half is shifted in phase."""

import numpy as np
import xarray as xr

import lattice as lt
from lattice.studies.rulkov_lattice.lattices import X_LIMITS, at_phases, cycle, lattice
from lattice.studies.study import Study

_SIGMA, _SHIFTS = -0.64, np.arange(1, 13) / 12  # in units of pi, like the lags
_LOOKS, _STRIDE, _WATCHED = 10, 10_000, 4000  # each look at the lag covers about three periods
_NEAR = 1 / 6


def compute(study: Study) -> dict[str, xr.Dataset]:
    """The lag between the mean phases of the halves as time goes on, and x at both ends of the run."""
    side = study.pick(32, 128)
    system, orbit = lattice(side, _SIGMA), cycle(_SIGMA)
    right = np.broadcast_to(np.arange(side) >= side // 2, (side, side))
    lags, frames = np.empty((len(_SHIFTS), _LOOKS)), []
    for row, shift in enumerate(_SHIFTS):
        run = start = lt.simulate(system, steps=0, state=at_phases(orbit, np.pi * shift * right))
        for look in range(_LOOKS):
            run = lt.simulate(
                system,
                steps=_WATCHED,
                transient=_STRIDE - _WATCHED,
                start=run,
                record={"bursts": lt.Bursts(times=False)},
                checkpoint=study.checkpoint(f"halves-{row}-{look}"),
            )
            phasors = np.exp(1j * np.asarray(run["bursts"].phases))
            lags[row, look] = abs(np.angle(phasors[right].mean() / phasors[~right].mean())) / np.pi
        frames.append([start.state["x"], run.state["x"]])
    variables = {
        "lag": (("shift", "step"), lags),
        "x": (("shift", "moment", "row", "column"), np.array(frames)),
    }
    steps = _STRIDE * np.arange(1, _LOOKS + 1)
    return {"halves": xr.Dataset(variables, {"shift": _SHIFTS, "step": steps, "moment": ["start", "end"]})}


def report(study: Study, halves: xr.Dataset) -> None:
    """Draw the lags, and judge where the halves rejoin."""
    final = halves["lag"].isel(step=-1).values
    joined = final < _NEAR
    with study.figure("halves", 1, 3, figsize=(11, 3)) as (course, ends, picture):
        for shift, lags, rejoins in zip(_SHIFTS, halves["lag"].values, joined):
            line, color = ("-", "#0072B2") if rejoins else ("--", "#D55E00")
            course.plot([0, *halves["step"].values / 1000], [shift, *lags], line, color=color, linewidth=1)
        course.set(xlabel="thousands of steps", ylabel="lag between the halves / π", ylim=(-0.04, 1.04))
        ends.plot(_SHIFTS, final, "o", color="#0072B2")
        ends.axvline(2 / 3, color="0.4", linestyle=":", label="published edge")
        ends.set(xlabel="initial shift / π", ylabel="final lag / π", ylim=(-0.04, 1.04))
        ends.legend(frameon=False, loc="upper left")
        lt.plot.frame(halves["x"].sel(shift=1, moment="end"), limits=X_LIMITS, ax=picture)
        picture.set_title("at the end, after a shift of π", fontsize="medium")

    count = joined.sum()
    edge = (count + 0.5) * _SHIFTS[0] if joined[:count].all() else np.nan
    study.compare("Shifted halves rejoin below a shift of (in pi)", 2 / 3, edge, round(_NEAR, 3))
    least = final[~joined].min() if count < len(final) else np.nan
    study.compare(
        "Halves that do not rejoin settle at a lag of (in pi, the least)",
        1,
        least,
        round(_NEAR, 3),
        known=False,
    )
