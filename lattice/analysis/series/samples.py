"""From what users hold a time series in, to a checked array with time on its first axis."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lattice.core import checks
from lattice.core.arrays import Array, Parameter
from lattice.core.precision import widest


def time_first(series: Any) -> Any:
    """An xarray object with its "time" dimension in front. Anything else as it is."""
    return series.transpose("time", ...) if "time" in getattr(series, "dims", ()) else series


def as_samples(name: str, series: ArrayLike, least: int = 2) -> Array:
    """Finite floats (time, ...), in NumPy unless they are traced."""
    if checks.is_traced(series):
        values = checks.finite(name, series).astype(widest())
    elif np.ma.is_masked(series):
        raise ValueError(f"{name} has masked samples; fill them, or cut out a stretch that has none")
    else:
        values = np.asarray(checks.finite(name, time_first(series)), float)
    if not values.ndim or len(values) < least or not values.size:
        raise ValueError(
            f"{name} must have at least {least} samples on its first axis, got shape {values.shape}"
        )
    return values


def as_scalar_series(name: str, series: ArrayLike, least: int = 2) -> Array:
    """As `as_samples`, for one number per time."""
    values = as_samples(name, series, least)
    if values.size != len(values):
        raise ValueError(f"{name} must have one value per time, got shape {values.shape}; choose one column")
    return values.reshape(-1)


def require_variation(method: str, values: Array) -> np.ndarray:
    """The values in NumPy, for a method that cannot work on a traced or a constant series."""
    if checks.is_traced(values):
        raise TypeError(
            f"{method} cannot be traced by jit, vmap or sweep; return the series and call it after"
        )
    values = np.asarray(values)
    if not np.ptp(values, axis=0).any():
        raise ValueError(f"series is constant, at {values.flat[0]:g}; {method} needs one that varies")
    return values


def own_times(series: Any) -> np.ndarray | None:
    """The index of a pandas object or the first coordinate of an xarray one. Dates become seconds."""
    if hasattr(series, "dims"):
        index = series.indexes.get(time_first(series).dims[0])
    else:
        index = series.index if hasattr(series, "iloc") else None
    if index is None:
        return None
    if index.dtype.kind in "mM":
        return np.asarray((index - index[0]).total_seconds())
    return np.asarray(index, float) if index.dtype.kind in "iuf" else None


def sampling_interval(series: ArrayLike, dt: Parameter | None) -> Parameter:
    """`dt` if it is given, else the spacing of the series' own times, else 1."""
    if dt is not None:
        return checks.positive("dt", checks.single("dt", dt))
    times = own_times(series)
    if times is None:
        return 1.0
    gaps, mean = np.diff(times), (times[-1] - times[0]) / (len(times) - 1)
    worst = np.argmax(abs(gaps - mean))
    if not abs(gaps[worst] - mean) < mean / 3:  # times that were rounded in a file may pass
        raise ValueError(
            f"the times of the series must rise evenly, but {times[worst]:g} is followed by "
            f"{times[worst + 1]:g} where the mean step is {mean:g}; resample it or, if only the times "
            "are wrong, pass dt="
        )
    return mean


def cells_within(mask: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """The `mask` argument for frames of this shape, with all cells for None."""
    inside = np.ones(shape, bool) if mask is None else np.asarray(mask)
    if inside.dtype != bool or inside.shape != shape:
        raise ValueError(
            f"mask must be booleans of shape {shape}, got {inside.dtype} of shape {inside.shape}"
        )
    return inside


def resolution(values: np.ndarray) -> float:
    """The smallest gap between different values: the step of the converter, for a measured series."""
    gaps = np.diff(np.unique(values))
    return float(gaps.min()) if gaps.size else 0.0
