"""Two ratios of signal to noise."""

from math import isqrt

import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.samples import as_samples
from lattice.core import checks
from lattice.core.arrays import Array, library_of


def snr(noisy: ArrayLike, clean: ArrayLike) -> Array:
    """The mean square of `clean` over that of `noisy - clean`, in decibels. It is traceable.

    The mean of `clean` counts as signal. Both are arrays (time, ...), and the result has one value per cell.
    It is infinite if they are equal.
    """
    measured, signal = as_samples("noisy", noisy), as_samples("clean", clean)
    if measured.shape != signal.shape:
        raise ValueError(f"noisy and clean must have one shape, got {measured.shape} and {signal.shape}")
    return _decibels((signal**2).mean(0), ((measured - signal) ** 2).mean(0))


def svd_snr(series: ArrayLike, *, rank: int = 40, skip: int = 1, columns: int | None = None) -> Array:
    """A ratio of signal to noise in decibels that needs no clean series. It is traceable.

    The samples fill a matrix by rows. The sum of its first `rank` squared singular values is the signal,
    the next `skip` count for neither, and the sum of the rest is the noise.

    Args:
        series: Samples (time, ...). The result has one value per cell.
        rank: How many singular values are signal.
        skip: How many lie between signal and noise.
        columns: The length of a row: by default the root of the number of samples. Those that fill no
            whole row are dropped.
    """
    values = as_samples("series", series)
    rank, skip = checks.whole("rank", rank, 1), checks.whole("skip", skip)
    columns = isqrt(len(values)) if columns is None else checks.whole("columns", columns, 1)
    xp, rows = library_of(values), len(values) // columns
    if rank + skip >= min(rows, columns):
        raise ValueError(
            f"rank={rank} and skip={skip} leave no singular value of the {rows}x{columns} matrix for the "
            "noise; lower the rank, or give a longer series"
        )
    matrices = xp.moveaxis(values[: rows * columns], 0, -1).reshape(*values.shape[1:], rows, columns)
    power = xp.linalg.svd(matrices, compute_uv=False) ** 2
    return _decibels(power[..., :rank].sum(-1), power[..., rank + skip :].sum(-1))


def _decibels(signal: Array, noise: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * library_of((signal, noise)).log10(signal / noise)
