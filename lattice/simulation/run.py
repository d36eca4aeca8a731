"""The result of a simulation."""

import os
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from lattice.backends.fused_derivatives import Derivatives
from lattice.core import checks, platform
from lattice.core.arrays import Array, Count, Parameter, State
from lattice.core.component import brief
from lattice.core.protocol import Setting
from lattice.core.result import Result
from lattice.core.system import System
from lattice.recorders.base import Legend
from lattice.simulation.origins import Origin, names_of, remember

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Ran:
    """Where a run ran, as far as that is known without its values.

    All compare equal, so that runs from different devices and back ends are pytrees of one structure.

    Attributes:
        device: Its kind.
        fused: Whether a traced run was traced for that back end.
        derivatives: What has become of the derivatives of a traced run.
        differentiated: Whether JAX was taking one when the run was traced.
    """

    device: str | None = field(default=None, compare=False)
    fused: bool = field(default=False, compare=False)
    derivatives: Derivatives = field(default_factory=Derivatives, compare=False)
    differentiated: bool = field(default=False, compare=False)

    def device_of(self, values: Array, fused: bool | np.bool_ | Array) -> str | None:
        """That of a result. After the user's own transformation, only its `values` can tell."""
        if self.device is not None or checks.is_traced((values, fused)):
            return self.device
        if isinstance(values, jax.Array):
            return platform.kind_of(next(iter(values.devices())))
        return "cpu" if np.all(fused) else None


class Run(Result):
    """What `simulate` returns. `run[name]` is what the recorder of that name kept.

    Pass it as `start=` to carry on with the same state, clock and noise.

    Attributes:
        system: The system that ran.
        state: The last state, with one array per variable.
        records: The result of each recorder.
        step: The clock: all steps taken, those of transients and earlier runs included.
        diverged: Whether the last state is not finite. It can be true only under a JAX transformation,
            where no error can be raised.
    """

    system: System
    state: State
    records: dict[str, Any]
    step: Count
    diverged: bool | Array
    _setting: Setting
    _fused: bool | np.bool_ | Array
    _steps: int = field(metadata={"static": True})  # how many were recorded
    _legends: tuple[tuple[str, Legend], ...] = field(metadata={"static": True})
    _ran: Ran = field(default=Ran(), metadata={"static": True})
    _fixed_dt: float | None = field(default=None, metadata={"static": True})  # see `fixed_dt`
    _differentiated: bool | Array = False
    _offset: Parameter = 0.0  # what the time has beyond the whole steps, after a traced change of dt

    def __post_init__(self) -> None:
        if isinstance(self.state, dict) and isinstance(self._setting, Setting):
            remember(self.state, self._origin)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Run, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def _origin(self) -> Origin:
        dt = self._setting.dt if self._fixed_dt is None else self._fixed_dt
        return Origin(self._setting, dt, names_of(self.system), self.system)

    def __getitem__(self, name: str) -> Any:
        if name not in self.records:
            raise KeyError(checks.unknown("record", name, self.records))
        return self.records[name]

    @property
    def backend(self) -> str:
        """The back end that ran: "fused" or "xla". It is "xla" too if the run's derivative needed that."""
        fused, differentiated = self._fused, self._differentiated
        if checks.is_traced((fused, differentiated)):
            fused, differentiated = self._ran.fused, self._ran.differentiated
        return (
            "fused"
            if np.all(fused) and not (np.any(differentiated) and self._ran.derivatives.on_xla)
            else "xla"
        )

    @property
    def device(self) -> str | None:
        """Where it ran: "cpu" or "gpu". It is None if nothing tells, as inside `jit` or in some old files."""
        return self._ran.device_of(next(iter(self.state.values())), self._fused)

    @property
    def seed(self) -> Count:
        """The seed of the noise, and of the start if that was random."""
        return self._setting.seed

    @property
    def dt(self) -> float:
        """The time step: 1 for a map. Under a transformation it is an array, as all numbers are."""
        return cast(float, self._setting.dt)

    @property
    def time(self) -> Parameter:
        """The clock, in units of time."""
        return self.step * self.dt + self._offset

    def times(self, name: str) -> Array:
        """The time of each sample of a record, counted from the end of the transient."""
        every = {name: legend.every for name, legend in self._legends if legend.every}
        if name not in every:
            raise KeyError(checks.unknown("series", name, every))
        dt = self._setting.dt
        if isinstance(dt, Array) and dt.ndim:  # a batch from vmap has one for each run
            dt = dt[..., None]
        return np.arange(every[name], self._steps + 1, every[name]) * dt

    def to_xarray(self) -> "xarray.Dataset":
        """The records, the last state and the parameters, with labelled axes. Records are not copied.

        A record keeps its name, and its parts are named as in "sync.m". The state is "state.x".
        """
        from lattice.simulation import run_files

        return run_files.to_xarray(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF4 file that `lt.load` and `xarray.open_dataset` open.

        A file that is there already is replaced, but only once the new one is whole.
        """
        from lattice.simulation import run_files

        run_files.save(self, path)

    def __repr__(self) -> str:
        shape, records = self._setting.shape, list(self.records)
        return f"Run(step={brief(self.step)}, cells={shape}, records={records}, backend={self.backend!r})"
