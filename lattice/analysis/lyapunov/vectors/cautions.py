"""The doubts of `covariant_vectors`."""

import numpy as np

from lattice.analysis.lyapunov.amplification_check import History, amplified
from lattice.analysis.lyapunov.benettin import Benettin, Growth
from lattice.analysis.lyapunov.doubts import Doubt, first_causes
from lattice.analysis.lyapunov.growth_check import NO_DERIVATIVE, SINGULAR_IN_FLOAT32, lost
from lattice.analysis.lyapunov.vectors.forward import Forward

_TOLERANCE = 1e-3  # radians. A vector that is less certain draws a warning
_IF_EQUAL = (
    "If that does not help, neighbouring exponents are equal or nearly so, as of a complex pair, on a "
    "symmetric ring or on a large lattice, and only the space that their vectors span together is defined"
)


def count_sound(run: Forward) -> int:
    """How many of the leading vectors exist."""
    return int(np.logical_and.accumulate(np.isfinite(run.logs).all(axis=0)).sum())


def doubts_of_run(run: Forward) -> list[Doubt]:
    """All that the way forwards has shown."""
    method, sound = run.method, count_sound(run)
    exists = np.arange(method.k) < sound
    doubts = []
    if sound < method.k:
        cause = "a singular step wipes out a direction"
        way_out = f"ask for k={sound}" if sound else "choose another start or other parameters"
        if not np.isneginf(run.logs[:, sound].sum()):
            cause = NO_DERIVATIVE
        elif method.setting.dtype == np.float32:
            cause, way_out = SINGULAR_IN_FLOAT32, f"use float64, or {way_out}"
        doubts.append(Doubt(~exists, cause, way_out, "NaN"))
    logs = np.where(exists, run.logs[:-1], 0)
    growth = Growth(*np.stack([logs, 0 * logs, 0 * logs]))  # a piece with a blurred vector was taken again
    doubts += lost(method, growth, run.lengths.samples * run.lengths.every)
    lengths = np.array([length for length, _ in run.pieces_taken])
    history = History(
        np.where(exists, [logs for _, logs in run.pieces_taken], np.nan),
        lengths,
        skipped=int(np.sum(np.cumsum(lengths) <= run.lengths.before)),
    )
    doubts += amplified(method, run.bundles[0], run.step, history, run.backend)
    return first_causes(doubts) + (run.check.doubts(run.fault, can_skip=False) if run.check else [])


def doubts_of_errors(
    forward: np.ndarray, backward: np.ndarray, rounding: np.ndarray, method: Benettin, sound: int
) -> list[Doubt]:
    """Those of the `sound` leading vectors whose errors from each of these causes, in radians, are large."""
    single = method.setting.dtype == np.float32
    also = ", and use float64" if single else ""
    return [
        Doubt(
            ~(errors <= _TOLERANCE) & (np.arange(method.k) < sound),
            cause,
            way_out,
            f"uncertain by up to {errors[:sound].max(initial=0):.2g} radians",
        )
        for errors, cause, way_out in [
            (
                forward,
                "the forward pass has not converged",
                f"give it a longer transient={also}. {_IF_EQUAL}",
            ),
            (
                backward,
                "the backward pass has not converged",
                f"pass a longer backward_transient=. {_IF_EQUAL}",
            ),
            (rounding, "a step was nearly singular", "use float64" if single else "ask for a smaller k"),
        ]
    ]
