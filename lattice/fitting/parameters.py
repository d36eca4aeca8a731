"""The parameters of a fit as one vector, each in units of its own size."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, Values
from lattice.core.component import roles
from lattice.core.protocol import anatomy
from lattice.core.system import System

Bound = Values | None

_SCATTER = 0.3  # of further starts about the first, in units of a parameter's size


class Slot(NamedTuple):
    """A parameter's place in a system. The scale and offset of data have no prefix."""

    name: str
    prefix: str | None
    attribute: str
    shape: tuple[int, ...] = ()
    per_cell: bool = False

    def prefix_in(self, system: System) -> str:
        """A lone model's parameters gain a prefix when a stimulus makes a network of it."""
        return self.prefix or ("" if anatomy(system).cell is system else "model.")


class Unknown(NamedTuple):
    """A parameter with its first guess, its bounds, and its size if the guess does not show that."""

    slot: Slot
    guess: float | np.ndarray
    low: float | np.ndarray = -np.inf
    high: float | np.ndarray = np.inf
    size: float | None = None

    @property
    def typical(self) -> float:
        """Its size, or 0 if neither the guess nor the bounds tell it."""
        width = float(np.max(self.high - self.low))
        return self.size or float(np.mean(np.abs(self.guess))) or (width if width < np.inf else 0.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parameters:
    """The layout of the vector. Parameters with one value per cell come last.

    The vector holds each value over a power of two, its entry of `sizes`. How far that is from the true size
    depends on the user's units. So steps are measured in `units`, the true size as the vector would hold it.
    """

    slots: tuple[Slot, ...] = field(metadata={"static": True})
    sizes: np.ndarray
    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, unknowns: Sequence[Unknown]) -> "Parameters":
        unknowns = sorted(unknowns, key=lambda unknown: unknown.slot.per_cell)

        def flat(values: Iterable[Parameter]) -> np.ndarray:
            return np.hstack([np.broadcast_to(v, u.slot.shape).ravel() for u, v in zip(unknowns, values)])

        slots, guesses, lows, highs, _ = zip(*unknowns)
        typical = flat(unknown.typical or 1.0 for unknown in unknowns)
        sizes = round_size(typical)
        return cls(
            slots, sizes, flat(guesses) / sizes, flat(lows) / sizes, flat(highs) / sizes, typical / sizes
        )

    def __len__(self) -> int:
        return sum(prod(slot.shape) for slot in self.slots)

    def values(self, vector: Array) -> dict[str, Array]:
        """Each parameter by name, in its own units."""
        flat, ends = vector * self.sizes, np.cumsum([prod(slot.shape) for slot in self.slots])
        return {s.name: flat[end - prod(s.shape) : end].reshape(s.shape) for s, end in zip(self.slots, ends)}

    def at_bounds(self, vector: np.ndarray) -> list[str]:
        """The names of those that a bound has stopped. Some zeros in an array, such as absent links, pass."""
        stopped = self.values((self.low < self.high) & ((vector <= self.low) | (vector >= self.high)))
        values = self.values(vector)
        return [name for name, at in stopped.items() if np.all(at) or np.any(at * values[name])]

    def apply(self, system: System, vector: Array) -> System:
        """The system with these values, unchecked."""
        values = self.values(vector)
        changes: dict[str, dict[str, Parameter]] = {}
        for slot in self.slots:
            if slot.prefix is not None:
                changes.setdefault(slot.prefix_in(system), {})[slot.attribute] = values[slot.name]
        return anatomy(system).assemble(changes)

    def checked(self, system: System, vector: np.ndarray) -> System:
        """As `apply`, with a ValueError for values that the system refuses."""
        values = self.values(vector)
        return system.replace(
            {s.prefix_in(system) + s.attribute: values[s.name] for s in self.slots if s.prefix is not None}
        )

    def starts(self, starts: int | Mapping[str, Values], seed: int) -> np.ndarray:
        """A vector for each start: a number of them about the guess, or the user's own by name."""
        if not isinstance(starts, Mapping):
            shape = (checks.whole("starts", starts, 1), len(self))
            scatter = np.random.default_rng(seed).uniform(-_SCATTER, _SCATTER, shape)
            scatter[0] = 0
            return np.clip(self.guess + scatter, self.low, self.high)
        names = [slot.name for slot in self.slots]
        given = {
            checks.one_of("fitted parameter", name, names): checks.finite(f'starts["{name}"]', values)
            for name, values in starts.items()
        }
        count = max([1, *(len(values) for values in given.values() if np.ndim(values))])
        columns = []
        for slot, guess in zip(self.slots, self.values(self.guess).values()):
            values = given.get(slot.name, np.broadcast_to(guess, (count, *slot.shape)))
            if np.shape(values) != (count, *slot.shape):
                raise ValueError(
                    f'starts["{slot.name}"] must have one value for each start, in the shape '
                    f"{(count, *slot.shape)}, got shape {np.shape(values)}"
                )
            columns.append(np.reshape(values, (count, -1)))
        vectors = np.hstack(columns) / self.sizes
        if ((vectors < self.low) | (vectors > self.high)).any():
            raise ValueError("starts must lie within the bounds; move them or widen the bounds")
        return vectors


