"""The lattice, and starts in which parts of it burst out of phase."""

import numpy as np

import lattice as lt

X_LIMITS = (-3.0, 1.5)  # from the silent phase to a spike
_JITTER = {"x": 0.025, "y": 0.0025, "x_prev": 0.0}


def lattice(side: int, sigma: float, g: float = 0.08) -> lt.Network:
    """A periodic square of Rulkov cells with gap junctions."""
    return lt.Network(lt.Rulkov(sigma=sigma), gap=lt.Electrical(lt.grid((side, side)), g=g, normalize=True))


def cycle(sigma: float) -> dict[str, np.ndarray]:
    """A lone cell's states from one burst onset to the next. A lattice of equal cells has the same orbit."""
    record = {name: lt.Trace(name) for name in _JITTER} | {"bursts": lt.Bursts()}
    run = lt.simulate(lt.Rulkov(sigma=sigma), steps=10_000, transient=50_000, record=record, backend="xla")
    first, second = run["bursts"].times[:2].astype(int) - 1  # sample k is of step k + 1
    return {name: np.asarray(run[name][first:second]) for name in _JITTER}


def at_phases(orbit: dict[str, np.ndarray], phases: np.ndarray) -> dict[str, np.ndarray]:
    """A start with each cell so far past the onset of `orbit`, and the published jitter."""
    period, random = len(orbit["x"]), np.random.default_rng(0)
    steps = np.rint(phases / (2 * np.pi) * period).astype(int) % period
    return {name: orbit[name][steps] + random.uniform(-w, w, steps.shape) for name, w in _JITTER.items()}
