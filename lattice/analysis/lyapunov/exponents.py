"""Lyapunov exponents."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import field, replace
from math import gcd, prod
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lattice.analysis.lyapunov.amplification_check import History, amplified
from lattice.analysis.lyapunov.benettin import Benettin, Bundle, Growth
from lattice.analysis.lyapunov.doubts import as_nan, first_causes, warn_of
from lattice.analysis.lyapunov.growth_check import lost, undefined
from lattice.analysis.lyapunov.pasts import (
    check_measurable,
    displaced,
    exponents_per_cell,
    reach_of,
)
from lattice.analysis.lyapunov.pieces import InPieces
from lattice.analysis.lyapunov.units import scouting_steps, units_of
from lattice.analysis.lyapunov.vectors.sites import Sites
from lattice.analysis.lyapunov.velocity_check import Fault, Place, VelocityCheck
from lattice.backends import choice, users_mesh
from lattice.backends.placement import Placement
from lattice.backends.sums.xla_sums import xla_sum
from lattice.core import checks, platform
from lattice.core.arrays import Array, Parameter, is_finite, library_of
from lattice.core.cells import Cells, as_mask
from lattice.core.memory import device_budget, readable
from lattice.core.precision import widest
from lattice.core.protocol import Setting, anatomy
from lattice.core.result import Result
from lattice.core.system import System
from lattice.inputs.coupling import Coupling
from lattice.inputs.delays import PAST
from lattice.simulation import divergence, driver, pace
from lattice.simulation.given_past import Given, without_padding
from lattice.simulation.in_flight import left_after
from lattice.simulation.run import Ran, Run
from lattice.simulation.start import Start, resolve_length, resolve_start, steps_in
from lattice.storage.atomic import FilePath
from lattice.topologies.base import Topology
from lattice.topologies.graph import Graph

if TYPE_CHECKING:
    import xarray

_BATCHES = 20  # whose scatter gives the standard errors


class LyapunovResult(Result):
    """Exponents per step of a map, or per unit of time of a flow, in natural logarithms.

    Attributes:
        exponents: In falling order. Those of directions that a singular step wipes out are -inf.
        standard_errors: From the scatter between 20 parts of the run.
        running: The estimates as the run went on, with shape (times, k).
        times: When they were taken, counted from the end of the transient.
        vectors: With `vectors=True`, the orthonormal vectors at the end of the run: for each variable, an
            array (k, *cells). Otherwise None. They are orthonormal in the Euclidean norm over all these
            arrays, and the first j of them span the j directions that have grown the fastest. A direction
            that a singular step wipes out is NaN.
        state: With `vectors=True`, the state at the end of the run. Otherwise None.
    """

    exponents: Array
    standard_errors: Array
    running: Array
    times: Array
    _fused: bool = field(metadata={"static": True})
    _complete: bool = field(metadata={"static": True})  # k is the dimension of the system
    _ran: Ran = field(default=Ran(), metadata={"static": True})
    vectors: Mapping[str, Array] | None = None
    state: Mapping[str, Array] | None = None
    _sites: Sites | None = field(default=None, metadata={"static": True})

    @property
    def backend(self) -> str:
        """The back end that ran, unless JAX differentiated the call afterwards."""
        return "fused" if self._fused else "xla"

    @property
    def device(self) -> str | None:
        """As `Run.device`."""
        return self._ran.device_of(self.exponents, self._fused)

    @property
    def dimension(self) -> Array:
        """The Kaplan-Yorke dimension, or NaN if k is too small for the sum to turn negative."""
        xp, k = library_of(self), self.exponents.shape[-1]
        inside = xp.cumsum(self.exponents, axis=-1) >= 0
        j, total = inside.sum(axis=-1), xp.where(inside, self.exponents, 0).sum(axis=-1)
        following = xp.where(inside, -np.inf, self.exponents).max(axis=-1)
        return xp.where(j < k, j - total / following, k if self._complete else np.nan)[()]

    @property
    def entropy(self) -> Array:
        """The sum of the positive exponents, which bounds the entropy; NaN if there may be more than k."""
        xp = library_of(self)
        known = (self.exponents[..., -1] <= 0) | self._complete
        return xp.where(known, xp.maximum(self.exponents, 0).sum(axis=-1), np.nan)[()]

    def to_xarray(self) -> "xarray.Dataset":
        """One result as a labelled `Dataset`."""
        import xarray as xr

        variables = {"exponents": ("rank", self.exponents), "standard_errors": ("rank", self.standard_errors)}
        coordinates = {"rank": np.arange(1, len(self.exponents) + 1), "time": self.times}
        return xr.Dataset({**variables, "running": (("time", "rank"), self.running)}, coordinates)

    def __repr__(self) -> str:
        if checks.is_traced(self) or self.exponents.ndim > 1:
            return super().__repr__()
        terms = [f"{value:.5g} ± {error:.1g}" for value, error in zip(self.exponents, self.standard_errors)]
        return f"LyapunovResult({', '.join(terms if len(terms) < 9 else [*terms[:6], '...', terms[-1]])})"


def lyapunov(
    system: System,
    *,
    k: int | None = None,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    method: str = "tangent",
    interval: float | None = None,
    delta: float | None = None,
    response: object = None,
    vectors: bool = False,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    check: bool = True,
) -> LyapunovResult:
    """The leading Lyapunov exponents, by the QR method of Benettin and others (1980).

    No Jacobian is formed. The clock and the noise are the same for all displaced orbits. A warning names the
    exponents that cannot be trusted, the cause and the way out. Under `jax.jit` and `vmap` those are NaN, and
    a sweep says why. The arguments that are not listed here mean what they do in `simulate`.

    Args:
        system: A model or a `Network`.
        k: How many exponents. By default one for each variable of each cell, which is all unless there is a
            delay. Cells outside a mask have none.
        method: "tangent" follows displacements by `jax.jvp`. "cloned" runs k displaced copies (Santos,
            Fazanaro, Soriano and Attux), and so needs no derivative.
        interval: The time between orthonormalisations, in the unit of the length. By default 1 to 100 steps.
            If it is so long that an exponent is lost in rounding errors, a warning says so.
        delta: The distance of clones, relative to the size of the variables: 1e-7, or 1e-3 in float32.
        response: For conditional exponents, the cells to displace. They must not feed the others.
        vectors: Whether the result keeps the last state and the orthonormal vectors there. For vectors along
            the orbit, see `lt.analysis.covariant_vectors`.
        check: With False, the exponents are returned as they were computed, with no test of whether they can
            be trusted. Those of a flow are then the exponents of its steps, taken as a map.

    Returns:
        The exponents, with their standard errors and running estimates.

    Example:
        lt.lyapunov(lt.HindmarshRose(I=3.25), duration=20_000, transient=1000, dt=0.05).exponents
    """
    if not isinstance(vectors, bool | np.bool_):
        raise ValueError(f"vectors must be True or False, got {vectors!r}; k= gives their number")
    if not isinstance(check, bool | np.bool_):
        raise ValueError(f"check must be True or False, got {check!r}")
    if users_mesh.surrounds(arguments := dict(locals())):
        return users_mesh.call(lyapunov, arguments)
    with Placement(backend, (system, state, start), members=functools.partial(orbits, k)) as placement:
        begun = resolve_start(
            system,
            dt=dt,
            integrator=integrator,
            state=state,
            start=start,
            seed=seed,
            dtype=dtype,
            placement=placement,
        )
        begun = begun._replace(setting=dataclasses.replace(begun.setting, for_tangents=True))
        skipped, length = resolve_length(begun, steps, duration, transient)
        if interval is not None and steps is None:
            interval = steps_in("interval", checks.positive("interval", interval), begun.setting)
        job, size = prepare(begun, k, method, interval, delta, response)
        # A checkpoint keeps what this check finds, for a later call that asks for it.
        is_needed = check or checkpoint is not None
        velocity = VelocityCheck.of(begun.system, begun.setting, begun.state) if is_needed else None
        return measure(
            system,
            job,
            begun,
            (skipped, length),
            size,
            backend,
            Checks(velocity, wanted=bool(check), can_skip=True),
            checkpoint=checkpoint,
            progress=progress,
            vectors=vectors,
        )


def orbits(k: int | None, system: System, setting: Setting) -> int:
    """The orbit itself, and a displaced one for each exponent."""
    return 1 + (anatomy(system).layout(setting.shape).dynamic.size if k is None else checks.whole("k", k, 1))


class Checks(NamedTuple):
    """How a run is checked."""

    velocity: VelocityCheck | None
    wanted: bool = True
    can_skip: bool = False  # whether the user's call takes `check=False`


def measure(
    system: System,
    job: Benettin,
    begun: Start,
    lengths: tuple[int, int],
    size: float,
    backend: str,
    checked: Checks,
    *,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    vectors: bool = False,
) -> LyapunovResult:
    """Run a job from `prepare`. The `lengths` are the steps of the transient, and those that are measured."""
    (skipped, length), velocity = lengths, checked.velocity
    if not length:
        raise ValueError("the exponents need a run of at least one step")
    job = with_units(job, begun, skipped + length)
    traced = checks.is_transformed((job, begun.state, begun.captured))
    backend = choice.choose_backend(
        driver.backend_to_trace(backend),
        (job, begun.state, begun.captured),
        lambda: job.obstacle(begun.state),
    )
    stride = _stride(job, job.work(begun.state), skipped, length)
    if traced:
        driver.refuse_files("lyapunov", checkpoint=checkpoint)
        growth, history, end, fault = _at_once(job, begun, skipped, length, stride, backend, velocity)
    else:
        pieces = InPieces(system, job, begun, skipped, length, stride, backend, velocity)
        grown = driver.drive(pieces, checkpoint, progress)
        growth, history, end, fault = pieces.growth(grown), pieces.history(grown), grown.bundle, pieces.fault
        job, stride = pieces.method, pieces.stride  # a checkpoint may have its own units and stride
    last = begun.step + skipped + length
    times = np.minimum(stride * np.arange(1, len(growth.logs) + 1), length) * begun.setting.dt
    logs, doubts = growth.logs, undefined(job, growth)
    if checked.wanted:
        doubts += lost(job, growth, length) + amplified(job, end, last, history, backend)
        doubts = first_causes(doubts) + (velocity.doubts(fault, checked.can_skip) if velocity else [])
    if traced:
        diverged = divergence.report(~is_finite(end.state), begun.setting.dt)
        logs = as_nan(doubts, logs * jnp.where(diverged, jnp.nan, 1))
    exponents, errors, running = _estimates(logs, times)
    order = _falling(exponents)
    if not traced:
        warn_of(doubts, order=order)
    if job.k > 1:
        exponents, errors, running = exponents[order], errors[order], running[:, order]
    ran = Ran(None if traced else platform.kind_of(platform.current_device()))
    result = LyapunovResult(exponents, errors, running, times, backend != "xla", job.k == size, ran)
    return _with_vectors(result, job, begun, end, skipped + length, logs) if vectors else result


def with_units(job: Benettin, begun: Start, steps: int) -> Benettin:
    """The job from `prepare`, with the units and periods that the beginning of a run of `steps` shows."""
    first, scouted = np.asarray([0, scouting_steps(steps)], widest(int))
    units, periods = units_of(job.system, job.setting, begun.state, first + begun.step, scouted)
    return replace(job, units=units, periods=periods)


def _with_vectors(
    result: LyapunovResult, job: Benettin, begun: Start, end: Bundle, steps: int, logs: Array
) -> LyapunovResult:
    state, vectors = job.without_units(end, begun.step + steps)
    state = left_after(without_padding(state, begun.given_rows, steps), begun.due, steps)
    xp = library_of(logs)
    known = xp.isfinite(logs).all(axis=0)
    return replace(
        result,
        vectors={
            name: xp.where(xp.expand_dims(known, tuple(range(1, x.ndim))), x, np.nan)
            for name, x in vectors.items()
        },
        state={name: xp.asarray(values) for name, values in state.items()},
        _sites=Sites.of(job.system, job.setting),
    )


def prepare(
    begun: Start,
    k: int | None,
    method: str,
    interval: float | None,
    delta: Parameter | None,
    response: object,
    needs_qr: bool = False,
) -> tuple[Benettin, float]:
    """The checked job, and the number of exponents that there are. With `needs_qr`, no interval is 0."""
    system, setting = begun.system, begun.setting
    couplings = [part for _, part in anatomy(system).parts if isinstance(part, Coupling)]
    resets = anatomy(system).resets
    mask = anatomy(system).mask if response is None else _response(begun, couplings, response)
    cells = prod(setting.shape) if mask is None else int(mask.sum())
    layout, (per_cell, is_all) = displaced(system, setting.shape), exponents_per_cell(system, setting)
    k = cells * len(layout.dynamic.names) if k is None else checks.whole("k", k, 1)
    if k > (size := cells * per_cell):
        bound = "the number of variables" if is_all else "as the past resolves no more without a smaller dt"
        raise ValueError(f"k must be at most {size}, {bound}, got {k}")
    if (need := 8 * k * sum(values.nbytes for values in begun.state.values())) > device_budget():
        raise ValueError(f"{k} exponents would take {readable(need)}; ask for the leading ones, as in k=8")
    single = setting.dtype == np.float32
    if checks.one_of("method", method, ("tangent", "cloned")) == "cloned":
        delta = (1e-3 if single else 1e-7) if delta is None else checks.single("delta", delta)
        delta = checks.positive("delta", delta)
    elif delta is not None:
        raise ValueError('delta is the distance of clones; it needs method="cloned"')
    check_measurable(system, setting, cloned=delta is not None)
    reach = reach_of(system, setting)
    if interval is not None:
        interval = checks.whole("interval", interval, 1)
    elif prod(setting.shape) == 1 and k <= 8 and delta is None and not reach and not needs_qr:
        interval = 0  # a few tangents of one cell are kept apart within each step
    else:
        interval = _default_interval(setting, k, cells, reach, cloned=delta is not None, resets=resets)
    units = dict.fromkeys(layout.names, np.ones((), setting.dtype))
    periods = dict.fromkeys(layout.dynamic.names, np.zeros((), setting.dtype))
    job = Benettin(system, setting, mask, delta, units, periods, reach, k, interval)
    return job, size if is_all else np.inf


def _default_interval(
    setting: Setting, k: int, cells: int, reach: Mapping[str, Array], *, cloned: bool, resets: bool
) -> int:
    """The steps between orthonormalisations: as many as lose no direction, among so many displaced cells."""
    single = setting.dtype == np.float32
    can_collapse = resets or not setting.integrator
    if can_collapse and k > max(1, cells // 2):
        return 1  # a map or a reset can wipe out one of the later directions in one step
    if single and cloned:
        return 1  # float32 leaves clones little room between rounding and the end of the linear range
    # A QR decomposition goes through the whole past, and a direction lives on in that for a delay.
    known = [
        int(rows) for name, rows in reach.items() if name.startswith(PAST) and not checks.is_traced(rows)
    ]
    kept = 0 if can_collapse or cloned else min(min(known, default=0) // 10 * 10, 100)
    if single:
        return max(4, kept // 5)
    if 100 * k <= cells and not cloned:
        return max(40, kept)  # a few leading directions of a large system grow at much the same rate
    return max(10, kept)  # a stable step of RK4 shrinks no direction by more than a factor of 4


def _response(begun: Start, couplings: list[Coupling], response: object) -> np.ndarray:
    shape = begun.setting.shape
    mask = as_mask(Cells(response).indices(shape, anatomy(begun.system).labels), shape)
    if (inside := anatomy(begun.system).mask) is not None and not (mask := mask & inside).any():
        raise ValueError("response has no cell within the mask of the network")
    for coupling in couplings:
        if back := _feedback(coupling.topology, mask, begun.setting):
            raise ValueError(
                f"the response must not feed its driver, but cell {back[0]} feeds cell {back[1]}; "
                "for mutual coupling, use lt.analysis.synchrony_stability"
            )
    return mask


def _feedback(topology: Topology, mask: np.ndarray, setting: Setting) -> tuple[int, int] | None:
    """An edge that leaves the masked cells, if there is one. Edges that are not stored are not listed."""
    if isinstance(topology, Graph):
        edges, inside = topology.edges, mask.ravel()
        back = edges[inside[edges[:, 0]] & ~inside[edges[:, 1]]]
        return (back[0, 0], back[0, 1]) if len(back) else None
    with jax.ensure_compile_time_eval():
        operator, setting = topology._operator(), replace(setting, dtype=widest())
        present = np.ones_like(mask) if operator.mask is None else operator.mask.reshape(mask.shape)
        # Cells send unequal values, so that weights of both signs do not cancel.
        sent = np.random.default_rng(0).uniform(1, 2, mask.shape).astype(widest()) * (mask & present)
        heard, transposed = jax.vjp(xla_sum(operator, setting), sent)
        # A sum by Fourier transform leaves rounding errors in cells that hear nothing.
        loudness = np.abs(heard) * (present & ~mask)
        if loudness.max() <= 256 * np.finfo(widest()).eps * np.abs(heard).max():
            return None
        target = int((loudness > 1e-3 * loudness.max()).argmax())
        (sources,) = transposed((np.arange(mask.size) == target).reshape(mask.shape).astype(widest()))
        return int((np.abs(sources) * (mask & present)).argmax()), target


def _stride(job: Benettin, work: float, skipped: int, steps: int) -> int:
    """The steps between two running estimates. One that divides both lengths saves compilations."""
    unit = job.interval or 1
    longest = min(steps // int(np.clip(steps // 500, _BATCHES, 200)), pace.steps_per_chunk(work, "xla"))
    most = max(1, longest // unit)
    options = [unit * n for n in range(most, max(most // 2, most - 10_000), -1)]
    return next((n for total in (gcd(skipped, steps), steps) for n in options if total % n == 0), unit * most)


def _at_once(
    job: Benettin,
    begun: Start,
    skipped: int,
    steps: int,
    stride: int,
    backend: str,
    check: VelocityCheck | None,
) -> tuple[Growth, History, Bundle, Fault | jax.Array]:
    """The growth in each measured piece and in all, where the run ends, and the `Fault`."""
    bundle, first = job.refill(begun.state, begun.step), begun.step + skipped
    parts: list[Growth] = []
    logs, lengths, fault = [], [], jnp.asarray(Fault.NONE.value)
    if skipped:
        bundle, growth, _, _ = job.advance_traced(bundle, begun.step, 1, skipped, backend, True)
        bundle = job.refill(bundle.state, first, bundle.vectors, ~jnp.isfinite(growth.logs[0]))
        logs, lengths = [growth.logs], [skipped]
    for pieces, length in [(steps // stride, stride), (1, steps % stride)]:
        if pieces * length:
            here = Place(bundle.state, jnp.asarray(first, widest(int)))
            bundle, growth, oddest, _ = job.advance_traced(bundle, first, pieces, length, backend, True)
            if check and not parts:
                fault = check.fault(here, oddest, 0, pieces, length)
            first, parts = first + pieces * length, [*parts, growth]
            logs, lengths = [*logs, growth.logs], lengths + [length] * pieces
    history = History(jnp.concatenate(logs), np.array(lengths), skipped=min(skipped, 1))
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts), history, bundle, fault


def _estimates(logs: Array, times: Array) -> tuple[Array, Array, Array]:
    """The exponents, their errors by batch means, and the running estimates."""
    xp, totals = library_of((logs, times)), logs.cumsum(axis=0)
    running = totals / times[:, None]
    ends = np.unique(np.linspace(0, len(logs), _BATCHES + 1).round().astype(int))[1:] - 1
    spans = xp.diff(times[ends], prepend=0)[:, None]
    sums = xp.where(xp.isfinite(totals[-1]), totals[ends], 0)
    scatter = (spans * (xp.diff(sums, axis=0, prepend=0) / spans - sums[-1] / times[-1]) ** 2).sum(axis=0)
    errors = xp.sqrt(scatter / ((len(ends) - 1) * times[-1])) if len(ends) > 1 else scatter + np.inf
    errors = xp.where(xp.isnan(running[-1]), np.nan, errors)
    return running[-1], errors, running


def _falling(exponents: Array) -> Array:
    """The order in which exponents are given. If some are unknown, all keep their places."""
    xp = library_of(exponents)
    return xp.where(xp.isnan(exponents).any(), np.arange(len(exponents)), xp.argsort(-exponents))