def round_size(size: float | np.ndarray) -> np.ndarray:
    """The nearest power of two. Scaling by it is exact, so bounds and known values stay what they were."""
    return 2.0 ** np.round(np.log2(size))


def find_unknowns(
    system: System, params: Sequence[str], bounds: Mapping[str, tuple[Bound, Bound]] | None
) -> list[Unknown]:
    """Check a user's `params` and `bounds`."""
    names = [params] if isinstance(params, str) else params
    if isinstance(names, Mapping) or not np.iterable(names) or not (names := list(names)):
        raise ValueError(
            f'params must list the names to fit, such as ["I", "r"], got {reprlib.repr(params)}; '
            "the first guesses are the system's own values"
        )
    if bounds is not None and not isinstance(bounds, Mapping):
        raise TypeError(f'bounds must be a dict such as {{"r": (0, None)}}, got {reprlib.repr(bounds)}')
    made_of = anatomy(system)
    found: dict[tuple[str, str], Unknown] = {}
    for name in names:
        prefix, attribute = place = made_of.locate(name)
        if place in found:
            raise ValueError(f'params names "{prefix}{attribute}" twice')
        part = next(p for pre, p in made_of.parts if pre == prefix and attribute in roles(type(p)))
        guess = np.asarray(getattr(part, attribute), float)
        per_cell = roles(type(part))[attribute] == "cellwise" and guess.shape == system.shape != ()
        found[place] = Unknown(Slot(name, prefix, attribute, guess.shape, per_cell), guess)
    for name, pair in (bounds or {}).items():
        if (place := made_of.locate(name)) not in found:
            raise ValueError(f'bounds has "{name}", which is not fitted; add it to params')
        found[place] = _bounded(found[place], name, pair)
    return list(found.values())


def _bounded(unknown: Unknown, name: str, pair: tuple[Bound, Bound]) -> Unknown:
    try:
        low, high = (
            np.broadcast_to(np.asarray(default if given is None else given, float), unknown.slot.shape)
            for given, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f'bounds["{name}"] must be a pair (low, high) of numbers, None, or arrays of the shape '
            f"{unknown.slot.shape}, got {reprlib.repr(pair)}"
        ) from None
    if not (inside := (low <= unknown.guess) & (unknown.guess <= high)).all():
        at = np.argmin(inside)
        raise ValueError(
            f'"{name}" starts at {np.ravel(unknown.guess)[at]}, outside its bounds ({low.flat[at]}, '
            f"{high.flat[at]}); change the system's value or the bounds"
        )
    return unknown._replace(low=low, high=high)
