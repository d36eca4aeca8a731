"""One Rulkov cell, after Agnes (2010)."""

import jax
import numpy as np
import xarray as xr

import lattice as lt
from lattice.studies.study import Study

_ALPHA, _SIGMA = "\N{GREEK SMALL LETTER ALPHA}", "\N{GREEK SMALL LETTER SIGMA}"
# alpha, sigma, the published regime, and the exponent and burst period of an independent implementation
_CASES = (
    (3.8, -0.01, "quiescent", -0.0102, None),
    (3.8, 0.1, "chaotic spiking", 0.0220, None),
    (4.5, 0.14, "chaotic bursting", 0.0293, None),
    (5.5, 0.19, "bursting", -0.0090, 609),
    (7.0, -0.25, "bursting", -0.0026, 916),
    (7.0, 0.8, "spiking", -0.0026, None),
)
_PULSE, _PULSE_START, _PULSE_STEPS = 0.8, 200, 100


def reproduce(study: Study) -> None:
    """Draw the figures of one cell, and judge its claims."""
    for part in (_examples, _maps, _coexistence, _fast_map, _pulses):
        part(study)
    found = lt.analysis.cell_regime(lt.Rulkov(alpha=3.5, sigma=-0.1)).label
    text = "Erratum: a cell at alpha 3.5, sigma -0.1"
    study.claim(text, "spiking", found, "same regime", found == "spiking", known=False)


def _examples(study: Study) -> None:
    traces = []
    with study.figure("examples", 2, 3, figsize=(11, 4.6), sharex=True) as axes:
        for ax, (alpha, sigma, published, exponent, period) in zip(axes.flat, _CASES):
            cell, where = lt.Rulkov(alpha=alpha, sigma=sigma), f"alpha {alpha:g}, sigma {sigma:g}"
            record = {"x": lt.Trace(), "bursts": lt.Bursts(times=False)}
            run = lt.simulate(cell, steps=50_000, transient=100_000, record=record)
            largest = float(lt.lyapunov(cell, k=1, steps=1_000_000, start=run).exponents[0])
            found = "chaotic " * (largest > 0) + lt.analysis.cell_regime(cell, start=run).label
            study.claim(f"Regime at {where}", published, found, "same regime", found == published)
            study.compare("Its largest exponent (independent code)", exponent, largest, 0.002)
            if period:
                study.compare("Its burst period (independent code)", period, run["bursts"].mean_period, 1)
            traces.append(run["x"][:2000])
            ax.plot(traces[-1], color="#0072B2", linewidth=0.4)
            ax.set(xlabel="step", ylabel="x", ylim=(-2.8, 3))
            ax.set_title(f"{_ALPHA} = {alpha:g}, {_SIGMA} = {sigma:g}: {found}", fontsize="medium")
            ax.label_outer()
    labels = {"alpha": ("case", [c[0] for c in _CASES]), "sigma": ("case", [c[1] for c in _CASES])}
    study.data("examples", xr.DataArray(np.array(traces), labels, ("case", "step"), name="x"))

    lower = lt.lyapunov(lt.Rulkov(), steps=10_000, transient=10_000).exponents[1:]
    study.claim("A reset makes the lower exponents", "-inf", lower, "exact", np.isneginf(lower).all())


def _maps(study: Study) -> None:
    count, steps = study.pick((101, 20_000), (401, 100_000))

    def measure(cell: lt.Rulkov) -> dict[str, object]:
        run = lt.simulate(cell, steps=steps)
        return {
            "cell": lt.analysis.cell_regime(cell, steps=steps, transient=0, start=run),
            "exponent": lt.lyapunov(cell, k=1, steps=steps, start=run).exponents[0],
        }

    grid = {"sigma": np.linspace(-1, 1, count), "alpha": np.linspace(2, 8, count)}
    maps = lt.sweep(measure, lt.Rulkov(), grid, checkpoint=study.checkpoint("maps"))
    study.data("maps", maps)
    threshold = 2 - np.sqrt(maps["alpha"])
    with study.figure("maps", 1, 2, figsize=(10, 3.6)) as axes:
        lt.plot.parameter_map(maps, ax=axes[0])
        lt.plot.parameter_map(
            maps["exponent"].clip(min=-0.03), ax=axes[1], label="largest exponent, cut at -0.03"
        )
        for ax in axes:
            ax.plot(threshold, maps["alpha"], "k--", linewidth=0.8)
            ax.plot(*np.array([(sigma, alpha) for alpha, sigma, *_ in _CASES]).T, "ko", mfc="w", markersize=4)
            ax.set(xlabel=_SIGMA, ylabel=_ALPHA)

    lowest = maps["sigma"].where(maps["cell.label"] != "quiescent").min("sigma")
    text = "Activity starts at sigma = 2 - sqrt(alpha): the largest gap"
    study.compare(text, 0, float(abs(lowest - threshold).max()), 0.03)  # the default grid has steps of 0.02


