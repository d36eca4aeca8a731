"""The stability of complete synchrony between identical cells."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from lattice.analysis.lyapunov.exponents import Checks, measure, prepare
from lattice.analysis.lyapunov.modes import IdenticalCells
from lattice.analysis.lyapunov.transverse import Echo, Transverse
from lattice.analysis.lyapunov.velocity_check import VelocityCheck
from lattice.analysis.sweeps.batches import Batches
from lattice.backends.placement import Placement, for_batches
from lattice.core import checks
from lattice.core.arrays import Array, State, library_of
from lattice.core.protocol import Setting, anatomy
from lattice.core.result import Result
from lattice.core.system import System
from lattice.equations.model import Model
from lattice.inputs.builtin_couplings import Additive
from lattice.inputs.jumps_and_delays import refuse_delays_and_spikes
from lattice.inputs.network import Network
from lattice.recorders.traces import Trace
from lattice.simulation.divergence import DivergenceError
from lattice.simulation.given_past import Given
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate
from lattice.simulation.start import Start, resolve_length, resolve_start

_POINTS = 128  # of the orbit, at which a network is tested for synchrony and for separate modes


class StabilityResult(Result):
    """The master stability function at some points.

    Attributes:
        couplings: The points alpha: coupling strength times an eigenvalue of the Laplacian. For a network
            whose couplings act in several ways, a row has one alpha for each way.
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


