"""How far below threshold the cells may be, and still pass an impulse on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import lattice as lt
from lattice.core.arrays import Array, Parameter
from lattice.studies.hr_propagation.circuits import AT_ZERO, DT, LOOP, WIRINGS, circuit, fires, synapse
from lattice.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEEPNESS = [2.5, 5, 7.5, 10]
_FIRST = {"chain": 1.30, "loop": 1.31}  # the current into cell 1, with electrical coupling
_ELECTRICAL = {
    "chain": {0.2: 1.27, 0.3: 1.2, 0.4: 1.1, 0.6: 1.0, 1.0: 0.8, 1.5: 0.8, 2.0: 0.9},
    "loop": {0.4: 1.3, 0.6: 1.3, 1.0: 1.2, 1.5: 1.2, 2.0: 1.1},
}
_CHEMICAL = {  # by g_c, along the steepness
    "chain": {0.4: [0.9, 1.1, 1.2, 1.2], 1.0: [0.7, 0.9, 1.0, 1.0], 2.0: [0.6, 0.7, 0.8, 0.9]},
    "loop": {0.4: [0.9, 1.1, 1.2, 1.2], 1.0: [0.7, 0.9, 1.0, 1.0], 2.0: [0.7, 0.7, 0.8, 0.9]},
}
_SUSTAINED = {0.6: [1.00, 1.10, 1.20, 1.21], 1.0: [0.82, 0.90, 0.94, 1.14]}
_SCAN = 0.1 + 1e-9  # the step of the study's scans, with room for rounding


def edge(success: xr.DataArray) -> xr.DataArray:
    """The current `I` at which the longest unbroken run of successes begins, or NaN if none succeeds.

    There can be lone successes below that run, and failures above it.
    """
    success = success.transpose(..., "I")
    lengths = np.zeros((*success.shape[:-1], success.sizes["I"] + 1))
    for at in reversed(range(success.sizes["I"])):
        lengths[..., at] = success.values[..., at] * (lengths[..., at + 1] + 1)
    return success.copy(data=lengths[..., :-1]).idxmax("I").where(success.any("I"))


def revival(study: Study) -> None:
    """An impulse that nearly dies halfway along a chain."""
    chain = circuit(lt.HindmarshRose(I=1.29), lt.Electrical(WIRINGS["chain"], g=1.0), 1.31)
    run = lt.simulate(chain, transient=5000, duration=5000, dt=DT, state=AT_ZERO, record={"x": lt.Trace()})
    x = xr.DataArray(np.asarray(run["x"]), {"time": run.times("x"), "cell": np.arange(1, 11)}, name="x")
    top = x.max("time")
    study.claim(
        "Revival: the peak of x collapses at cell 6 and recovers by cell 10",
        "least at 6, back at 10",
        top.round(2),
        "cell 10 within 10% of cell 1",
        top.idxmin() == 6 and top.min() < 0.5 and abs(top[-1] / top[0] - 1) < 0.1,
    )
    study.data("revival", x)
    with study.figure("revival", 1, 2, width_ratios=(3, 2), figsize=(7.6, 3.4)) as (left, right):
        lt.plot.traces(x[:20_000], labels=[str(cell) for cell in x["cell"].values], ax=left)
        right.plot(top["cell"], top, "o-")
        right.axhline(0.5, color="0.6", linestyle=":", label="counts as firing")
        right.set(xlabel="cell", ylabel="peak of $x$", xticks=top["cell"], ylim=(0, None))
        right.legend(frameon=False, loc="lower left")


def electrical(study: Study) -> None:
    """The lowest background current at which the last cell fires."""
    with study.figure("electrical", 1, 2, sharey=True) as axes:
        for ax, (name, table) in zip(axes, _ELECTRICAL.items()):

            def arrives(cell: lt.HindmarshRose, g_e: Parameter, name: str = name) -> Array:
                return fires(circuit(cell, lt.Electrical(WIRINGS[name], g_e), _FIRST[name]))[-1]

            success = _scan(study, f"electrical-{name}", arrives, {"g_e": list(table)})
            found = edge(success)
            apart = [1.5] if name == "loop" else []  # more than a step of the scan from the published value
            for strengths in filter(None, ([g for g in table if g not in apart], apart)):
                study.compare(
                    f"Lowest background, electrical {name}, g_e = {_listed(strengths)}",
                    [table[g] for g in strengths],
                    found.sel(g_e=strengths),
                    _SCAN,
                    known=strengths != apart,
                )
            _draw_edge(ax, success, list(table.values()), "C0", "computed")
            ax.set(xlabel="$g_e$", title=name)
        _finish_edges(axes)


def chemical(study: Study) -> None:
    """The lowest background current at which all cells fire."""
    with study.figure("chemical", 1, 2, sharey=True) as axes:
        for ax, (name, table) in zip(axes, _CHEMICAL.items()):

            def all_fire(
                cell: lt.HindmarshRose, g_c: Parameter, steepness: Parameter, name: str = name
            ) -> Array:
                return fires(circuit(cell, synapse(WIRINGS[name], g_c, steepness), 1.31)).all()

            success = _scan(
                study, f"chemical-{name}", all_fire, {"g_c": list(table), "steepness": _STEEPNESS}
            )
            found = edge(success)
            for index, (g_c, published) in enumerate(table.items()):
                text = f"Lowest background, chemical {name}, g_c = {g_c:g}, lambda = {_listed(_STEEPNESS)}"
                study.compare(text, published, found.sel(g_c=g_c), _SCAN)
                _draw_edge(ax, success.sel(g_c=g_c), published, f"C{index}", f"$g_c$ = {g_c:g}")
            lowest = success["I"].where(success).min("I")
            text = f"The chemical {name} propagates at no current below those edges"
            lower = f"it does in {int((lowest < found).sum())} of 12, by up to {(found - lowest).max():.2f}"
            study.claim(text, "at none", lower, "exact", (lowest == found).all(), known=False)
            ax.set(xlabel=r"$\lambda$", xticks=_STEEPNESS, title=name)
            if name == "chain":
                text = "Erratum: the chain at g_c = 1, lambda = 5, as its table has it"
                study.compare(text, 0.7, found.sel(g_c=1, steepness=5), _SCAN, known=False)
            else:
                grid = {"g_c": [-1.0], "steepness": _STEEPNESS, "I": np.arange(5, 13) / 10}
                excited = edge(lt.sweep(all_fire, lt.HindmarshRose(), grid))
                text = (
                    "Erratum: an excitatory synapse gives the loop's row for g_c = 1 (the scan begins at 0.5)"
                )
                study.compare(text, table[1.0], excited, _SCAN, known=False)
        _finish_edges(axes)


def self_oscillation(study: Study) -> None:
    """The share of random starts from which the loop keeps firing with no drive."""

    def sustained(cell: lt.HindmarshRose, g_c: Parameter, steepness: Parameter, seed: int) -> Array:
        return fires(circuit(cell, synapse(LOOP, g_c, steepness), 0.0), state={}, seed=seed)[1:].all()

    grid = {"g_c": list(_SUSTAINED), "steepness": _STEEPNESS, "seed": range(study.pick(6, 40))}
    grid["I"] = [hundredths / 100 for hundredths in range(68, 129, study.pick(6, 2))]
    runs = lt.sweep(sustained, lt.HindmarshRose(), grid, checkpoint=study.checkpoint("self-oscillation"))
    share = runs.mean("seed").rename("share")
    study.data("self-oscillation", share)
    with study.figure("self-oscillation", 1, 2, sharey=True) as axes:
        for ax, (g_c, published) in zip(axes, _SUSTAINED.items()):
            shares = share.sel(g_c=g_c)
            text = f"Lowest background at which some start sustains the loop, g_c = {g_c:g}"
            study.compare(text, published, shares["I"].where(shares > 0).min("I"), 0.3)
            for steepness, marker, value in zip(_STEEPNESS, "osD^", published):
                label = rf"$\lambda$ = {steepness:g}"
                (line,) = ax.plot(
                    shares["I"], shares.sel(steepness=steepness), marker=marker, ms=3, label=label
                )
                ax.plot(value, 1.08, "v", color=line.get_color(), fillstyle="none")
            ax.set(xlabel="background current", title=f"$g_c$ = {g_c:g}")
        axes[0].plot([], [], "kv", fillstyle="none", label="published edge")
        axes[0].set_ylabel("share of starts that sustain firing")
        axes[0].legend(frameon=False, fontsize="small")


def _scan(
    study: Study, name: str, condition: Callable[..., Array], grid: dict[str, ArrayLike]
) -> xr.DataArray:
    currents = np.arange(50, 130, study.pick(2, 1)) / 100
    success = lt.sweep(
        condition, lt.HindmarshRose(), grid | {"I": currents}, checkpoint=study.checkpoint(name)
    )
    lowest = success["I"].where(success).min("I")
    study.data(name, xr.Dataset({"propagates": success, "edge": edge(success), "lowest": lowest}))
    return success


def _draw_edge(ax: Axes, success: xr.DataArray, published: list[float], color: str, label: str) -> None:
    found, along = edge(success), success[success.dims[0]]
    ax.plot(along, found, ".-", color=color, label=label)
    ax.plot(along, published, "o", color=color, fillstyle="none")
    exceptions = success["I"].where(success != (success["I"] >= found))
    ax.plot(along, exceptions.transpose(..., "I"), "x", color=color, markersize=4)


def _finish_edges(axes: Sequence[Axes]) -> None:
    axes[0].plot([], [], "ko", fillstyle="none", label="published")
    axes[0].plot([], [], "kx", ms=4, label="success below, failure above")
    axes[0].set_ylabel("lowest background current")
    axes[0].figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=5,
        frameon=False,
        fontsize="small",
    )


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)
