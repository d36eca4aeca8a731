"""Covariant Lyapunov vectors, by the method of Ginelli, Poggi, Turchi, Chaté, Livi and Politi (2007).

1. forward.py follows orthonormal vectors along the orbit. Covariant vector j lies in the span of the first j.
2. backward.py takes random coordinates in these spans back in time, where they turn into those of the
   covariant vectors.
3. geometry.py puts the two together.

Step 2 needs only matrices of k by k, and step 3 the orthonormal vectors only at the samples. They wait in the
array that is returned, and are overwritten there. So nothing is recomputed, and the memory is the result's.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jax.typing import DTypeLike

from lattice.analysis.lyapunov.benettin import Benettin
from lattice.analysis.lyapunov.doubts import warn_of
from lattice.analysis.lyapunov.exponents import orbits, prepare, with_units
from lattice.analysis.lyapunov.vectors.backward import Triangle, walk_back
from lattice.analysis.lyapunov.vectors.cautions import count_sound, doubts_of_errors, doubts_of_run
from lattice.analysis.lyapunov.vectors.forward import Forward, Lengths, bytes_per_sample
from lattice.analysis.lyapunov.vectors.geometry import to_covariant
from lattice.analysis.lyapunov.vectors.result import CovariantVectors
from lattice.analysis.lyapunov.vectors.sites import Sites
from lattice.analysis.lyapunov.velocity_check import VelocityCheck
from lattice.backends import choice, users_mesh
from lattice.backends.placement import Placement
from lattice.core import checks
from lattice.core.memory import memory_budget, readable
from lattice.core.precision import widest
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.simulation import driver
from lattice.simulation.given_past import Given
from lattice.simulation.run import Run
from lattice.simulation.start import Start, resolve_length, resolve_start, steps_in

_LEAST_TRANSIENT = 1000  # steps, by default


def covariant_vectors(
    system: System,
    *,
    k: int | None = None,
    steps: int | None = None,
    duration: float | None = None,
    transient: float | None = None,
    backward_transient: float | None = None,
    every: int = 1,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> CovariantVectors:
    """The leading covariant Lyapunov vectors along an orbit, by the method of Ginelli and others (2007).

    Vector j is the direction that grows at the rate of exponent j, both forwards and backwards in time. The
    orbit is followed for a transient, then for the length of the run, and then for a backward transient.
    Both passes are made from two random starts, and a warning names the vectors on which they disagree by
    more than 0.001 radians. The checks of `lyapunov` apply too. It cannot run under `jax.jit`, `vmap` or
    `grad`, or in a `sweep`.

    Args:
        system: A model or a `Network`.
        k: How many vectors. By default one for each variable of each cell.
        steps: The length of the run in steps. Give either this or `duration`.
        duration: The length of the run in units of time.
        transient: The time before the run, in the unit of the length. It should be at least ten times
            1 / (the smallest gap between neighbouring exponents). By default it is a quarter of the run,
            and at least 1,000 steps.
        backward_transient: The time after the run, from which the backward pass starts. By default it is as
            long as `transient`.
        every: The steps between samples. The memory is that of the samples, so thin a large lattice.
        dt: The time step of a flow.
        integrator: The scheme of a flow, as in `simulate`.
        state: Starting values by variable, as in `simulate`.
        start: A `Run` to carry on.
        seed: Of the noise, of a random start, and of the random vectors.
        dtype: Of the state and the vectors.
        backend: "auto", "fused" or "xla".
        progress: Whether to show a progress bar. By default a long run shows one in a terminal or notebook.

    Returns:
        The states and the vectors at the samples, with their finite-time exponents, angles and participation
        ratios.

    Raises:
        ValueError: If the samples would not fit in memory, or `lyapunov` would refuse the system.
        TypeError: Under a JAX transformation.

    Example:
        found = lt.analysis.covariant_vectors(lt.HindmarshRose(I=3.25), duration=500, transient=3000, dt=0.05)
    """
    if users_mesh.surrounds(arguments := dict(locals())):
        return users_mesh.call(covariant_vectors, arguments)
    _refuse_transformed(arguments)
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
        _refuse_transformed(begun)
        begun = begun._replace(setting=replace(begun.setting, for_tangents=True))
        lengths = _lengths(begun, steps, duration, transient, backward_transient, every)
        method, _ = prepare(begun, k, "tangent", None, None, None, needs_qr=True)
        _check_memory(method, begun, lengths)
        method = with_units(method, begun, lengths.before + lengths.samples * lengths.every)
        backend = choice.choose_backend(backend, (method, begun.state), lambda: method.obstacle(begun.state))
        check = VelocityCheck.of(begun.system, begun.setting, begun.state)
        run = Forward(method, begun, lengths, backend, check)
        driver.drive(run, None, progress)
        warn_of(doubts_of_run(run), "vector")
        return _way_back(run, count_sound(run), placement.kind)


def _refuse_transformed(values: object) -> None:
    if checks.is_transformed(values):
        raise TypeError(
            "covariant_vectors cannot run under jit, vmap or grad, or inside a sweep, as it chooses its "
            "intervals and checks its convergence while it runs; call it in a Python loop, or use "
            "lt.lyapunov(vectors=True)"
        )


def _lengths(
    begun: Start,
    steps: int | None,
    duration: float | None,
    transient: float | None,
    backward: float | None,
    every: int,
) -> Lengths:
    before, length = resolve_length(begun, steps, duration, 0 if transient is None else transient)
    before = after = max(_LEAST_TRANSIENT, length // 4) if transient is None else before
    if backward is not None and steps is not None:
        after = checks.whole("backward_transient", backward)
    elif backward is not None:
        after = steps_in("backward_transient", backward, begun.setting)
    every = checks.whole("every", every, 1)
    if every > length:
        raise ValueError(f"the run has {length} steps, too few for a sample with every={every}")
    return Lengths(before, length // every, every, after + length % every)


def _check_memory(method: Benettin, begun: Start, lengths: Lengths) -> None:
    each = bytes_per_sample(method, begun)
    if (need := (lengths.samples + 1) * each) > (budget := memory_budget()):
        fitting = -(-lengths.samples * lengths.every // max(1, budget // each - 1))
        raise ValueError(
            f"{lengths.samples} samples of {method.k} vectors would take {readable(need)}, and the limit is "
            f"{readable(budget)}, half of the memory; keep fewer with every={fitting} or more, or ask for a "
            "smaller k"
        )


def _way_back(run: Forward, sound: int, device: str) -> CovariantVectors:
    """Turn the orthonormal vectors of a finished run into the result."""
    method, every = run.method, run.lengths.every
    layout, sites, k = method.layout, Sites.of(method.system, method.setting), method.k
    guesses = np.triu(np.random.default_rng(int(method.setting.seed)).normal(size=(2, k, k))).astype(widest())
    own, other = (Triangle(*map(np.asarray, walk_back(run.back, guess))) for guess in guesses)

    run.bases[:, sound:] = 0  # a NaN would spread to the sound vectors
    first = own.columns[1].T @ run.bases[1] * run.units
    signs = np.where(first.max(axis=1) >= -first.min(axis=1), 1, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        measured = to_covariant(run.bases, own.columns * signs, other.columns, run.units, layout, sites)
        growth = np.diff(measured.log_lengths, axis=0) - own.logs[:-1]
    forward, backward = run.disagreement, measured.doubts.max(axis=0)
    warn_of(doubts_of_errors(forward, backward, run.rounding, method, sound), "vector")

    span = every * float(method.setting.dt)
    rates = growth / span
    errors = np.max([forward, backward, run.rounding], axis=0)
    for values in run.bases, rates, measured.participation, measured.angles, measured.angles.mT, errors[None]:
        values[:, sound:] = np.nan
    return CovariantVectors(
        times=span * np.arange(1, len(rates) + 1),
        states={name: run.states[name][1:] for name in anatomy(method.system).variables},
        vectors={name: np.asarray(part) for name, part in layout.unflatten(run.bases[1:]).items()},
        exponents=rates.mean(axis=0),
        finite_time_exponents=rates,
        angles=measured.angles[1:],
        participation_ratio=measured.participation[1:],
        errors=errors,
        backend="xla" if run.backend == "xla" else "fused",
        device=device,
        _sites=sites,
    )
