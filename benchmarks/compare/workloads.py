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
OURS, ON_XLA = "neurolattice", "neurolattice on xla"
# Without this compiler option, JAX 0.12 runs a whole loop on one thread. The chains are faster that way.
ALL_THREADS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


class Target(NamedTuple):
    """The least ratio of one contender's rate to that of the fastest among some others."""

    factor: float
    among: tuple[str, ...]
    of: str = OURS


class Headline(NamedTuple):
    """A row of the README's table."""

    title: str
    peers: tuple[str, ...]


class Workload(NamedTuple):
    """A row of the table. Each contender has a function named `job` that turns `data()` into a `Job`."""

    title: str
    job: str
    data: Callable[[], Data]
    cells: int
    steps: dict[str, int]  # by contender
    targets: list[Target]
    check_steps: int = 20
    tolerance: float = 1e-9
    compare: Callable[[np.ndarray], float] = np.max
    yardstick: str | None = None  # a contender that runs a simpler system, so its result is not compared
    headline: Headline | None = None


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


def _share_tipped(differences: np.ndarray) -> float:
    """In float32 a rounding error tips a few cells over a threshold."""
    return float(np.mean(~(differences <= 1e-3)))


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
    return Workload(title, "wide_kernel", data, 512**2, steps, [Target(1, ("SciPy",))])


def _window(radius: int) -> Workload:
    return Workload(
        f"Rulkov ring, radius {radius:,}",
        "window",
        lambda: _rulkov(RING) | {"radius": np.array(radius)},
        RING,
        {OURS: 5000, "Nearest": 10_000, "C": 1000},
        [Target(1 / 3, ("Nearest",))],
        yardstick="Nearest",
    )


RULKOV_512 = Workload(
    "Rulkov 512x512",
    "rulkov",
    lambda: _rulkov(512, 512),
    512**2,
    {
        OURS: 2000,
        ON_XLA: 200,
        "C": 2000,
        "Numba": 1000,
        "JAX": 200,
        "Untuned JAX": 200,
        "BrainPy": 300,
        "Brian2": 200,
    },
    [
        Target(0.9, ("C",)),
        Target(1.3, ("C",)),
        Target(5, ("BrainPy",)),
        Target(5, ("Brian2",)),
        *(Target(8, (scan,)) for scan in ("JAX", "Untuned JAX")),
        *(Target(1.8, (scan,), of=ON_XLA) for scan in ("JAX", "Untuned JAX")),
    ],
    headline=Headline("Rulkov lattice, 512x512", ("C", "BrainPy", "Brian2", "JAX")),
)
RULKOV_2048 = Workload(
    "Rulkov 2048x2048",
    "rulkov",
    lambda: _rulkov(2048, 2048),
    2048**2,
    {OURS: 400, ON_XLA: 40, "C": 200, "JAX": 20},
    [Target(1.5, ("C",))],
    headline=Headline("Rulkov lattice, 2048x2048", ("C",)),
)
_LATTICES = [
    RULKOV_512,
    RULKOV_2048,
    Workload(
        "Rulkov 512x512, float32",
        "rulkov",
        lambda: {name: values.astype(np.float32) for name, values in _rulkov(512, 512).items()},
        512**2,
        {OURS: 4000, ON_XLA: 400, "C": 4000, "JAX": 400},
        [],
        check_steps=10,
        tolerance=1e-3,
        compare=_share_tipped,
    ),
    Workload(
        "Rulkov 64x64",
        "rulkov",
        lambda: _rulkov(64, 64),
        64**2,
        {OURS: 100_000, ON_XLA: 20_000, "C": 50_000, "JAX": 10_000},
        [],
    ),
    Workload(
        "Hindmarsh-Rose 256x256",
        "hr_lattice",
        _hindmarsh_rose,
        256**2,
        {OURS: 1000, "C": 1000},
        [Target(0.9, ("C",))],
        headline=Headline("Hindmarsh-Rose lattice, 256x256, RK4", ("C",)),
    ),
    Workload(
        "Ginzburg-Landau 512x512",
        "ginzburg_landau",
        _oscillators,
        512**2,
        {OURS: 3000, "C": 3000},
        [Target(1, ("C",))],
    ),
    Workload("Barkley disc 512x512", "barkley", _disc, 512**2, {OURS: 3000, "C": 3000}, [Target(1, ("C",))]),
]
_SWEEPS_AND_NETWORKS = [
    Workload(
        "One chain of 10",
        "chain",
        dict,
        10,
        {OURS: 2_000_000, "Numba": 2_000_000, "JAX": 300_000},
        [Target(1, ("Numba",))],
    ),
    Workload(
        "1,024 chemical chains",
        "chains",
        lambda: {"g": np.linspace(-2, -0.4, 32), "background": np.linspace(0.5, 1.29, 32)},
        10_240,
        {OURS: 10_000, "Numba": 3000, "JAX": 1000},
        [Target(2, ("Numba",)), Target(4, ("JAX",))],
        headline=Headline("A sweep over 1,024 chains of 10 cells", ("Numba", "JAX")),
    ),
    Workload(
        "64 Rulkov lattices, m and q",
        "regimes",
        _regimes,
        64**3,
        {OURS: 4000, "C": 4000},
        [Target(1, ("C",))],
    ),
    Workload(
        "Exponents over 200x200",
        "exponents",
        _exponents,
        200**2,
        {OURS: 20_000, "Numba": 10_000, "pynamicalsys": 10_000},
        [Target(2, ("Numba",)), Target(1, ("pynamicalsys",))],
        check_steps=10_000,
        tolerance=1e-3,  # each starts from another tangent, which shifts an estimate by a few / steps
        compare=np.median,
        headline=Headline("Lyapunov exponents over 200x200 parameters", ("Numba",)),
    ),
    Workload(
        "FitzHugh-Nagumo network",
        "network",
        _network,
        10_000,
        {OURS: 3000, "BrainPy": 1000, "Brian2": 500},
        [Target(2, ("BrainPy", "Brian2"))],
        headline=Headline("10,000 cells with 50 random inputs each", ("BrainPy", "Brian2")),
    ),
]
_REACH = [
    Workload(
        "Rulkov 512x512, delay of 10",
        "delayed",
        lambda: _rulkov(512, 512),
        512**2,
        {OURS: 2000, "Undelayed": 2000},
        [Target(1 / 2.5, ("Undelayed",))],
        yardstick="Undelayed",
    ),
    *map(_window, (30, 35_000)),
    *map(_wide_kernel, (31, 101)),
]
GROUPS = {"lattices": _LATTICES, "sweeps": _SWEEPS_AND_NETWORKS, "reach": _REACH}  # a table each
WORKLOADS = [workload for group in GROUPS.values() for workload in group]
