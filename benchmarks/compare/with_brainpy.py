"""BrainPy: a `DynamicalSystem` in a compiled `for_loop`, with no monitors."""

from typing import Any

import brainpy as bp
import brainpy.math as bm
import jax
import jax.numpy as jnp

from benchmarks.compare import workloads as w
from benchmarks.compare.with_jax import rulkov_step
from benchmarks.compare.workloads import Data, Job

bm.enable_x64()


def _around(x: Any) -> Any:
    """The sum over neighbours as shifts of one line, which XLA runs about three times as fast as rolls."""
    n, line = len(x), jax.lax.optimization_barrier(jnp.concatenate([x[-1:], x, x[:1]])).ravel()
    at = {k: line[n + k : n + k + x.size].reshape(x.shape) for k in (-n, 1 - n, -1, 1, n - 1, n)}
    column = jax.lax.broadcasted_iota("int32", x.shape, 1)
    beside = jnp.where(column == 0, at[n - 1], at[-1]) + jnp.where(column == n - 1, at[1 - n], at[1])
    return beside + (at[-n] + at[n])


class _Lattice(bp.DynamicalSystem):
    def __init__(self, data: Data) -> None:
        super().__init__()
        self.x, self.x_prev, self.y = (bm.Variable(jnp.asarray(data[name])) for name in ("x", "x_prev", "y"))

    def update(self) -> None:
        new = rulkov_step(self.x.value, self.x_prev.value, self.y.value, _around)
        self.x.value, self.x_prev.value, self.y.value = jax.lax.optimization_barrier(new)


class _Network(bp.DynamicalSystem):
    def __init__(self, data: Data) -> None:
        super().__init__()
        self.sources = jnp.asarray(data.pop("sources"))
        data["r"] = 0 * data["v"]
        self.v, self.w, self.r = (bm.Variable(jnp.asarray(data[name])) for name in "vwr")
        self.integral = bp.odeint(self.derivative, method="euler", dt=w.NETWORK_DT)

    def derivative(self, v, u, r, t, received):  # BrainPy pastes this signature into code of its own
        dv = v - v**3 / 3 - u + w.NETWORK_I + w.NETWORK_G * (1.5 - v) * received
        return dv, 0.08 * (v + 0.7 - 0.8 * u), 1.1 * jax.nn.sigmoid(10 * (v - 1)) * (1 - r) - 0.19 * r

    def update(self) -> None:
        r = self.r.value
        received = r[self.sources].sum(axis=1)  # about twice as fast as bm.sparse.csrmv
        self.v.value, self.w.value, self.r.value = self.integral(self.v.value, self.w.value, r, 0.0, received)


def _job(model: bp.DynamicalSystem, data: Data, result: str) -> Job:
    run = bm.jit(
        lambda indices: bm.for_loop(model.step_run, indices, unroll=2), compiler_options=w.ALL_THREADS
    )

    def job(steps: int) -> Any:
        for name, values in data.items():
            getattr(model, name).value = jnp.asarray(values)
        run(jnp.arange(steps))
        return getattr(model, result).value

    return job


def rulkov(data: Data) -> Job:
    return _job(_Lattice(data), data, "x")


def network(data: Data) -> Job:
    return _job(_Network(data), data, "v")
