"""Whether the code that a user passes in again is the code that made a saved run.

A fingerprint sees every change, harmless ones too, and only within one version of JAX. Values at test
points hold across versions, but may miss a branch. A file keeps both.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends.xla_sums import stepper_of
from lattice.core import random
from lattice.core.arrays import State
from lattice.core.component import has_own_code
from lattice.core.precision import widest
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.storage import fingerprints
from lattice.storage.identity import traced_step

_POINTS = 48


def witness(system: System, setting: Setting, last: State, steps: int) -> dict[str, Any] | None:
    """What a file keeps of the equations of a run, or None if they are all the package's own."""
    if not any(has_own_code(part) for _, part in anatomy(system).parts):
        return None
    return {
        "fingerprint": fingerprints.of_jaxpr(traced_step(system, setting)),
        "dtype": widest().name,
        "values": {
            name: values.tolist() for name, values in _responses(system, setting, last, steps).items()
        },
    }


def check(stored: Any, system: System, setting: Setting, last: State, steps: int) -> None:
    """Refuse a run whose system does not do what the stored `witness` says."""
    now = witness(system, setting, last, steps)
    if stored is None or now is None:
        return
    tolerance = 1e-9 if stored["dtype"] == now["dtype"] == "float64" else 1e-3
    for name, values in stored["values"].items():
        if not np.allclose(now["values"][name], values, rtol=tolerance, atol=tolerance):
            raise ValueError(f'the equations changed: a step now gives other values of "{name}"')
    old, new = stored["fingerprint"], now["fingerprint"]
    if old != new and fingerprints.comparable(old, new) and stored["dtype"] == now["dtype"]:
        warnings.warn(
            f"The equations are not written as they were for the saved run, though they agree at {_POINTS} "
            "test points. Carrying on may give other results than the old code would.",
            stacklevel=3,
        )


def _responses(system: System, setting: Setting, last: State, taken: int) -> dict[str, np.ndarray]:
    """The mean outcome of one step from states near the last one and far from it, at times over the run."""
    shape, scheme = setting.shape, setting.integrator and "euler"
    setting = Setting(float(setting.dt), np.uint32(setting.seed), shape, widest(), scheme)

    def respond(system: Any, last: Any, point: jax.Array, step: jax.Array) -> Any:
        state = {}
        for name, values in last.items():
            scatter = (2 * random.uniform(0, name, point, shape, widest()) - 1) * 3.0 ** (point // 2 % 8 - 3)
            state[name] = point % 2 * values.astype(widest()) + scatter
        after, _ = stepper_of(system, setting).step(state, step)
        return {
            name: jnp.nan_to_num(jnp.arcsinh(x), posinf=1e3, neginf=-1e3).mean() for name, x in after.items()
        }

    steps = np.array([taken * point // _POINTS for point in range(_POINTS)], widest(int))
    points = (np.arange(_POINTS), steps)
    at_all = jax.jit(lambda system, last: jax.lax.map(lambda at: respond(system, last, *at), points))
    return jax.tree.map(np.asarray, at_all(system, last))
