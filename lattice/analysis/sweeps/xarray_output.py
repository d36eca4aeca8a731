"""The outputs of a sweep as labelled xarray."""

import dataclasses
import numbers
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from lattice.core.result import Result

if TYPE_CHECKING:
    import xarray


def labelled(
    outputs: object, diverged: np.ndarray, axes: Mapping[str, np.ndarray]
) -> "xarray.DataArray | xarray.Dataset":
    """A DataArray for one array of outputs, or else a Dataset. The outputs have a leading axis of points."""
    import xarray as xr

    shape, variables = tuple(map(len, axes.values())), {}
    for name, values in named(outputs, ""):
        if name in axes or name == "diverged":
            raise ValueError(f'an output must not be named "{name}", as a coordinate is')
        if diverged.any():
            mark = diverged.reshape(-1, *(1,) * (values.ndim - 1))
            values = np.where(mark, "diverged" if values.dtype.kind == "U" else np.nan, values)
        extra = [f"{name}_{axis}" if name else f"dim_{axis}" for axis in range(values.ndim - 1)]
        variables[name] = ([*axes, *extra], values.reshape(shape + values.shape[1:]))
    if diverged.any():
        message = (
            f"{diverged.sum()} of {diverged.size} points diverged; they are NaN, and marked in .diverged"
        )
        warnings.warn(message, stacklevel=3)
    coordinates = dict(axes) | {"diverged": (list(axes), diverged.reshape(shape))}
    if list(variables) == [""]:
        return xr.DataArray(variables[""][1], coordinates, variables[""][0])
    return xr.Dataset(variables, coordinates)


def named(output: object, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in an output, each under its path."""
    if isinstance(output, Result):
        fields = [f.name for f in dataclasses.fields(output) if not f.metadata.get("static")]
        fields += [key for key in ("label", "regime") if hasattr(type(output), key)]
        output = {key: getattr(output, key) for key in fields if key[0] != "_"}
    if isinstance(output, tuple | list):
        output = dict(zip(getattr(output, "_fields", range(len(output))), output))
    if isinstance(output, Mapping):
        for key, part in output.items():
            yield from named(part, f"{name}.{key}" if name else str(key))
    elif isinstance(output, str | numbers.Number) or hasattr(output, "__array__"):
        yield name, np.asarray(output)
