"""Delay coordinates."""

from numpy.typing import ArrayLike

from lattice.analysis.series.samples import as_scalar_series
from lattice.core import checks
from lattice.core.arrays import Array, library_of
from lattice.core.memory import require_memory


def delay_embedding(series: ArrayLike, *, dimension: int, delay: int) -> Array:
    """The points (x(t), x(t + delay), x(t + 2 delay), ...), as an array (time, dimension). It is traceable.

    Args:
        series: Evenly spaced samples of one variable.
        dimension: The number of coordinates, as from `false_nearest_neighbors`.
        delay: In samples, as from `mutual_information`.
    """
    values = as_scalar_series("series", series)
    dimension, delay = checks.whole("dimension", dimension, 1), checked_delay(delay)
    count = len(values) - (dimension - 1) * delay
    if count < 1:
        raise ValueError(
            f"{dimension} coordinates with delay={delay} span {len(values) - count + 1} samples, but the "
            f"series has {len(values)}; lower the dimension or the delay"
        )
    require_memory(
        f"{count:,} points of {dimension:,} coordinates", 8 * count * dimension, "lower the dimension"
    )
    return library_of(values).stack([values[k * delay :][:count] for k in range(dimension)], axis=1)


def checked_delay(delay: int | None) -> int:
    """A delay in samples. It is None where the mutual information had no minimum."""
    if delay is None:
        raise ValueError(
            "delay must be a number of samples, got None; take the first minimum of the mutual information "
            "or, if it has none, 1 for a map and the lag at which the autocorrelation falls to 1/e for a flow"
        )
    return checks.whole("delay", delay, 1)
