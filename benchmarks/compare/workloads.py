"""What is run, by whom and for how long. It needs NumPy alone, so that the peers' environment can read it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Data = dict[str, np.ndarray]
Job = Callable[[int], np.ndarray | tuple[np.ndarray, float]]  # steps -> result, perhaps with its own seconds

SIGMA, G = -0.25, 0.08  # the Rulkov lattice
LATTICE_I, LATTICE_G, LATTICE_DT = 3.0, 0.5, 0.02  # the Hindmarsh-Rose lattice
CHAIN_DT, DRIVEN, BACKGROUND, STEEPNESS = 0.1, 1.31, 1.29, 7.5
NETWORK_I, NETWORK_G, NETWORK_DT = 0.5, 0.002, 0.05
SHEAR, DISPERSION, LANDAU_G, LANDAU_DT = -0.8, 0.5, 1.0, 0.02  # the Ginzburg-Landau equation
BARKLEY_G, BARKLEY_DT = 16.0, 0.005
FIELD_DT = 0.02  # Stuart-Landau cells under a wide kernel
DELAY = 10  # steps, in the delayed Rulkov lattice
RING = 100_000
SPARSE_POINTS = 101  # pynamicalsys takes every so many points of the map
OURS = "neurolattice"
# Without this compiler option, JAX 0.12 runs a whole loop on one thread. The chains are faster that way.
ALL_THREADS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


class Workload(NamedTuple):
    """A row of the table. Each contender has a function named `job` that turns `data()` into a `Job`."""

    title: str
    job: str
    data: Callable[[], Data]
    cells: int
    steps: dict[str, int]  # by contender
    targets: list[tuple[float, tuple[str, ...]]]  # a factor on the fastest of some contenders
    check_steps: int = 20
    tolerance: float = 1e-9
    compare: Callable[[np.ndarray], float] = np.max
    yardstick: str | None = None  # a contender that runs a simpler system, so its result is not compared


def staggered(*arrays: Any) -> list[np.ndarray]:
    """Copies for the loops in C and Numba: each starts on a cache line, in a cache set of its own."""
    copies = []
    for index, array in enumerate(map(np.asarray, arrays)):
        room = np.empty(array.nbytes + 4096, np.uint8)
        first = (21 * 64 * index - room.ctypes.data) % 4096
        copies.append(room[first : first + array.nbytes].view(array.dtype).reshape(array.shape))
        copies[-1][...] = array
    return copies


def _rulkov(*shape: int) -> Data:
    random = np.random.default_rng(0)
    x = random.uniform(-1.75, -0.75, shape)
    return {"x": x, "x_prev": np.full(shape, -1.0), "y": random.uniform(-4.6, -4.1, shape)}


def _regimes() -> Data:
    return _rulkov(64, 64) | {"g": np.linspace(-0.08, 0.1, 8), "sigma": np.linspace(-0.6, 1, 8)}


def _hindmarsh_rose() -> Data:
    return dict(zip("xyz", np.random.default_rng(0).uniform(0, 1, (3, 256, 256))))


def _exponents() -> Data:
    return {"alpha": np.linspace(2, 8, 200), "sigma": np.linspace(-1, 1, 200)}


def _network() -> Data:
    random, n = np.random.default_rng(0), 10_000
    sources = np.sort([random.choice(n, 50, replace=False) for _ in range(n)]).astype(np.int32)
    return {"sources": sources, "v": random.uniform(-2, 2, n), "w": random.uniform(-0.6, 1.4, n)}


def _oscillators() -> Data:
    return dict(zip("xy", np.random.default_rng(0).uniform(-1, 1, (2, 512, 512))))


def _disc() -> Data:
    """A broken wave, which curls into a spiral."""
    y, x = np.indices((512, 512)) - 255.5
    return {"u": np.where(y > 0, 0.9, 0.01), "v": np.where(x > 0, 0.4, 0.01), "inside": np.hypot(x, y) < 255}


def _wide_kernel(side: int) -> Workload:
    def data() -> Data:
        return _oscillators() | {"kernel": np.random.default_rng(1).normal(size=(side, side)) / side}

    title, steps = f"Kernel of {side}x{side} on 512x512", {OURS: 500, "SciPy": 100}
    return Workload(title, "wide_kernel", data, 512**2, steps, [(1, ("SciPy",))])


def _window(radius: int) -> Workload:
    return Workload(
        f"Rulkov ring, radius {radius:,}",
        "window",
        lambda: _rulkov(RING) | {"radius": np.array(radius)},
        RING,
        {OURS: 5000, "Nearest": 10_000, "C": 1000},
        [(1 / 3, ("Nearest",))],
        yardstick="Nearest",
    )


WORKLOADS = [
    Workload(
        "Rulkov 512x512",
        "rulkov",
        lambda: _rulkov(512, 512),
        512**2,
        {OURS: 2000, "C": 2000, "Numba": 1000, "JAX": 200, "BrainPy": 300, "Brian2": 200},
        [(1.3, ("C",)), (5, ("BrainPy",)), (5, ("Brian2",))],
    ),
    Workload(
        "Rulkov 2048x2048",
        "rulkov",
        lambda: _rulkov(2048, 2048),
        2048**2,
        {OURS: 400, "C": 200},
        [(1.5, ("C",))],
    ),
    Workload(
        "64 Rulkov lattices, m and q", "regimes", _regimes, 64**3, {OURS: 4000, "C": 4000}, [(1, ("C",))]
    ),
    Workload(
        "Hindmarsh-Rose 256x256",
        "hr_lattice",
        _hindmarsh_rose,
        256**2,
        {OURS: 1000, "C": 1000},
        [(0.9, ("C",))],
    ),
    Workload(
        "One chain of 10",
        "chain",
        dict,
        10,
        {OURS: 2_000_000, "Numba": 2_000_000, "JAX": 300_000},
        [(1, ("Numba",))],
    ),
    Workload(
        "1,024 chemical chains",
        "chains",
        lambda: {"g": np.linspace(-2, -0.4, 32), "background": np.linspace(0.5, 1.29, 32)},
        10_240,
        {OURS: 10_000, "Numba": 3000, "JAX": 1000},
        [(2, ("Numba",)), (4, ("JAX",))],
    ),
    Workload(
        "Exponents over 200x200",
        "exponents",
        _exponents,
        200**2,
        {OURS: 20_000, "Numba": 10_000, "pynamicalsys": 10_000},
        [(2, ("Numba",)), (1, ("pynamicalsys",))],
        check_steps=10_000,
        tolerance=1e-3,  # each starts from another tangent, which shifts an estimate by a few / steps
        compare=np.median,
    ),
    Workload(
        "FitzHugh-Nagumo network",
        "network",
        _network,
        10_000,
        {OURS: 3000, "BrainPy": 1000, "Brian2": 500},
        [(2, ("BrainPy", "Brian2"))],
    ),
    Workload(
        "Ginzburg-Landau 512x512",
        "ginzburg_landau",
        _oscillators,
        512**2,
        {OURS: 3000, "C": 3000},
        [(1, ("C",))],
    ),
    Workload("Barkley disc 512x512", "barkley", _disc, 512**2, {OURS: 3000, "C": 3000}, [(1, ("C",))]),
    Workload(
        "Rulkov 512x512, delay of 10",
        "delayed",
        lambda: _rulkov(512, 512),
        512**2,
        {OURS: 2000, "Undelayed": 2000},
        [(1 / 2.5, ("Undelayed",))],
        yardstick="Undelayed",
    ),
    *map(_window, (30, 35_000)),
    *map(_wide_kernel, (31, 101)),
]
