"""From a user's traces and options to a `Shooting` problem and its first points."""

import dataclasses
import reprlib
from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Values
from lattice.core.layout import Kind
from lattice.core.precision import widest
from lattice.core.protocol import anatomy
from lattice.fitting.fused_loss import on_backend
from lattice.fitting.parameters import Parameters, Slot, Unknown, round_size
from lattice.fitting.problem import MOST_TANGENTS
from lattice.fitting.shooting import RATES, Shooting, gains_for
from lattice.fitting.shooting_loss import Followed, Loss, Misfit, Observed, Pair
from lattice.fitting.windows import Windows, fitted_samples, time_scale
from lattice.simulation.start import Start
from lattice.tracing import digests
from lattice.tracing.digests import Code

_WINDOW = 32  # the default length of a window, in time scales of the data so that it suits any sampling rate
_MOST_STATES = 64  # the largest state for exact derivatives; beyond it, see `Misfit.groups`


class TraceOptions(NamedTuple):
    """The arguments of `fit` that concern traces only."""

    every: int = 1
    window: int | None = None
    nudging: float | Sequence[float] | None = None
    scale: float | str | Mapping[str, float | str] = 1.0
    offset: float | str | Mapping[str, float | str] = 0.0
    holdout: float = 0.2
    loss: Loss | None = None


