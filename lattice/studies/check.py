"""Whether this installation gives right numbers, and how fast."""

import platform
import time
from importlib.metadata import version

import jax
import numpy as np
from lattice_kernels import CannotFuse, find_compiler

import lattice as lt
from lattice.core import checks

_SIGMA, _G = -0.25, 0.08
_STEPS, _TOLERANCE = 50, 1e-9  # chaos amplifies rounding, so the horizon is short
_TIMED_SECONDS = 1.0


def run_check(*, size: int) -> bool:
    """Print the set-up and each back end's error and rate. Return whether all agree with NumPy."""
    side = checks.whole("size", size, 1)
    print(f"neurolattice {lt.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy")))
    print("devices: " + ", ".join(f"{d.platform}:{d.id} ({d.device_kind})" for d in jax.devices()))
    # On a machine with a GPU, fused is still there for work that is placed on the CPU.
    targets = [("xla", jax.devices()[0])]
    try:
        compiler = find_compiler()
        print(f"compiler: {compiler.command[0]} {compiler.version}")
        targets.append(("fused", jax.devices("cpu")[0]))
    except CannotFuse as error:
        print(f"compiler: {error}, so fused is not available")
    except RuntimeError:
        print("JAX_PLATFORMS leaves out the CPU, so fused is not available")

    network = lt.Network(
        lt.Rulkov(sigma=_SIGMA), gap=lt.Electrical(lt.grid((side, side)), g=_G, normalize=True)
    )
    random = np.random.default_rng(0)
    # Wide enough that cells rest, rise, spike and reset within the horizon.
    ranges = {"x": (-2.0, 0.5), "y": (-4.6, -4.0), "x_prev": (-1.5, 0.2)}
    start = {name: random.uniform(*limits, (side, side)) for name, limits in ranges.items()}
    expected = reference(start, _STEPS)
    print(f"Rulkov lattice, {side}x{side}, float64, against NumPy after {_STEPS} steps:", flush=True)

    passed = True
    for backend, device in targets:
        with jax.default_device(device):
            run = lt.simulate(network, steps=_STEPS, state=start, dtype="float64", backend=backend)
            difference = np.max([np.abs(np.asarray(run.state[k]) - expected[k]).max() for k in expected])
            agrees = bool(difference <= _TOLERANCE)
            print(
                f"  {backend} on {device.platform}: {'ok' if agrees else 'MISMATCH'}, largest difference "
                f"{difference:.1e} (limit {_TOLERANCE:g}); {_rate(run) / 1e6:.4g} million cell updates/s",
                flush=True,
            )
        passed &= agrees
    return passed


def reference(state: dict[str, np.ndarray], steps: int) -> dict[str, np.ndarray]:
    """The periodic lattice in NumPy. It states the equations again on purpose, and shares no code."""
    alpha, mu, beta_e, sigma_e = 7.0, 0.0005, 0.133, 1.0
    x, y, x_prev = state["x"], state["y"], state["x_prev"]
    for _ in range(steps):
        neighbours = sum(np.roll(x, shift, axis) for shift in (1, -1) for axis in (0, 1))
        current = _G / 4 * (neighbours - 4 * x)
        u = y + beta_e * current
        with np.errstate(divide="ignore"):
            x_next = np.select([x_prev > 0, x <= 0, x < alpha + u], [-1, alpha / (1 - x) + u, alpha + u], -1)
        x, y, x_prev = x_next, y - mu * (x + 1) + mu * (_SIGMA + sigma_e * current), x
    return {"x": x, "y": y, "x_prev": x_prev}


def _rate(run: lt.Run) -> float:
    """Cell updates a second, without compilation."""

    def seconds(steps: int) -> float:
        began = time.perf_counter()
        later = lt.simulate(run.system, steps=steps, start=run, backend=run.backend, progress=False)
        jax.block_until_ready(later.state)
        return time.perf_counter() - began

    steps = _STEPS * max(1, round(_TIMED_SECONDS / seconds(_STEPS)))
    seconds(steps)  # compiles this length
    return run.state["x"].size * steps / seconds(steps)
