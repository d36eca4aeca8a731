"""Conditional exponents of a driven Hindmarsh-Rose cell, after Santos, Fazanaro, Soriano and Attux."""

import jax
import numpy as np
import xarray as xr

import lattice as lt
from lattice.core.arrays import Array
from lattice.studies.study import Study

_CELL = lt.HindmarshRose(I=3.0, r=0.006, x_rest=-1.56)
_PAIR = lt.Network(_CELL, gap=lt.Electrical(lt.chain(2, directed=True), g=1.0))
_ALPHAS = np.arange(41) / 20
_DT, _TRANSIENT = 0.02, 1000
_TOGETHER = {"x": 0.1, "y": 0.2, "z": 0.3}  # the same in both cells, so the orbit is the synchronous one
_NO_ERROR = 1e-6
_STEP = 0.05 + 1e-9  # of alpha, with room for rounding


def reproduce(study: Study) -> None:
    """The spectrum and the error of synchrony against the coupling."""
    duration = study.pick(15_000, 50_000)

    def spectrum(pair: lt.Network) -> dict[str, Array]:
        found = lt.lyapunov(
            pair,
            method="cloned",
            response=[1],
            duration=duration,
            transient=_TRANSIENT,
            dt=_DT,
            state=_TOGETHER,
        )
        return {"cloned": found.exponents, "cloned_error": found.standard_errors}

    def error(pair: lt.Network, seed: int) -> jax.Array:
        record = {"error": lt.Measure(lt.analysis.synchrony_error, every=10)}
        run = lt.simulate(pair, transient=duration, duration=1000, dt=_DT, seed=seed, record=record)
        return run["error"].mean()

    found = lt.sweep(spectrum, _PAIR, {"g": _ALPHAS}, checkpoint=study.checkpoint("spectra"))
    found = xr.Dataset(
        {name: (("alpha", "rank"), part.values) for name, part in found.items()}, {"alpha": _ALPHAS}
    )
    grid = {"g": _ALPHAS, "seed": range(study.pick(2, 10))}
    errors = lt.sweep(error, _PAIR, grid, checkpoint=study.checkpoint("errors"))
    tangent = lt.analysis.master_stability(_CELL, _ALPHAS, duration=duration, transient=_TRANSIENT, dt=_DT)
    found["synchrony_error"] = errors.rename(g="alpha")
    found["tangent"], found["tangent_error"] = (
        ("alpha", tangent.exponents),
        ("alpha", tangent.standard_errors),
    )
    study.data("exponents", found)
    _judge(study, found)
    _draw(study, found)


def _judge(study: Study, found: xr.Dataset) -> None:
    largest, error = found["cloned"][:, 0], found["cloned_error"][:, 0]
    stable = _ALPHAS[largest.values >= 0].max() + 0.05
    study.compare("Synchrony is stable from alpha", 0.95, stable, _STEP)
    joined = _ALPHAS[found["synchrony_error"].max("seed").values > _NO_ERROR].max() + 0.05
    text = "The error of synchrony is 0 (below 1e-6) from the alpha at which the exponent turns negative"
    study.compare(text, stable, joined, _STEP)

    at_edge = found["cloned"].sel(alpha=0.95)
    study.compare("First two exponents at alpha = 0.95", [-0.0003, -0.0045], at_edge[:2], 0.003)
    study.compare("Third exponent at alpha = 0.95", -9.6025, at_edge[2], 0.05, known=False)
    points = [0, 0.5, 0.95]
    before, middle, after = largest.sel(alpha=points).values
    study.claim(
        "The largest exponent is not monotonic: its values at alpha = 0, 0.5, 0.95",
        "large near 0.5",
        [before, middle, after],
        "4 standard errors",
        middle - max(before, after) > 4 * np.hypot(*np.sort(error.sel(alpha=points))[1:]),
    )
    apart = (abs(largest - found["tangent"]) / np.hypot(error, found["tangent_error"])).max(skipna=False)
    text = "Cloned dynamics gives the largest exponent of tangent dynamics at every alpha"
    study.claim(text, "the same", f"within {apart:.1f} standard errors", "4 standard errors", apart < 4)


def _draw(study: Study, found: xr.Dataset) -> None:
    with study.figure("exponents", 1, 3, figsize=(10, 3)) as (leading, third, error):
        leading.axhline(0, color="0.6", linewidth=0.6)
        for rank, ax, marker in [(0, leading, "o"), (1, leading, "s"), (2, third, "D")]:
            values, bars = found["cloned"][:, rank], 2 * found["cloned_error"][:, rank]
            label = rf"$\lambda_{rank + 1}$, cloned"
            ax.errorbar(_ALPHAS, values, bars, fmt=marker, color=f"C{rank}", ms=2.5, lw=0.8, label=label)
        leading.plot(_ALPHAS, found["tangent"], "k", linewidth=0.7, label=r"$\lambda_1$, tangent")
        for ax in (leading, third):
            ax.set_ylabel("conditional exponent")
            ax.legend(frameon=False, fontsize="small", loc="lower left" if ax is leading else "upper right")
        error.plot(_ALPHAS, found["synchrony_error"], "o", color="C0", markersize=2.5)
        error.set_ylabel("mean error of synchrony")
        for ax in (leading, third, error):
            ax.axvline(0.95, color="0.6", linestyle=":")
            ax.set_xlabel(r"coupling $\alpha$")
