"""Plain JAX: `lax.scan`, `jnp.roll` and `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.compare import workloads as w
from benchmarks.compare.workloads import Data, Job

jax.config.update("jax_enable_x64", True)


def rolled(x: Any) -> Any:
    return jnp.roll(x, 1, 0) + jnp.roll(x, -1, 0) + jnp.roll(x, 1, 1) + jnp.roll(x, -1, 1)


def rulkov_step(x: Any, x_prev: Any, y: Any, around: Callable[[Any], Any] = rolled) -> tuple[Any, Any, Any]:
    current = w.G / 4 * (around(x) - 4 * x)
    rising = 7 / (1 - jnp.minimum(x, 0)) + (y + 0.133 * current)
    new = jnp.where((x_prev <= 0) & ((x <= 0) | (x < rising)), rising, -1)
    return new, x, y + 0.0005 * (w.SIGMA - 1 - x + current)


def rulkov(data: Data, compiler_options: dict[str, str] | None = w.ALL_THREADS) -> Job:
    @functools.partial(jax.jit, static_argnums=1, compiler_options=compiler_options)
    def run(state: Any, steps: int) -> Any:
        return jax.lax.scan(lambda state, _: (rulkov_step(*state), None), state, length=steps)[0][0]

    return functools.partial(run, tuple(jnp.asarray(data[name]) for name in ("x", "x_prev", "y")))


def _chain(coupling: Callable[[Any, Any], Any], background: Any, steps: int) -> Any:
    first, dt = np.arange(10) == 0, w.CHAIN_DT

    def slope(x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
        current = jnp.where(first, w.DRIVEN, background + coupling(jnp.roll(x, 1), x))
        return y + (3 - x) * x**2 - z + current, 1 - 5 * x**2 - y, 0.005 * (4 * (x + 1.6) - z)

    def step(state: Any, _: None) -> tuple[Any, None]:
        k = [slope(*state)]
        for h in (dt / 2, dt / 2, dt):
            k.append(slope(*(value + h * rate for value, rate in zip(state, k[-1]))))
        return tuple(v + dt / 6 * (a + 2 * b + 2 * c + d) for v, a, b, c, d in zip(state, *k)), None

    return jax.lax.scan(step, (jnp.zeros(10),) * 3, length=steps)[0][0]


def chain(data: Data) -> Job:
    run = jax.jit(functools.partial(_chain, lambda before, x: before - x), static_argnums=1)
    return functools.partial(run, w.BACKGROUND)


def chains(data: Data) -> Job:
    def one(g: Any, background: Any, steps: int) -> Any:
        return _chain(
            lambda pre, x: g * (2 - x) * jax.nn.sigmoid(w.STEEPNESS * (pre + 0.25)), background, steps
        )

    grid = (values.ravel() for values in np.meshgrid(data["g"], data["background"], indexing="ij"))
    return functools.partial(jax.jit(jax.vmap(one, (0, 0, None)), static_argnums=2), *grid)
