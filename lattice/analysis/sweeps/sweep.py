"""Any function of a system over a grid of parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, cast, overload

import jax
import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.sweeps.axes import Axes
from lattice.analysis.sweeps.xarray_output import labelled
from lattice.backends.devices import resolve_devices
from lattice.backends.placement import for_batches
from lattice.core import checks
from lattice.core.arrays import Parameter
from lattice.core.result import Result
from lattice.core.system import System
from lattice.core.user_warnings import warn
from lattice.storage.atomic import FilePath

if TYPE_CHECKING:
    import xarray

_REFINEMENT = 16  # the parts that a bracket is cut into at a time


@overload
def sweep(
    function: Callable[..., Parameter],
    system: System,
    grid: Mapping[str, object],
    *,
    batch: int | None = None,
    devices: str | int | Sequence[jax.Device] | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> "xarray.DataArray": ...
@overload
def sweep(
    function: Callable[..., Mapping[str, object] | tuple[object, ...] | Result],
    system: System,
    grid: Mapping[str, object],
    *,
    batch: int | None = None,
    devices: str | int | Sequence[jax.Device] | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset": ...
def sweep(
    function: Callable[..., object],
    system: System,
    grid: Mapping[str, object],
    *,
    batch: int | None = None,
    devices: str | int | Sequence[jax.Device] | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> "xarray.DataArray | xarray.Dataset":
    """`function(system)` at every combination of some values, as labelled xarray.

    The function is traced once and run on batches by `jax.vmap`, so it must compute with `jax.numpy`. Where a
    run inside it diverges, its outputs are NaN and the coordinate `diverged` is true. Warnings give the
    number of such points, and of those at which `lyapunov` has set exponents to NaN, with the cause.

    Args:
        function: Takes the system, and returns an array, a result, or a dict of these.
        system: A model or a `Network`.
        grid: The values along each axis. A name is a parameter, unless the function has a further argument
            of that name, such as `seed`: then the function gets the value.
        batch: How many points run at once. By default, what fills the device or takes about a second.
        devices: "all", a count or a list of devices, to split each batch across.
        checkpoint: A file from which the same call resumes.
        progress: Whether to show a bar. By default, long sweeps show one in a terminal or a notebook.

    Returns:
        A `DataArray` if the function returns one array, and else a `Dataset`. Its attribute `device` says
        where it ran, as `Run.device` does.

    Example:
        lt.sweep(lambda s, seed: lt.lyapunov(s, k=1, steps=100_000, seed=seed).exponents[0],
                 lt.Rulkov(), {"alpha": [3.8, 4.5], "sigma": [0.1, 0.14], "seed": range(4)})
    """
    axes = Axes(function, system, grid, "grid")
    points = axes.grid()
    with for_batches(axes.call, system, points, batch, resolve_devices(devices)) as placement:
        batches = axes.batches(system, points, batch, devices)
        result = labelled(*batches.run(points, progress=progress, checkpoint=checkpoint), axes.coordinates())
    return result.assign_attrs(device=placement.kind)


def lowest(
    condition: Callable[..., object],
    system: System,
    parameter: str,
    values: ArrayLike,
    *,
    grid: Mapping[str, object] | None = None,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> "xarray.DataArray":
    """The lowest value of a parameter at which `condition(system)` is true.

    All `values` are tried, so a failure above a success misleads nothing. With a `tolerance`, the gap below
    the first success is then scanned again, ever finer. A success between two failed values can be missed.

    Args:
        condition: Returns one boolean, and is traced as in `sweep`. A run that diverges counts as false.
        system: A model or a `Network`.
        parameter: A name, as in the grid of `sweep`.
        values: The scan, in rising order.
        grid: Further axes. One search is made at each of their points.
        tolerance: The gap to the highest failure below the result.
        progress: Whether to show a bar.

    Returns:
        A `DataArray` over the grid, NaN where nothing succeeds. Its coordinate `monotonic` says whether all
        higher values of the scan succeed too. A result of `values[0]` is only an upper bound.
    """
    if parameter in (grid or {}):
        raise ValueError(f'"{parameter}" is searched, so it cannot be in the grid too')
    axes = Axes(condition, system, {**(grid or {}), parameter: values}, "grid")
    scan = axes.values[parameter] = axes.values[parameter].astype(float)
    if scan.ndim != 1 or np.any(np.diff(scan) <= 0):
        raise ValueError(f'the values of "{parameter}" must be numbers in rising order')
    if tolerance is not None:
        tolerance = checks.positive("tolerance", checks.single("tolerance", tolerance))
    points = axes.grid()
    with for_batches(axes.call, system, points) as placement:
        batches = axes.batches(system, points)
    found = batches.shapes[0]
    if not (isinstance(found, jax.ShapeDtypeStruct) and found.shape == () and found.dtype == bool):
        raise TypeError(f"the condition must return one boolean, got {found}")
    searches = {name: entries[:: len(scan)] for name, entries in points.items()}

    def succeeds(tried: np.ndarray) -> np.ndarray:
        points = {name: np.repeat(entries, tried.shape[1], axis=0) for name, entries in searches.items()}
        with placement.again():
            met, diverged = batches.run(points | {parameter: tried.ravel()}, progress=progress)
        if diverged.any():
            warn(f"{diverged.sum()} of {diverged.size} points diverged, and count as failures")
        return (met & ~diverged).reshape(tried.shape)

    met = succeeds(points[parameter].reshape(-1, len(scan)))
    first, rows = met.argmax(axis=1), np.arange(len(met))
    low, high = scan[np.maximum(first - 1, 0)], scan[first]
    while tolerance and np.any(high - low > np.maximum(tolerance, 4 * np.spacing(np.abs(high)))):
        finer = np.linspace(low, high, _REFINEMENT + 1, axis=1)
        inner = np.pad(succeeds(finer[:, 1:-1]), [(0, 0), (0, 1)], constant_values=True).argmax(axis=1)
        low, high = finer[rows, inner], finer[rows, inner + 1]
    others = {name: entries for name, entries in axes.coordinates().items() if name != parameter}
    result = labelled(np.where(met.any(axis=1), high, np.nan), np.zeros(len(met), bool), others)
    monotonic = (met.sum(axis=1) == len(scan) - first).reshape(result.shape)
    lowest = cast("xarray.DataArray", result).drop_vars("diverged").rename(parameter)
    return lowest.assign_coords(monotonic=(result.dims, monotonic)).assign_attrs(device=placement.kind)
