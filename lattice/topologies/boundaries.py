"""Where a grid stops: what lies beyond the ends of its axes, and which of its cells take part."""

import reprlib
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lattice.core import checks
from lattice.core.arrays import Shape
from lattice.core.operators import Fixed
from lattice.tracing.digests import digest

GivenEnd = str | Fixed
Boundary = GivenEnd | Sequence[GivenEnd | Sequence[GivenEnd]]  # as a user writes it
End = str | float | tuple[tuple[str, float], ...]  # a dict is kept as its items, which can be hashed
Ends = tuple[tuple[End, End], ...]  # the lower and the upper one of each axis


def ends_of(boundary: Boundary, axes: int) -> Ends:
    """Check a user's boundary, and spell it out."""
    each = list(boundary) if isinstance(boundary, list | tuple) else [boundary] * axes
    if axes == 1 and len(each) == 2:
        each = [each]
    if len(each) != axes:
        raise ValueError(
            f"boundary must be one for all axes, or one for each of the {axes}, got {boundary!r}"
        )
    return tuple(map(_both_ends, each))


def _both_ends(given: object) -> tuple[End, End]:
    pair = given if isinstance(given, list | tuple) else (given, given)
    if len(pair) != 2:
        raise ValueError(f"the boundary of an axis must be one value, or a pair for its ends, got {given!r}")
    lower, upper = map(_end, pair)
    if (lower == "periodic") != (upper == "periodic"):
        raise ValueError(f'a boundary is "periodic" at both ends of an axis or at neither, got {given!r}')
    return lower, upper


def _end(given: object) -> End:
    if isinstance(given, str):
        if given not in (known := ("periodic", "no-flux")):
            raise ValueError(
                f"{checks.unknown('boundary', given, known)} (for a fixed value, give the number)"
            )
        return str(given)
    if isinstance(given, Mapping) and given:
        return tuple(sorted((str(name), _fixed_value(value)) for name, value in given.items()))
    return _fixed_value(given)


def _fixed_value(given: object) -> float:
    if checks.is_traced(given):
        raise TypeError("a fixed value of a boundary is structure, so it cannot be traced by jit or vmap")
    if given is None or isinstance(given, bool | np.bool_ | Mapping):
        raise ValueError(
            'boundary must be "periodic", "no-flux", a number or a dict of numbers, got '
            f"{reprlib.repr(given)}"
        )
    return checks.single("a fixed value of a boundary", given)


def fixed_values(end: End) -> Fixed | None:
    """The values beyond an end, if it has any."""
    return None if isinstance(end, str) else dict(end) if isinstance(end, tuple) else end


def as_written(ends: Ends) -> Boundary:
    """The shortest boundary that gives these ends."""
    pairs = [tuple(dict(end) if isinstance(end, tuple) else end for end in pair) for pair in ends]
    each = tuple(pair[0] if pair[0] == pair[1] else pair for pair in pairs)
    return each[0] if len({end for pair in ends for end in pair}) == 1 else each


class Mask:
    """The cells that take part, as structure that is compared by content."""

    def __init__(self, inside: ArrayLike, shape: Shape) -> None:
        if checks.is_traced(inside):
            raise TypeError("mask is structure, so it cannot be traced by jit or vmap")
        given = np.asarray(inside)
        if given.shape != shape:
            raise ValueError(f"mask must have the grid's shape {shape}, got shape {given.shape}")
        if given.dtype != bool and (given.dtype.kind not in "iuf" or not np.isin(given, (0, 1)).all()):
            raise ValueError("mask must hold only True and False, or 1 and 0; compare it, as in mask > 0")
        if not given.any():
            raise ValueError("mask leaves no cell; it must be True at the cells that take part")
        self.inside = np.array(given, bool, order="C")
        self.inside.flags.writeable = False
        self._key = digest(self.inside)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mask) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Mask({self._key})"
