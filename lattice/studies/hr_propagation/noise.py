"""Noise in the first cell, and how much of it reaches the others."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import lattice as lt
from lattice.studies.hr_propagation.circuits import AT_ZERO, DT, LOOP, circuit, synapse
from lattice.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHAIN = lt.chain(4, directed=True)
_ELECTRICAL = {  # decibels in cells 1 to 4, by beta
    0.001: [91.02, 115.61, 139.42, 164.59],
    0.01: [71.19, 95.83, 119.90, 145.50],
    0.1: [51.37, 76.01, 100.15, 125.36],
    1.0: [31.54, 56.18, 80.62, 105.55],
}
_BETAS = list(_ELECTRICAL)
_SAMPLE = 1.0  # dB: the study's noise is another sample
_CHAOTIC = 1.0  # at this beta the last cell's ratio ranges over 10 dB from run to run


def electrical(study: Study) -> None:
    """Each gap junction takes off about 25 dB of noise."""
    x = _traces(lt.Electrical(_CHAIN, g=1.0), {"sigma": [0.0, *_BETAS]})
    clean, x = x.sel(beta=0), x.sel(beta=_BETAS)
    ratios = _svd_snr(x, 40)
    defined = ratios.copy(data=[lt.analysis.snr(noisy.values, clean.values) for noisy in x])
    for beta, published in _ELECTRICAL.items():
        text = f"SNR in dB of cells 1 to 4 by singular values, electrical, beta = {beta:g}"
        if beta == _CHAOTIC:
            _claim_common(study, text, beta)
        else:
            study.compare(text, published, ratios.sel(beta=beta), _SAMPLE)
    text = "Erratum: the SNR as the text defines it gives the row for beta = 0.1"
    study.compare(text, _ELECTRICAL[0.1], defined.sel(beta=0.1), _SAMPLE, known=False)
    study.data("snr-electrical", xr.Dataset({"by_singular_values": ratios, "as_defined": defined}))
    with study.figure("snr-electrical", 1, 2, sharey=True) as (left, right):
        _draw(left, ratios, "by singular values")
        _draw(right, defined, "as the text defines it")
        left.plot(x["cell"], np.transpose(list(_ELECTRICAL.values())), "ko", fillstyle="none", markersize=8)
        right.plot([], [], "ko", fillstyle="none", markersize=8, label="published")
        right.legend(frameon=False, fontsize="small", ncols=2)
    _spectra(study, "spectra-electrical", x.sel(beta=0.1))


def chemical(study: Study) -> None:
    """Behind a chemical synapse the ratio hardly depends on the noise."""
    cases = [("chain", _CHAIN, 40, (49, 65)), ("loop", LOOP, 51, (50, 55))]
    with study.figure("snr-chemical", 2, 3, sharey=True, figsize=(9, 5.4)) as rows:
        for axes, (name, wiring, rank, (low, high)) in zip(rows, cases):
            x = _traces(synapse(wiring, 1.0, 10.0), {"steepness": [2.5, 7.5, 10], "sigma": _BETAS})
            ratios = _svd_snr(x, rank)
            others = ratios.sel(cell=slice(2, None))
            study.claim(
                f"SNR in dB behind cell 1, chemical {name}, all beta, lambda = 2.5, 7.5, 10",
                f"{low} to {high}",
                f"{others.min():.1f} to {others.max():.1f}",
                f"±{_SAMPLE:g}",
                low - _SAMPLE <= others.min() and others.max() <= high + _SAMPLE,
                known=name == "chain",
            )
            study.data(f"snr-chemical-{name}", ratios)
            _spectra(study, f"spectra-chemical-{name}", x.sel(beta=0.1, steepness=10))
            for ax, part in zip(axes, ratios):
                _draw(ax, part, rf"{name}, $\lambda$ = {part['steepness'].item():g}")
        rows[0, 0].legend(frameon=False, fontsize="small")


def _claim_common(study: Study, text: str, beta: float) -> None:
    """Note whether the published row is a common outcome, where one run says little."""
    system = _noisy(lt.Electrical(_CHAIN, g=1.0)).replace(sigma=beta)
    rows = np.array([lt.analysis.svd_snr(np.asarray(_trace(system, seed))) for seed in range(50)])
    share = np.all(np.abs(rows - _ELECTRICAL[beta]) <= _SAMPLE, axis=1).mean()
    study.claim(
        f"{text}: the median of {len(rows)} runs, of which {share:.0%} match",
        _ELECTRICAL[beta],
        np.median(rows, axis=0),
        f"±{_SAMPLE:g} in a fifth of the runs",
        share >= 0.2,
    )


def _noisy(link: lt.Electrical | lt.Sigmoidal) -> lt.Network:
    return circuit(lt.HindmarshRose(I=1.29), link, 1.36).with_inputs(noise=lt.HeldNoise(1.0, cells=0))


def _trace(system: lt.Network, seed: int = 0) -> jax.Array:
    """Samples 2000 to 41,999 of x."""
    record = {"x": lt.Trace()}
    run = lt.simulate(system, transient=2000, steps=40_000, dt=DT, state=AT_ZERO, record=record, seed=seed)
    return run["x"]


def _traces(link: lt.Electrical | lt.Sigmoidal, grid: Mapping[str, ArrayLike]) -> xr.DataArray:
    x = lt.sweep(_trace, _noisy(link), grid).rename(sigma="beta", dim_0="time", dim_1="cell")
    return x.assign_coords(cell=x["cell"] + 1)


def _svd_snr(x: xr.DataArray, rank: int) -> xr.DataArray:
    values = lt.analysis.svd_snr(x.transpose("time", ...).values, rank=rank)
    return x.isel(time=0).copy(data=values).rename("snr")


def _draw(ax: Axes, ratios: xr.DataArray, title: str) -> None:
    for beta, marker in zip(_BETAS, "osD^"):
        ax.plot(
            ratios["cell"], ratios.sel(beta=beta), marker=marker, markersize=3, label=rf"$\beta$ = {beta:g}"
        )
    ax.set(xlabel="cell", ylabel="SNR (dB)", xticks=ratios["cell"], title=title)


def _spectra(study: Study, name: str, x: xr.DataArray) -> None:
    spectrum = lt.analysis.power_spectrum(x.values, dt=DT)
    axes = {"frequency": np.asarray(spectrum.frequencies), "cell": x["cell"].values}
    study.data(name, xr.DataArray(np.asarray(spectrum.power), axes, name="power"))
    with study.figure(name, 1, x.sizes["cell"], figsize=(10, 2.8)) as panels:
        for index, ax in enumerate(panels):
            lt.plot.power_spectrum(spectrum, cell=index, label=f"cell {index + 1}", ax=ax)
            ax.set_ylim(np.min(spectrum.lower), np.max(spectrum.upper))
            ax.label_outer()
