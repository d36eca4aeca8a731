"""The lockings over whole planes of the two kicks, and the rules that they obey."""

from math import gcd

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import lattice as lt
from lattice.analysis.dynamics.locking import Locking
from lattice.studies.study import Study

Ratio = tuple[int, int]

_PLANES = [0.4, 0.6]
_RESOLVED = 20  # the regions of longer periods are so narrow that a grid meets them only by chance


def without_farey_parents(found: set[Ratio]) -> list[Ratio]:
    """The coprime n:m that are no sum of two others. 1:0 and 1:1, which begin the tree, are exempt."""
    coprime = {(n, m) for n, m in found if gcd(n, m) == 1}
    return sorted(
        (n, m) for n, m in coprime if n > 1 and not any((n - a, m - b) in coprime for a, b in coprime)
    )


def without_reduced_form(found: set[Ratio]) -> list[Ratio]:
    """The kn:km whose n:m was not found."""
    return sorted((n, m) for n, m in found if (n // gcd(n, m), m // gcd(n, m)) not in found)


def lockings(study: Study) -> None:
    """Two fine planes, and a stack of coarse ones along tau."""
    planes = _scan(study, "planes", _PLANES, study.pick(140, 300)).isel(seed=0)
    count = study.pick(50, 100)
    stack = _scan(study, "stack", (np.arange(count) + 0.5) / count, study.pick(20, 40)).isel(seed=0)
    both = {
        name: np.concatenate([x[name].broadcast_like(x["n"]).values.ravel() for x in (planes, stack)])
        for name in ("tau", "n", "m")
    }
    tau, n, m = (values[both["n"] > 0] for values in both.values())

    lowest, highest = tau[(n == 1) & (m == 1)].min(), tau[(n == 1) & (m == 0)].max()
    study.claim("1:1 locking needs tau > 1/2", "above 0.5", f"from {lowest:g}", "exact", lowest > 0.5)
    study.claim("Silence (1:0) needs tau < 1/2", "below 0.5", f"up to {highest:g}", "exact", highest < 0.5)
    study.claim("Always n >= m", "always", f"at {(n >= m).sum()} of {n.size} points", "exact", (n >= m).all())
    found = set(zip(n.tolist(), m.tolist()))
    # A ratio is missed if its region lies between two values of tau, so the relatives are sought more finely.
    count = study.pick(2000, 6000)
    lines = _scan(study, "lines", (np.arange(count) + 0.5) / count, 4)
    known = found | set(zip(lines["n"].values.ravel().tolist(), lines["m"].values.ravel().tolist())) - {
        (0, 0)
    }
    for text, exceptions, kind in [
        ("Coprime lockings are Farey sums of two others", without_farey_parents, True),
        ("A locking kn:km implies n:m", without_reduced_form, False),
    ]:
        for longest in (_RESOLVED, 300):
            total = sum(1 < a <= longest and (gcd(a, b) == 1) == kind for a, b in found)
            missed = sum(a <= longest for a, _ in found.intersection(exceptions(known)))
            computed = f"{total - missed} of {total}"  # a miss may be a region too narrow for the scans
            study.claim(f"{text}, n up to {longest}", "all", computed, "exact", not missed, known=False)

    with study.figure("regions", 1, 2, figsize=(10, 4)) as axes:
        for ax, value in zip(axes, _PLANES):
            lt.plot.parameter_map(planes.sel(tau=value), ax=ax, label="n:m")
            ax.set(xlabel="$s_1$", ylabel="$s_2$", title=rf"$\tau$ = {value}")
    with study.figure("rotation", figsize=(4.4, 3.4)) as ax:
        rotation = stack["rotation_number"]
        ends = rotation.min(["s1", "s2"]), rotation.max(["s1", "s2"])
        ax.fill_between(
            stack["tau"], *ends, step="mid", color="C0", alpha=0.4, lw=0, label="kicks from 0 to 2"
        )
        ax.plot([0, 1], [0, 1], "k", linewidth=0.8, label="uncoupled")
        ax.set(xlabel=r"$\tau$", ylabel="rotation number")
        ax.legend(frameon=False, loc="upper left")


def coexisting(found: xr.Dataset) -> xr.DataArray:
    """Where two starts lock in different ratios. A start that finds no period counts for nothing."""
    ratios = found[["n", "m"]].where(found["n"] > 0)
    return (ratios.max("seed") > ratios.min("seed")).to_dataarray().any("variable")


def multistability(study: Study) -> None:
    """Ten random starts at each point."""
    found = _scan(study, "starts", _PLANES, study.pick(50, 100), starts=10)
    several = coexisting(found)
    computed = f"two lockings at {int(several.sum())} of {several.size} points"
    if several.any():
        point = found.isel(dict(zip(several.dims, np.argwhere(several.values)[0])))
        where = ", ".join(f"{name} {point[name].item():g}" for name in several.dims)
        computed += f", such as {' and '.join(np.unique(point['label'][point['n'] > 0]))} at {where}"
    study.claim(
        "Ten random starts find no multistability", "none", computed, "exact", not several.any(), known=False
    )


def _scan(study: Study, name: str, taus: ArrayLike, side: int, starts: int = 1) -> xr.Dataset:
    """The lockings at the centres of a square grid of kicks from 0 to 2, from random starts."""
    transient = study.pick(1400, 3000)

    def locking(pair: lt.Pacemakers, seed: int) -> Locking:
        return lt.analysis.locking(pair, cycles=600, transient=transient, seed=seed)

    kicks = (np.arange(side) + 0.5) * 2 / side
    grid = {"tau": taus, "s1": kicks, "s2": kicks, "seed": range(starts)}
    found = lt.sweep(locking, lt.Pacemakers(), grid, checkpoint=study.checkpoint(name))
    study.data(name, found.drop_vars("label"))
    return found
