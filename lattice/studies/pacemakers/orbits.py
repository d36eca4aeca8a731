"""Orbits at single points, and along one parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

import lattice as lt
from lattice.analysis.dynamics.locking import Locking
from lattice.core.arrays import Array
from lattice.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAIR, _START = lt.Pacemakers(tau=0.4, s1=0.5), {"phi": 0.4}
_LOCKINGS = {
    0.4: "5:2",
    0.8: "none",
    0.99: "5:2",
    1.045: "none",
    1.1: "4:2",
    1.3: "2:1",
    1.7: "2:0",
    2: "1:0",
}
_EXPONENTS = [-0.0436, 0, -0.2636, 0.179, -0.1109, -0.5254, -0.0589, -0.3097]
_RADII = (0.003, 0.03)
_NEUTRAL = 1e-3  # the largest exponent that counts as zero


def curves(study: Study) -> None:
    """The phase transition and resetting curves, of type 1 and of type 0."""
    phi, kicks = np.linspace(0, 1, 400), np.array([0.5, 0.95, 1.05, 2])
    after = np.asarray(lt.Pacemakers.phase_transition(phi[:, None], kicks))
    study.data("transition", xr.DataArray(after, {"phi": phi, "s": kicks}, name="phase"))
    with study.figure("transition", 1, 2) as (left, right):
        for ax, values in (left, after), (right, lt.Pacemakers.phase_resetting(phi[:, None], kicks)):
            ax.plot(phi, values, ".", markersize=1.5, label=[f"$s$ = {s:g}" for s in kicks])
        left.set(xlabel=r"phase $\phi$", ylabel="phase after the kick")
        right.set(xlabel=r"phase $\phi$", ylabel="advance")
        left.legend(frameon=False, markerscale=5)
    text = "Erratum: the phase after a kick is an arccos, and so at most 1/2"
    highest = after.max()
    study.claim(text, "at most 0.5", f"up to {highest:.2f}", "exact", highest <= 0.5, known=False)


def along_s2(study: Study) -> None:
    """Locking, quasiperiodicity and chaos as the slow cell's kick grows."""

    def measure(pair: lt.Pacemakers) -> dict[str, Locking | Array]:
        growth = lt.lyapunov(pair, steps=20_000, transient=5000, state=_START)
        return {"locking": lt.analysis.locking(pair, state=_START), "exponent": growth.exponents[0]}

    count = study.pick(400, 2000)
    even = (np.arange(count) + 0.5) * 2 / count  # which leaves out the singular s2 = 1
    swept = lt.sweep(
        measure, _PAIR, {"s2": np.union1d(even, list(_LOCKINGS))}, checkpoint=study.checkpoint("s2")
    )
    study.data("along-s2", swept)
    table, path = swept.sel(s2=list(_LOCKINGS)), swept.sel(s2=even)
    labels, expected = table["locking.label"].values.tolist(), list(_LOCKINGS.values())
    text = "Locking at tau 0.4, s1 0.5, s2 = " + ", ".join(f"{s2:g}" for s2 in _LOCKINGS)
    study.claim(text, expected, labels, "exact", labels == expected)
    study.compare(
        "The exponents there, against an independent program",
        _EXPONENTS,
        table["exponent"].round(4) + 0,
        0.01,
    )
    inside = path.sel(s2=slice(0.46, 0.97))
    share = ((inside["locking.n"] == 0) & (abs(inside["exponent"]) < _NEUTRAL)).mean()
    text = "Quasiperiodic (no period, exponent 0) for s2 from 0.46 to 0.97"
    study.claim(text, "almost all", f"{share:.1%} of {inside.sizes['s2']}", "at least 90%", share >= 0.9)

    with study.figure("along-s2", 2, sharex=True, figsize=(7, 4.8), height_ratios=(2, 1)) as (top, bottom):
        _orbit_diagram(study, _PAIR, "s2", top)
        top.set(xlabel="", title=r"$\tau$ = 0.4, $s_1$ = 0.5")
        bottom.axhline(0, color="0.6", linewidth=0.6)
        bottom.plot(path["s2"], path["exponent"], linewidth=0.9)
        bottom.set(xlabel="$s_2$", ylabel="Lyapunov exponent", ylim=(-1.2, 0.4))
    with study.figure("orbits", 3, figsize=(7, 7)) as axes:
        for ax, (fixed, value, varied) in zip(
            axes, [("s1", 1.13, "s2"), ("s1", 0.5, "s2"), ("s2", 0.16, "s1")]
        ):
            _orbit_diagram(study, _PAIR.replace({"tau": 0.6, fixed: value}), varied, ax)
            ax.set_title(rf"$\tau$ = 0.6, $s_{fixed[1]}$ = {value}")