def pose_traces(
    begun: Sequence[Start],
    data: Sequence[dict[str, np.ndarray]],
    known: Sequence[Mapping[str, Values]],
    unknowns: list[Unknown],
    starts: int | Mapping[str, Values],
    options: TraceOptions,
    surrogate: float | None,
    backend: str,
) -> tuple[Shooting, np.ndarray]:
    """The problem and a point for each start. The first three arguments have an entry per recording."""
    every, holdout = checks.whole("every", options.every, 1), checks.single("holdout", options.holdout)
    if not 0 <= holdout < 1:
        raise ValueError(f"holdout must be a share from 0 to below 1, got {holdout}")
    used = [(k, x[: fitted_samples(len(x), holdout)]) for traces in data for k, x in traces.items()]
    pooled = {name: np.hstack([x[np.isfinite(x)] for k, x in used if k == name]) for name, _ in used}
    observed, calibrated = _observe(pooled, options)
    samples = min(time_scale(x) for _, x in used if np.isfinite(x).any())
    automatic = gains_for(RATES, samples)
    gains = automatic if options.nudging is None else _gains(options.nudging)
    length = _WINDOW * samples if options.window is None else checks.whole("window", options.window, 1)
    recordings = [
        Windows.cut(start, traces, every, length, holdout, given.keys())
        for start, traces, given in zip(begun, data, known)
    ]

    setting = begun[0].setting
    layout, cells, seed = (
        anatomy(begun[0].system).layout(setting.shape),
        prod(setting.shape),
        int(setting.seed),
    )
    layout = layout.without(layout.pasts.names)
    variables, states = layout.names, layout.size
    exact = states <= _MOST_STATES and states + len(Parameters.of(unknowns + calibrated)) <= MOST_TANGENTS
    count = sum(np.isfinite(np.asarray(x)[: r.fitted]).sum() for r in recordings for x in r.data.values())
    misfit = Misfit(
        Parameters.of(unknowns + calibrated),
        observed,
        dict.fromkeys(variables, 1.0),
        np.ones((1, states) if exact else (cells, states // cells)),
        float(count),
        1 if exact else cells,
        options.loss,
        surrogate,
        _identify(options.loss, recordings),
    )
    misfit = on_backend(misfit, recordings, backend)

    def follow(misfit: Misfit, gain: float) -> list[Followed]:
        vectors, runs = misfit.parameters.starts(starts, seed), []
        for recording, start, traces, given in zip(recordings, begun, data, known):
            state: dict[str, Array] = dict(start.state)
            for name, (scale, offset) in misfit.calibration(misfit.parameters.guess).items():
                if gain and name in traces and name not in given:
                    first = (traces[name][0] - offset) / scale
                    state[name] = np.where(np.isfinite(first), first, state[name])
            packed = misfit.pack(jax.device_get(state))
            packed = np.broadcast_to(packed, (len(vectors), recording.fitted, *packed.shape))
            recording = recording if gain else dataclasses.replace(recording, lead_in=0)
            # Not unwrapped: a guess may be further from the data than half a reset.
            run = misfit.follow(recording, vectors, packed, 1, np.float64(gain), recording.length, False)
            runs.append(jax.device_get(run))
        return runs

    if calibrated:
        free = [
            {name: x[0][..., recording.inside] for name, x in run.models.items()}
            for recording, run in zip(recordings, follow(misfit, 0))
        ]
        guesses = _guess_calibration(calibrated, misfit, pooled, free)
        misfit = dataclasses.replace(misfit, parameters=Parameters.of(unknowns + guesses))
    runs = follow(misfit, automatic[0])
    typical = {name: _size([run.moments[name] for run in runs], recordings) for name in variables}
    sizes = {name: float(round_size(size)) for name, size in typical.items()}
    misfit = dataclasses.replace(misfit, sizes=sizes)
    units = misfit.pack({name: np.full(cells, size) for name, size in typical.items()})
    misfit = dataclasses.replace(misfit, units=np.asarray(units))

    def packed(values: Mapping[str, float]) -> Array:
        return misfit.pack({name: np.full(cells, values[name] * sizes[name]) for name in variables})

    firsts, fixed = [], []
    for recording, run, given in zip(recordings, runs, known):
        firsts.append(run.starts[:, : recording.fitted] / packed(sizes))
        held = np.zeros(firsts[-1].shape[1:], bool)
        held[:] = packed({name: kind is Kind.HELD for name, kind in anatomy(recording.system).kinds.items()})
        held |= ~misfit.inside(recording)
        overruled = recording.data if recording.lead_in else {}
        held[0] |= packed({name: name in given or name in overruled for name in variables}) > 0
        fixed.append(np.where(held, firsts[-1][0], np.nan).ravel())
    vectors = misfit.parameters.starts(starts, seed)
    points = np.hstack([vectors, *(first.reshape(len(vectors), -1) for first in firsts)])
    problem = Shooting(misfit, recordings, np.hstack(fixed), samples, gains, options.nudging is None)
    return problem, points


def _identify(loss: Loss | None, recordings: Sequence[Windows]) -> Code:
    """What a user's loss traces to, on a window of each recording."""
    if loss is None:
        return Code()
    windows = [jax.ShapeDtypeStruct((r.length, *r.setting.shape), widest()) for r in recordings]
    return digests.trace(lambda models, data: list(map(loss, models, data)), windows, windows)[1]


def _gains(nudging: float | Sequence[float]) -> np.ndarray:
    gains = np.ravel(checks.finite("nudging", nudging))
    if not gains.size or gains.min() < 0 or gains.max() > 1:
        raise ValueError(
            f"nudging must be a gain from 0 to 1, or a list of them, got {reprlib.repr(nudging)}"
        )
    return gains


def _observe(
    pooled: Mapping[str, np.ndarray], options: TraceOptions
) -> tuple[dict[str, Observed], list[Unknown]]:
    """How each variable was measured, and the scales and offsets that are to be fitted."""
    observed, unknowns = {}, []
    for name, values in pooled.items():
        if not values.size:
            raise ValueError(f'the data of "{name}" are all NaN before the held-out part; leave them out')
        units = []
        for kind, given, default in ("scale", options.scale, 1.0), ("offset", options.offset, 0.0):
            for key in given if isinstance(given, Mapping) else ():
                checks.one_of(f"recorded variable in {kind}:", key, pooled)
            value = given.get(name, default) if isinstance(given, Mapping) else given
            if isinstance(value, str):
                checks.one_of(kind, value, ["fit"])
                unknowns.append(Unknown(Slot(f"{kind}({name})", None, name), default))
            units.append(default if isinstance(value, str) else checks.single(kind, value))
        if units[0] == 0:
            raise ValueError(f'the scale of "{name}" must not be 0')
        mean = float(values.mean())
        deviation = float(values.std()) if np.ptp(values) else abs(mean) or 1.0
        observed[name] = Observed(units[0], units[1], mean, deviation, _unit(options.loss, values, deviation))
    return observed, unknowns


def _unit(loss: Loss | None, values: np.ndarray, deviation: float) -> float:
    if loss is None:
        return 1.0
    values = values[:: max(1, len(values) // 1000)]
    excess = np.asarray(loss(values + deviation, values) - loss(values, values))
    if excess.shape != values.shape or not 0 < excess.mean() < np.inf:
        raise ValueError(
            "loss(model, data) must give a finite number for each sample, which is least where the two "
            f"agree, as optax.huber_loss does; got {reprlib.repr(excess)}"
        )
    return float(excess.mean())


def _guess_calibration(
    unknowns: list[Unknown],
    misfit: Misfit,
    pooled: Mapping[str, np.ndarray],
    free: list[dict[str, jax.Array]],
) -> list[Unknown]:
    """Scales and offsets that give a free run the range of the data."""
    guesses = []
    for unknown in unknowns:
        name = unknown.slot.attribute
        own, values = misfit.observed[name], pooled[name]
        model = np.hstack([(run[name].ravel() - own.offset) / own.scale for run in free if name in run])
        low, high = (model.min(), model.max()) if np.isfinite(model).all() else (0, 1)
        scale = own.scale
        if any(other.slot.name == f"scale({name})" for other in unknowns) and high > low and np.ptp(values):
            scale = np.ptp(values) / (high - low)
        if unknown.slot.name == f"scale({name})":
            guesses.append(unknown._replace(guess=scale))
        else:
            guesses.append(unknown._replace(guess=values.min() - scale * low, size=np.ptp(values)))
    return guesses


def _size(moments: list[Pair], recordings: list[Windows]) -> float:
    """How much a variable varies, from its mean and variance (start, window) in each recording."""
    means, variances = (np.hstack([m[i][:, : r.fitted] for m, r in zip(moments, recordings)]) for i in (0, 1))
    with np.errstate(all="ignore"):
        sizes = np.maximum(np.sqrt(variances.mean(1) + means.var(1)), 0.01 * np.abs(means.mean(1)))
    usable = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(usable)) if usable.size else 1.0
