"""The kernels that have names."""

import functools

import numpy as np

from lattice.core import checks
from lattice.core.memory import require_memory

_PLANAR = {
    "9-point": np.array([[1, 4, 1], [4, 0, 4], [1, 4, 1]]) / 6,
    "hexagonal": np.array([[0.0, 1, 1], [1, 0, 1], [1, 1, 0]]),
}


def check_neighbourhood(name: str, radius: float, axes: int) -> None:
    """Refuse a name, or a radius, that gives no kernel in so many dimensions."""
    checks.one_of("kernel", name, ("nearest", "moore", *_PLANAR))
    if name in _PLANAR and axes != 2:
        raise ValueError(f'kernel="{name}" needs a grid of 2 dimensions, got {axes}')
    if name in _PLANAR and radius != 1:
        raise ValueError(f'kernel="{name}" takes no radius, got {radius:g}; give the weights as an array')
    if radius < 1:
        raise ValueError(f"radius must be at least 1, the distance between neighbours, got {radius:g}")
    size = (2 * min(radius, 1e30) + 1) ** axes
    require_memory(f"a kernel of radius {radius:g}", 64 * size, "use a smaller radius")


def neighbourhood(name: str, radius: float, axes: int, directed: bool) -> np.ndarray:
    """The weights of a named kernel. If `directed`, a cell hears only those before it."""
    if name in _PLANAR:
        return _PLANAR[name]
    radius *= 1 + 1e-12  # a radius such as sqrt(13) includes the cells at that distance
    steps = np.ix_(*[np.arange(-int(radius), int(radius) + 1)] * axes)
    squared = functools.reduce(np.add, [step**2 for step in steps])
    heard = (squared > 0) & (name == "moore" or squared <= radius**2)
    return (heard & (sum(steps) < 0) if directed else heard).astype(float)