def _orbit_diagram(study: Study, pair: lt.Pacemakers, name: str, ax: Axes) -> None:
    orbits = lt.analysis.orbit_diagram(pair, name, np.arange(0.001, 2, 0.002), state=_START)
    points = xr.DataArray(orbits.points, {name: orbits.values}, (name, "iterate"), name="phi")
    fixed = "s1" if name == "s2" else "s2"
    study.data(f"orbits-tau{float(pair.tau):g}-{fixed}-{float(getattr(pair, fixed)):g}", points)
    lt.plot.orbit_diagram(orbits, size=0.5, ax=ax).set(xlabel=f"$s_{name[1]}$", ylabel=r"$\phi$")


def aperiodic(study: Study) -> None:
    """A quasiperiodic orbit beside a chaotic one."""
    kicks = [0.8, 1.045]
    pairs = _PAIR.replace(s2=np.array(kicks))
    phases = np.asarray(
        lt.simulate(pairs, transient=5000, steps=20_000, state=_START, record={"phi": lt.Trace()})["phi"]
    )
    study.data("aperiodic", xr.DataArray(phases, {"s2": kicks}, ("iterate", "s2"), name="phi"))
    smooth, fractal = (
        lt.analysis.correlation_dimension(phi, dimension=1, delay=1, fit_range=_RADII).dimension
        for phi in phases.T
    )
    study.compare("Correlation dimension at s2 = 0.8, radii 0.003 to 0.03", 1, smooth, 0.05)
    study.claim("The same at s2 = 1.045", "fractional", fractal, "0.05 to 0.95", 0.05 < fractal < 0.95)
    with study.figure("aperiodic", 2, 4, figsize=(11, 5.2)) as rows:
        for (orbit, returns, correlation, spectrum), s2, phi in zip(rows, kicks, phases.T):
            orbit.plot(phi[:300], ".", markersize=2.5)
            orbit.set(xlabel="$n$", ylabel=r"$\phi_n$", title=f"$s_2$ = {s2}")
            lt.plot.return_map(phi[:3000], ax=returns).set(xlabel=r"$\phi_n$", ylabel=r"$\phi_{n+1}$")
            lt.plot.autocorrelation(lt.analysis.autocorrelation(phi, max_lag=60), ax=correlation)
            lt.plot.power_spectrum(lt.analysis.power_spectrum(phi, segments=32), ax=spectrum)


def one_to_one(study: Study) -> None:
    """Where in the cycle the two spikes fall, when they alternate."""

    def measure(pair: lt.Pacemakers) -> dict[str, Locking | Array]:
        phi = lt.simulate(pair, steps=5000, state=_START).state["phi"]
        return {"locking": lt.analysis.locking(pair, state=_START), "phi": phi}

    taus = [0.6, 0.8, 0.9, 0.99]
    found = lt.sweep(measure, _PAIR.replace(s2=2), {"tau": taus, "s1": np.arange(1, 101) / 50})
    labels = found["locking.label"].sel(s1=2, tau=[0.6, 0.8, 0.99]).values.tolist()
    study.claim(
        "Locking at s1 = s2 = 2, tau = 0.6, 0.8, 0.99", ["1:1"] * 3, labels, "exact", set(labels) == {"1:1"}
    )
    # In slow periods, phi passes from the slow spike to the fast one, and the rest after the kick.
    phi = found["phi"].where(found["locking.label"] == "1:1")
    rest = 1 - np.asarray(lt.Pacemakers.phase_transition(phi.values, 2.0))
    found["lag"] = np.minimum(phi, rest) / (phi + rest)
    lags = found["lag"].max("s1").values
    study.claim(
        "The spikes nearly coincide as tau nears 1: their largest lag in cycles over s1, at s2 2 and "
        "tau = 0.6, 0.8, 0.9, 0.99",
        "tends to 0",
        lags.round(4),
        "falls, to below 0.01",
        (np.diff(lags) < 0).all() and lags[-1] < 0.01,
    )
    study.data("one-to-one", found)
    with study.figure("one-to-one", 1, 2) as (left, right):
        left.plot(phi["s1"], phi.T, label=[rf"$\tau$ = {tau}" for tau in taus])
        right.semilogy(phi["s1"], found["lag"].T)
        left.set(xlabel="$s_1$", ylabel=r"$\phi$ in 1:1 locking, $s_2$ = 2")
        right.set(xlabel="$s_1$", ylabel="lag of the spikes (cycles)")
        left.figure.legend(loc="outside upper center", ncols=4, frameon=False)
