"""Regimes that coexist: hysteresis along sigma, and the diagram over g and sigma."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from lattice.core.arrays import Array
from lattice.studies.rulkov_lattice.lattices import at_phases, cycle, lattice
from lattice.studies.study import Study

if TYPE_CHECKING:
    import xarray as xr

_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"
_THRESHOLD = 2 - np.sqrt(7)  # of activity in a lone cell


def compute(study: Study) -> dict[str, xr.Dataset]:
    """The two paths of the hysteresis, and the diagram."""
    return {
        "rising": _path(study, "rising", np.linspace(-0.64, 0.8, 37)),
        "falling": _path(
            study, "falling", np.r_[-0.25, np.linspace(-0.3, -0.6, 7), np.linspace(-0.62, -0.76, 8)]
        ),
        "diagram": _diagram(study),
    }


def _path(study: Study, name: str, sigmas: np.ndarray) -> xr.Dataset:
    settling, watched = study.pick((20_000, 5000), (100_000, 10_000))

    def measure(system: lt.Network, run: lt.Run) -> dict[str, Array]:
        sync = lt.simulate(system, steps=watched, start=run, record={"sync": lt.Synchrony()})["sync"]
        return {"m": sync.m, "q": sync.q, "regime_index": sync.regime_index}

    system = lattice(64, sigmas[0])
    start, checkpoint = lt.simulate(system, steps=50_000), study.checkpoint(name)
    path = {"sigma": sigmas}
    return lt.hysteresis(
        measure, system, path, steps=settling, back=False, start=start, checkpoint=checkpoint
    )


def _diagram(study: Study) -> xr.Dataset:
    """The regimes reached from cells in phase, and from cells scattered over the burst cycle."""
    side, transient, steps = study.pick((32, 15_000, 5000), (64, 100_000, 10_000))
    orbit, phases = cycle(-0.25), np.random.default_rng(1).uniform(0, 2 * np.pi, (side, side))
    apart, together = at_phases(orbit, phases), at_phases(orbit, 0 * phases)

    def measure(system: lt.Network, scattered: jax.Array) -> dict[str, Array]:
        state = {name: jnp.where(scattered, apart[name], together[name]) for name in orbit}
        record = {"sync": lt.Synchrony(every=10)}
        sync = lt.simulate(system, steps=steps, transient=transient, state=state, record=record)["sync"]
        return {"m": sync.m, "q": sync.q, "regime_index": sync.regime_index}

    # No g is 0, where uncoupled cells would merely keep their start.
    grid = {
        "g": study.pick(np.linspace(-0.07, 0.09, 9), np.linspace(-0.075, 0.095, 18)),
        "sigma": np.linspace(-1, 1, study.pick(21, 51)),
        "scattered": [0, 1],
    }
    return lt.sweep(measure, lattice(side, -0.25), grid, checkpoint=study.checkpoint("diagram"))


def report(study: Study, rising: xr.Dataset, falling: xr.Dataset, diagram: xr.Dataset) -> None:
    """Draw both, and judge where each regime ends."""
    with study.figure("coexistence", 1, 3, figsize=(12.5, 3.2), width_ratios=(1, 1, 1.15)) as axes:
        for ax, name in zip(axes, "mq"):
            for path in (rising, falling):
                lt.plot.hysteresis(path[name], ax=ax)
            ax.axvline(_THRESHOLD, color="0.5", linestyle=":", label="a lone cell's threshold")
            ax.set_xlabel(_SIGMA)
            ax.get_legend().remove()
        axes[0].legend(frameon=False, loc="lower right")
        names = np.array(["quiescent", "partial", "global", "global"])  # complete synchrony is global too
        reached = names[diagram["regime_index"].values.astype(int)]
        labels = [[" or ".join(sorted(set(pair))) for pair in row] for row in reached]
        lt.plot.parameter_map(diagram["m"].isel(scattered=0).copy(data=np.array(labels)), ax=axes[2])
        axes[2].set_ylabel(_SIGMA)

    lost = rising["sigma"].where(rising["regime_index"] < 2).min()
    study.compare("Rising from sigma -0.64, global synchrony is lost at", 0.6, lost, 0.1)
    last = falling["sigma"].where(falling["regime_index"] > 0).min()
    study.compare("Falling from sigma -0.25, activity lasts until", -0.68, last, 0.03)
    q = [float(path["q"].sel(sigma=-0.25, method="nearest")) for path in (rising, falling)]
    found = [int(path["regime_index"].sel(sigma=-0.25, method="nearest")) for path in (rising, falling)]
    text = "Near sigma -0.25 two regimes coexist: q rising and falling"
    study.claim(text, "global, partial", q, "same regimes", found == [2, 1])
