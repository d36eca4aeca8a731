"""Plain C with OpenMP, from benchmarks/c."""

import time

import numpy as np

from benchmarks.compare import workloads as w
from benchmarks.compare.workloads import Data, Job, staggered
from benchmarks.harness import c_call, c_library


def _in_place(function: object, data: Data, names: tuple[str, ...], *constants: float) -> Job:
    def job(steps: int) -> tuple[np.ndarray, float]:
        arrays = staggered(*(data[name] for name in names))
        begin = time.perf_counter()
        c_call(function, len(arrays[0]), steps, *arrays, *constants)
        return arrays[0], time.perf_counter() - begin

    return job


def rulkov(data: Data) -> Job:
    library = c_library("rulkov", "double" if data["x"].dtype == np.float64 else "float")
    return _in_place(library.lattice, data, ("x", "x_prev", "y"), w.SIGMA, w.G)


def hr_lattice(data: Data) -> Job:
    constants = (w.LATTICE_I, w.LATTICE_G, w.LATTICE_DT)
    return _in_place(c_library("hindmarsh_rose").lattice, data, ("x", "y", "z"), *constants)


def regimes(data: Data) -> Job:
    g, sigma = (values.ravel() for values in np.meshgrid(data["g"], data["sigma"], indexing="ij"))
    function = c_library("rulkov").lattices

    def job(steps: int) -> np.ndarray:
        arrays, result = (
            staggered(*(np.tile(data[name], (len(g), 1)) for name in ("x", "x_prev", "y"))),
            np.zeros((2, len(g))),
        )
        c_call(function, len(g), len(data["x"]), steps, *arrays, sigma, g, *result)
        return result

    return job


def ginzburg_landau(data: Data) -> Job:
    constants = (w.SHEAR, w.LANDAU_G, w.DISPERSION, w.LANDAU_DT)
    return _in_place(c_library("ginzburg_landau").lattice, data, ("x", "y", "x", "y"), *constants)


def barkley(data: Data) -> Job:
    data["inside"] = data["inside"].astype(float)
    return _in_place(c_library("barkley").lattice, data, ("u", "v", "inside"), w.BARKLEY_G, w.BARKLEY_DT)


def window(data: Data) -> Job:
    return _in_place(c_library("rulkov").ring, data, ("x", "x_prev", "y"), w.SIGMA, w.G, int(data["radius"]))
