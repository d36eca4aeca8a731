"""The phase planes and bifurcations of the FitzHugh-Nagumo cell and of the Wilson-Cowan model."""

import jax
import numpy as np
import xarray as xr

import lattice as lt
from lattice.analysis.dynamics.bifurcations import Branches
from lattice.studies.populations.cells import DT, check, course
from lattice.studies.study import Study


def fitzhugh_nagumo(study: Study) -> None:
    """Rest, excitability, and the two subcritical Hopf points."""
    cell = lt.FitzHughNagumo()
    plane = lt.analysis.nullclines(cell, {"v": (-2.5, 2.5), "w": (-1, 1.6)})
    (rest,) = plane.fixed_points
    check(
        study,
        "FitzHugh-Nagumo: v and w at rest",
        [-1.19941, -0.62426],
        np.array([rest.state["v"], rest.state["w"]]),
        5e-6,
    )
    root = [rest.eigenvalues[0].real, abs(rest.eigenvalues[0].imag)]
    study.compare(
        "Erratum: real and imaginary part of its eigenvalues", [-0.5, 0.42], root, 0.005, known=False
    )
    study.compare("The same with the missing factor 1/2", [-0.25, 0.21], root, 0.0025)

    kicks = np.arange(-650, -639) / 1000
    kicked = course(cell, {"v": kicks, "w": rest.state["w"]}, 60)
    fired = (kicked["v"].max("time") > 1).values
    check(study, "A kick fires from v", -0.644, kicks[~fired].max() + 0.0005, 0.001)

    branch = lt.analysis.branches(cell, "I", (0, 1.8))
    hopf = [point for point in branch.bifurcations if point.kind == "Hopf" and point.subcritical]
    check(study, "Subcritical Hopf points at I", [0.33128, 1.41872], [point.value for point in hopf], 5e-6)
    cycle = course(cell.replace(I=1), {"v": 2.0, "w": 0.0}, 200, transient=200)
    check(study, "Period at I = 1", 36.70, lt.analysis.period(cycle["v"].values[:, 0], dt=DT), 0.005)

    def keeps_firing(cell: lt.FitzHughNagumo) -> jax.Array:
        record = {"v": lt.Peaks()}
        return (
            lt.simulate(cell, transient=3000, duration=200, dt=0.05, state={"v": 2, "w": 0}, record=record)[
                "v"
            ]
            > 1
        )

    onset = lt.analysis.lowest(keeps_firing, cell, "I", np.arange(3200, 3314) / 10_000).item()
    study.compare("Erratum: cycle and rest coexist from I", 0.3278, onset, 1e-4, known=False)
    check(study, "The same", 0.3242, onset, 1.5e-4)

    study.data("fitzhugh-nagumo-kicks", kicked.assign_coords(kick=("cell", kicks)))
    _save_branch(study, "fitzhugh-nagumo-branch", branch)
    with study.figure("fitzhugh-nagumo", 1, 3, figsize=(10.5, 3.3)) as (left, middle, right):
        lt.plot.nullclines(plane, ax=left)
        left.plot(kicked["v"][:, [0, -1]], kicked["w"][:, [0, -1]], "k", linewidth=0.7)
        lt.plot.traces(
            kicked["v"][:, [0, -1]],
            labels=[f"kick to {v:g}" for v in kicks[[0, -1]]],
            variable="v",
            ax=middle,
        )
        lt.plot.branches(branch, ax=right)


def wilson_cowan(study: Study) -> None:
    """One set of parameters with two stable states, and one with a cycle."""
    region, bistable = {"E": (-0.05, 0.5), "I": (-0.05, 0.35)}, lt.WilsonCowan()
    plane = lt.analysis.nullclines(bistable, region)
    states = np.array([[point.state["E"], point.state["I"]] for point in plane.fixed_points])
    expected = [[0.0, 0.0], [0.1897, 0.0681], [0.4398, 0.2259]]
    check(
        study, "Wilson-Cowan: E and I of the fixed points at P = 0", expected, np.round(states, 10) + 0, 5e-5
    )
    stable = [bool(point.stable) for point in plane.fixed_points]
    study.claim(
        "Whether they are stable", [True, False, True], stable, "exact", stable == [True, False, True]
    )
    branch = lt.analysis.branches(bistable, "P", (-0.8, 0.8))
    folds = sorted(point.value for point in branch.bifurcations if point.kind == "fold")
    # The reference is the last value with three points in a scan, whose step seems to have been 0.005.
    check(study, "There are three for P between", [-0.395, 0.30], folds, 0.005)

    cycling = lt.WilsonCowan(P=1.25, c1=16, c2=12, c3=15, c4=3, a_e=1.3, a_i=2, theta_e=4, theta_i=3.7)
    cycle = course(cycling, {"E": 0.1, "I": 0.1}, 100, transient=200).isel(cell=0)
    check(
        study, "The second set at P = 1.25: period", 4.996, lt.analysis.period(cycle["E"].values, dt=DT), 5e-4
    )
    check(study, "Its range of E", [0.1026, 0.2697], [cycle["E"].min().item(), cycle["E"].max().item()], 5e-5)

    study.data("wilson-cowan-cycle", cycle)
    _save_branch(study, "wilson-cowan-branch", branch)
    with study.figure("wilson-cowan", 1, 3, figsize=(10.5, 3.3)) as (left, middle, right):
        lt.plot.nullclines(plane, ax=left)
        lt.plot.branches(branch, ax=middle)
        lt.plot.nullclines(lt.analysis.nullclines(cycling, {"E": (0, 0.35), "I": (-0.02, 0.3)}), ax=right)
        right.plot(cycle["E"], cycle["I"], "k", linewidth=0.9)


def _save_branch(study: Study, name: str, branch: Branches) -> None:
    (curve,) = branch.curves
    columns = {branch.parameter: curve.values, "stable": curve.stable, **curve.state}
    study.data(name, xr.Dataset({key: ("point", values) for key, values in columns.items()}))
