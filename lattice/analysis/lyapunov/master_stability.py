"""The stability of complete synchrony between identical cells with electrical coupling."""

from collections.abc import Mapping
from dataclasses import field, replace
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from lattice.analysis.lyapunov.exponents import measure, prepare
from lattice.analysis.lyapunov.velocity_check import VelocityCheck
from lattice.analysis.sweeps.batches import Batches
from lattice.backends.xla_sums import stepper_of
from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, Values, library_of
from lattice.core.component import PART, cast
from lattice.core.model import Flow, Map, Model
from lattice.core.protocol import Uniform, anatomy
from lattice.core.result import Result
from lattice.inputs.builtin_couplings import Electrical
from lattice.inputs.network import Network
from lattice.simulation.divergence import DivergenceError
from lattice.simulation.run import Run
from lattice.simulation.start import resolve_length, resolve_start

_MOST_CELLS = 4096  # for the eigenvalues of a dense Laplacian


class StabilityResult(Result):
    """The master stability function at some points.

    Attributes:
        couplings: The points alpha: coupling strength times an eigenvalue of the Laplacian.
        exponents: The largest exponent transverse to the synchronous orbit at each.
        standard_errors: Of the exponents.
    """

    couplings: np.ndarray
    exponents: np.ndarray
    standard_errors: np.ndarray

    @property
    def verdict(self) -> str:
        """The word "stable" or "unstable" if the exponents say so by two standard errors, else "marginal"."""
        if np.all(self.exponents + 2 * self.standard_errors < 0):
            return "stable"
        return "unstable" if np.any(self.exponents - 2 * self.standard_errors > 0) else "marginal"

    def __repr__(self) -> str:
        return f"StabilityResult({self.verdict}, largest exponent {self.exponents.max():.3g})"


class _Transverse(Model):
    """A cell whose tangent is one Laplacian mode of a synchronous network, with real and imaginary parts.

    The coupling multiplies `value - stop_gradient(value)`, which is zero but has a tangent. So the orbit is
    that of the lone cell, and only the displacements that `lyapunov` follows receive a current.
    """

    cell: Model = field(metadata=PART)
    real: Parameter
    imaginary: Parameter

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.cell.variables, *(f"imaginary {name}" for name in self.cell.variables))

    def initial(self, uniform: Uniform) -> Mapping[str, Parameter]:
        return dict.fromkeys(self.variables, 0.0)

    def update(self, state: State, current: jax.Array) -> State:
        cell = cast(self.cell, current.dtype)
        names, twins = self.cell.variables, self.variables[len(self.cell.variables) :]
        change = {name: value - jax.lax.stop_gradient(value) for name, value in state.items()}
        twin = {name: jax.lax.stop_gradient(state[name]) + change[other] for name, other in zip(names, twins)}
        a, b = change[names[0]], change[twins[0]]
        real = cell._equations(state, self.imaginary * b - self.real * a)
        imaginary = cell._equations(twin, -self.imaginary * a - self.real * b)
        return real | {other: imaginary[name] for name, other in zip(names, twins)}

    derivative = update


class _TransverseMap(_Transverse, Map):
    pass


class _TransverseFlow(_Transverse, Flow):
    pass


