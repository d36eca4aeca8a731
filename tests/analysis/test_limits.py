import numpy as np
import pytest

import lattice as lt

CELL, MANY, AXIS = lt.Rulkov(), range(10**12), np.linspace(0, 1, 10**6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: lt.sweep(lambda s: s.sigma, CELL, {"sigma": AXIS, "alpha": AXIS}),
        lambda: lt.sweep(lambda s, seed: seed, CELL, {"seed": MANY}),
        lambda: lt.analysis.lowest(lambda s: s.sigma > 0, CELL, "sigma", AXIS, grid={"alpha": AXIS}),
        lambda: lt.hysteresis(lambda s, run: 0, CELL, {"sigma": MANY}, steps=1),
        lambda: lt.analysis.orbit_diagram(CELL, "sigma", np.broadcast_to(0.0, 10**12)),
        lambda: lt.analysis.orbit_diagram(CELL, "sigma", AXIS, steps=10**6),
        lambda: lt.analysis.census(CELL, 1e12, steps=1),
        lambda: lt.analysis.census(CELL, {"x": MANY}, steps=1),
        lambda: lt.analysis.fixed_points(CELL, starts=10**12),
        lambda: lt.analysis.branches(CELL, "sigma", (0, 1), starts=10**12),
        lambda: lt.analysis.nullclines(lt.FitzHughNagumo(), {"v": (0, 1), "w": (0, 1)}, resolution=10**6),
        lambda: lt.analysis.delay_embedding(AXIS, dimension=500_000, delay=1),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(call):
    with pytest.raises(ValueError, match=r"would take .* of memory"):
        call()