def _coexistence(study: Study) -> None:
    def measure(cell: lt.Rulkov, run: lt.Run) -> jax.Array:
        return lt.simulate(cell, steps=10_000, start=run, record={"x": lt.Trace()})["x"].min()

    # Spiking captures the cell or not by the moment at which sigma moves, so the edges depend on the path.
    with study.figure("coexistence", 1, 2, sharey=True) as axes:
        for ax, (count, step) in zip(axes, [(21, 0.002), (41, 0.001)]):
            path = {"sigma": np.linspace(0.37, 0.41, count)}
            lowest = lt.hysteresis(measure, lt.Rulkov(), path, steps=100_000).rename("lowest_x")
            study.data(f"coexistence-{count}", lowest)
            lt.plot.hysteresis(lowest, ax=ax, label="lowest x (-1 when spiking)").set_xlabel(_SIGMA)
            ax.set_title(f"steps of {step}", fontsize="medium")
            rising, falling = lowest["sigma"].where(lowest < -1.0001).max("sigma").values
            text = f"Bursts and spikes coexist at alpha 7: last bursts falling and rising, in steps of {step}"
            study.claim(text, "a narrow band", [falling, rising], "under 0.02", 0 < rising - falling < 0.02)


def _fast_map(study: Study) -> None:
    span = (-5.0, -4.0)
    branches = lt.analysis.branches(lt.Rulkov(), "y", span)
    frozen, reset = lt.Rulkov(mu=0.0), {"x": -1.0, "x_prev": -1.0}
    orbits = lt.analysis.orbit_diagram(frozen, "y", np.linspace(*span, 501), state=reset)
    burst = lt.simulate(lt.Rulkov(), steps=1000, transient=50_000, record={v: lt.Trace(v) for v in "xy"})
    study.data("fast-map", xr.DataArray(orbits.points, {"y": orbits.values}, ("y", "iterate"), name="x"))
    with study.figure("fast-map", figsize=(6, 3.6)) as ax:
        cycles = np.where(np.ptp(orbits.points, axis=1, keepdims=True) > 1, orbits.points, np.nan)
        ys = np.repeat(orbits.values, cycles.shape[1])
        ax.plot(ys, cycles.ravel(), ".", color="0.65", markersize=1, rasterized=True, label="spiking cycles")
        ax.plot(burst["y"], burst["x"], ".", color="#009E73", markersize=1.5, label="a burst of the full map")
        lt.plot.branches(branches, ax=ax)
        legend = ax.legend(frameon=False, loc="upper left", fontsize="small")
        for handle in legend.get_lines():
            handle.set_markersize(5)

    folds = [point.value for point in branches.bifurcations if point.kind == "fold"]
    study.compare("The fast map folds at y = 1 - 2 sqrt(alpha)", 1 - 2 * np.sqrt(7), folds or np.nan, 1e-6)
    period = lt.analysis.period(orbits.points[abs(orbits.values + 4.3).argmin()])
    study.compare("Period of its cycle at y = -4.3 (independent code; the printed one differs)", 6, period, 0)


def _pulses(study: Study) -> None:
    def respond(system: lt.Network) -> dict[str, jax.Array]:
        run = lt.simulate(system, steps=1200, transient=settling, record={v: lt.Trace(v) for v in "xy"})
        return {name: run[name] for name in "xy"}

    settling = 50_000
    pulse = lt.Pulse(_PULSE, start=settling + _PULSE_START, duration=_PULSE_STEPS)
    system = lt.Network(lt.Rulkov(alpha=4.5, sigma=0.2), pulse=pulse)
    responses = lt.sweep(respond, system, {"beta_e": [0.0, 1.0], "amplitude": [_PULSE, -_PULSE]})
    study.data("pulses", responses)
    with study.figure("pulses", 2, 4, figsize=(12, 4), sharex=True, sharey="row") as axes:
        for column, index in zip(axes.T, np.ndindex(2, 2)):
            for ax, name in zip(column, "xy"):
                values = responses[name][index]
                ax.plot(values, color="#0072B2", linewidth=0.6)
                ax.axvspan(
                    _PULSE_START, _PULSE_START + _PULSE_STEPS, color="#E69F00", alpha=0.25, linewidth=0
                )
                ax.set(xlabel="step", ylabel=name)
                ax.label_outer()
            title = rf"$\beta_e$ = {float(values['beta_e']):g}, pulse of {float(values['amplitude']):+g}"
            column[0].set_title(title, fontsize="medium")