def master_stability(
    model: Model,
    couplings: ArrayLike,
    *,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Values] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> StabilityResult:
    """The master stability function of Pecora and Carroll (1998), for coupling through the first variable.

    It is the largest exponent of a displacement that receives the current -alpha times its own potential.
    For real alpha that is the conditional exponent of a response driven by alpha (v_driver - v), on the
    synchronous orbit. The arguments after `couplings` mean what they do in `simulate`.

    Args:
        model: One cell.
        couplings: The values of alpha. Directed graphs lead to complex ones.
    """
    if not isinstance(model, Model) or model.shape:
        raise ValueError("the master stability function is that of one cell model with scalar parameters")
    begun = resolve_start(
        model, dt=dt, integrator=integrator, state=state, start=start, seed=seed, dtype=dtype
    )
    if begun.setting.shape:
        raise ValueError("state and start must give one number per variable: all cells follow the same orbit")
    if anatomy(model).resets:
        raise ValueError("the master stability function of cells with a reset is not supported")
    points = np.asarray(couplings)
    parts = {part: np.ravel(checks.finite("couplings", getattr(points, part))) for part in ("real", "imag")}
    setting, (skipped, length) = begun.setting, resolve_length(begun, steps, duration, transient)

    def at(cell: Model, point: State) -> tuple[Array, Array]:
        mode = (_TransverseFlow if cell.continuous else _TransverseMap)(cell, point["real"], point["imag"])
        twins = {f"imaginary {name}": values for name, values in begun.state.items()}
        shared = resolve_start(
            mode,
            dt=float(setting.dt),
            integrator=setting.integrator,
            state=begun.state | twins,
            dtype=setting.dtype,
        )
        job, size = prepare(shared, 1, "tangent", None, None, None)
        result = measure(mode, job, shared, skipped, length, size, None, backend)
        return result.exponents[0], result.standard_errors[0]

    (exponents, errors), diverged = Batches(at, model, parts).run(parts, progress=progress)
    if diverged.any():
        raise DivergenceError("the cell's orbit diverged; check the parameters, the start and dt")
    # A transverse tangent is not meant to carry the velocity, so the lone cell is checked in its place.
    if check := VelocityCheck.of(begun.system, setting, begun.state):
        lone, size = prepare(begun, 1, "tangent", None, None, None)
        measure(model, lone, begun, skipped, length, size, check, backend, progress=False)
    return StabilityResult(points, exponents.reshape(points.shape), errors.reshape(points.shape))


def synchrony_stability(
    network: Network,
    *,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Values] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> StabilityResult:
    """Whether complete synchrony is stable: `master_stability` at the eigenvalues of a network's Laplacian.

    The network must have identical cells, and only `Electrical` inputs: any number, weighted or directed.
    The zero eigenvalue of the synchronous orbit itself is left out. See the result's `verdict`.

    The other arguments mean what they do in `simulate`, for the one orbit that all cells share. So `state`
    has one number per variable, and if `start` is a run of many cells, the orbit carries on the first.
    """
    if not isinstance(network, Network) or not 1 < prod(network.shape) <= _MOST_CELLS:
        raise ValueError(f"network must be a Network of 2 to {_MOST_CELLS} cells; see master_stability")
    for name, value in network.inputs.items():
        if not isinstance(value, Electrical):
            raise ValueError(f'all inputs must be Electrical, but "{name}" is {type(value).__name__}')
    if isinstance(start, Run):
        start = replace(start, state={name: values.ravel()[0] for name, values in start.state.items()})
        dt = start.dt if dt is None else dt
    begun = resolve_start(network, dt=dt)
    name, size = network.model.variables[0], prod(network.shape)

    def current(v: jax.Array) -> jax.Array:
        return stepper_of(begun.system, begun.setting).felt({name: v}, jnp.asarray(begun.step)).current

    jacobian = jax.jit(jax.jacfwd(current))(begun.state[name])
    laplacian = -np.asarray(jacobian).reshape(size, size)
    symmetric = np.array_equal(laplacian, laplacian.T)
    values = np.linalg.eigvalsh(laplacian) if symmetric else np.linalg.eigvals(laplacian)
    values = np.delete(values, np.argmin(np.abs(values)))
    values = values.real + 1j * np.abs(values.imag)  # conjugates behave alike
    unit = 10 ** np.floor(np.log10(np.abs(values).max() or 1))
    values = unit * np.unique(np.round(values / unit, 10))
    return master_stability(
        network.model,
        values if values.imag.any() else values.real,
        steps=steps,
        duration=duration,
        transient=transient,
        dt=dt,
        integrator=integrator,
        state=state,
        start=start,
        seed=seed,
        dtype=dtype,
        backend=backend,
        progress=progress,
    )


def synchrony_error(state: Mapping[str, Array]) -> Array:
    """The distance from complete synchrony: |cell - first cell|, summed over variables, mean over the others.

    The variables of inputs do not count. Record it over time with `lt.Measure(lt.analysis.synchrony_error)`.
    """
    if not isinstance(state, Mapping):
        raise TypeError(f"state must be a dict of arrays, such as run.state, got {type(state).__name__}")
    xp = library_of(dict(state))
    cells = xp.stack([xp.ravel(values) for name, values in state.items() if "." not in name])
    if cells.shape[1] < 2:
        raise ValueError("the synchrony error needs at least two cells")
    return xp.abs(cells[:, 1:] - cells[:, :1]).sum(axis=0).mean()
