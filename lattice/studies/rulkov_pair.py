"""Two Rulkov cells joined by a gap junction, after Agnes (2010)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import lattice as lt
from lattice.core.arrays import Parameter
from lattice.studies.study import Study

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"
_STEPS = 50_000  # of the lone cell, of the transient and of the measurement
_WATCHED = 6000  # steps of the lone cell: a few of its longest periods
_STARTS = 200  # at either size, since fewer miss the narrow basins
_APART = 0.03  # lags that differ by less, in units of pi, are of one attractor
_INDEPENDENT = (0, 0.683, 0.912, 1)  # the lags that last at sigma -0.5 and g 0.01, in separate code
_STYLES = {0.01: ("o", "#0072B2"), 0.08: ("x", "#D55E00")}  # by g


def reproduce(study: Study) -> None:
    """Draw the figures of a pair, and judge its claims."""
    results = compute(study)
    for name, values in results.items():
        study.data(name, values)
    report(study, **results)


def compute(study: Study) -> dict[str, xr.Dataset]:
    """The outcome of many initial lags: at the published points, along sigma, and over g and sigma."""

    def sweep(name: str, gs: ArrayLike, sigmas: ArrayLike, lags: int) -> xr.Dataset:
        grid = {"g": gs, "sigma": sigmas, "initial": (np.arange(lags) + 0.5) / lags}
        pair = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.chain(2), g=0.01))
        return lt.sweep(_outcome, pair, grid, checkpoint=study.checkpoint(name))

    columns, rows, lags = study.pick((9, 41, 6), (36, 201, 20))
    half_step = 0.09 / columns  # which keeps g off 0
    gs = np.linspace(-0.08 + half_step, 0.1 - half_step, columns)
    return {
        "basins": sweep("basins", list(_STYLES), [-0.5, -0.15, 0.2], _STARTS),
        "scan": sweep("scan", list(_STYLES), np.linspace(-0.7, 0.6, study.pick(53, 261)), study.pick(10, 40)),
        "diagram": sweep("diagram", gs, np.linspace(-1, 1, rows), lags),
    }


def _outcome(pair: lt.Network, initial: jax.Array) -> dict[str, Parameter]:
    """Couple a cell to a copy of itself that is `initial` half periods on. Lags are in units of pi."""
    cell = lt.Rulkov(sigma=pair.parameters["model.sigma"])
    onsets = {"bursts": lt.Bursts(times=False), "spikes": lt.Spikes(times=False)}
    traces = {name: lt.Trace(name) for name in cell.variables}
    alone = lt.simulate(cell, steps=_WATCHED, transient=_STEPS, record={**onsets, **traces})
    period = jnp.where(alone["bursts"].count > 1, alone["bursts"].mean_period, alone["spikes"].mean_period)
    # At least one step, since equal cells stay equal even where that is unstable.
    delay = jnp.fmax(jnp.rint(initial * period / 2), 1)
    moments = jnp.array([0, delay]).astype(int)
    state = {name: alone[name][moments] for name in cell.variables}
    record = {"x": lt.Trace(), "bursts": lt.Bursts()}
    run = lt.simulate(pair, steps=_STEPS, transient=_STEPS, state=state, record=record)
    return {
        "lag": lt.analysis.phase_lag(run["bursts"]) / np.pi,
        "variance": run["x"].var(axis=0).mean(),
        "covariance": lt.analysis.covariance(run["x"][:, 0], run["x"][:, 1]),
    }


def report(study: Study, basins: xr.Dataset, scan: xr.Dataset, diagram: xr.Dataset) -> None:
    """Draw the three sweeps, and judge the attractors."""
    with study.figure("basins", 1, 3, sharey=True, figsize=(10, 3.1)) as axes:
        for ax, sigma in zip(axes, basins["sigma"].values):
            _scatter(ax, basins["lag"].sel(sigma=sigma), "initial")
            ax.set(xlabel="initial lag / π", ylabel="final lag / π")
            ax.set_title(f"{_SIGMA} = {sigma:g}", fontsize="medium")
            ax.label_outer()
        axes[0].legend(frameon=False)
    with study.figure("scan", 1, 3, figsize=(11, 3.1)) as axes:
        for ax, name in zip(axes, ("lag", "variance", "covariance")):
            _scatter(ax, scan[name], "sigma")
            ax.set(xlabel=_SIGMA, ylabel="final lag / π" if name == "lag" else f"{name} of x")
        axes[1].legend(frameon=False)
    with study.figure("signs", figsize=(5.6, 3.6)) as ax:
        lt.plot.parameter_map(_signs(diagram), ax=ax, label="covariance").set_ylabel(_SIGMA)
        ax.locator_params("x", nbins=5)
    _judge(study, basins["lag"])


def _scatter(ax: Axes, values: xr.DataArray, along: str) -> None:
    for g, (marker, color) in _STYLES.items():
        chosen = values.sel(g=g)
        positions = chosen[along].broadcast_like(chosen).values.ravel()
        ax.plot(positions, chosen.values.ravel(), marker, color=color, mfc="none", ms=3.5, label=f"g = {g:g}")


def _signs(diagram: xr.Dataset) -> xr.DataArray:
    """Which signs the covariance takes over the initial lags from which the pair stays active."""
    covariance = diagram["covariance"].where(diagram["variance"] > 1e-6)
    index = (covariance > 0).any("initial") + 2 * (covariance < 0).any("initial")
    return index.copy(data=np.array(["quiescent", "positive", "negative", "either"])[index.values])


def _judge(study: Study, lags: xr.DataArray) -> None:
    def check(sigma: float, g: float, published: list[float], within: float, known: bool = True) -> None:
        found = attractors(lags.sel(sigma=sigma, g=g).values)
        holds = len(found) == len(published) and np.allclose(found, published, rtol=0, atol=within)
        text = f"Final lags at sigma {sigma:g}, g {g:g} (in pi)"
        study.claim(text, published, found.round(3), f"±{within:g}", holds, known=known)

    check(-0.5, 0.01, [0, 1], 0.05, known=False)
    found = attractors(lags.sel(sigma=-0.5, g=0.01).values)
    among = np.abs(found[:, None] - _INDEPENDENT).min(axis=1).max() <= _APART
    holds = among and np.allclose(found[[0, -1]], [0, 1], rtol=0, atol=_APART)
    text = "Those include 0 and 1, and are among these (independent code)"
    study.claim(text, _INDEPENDENT, found.round(3), f"±{_APART:g}", holds)
    check(-0.5, 0.08, [0, 1], 0.05)
    shares = (lags.sel(sigma=-0.5) < 0.05).mean("initial").values
    study.claim("The share of starts that end at 0, for these g", "grows", shares, "", shares[1] > shares[0])
    found = attractors(lags.sel(sigma=0.2, g=0.01).values)
    study.claim(
        "Final lags at sigma 0.2, g 0.01 (in pi)", "several", found.round(2), "3 or more", len(found) > 2
    )
    check(0.2, 0.08, [0, 0.8], 0.1, known=False)
    found = attractors(lags.sel(sigma=0.2, g=0.08).values)
    study.compare(
        "The lowest and highest of those (independent code)", [0, 0.9], found[[0, -1]].round(3), 0.05
    )
    check(-0.15, 0.08, [0], 0.05)


def attractors(lags: np.ndarray) -> np.ndarray:
    """The median of each group of lags that a gap parts from the others."""
    ordered = np.sort(lags)
    groups = np.split(ordered, np.flatnonzero(~(np.diff(ordered) < _APART)) + 1)
    return np.array([np.median(group) for group in groups])
