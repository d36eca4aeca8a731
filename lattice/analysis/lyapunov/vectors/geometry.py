"""From coordinates to vectors in the state's own variables, and what is measured of them there.

The orthonormal vectors are in the units of units.py. Lengths and angles here are in the plain Euclidean norm.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from lattice.analysis.lyapunov.benettin import Benettin
from lattice.analysis.lyapunov.vectors.sites import Sites
from lattice.core.arrays import Array
from lattice.core.layout import Layout

_CHUNK = 2**20  # entries of vectors that are worked on at once


class Measured(NamedTuple):
    """Of the covariant vectors, with a leading axis of samples."""

    log_lengths: np.ndarray  # of the vectors whose length in units is 1
    angles: np.ndarray
    participation: np.ndarray
    doubts: np.ndarray  # the angles to the vectors from the other start of the backward pass


def to_covariant(
    bases: np.ndarray,
    coordinates: Array,
    others: Array,
    units: np.ndarray,
    layout: Layout,
    sites: Sites,
) -> Measured:
    """Overwrite orthonormal vectors with the covariant ones, of length 1, and measure those.

    Args:
        bases: The orthonormal vectors, with shape (samples, k, entries).
        coordinates: Those of the covariant vectors, as columns, with shape (samples, k, k).
        others: The same from the other start of the backward pass.
        units: Of each entry.
        layout: Of the entries.
        sites: Of the system.
    """
    parts, count = [], max(1, _CHUNK // prod(bases.shape[1:]))
    for first in range(0, len(bases), count):
        rows = slice(first, first + count)
        own, other = np.asarray(coordinates[rows], float), np.asarray(others[rows], float)
        scaled = bases[rows] * units
        vectors = own.mT @ scaled
        lengths = np.linalg.norm(vectors, axis=-1)
        vectors /= lengths[..., None]
        bases[rows] = vectors
        # `plain` takes coordinates to those in a basis that is orthonormal without units.
        plain = np.eye(own.shape[-1]) if (units == 1).all() else np.linalg.qr(scaled.mT, mode="r")
        directions = (plain @ own).mT
        angles = [angle_between(directions, directions[:, [j]]) for j in range(own.shape[-1])]
        doubts = np.maximum(angle_between(own.mT, other.mT), angle_between(directions, (plain @ other).mT))
        shares = sites.squares(layout.unflatten(vectors).values(), 2).reshape(*lengths.shape, -1)
        parts.append(
            Measured(np.log(lengths), np.stack(angles, axis=1), 1 / (shares**2).sum(axis=-1), doubts)
        )
    return Measured(*map(np.concatenate, zip(*parts)))


def units_of_entries(method: Benettin) -> np.ndarray:
    """The unit of each entry of a flattened vector."""
    return np.concatenate([np.full(part.size, method.units[part.name], float) for part in method.layout])


def angles_between_spans(bases: np.ndarray, others: np.ndarray, units: np.ndarray) -> np.ndarray:
    """For each j, a bound on the angle from any vector in the span of the first j to that of the `others`.

    Both have the shape (samples, k, entries), and are orthonormal in units. The bound holds without units
    too.
    """
    bases, others = (np.where(np.isnan(each), 0, each).astype(float, copy=False) for each in (bases, others))
    sines = _outside_spans(bases, others)
    if (units != 1).any():
        plain = (np.linalg.qr((each * units).mT)[0].mT for each in (bases, others))
        sines = np.maximum(sines, _outside_spans(*plain))
    return np.arcsin(np.minimum(sines, 1))


def _outside_spans(bases: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each j, the Frobenius norm of what the first j vectors have outside the first j others."""
    overlaps = bases @ others.mT
    beyond_all = bases - overlaps @ others
    squares = np.einsum("...i,...i", beyond_all, beyond_all).cumsum(axis=-1)
    return np.sqrt(squares + np.triu((overlaps**2).cumsum(axis=-2), 1).sum(axis=-1))


def angle_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Between the lines along the last axes, from 0 to π/2. Unlike an arccosine, it resolves small angles."""
    a, b = (x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), np.finfo(float).tiny) for x in (a, b))
    apart, together = np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1)
    return 2 * np.arctan2(np.minimum(apart, together), np.maximum(apart, together))