def master_stability(
    model: Model,
    couplings: ArrayLike,
    *,
    variable: str | None = None,
    into: str | None = None,
    matrix: Mapping[str, Mapping[str, float]] | None = None,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> StabilityResult:
    """The master stability function of Pecora and Carroll (1998).

    It is the largest exponent of a displacement that receives -alpha times its own value of `variable`.
    For real alpha that is the conditional exponent of a response driven by alpha (v_driver - v), on the
    synchronous orbit. The arguments that are not listed here mean what they do in `simulate`.

    Args:
        model: One cell.
        couplings: The values of alpha. Directed graphs lead to complex ones.
        variable: The one that the coupling reads, as in `Electrical`. By default the first.
        into: Where it enters: "current" (the default), a variable, or a parameter of the model.
        matrix: In place of those two, several links at once, as `{into: {variable: weight}}`.
    """
    if not isinstance(model, Model) or model.shape:
        raise ValueError("the master stability function is that of one cell model with scalar parameters")
    begun = resolve_start(
        model, dt=dt, integrator=integrator, state=state, start=start, seed=seed, dtype=dtype
    )
    if begun.setting.shape:
        raise ValueError("state and start must give one number per variable: all cells follow the same orbit")
    _refuse_resets(model)
    cell, points = Network(model, populations=None, **_links(variable, into, matrix)), np.asarray(couplings)
    for part in points.real, points.imag:
        checks.finite("couplings", part)
    eigenvalues = dict.fromkeys(cell.inputs, points.ravel())
    lengths = resolve_length(begun, steps, duration, transient)
    exponents, errors = _transverse(cell, eigenvalues, begun, lengths, backend, progress)
    return StabilityResult(points, exponents.reshape(points.shape), errors.reshape(points.shape))


def _links(
    variable: str | None, into: str | None, matrix: Mapping[str, Mapping[str, float]] | None
) -> dict[str, Additive]:
    """Couplings that leave the orbit alone, named so that a message about one of them makes sense."""
    if matrix is None:
        return {"the coupling": Additive(Echo(0.0), 1.0, variable=variable, into=into)}
    if variable is not None or into is not None:
        raise ValueError("matrix names the variables and their targets; leave out variable and into")
    rows = matrix.values() if isinstance(matrix, Mapping) else ()
    if not rows or not all(isinstance(row, Mapping) and row for row in rows):
        raise TypeError(f'matrix must be a dict by target, such as {{"x": {{"y": 1.0}}}}, got {matrix!r}')
    entries = [(target, read, weight) for target, row in matrix.items() for read, weight in row.items()]
    return {
        f"matrix entry {number}": Additive(
            Echo(0.0), checks.single("each weight in matrix", weight), variable=read, into=target
        )
        for number, (target, read, weight) in enumerate(entries, 1)
    }


def _refuse_resets(model: Model) -> None:
    if anatomy(model).resets:
        raise ValueError("the master stability function of cells with a reset is not supported")


def _transverse(
    cell: Network,
    eigenvalues: Mapping[str, np.ndarray],
    begun: Start,
    lengths: tuple[int, int],
    backend: str,
    progress: bool | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The largest exponent of each mode and its error, on the orbit that starts at `begun`."""
    setting, is_complex = begun.setting, any(values.imag.any() for values in eigenvalues.values())
    points = {
        f"{part} {name}": getattr(values, part).astype(float)
        for name, values in eigenvalues.items()
        for part in ("real", "imag")
    }

    def at(cell: Network, point: State) -> tuple[Array, Array]:
        real, imaginary = (
            {name: point[f"{part} {name}"] for name in eigenvalues} for part in ("real", "imag")
        )
        mode = Transverse.of(cell, real, imaginary if is_complex else {})
        with Placement(backend, point, members=_with_tangent) as placement:
            shared = resolve_start(
                mode,
                dt=float(setting.dt),
                integrator=setting.integrator,
                state=mode.state_from(begun.state),
                dtype=setting.dtype,
                placement=placement,
            )
            shared = shared._replace(setting=replace(shared.setting, code=setting.code))
            job, size = prepare(shared, 1, "tangent", None, None, None)
            result = measure(mode, job, shared, lengths, size, backend, Checks(None))
        return result.exponents[0], result.standard_errors[0]

    with for_batches(at, cell, points):
        (exponents, errors), diverged = Batches(at, cell, points).run(points, progress=progress)
    if diverged.any():
        raise DivergenceError("the cell's orbit diverged; check the parameters, the start and dt")
    # A transverse tangent is not meant to carry the velocity, so the lone cell is checked in its place.
    if check := VelocityCheck.of(begun.system, setting, begun.state):
        lone, size = prepare(begun, 1, "tangent", None, None, None)
        with Placement(backend, begun, members=_with_tangent) as placement:
            placement.choose_for_run(begun.system, setting)
            measure(begun.system, lone, begun, lengths, size, backend, Checks(check), progress=False)
    return exponents, errors


def _with_tangent(system: System, setting: Setting) -> int:
    return 2


def synchrony_stability(
    network: Network,
    *,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> StabilityResult:
    """Whether complete synchrony is stable: `master_stability` at the eigenvalues of a network's Laplacian.

    The network must have identical cells, and only couplings as inputs: any number, of any kind, weighted or
    directed. One without a synchronous orbit is refused, and so is one whose modes do not separate.
    The zero eigenvalue of the synchronous orbit itself is left out. See the result's `verdict`.

    The other arguments mean what they do in `simulate`, for the one orbit that all cells share. So `state`
    has one number per variable, and if `start` is a run of many cells, the orbit carries on the first.
    """
    if not isinstance(network, Network):
        raise ValueError("network must be a Network of several cells; see master_stability")
    refuse_delays_and_spikes(
        network, "the stability of synchrony", "use lt.lyapunov on the network, from a start in step"
    )
    _refuse_resets(network.model)
    cells = IdenticalCells(network)
    if isinstance(start, Run):
        first = int(cells.inside.argmax()) if start._setting.shape == network.shape else 0
        pasts = anatomy(start.system).layout(start._setting.shape).pasts.names
        present = {name: values for name, values in start.state.items() if name not in pasts}
        start = replace(start, state={name: values.ravel()[first] for name, values in present.items()})
    if isinstance(state, Mapping) and any(
        not callable(values) and np.ndim(values) for values in state.values()
    ):
        raise ValueError("state must give one number per variable: all cells follow the same orbit")
    begun = resolve_start(
        cells.first(), dt=dt, integrator=integrator, state=state, start=start, seed=seed, dtype=dtype
    )
    lengths = resolve_length(begun, steps, duration, transient)
    modes = cells.modes(_orbit(begun, sum(lengths), backend))
    alphas = np.transpose([modes.gains[name] * values for name, values in modes.eigenvalues.items()])
    found = _transverse(modes.cell, modes.eigenvalues, begun, lengths, backend, progress)
    return StabilityResult(alphas if alphas.shape[1] > 1 else alphas[:, 0], *found)


def _orbit(begun: Start, steps: int, backend: str) -> dict[str, np.ndarray]:
    """The start, and points spread over the run."""
    setting, every = begun.setting, max(1, steps // _POINTS)
    run = simulate(
        begun.system,
        steps=steps,
        dt=setting.dt,
        integrator=setting.integrator,
        state=begun.state,
        dtype=setting.dtype,
        record={f"{index}": Trace(name, every=every) for index, name in enumerate(begun.state)},
        backend=backend,
        progress=False,
    )
    return {name: np.vstack([x, run[f"{index}"]]) for index, (name, x) in enumerate(begun.state.items())}


def synchrony_error(state: Mapping[str, Array], *, mask: ArrayLike | None = None) -> Array:
    """The distance from complete synchrony: |cell - first cell|, summed over variables, mean over the others.

    The variables of inputs do not count. Record it over time with `lt.Measure(lt.analysis.synchrony_error)`.

    Args:
        state: Such as `run.state`.
        mask: Which cells count. A `Measure` passes the mask of its grid, which a state alone does not know.
    """
    if not isinstance(state, Mapping):
        raise TypeError(f"state must be a dict of arrays, such as run.state, got {type(state).__name__}")
    xp = library_of(dict(state))
    cells = xp.stack([values for name, values in state.items() if "." not in name])
    inside = np.ones(cells.shape[1:], bool) if mask is None else np.asarray(mask)
    if inside.dtype != bool or inside.shape != cells.shape[1:]:
        raise ValueError(
            f"mask must be booleans of shape {cells.shape[1:]}, got {inside.dtype}{inside.shape}"
        )
    cells = cells.reshape(len(cells), -1) if mask is None else cells[:, inside]
    if cells.shape[1] < 2:
        raise ValueError("the synchrony error needs at least two cells")
    return xp.abs(cells[:, 1:] - cells[:, :1]).sum(axis=0).mean()
