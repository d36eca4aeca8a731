"""Gaussian noise currents.

A draw is a function of the run's seed, the input's name, the step and the cell. So noise does not depend on
the back end, on where a run is cut, or on which other cells receive it.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks, random
from lattice.core.arrays import Parameter, State
from lattice.core.model import Model
from lattice.core.protocol import Setting, Uniform
from lattice.inputs.base import Course, Signal, Source, Steady
from lattice.tracing.compile_cache import learn
from lattice.tracing.dependencies import is_affine


class _Noise(Source):
    sigma: Parameter
    shared: bool = field(default=False, kw_only=True)

    def _check(self) -> None:
        super()._check()
        checks.positive("sigma", self.sigma, or_zero=True)


class _Draws(Signal):
    """A fresh normal number of standard deviation `size` in each step, held through its stages."""

    def __init__(self, noise: _Noise, size: Parameter, name: str, setting: Setting) -> None:
        self.size, self.name, self.setting = size, name, setting
        self.shape = () if noise.shared else setting.shape

    def draw(self, count: jax.Array) -> jax.Array:
        size = jnp.asarray(self.size, self.setting.dtype)
        return size * random.normal(self.setting.seed, self.name, count, self.shape, self.setting.dtype)

    def during(self, own: State, count: jax.Array) -> Course:
        return Steady(self.draw(count))


class HeldNoise(_Noise):
    """The current sigma * N(0, 1), drawn once per step and held through its stages.

    It is not scaled with dt, so its effect on a flow fades as dt shrinks; see `WhiteNoise`.

    Args:
        sigma: The standard deviation of the current.
        shared: Whether all cells get the same draws.
        cells: Which cells receive it.
    """

    def _signal(self, name: str, setting: Setting) -> Signal:
        return _Draws(self, self.sigma, name, setting)


class WhiteNoise(_Noise):
    """White noise with <I(t) I(t')> = sigma^2 delta(t - t'), as in dx = f dt + sigma dW.

    The current is sigma * N(0, 1) / sqrt(dt), held through a step. With the integrator "euler" that is the
    Euler-Maruyama scheme. Where the model multiplies the current by its state, "euler" converges to Itô's
    solution, and "heun" and "rk4" to Stratonovich's. The arguments are those of `HeldNoise`.
    """

    def _signal(self, name: str, setting: Setting) -> Signal:
        return _Draws(self, self.sigma / jnp.sqrt(setting.dt), name, setting)

    def _caution(self, name: str, cell: Model, setting: Setting) -> str | None:
        silent = not checks.is_traced(self.sigma) and not np.any(np.asarray(self.sigma))
        if silent or not cell.continuous or learn(_is_linear_in_current, cell, setting):
            return None
        return (
            f'{type(cell).__name__} is not linear in its current, so the white noise "{name}" has no limit '
            "as dt "
            f'shrinks, and results depend on dt. Add it to a variable with into="{cell.variables[0]}", or '
            "use lt.OUNoise"
        )


def _is_linear_in_current(cell: Model, setting: Setting) -> bool:
    state = {name: jnp.zeros(setting.shape, setting.dtype) for name in cell.variables}
    current = jnp.zeros(setting.shape, setting.dtype)
    return is_affine(jax.make_jaxpr(lambda current: cell._evaluate(state, current))(current).jaxpr)


class OUNoise(_Noise):
    """Ornstein-Uhlenbeck noise with <I(t) I(t')> = sigma^2 exp(-|t - t'| / tau).

    The current is the variable "<input>.current". It starts from its stationary distribution, is exact at
    the ends of each step, and is linear between them, so dt should be well below `tau`.

    Args:
        sigma: The standard deviation of the current.
        tau: The correlation time.
        shared: Whether all cells get the same draws.
        cells: Which cells receive it.
    """

    variables = ("current",)
    tau: Parameter

    def _check(self) -> None:
        super()._check()
        checks.positive("tau", self.tau)

    def _initial(self, uniform: Uniform) -> dict[str, Parameter]:
        draws = random.box_muller(uniform(0.0, 1.0), uniform(0.0, 1.0))
        return {"current": self.sigma * (draws.ravel()[0] if self.shared else draws)}

    def _signal(self, name: str, setting: Setting) -> Signal:
        return _Relaxation(self, name, setting)


class _Relaxation(Signal):
    """The exact update of an Ornstein-Uhlenbeck process."""

    def __init__(self, noise: OUNoise, name: str, setting: Setting) -> None:
        # As a loss and not a factor near 1, which float32 would round when tau is many steps.
        self.loss = (-jnp.expm1(-setting.dt / noise.tau)).astype(setting.dtype)
        self.kicks = _Draws(noise, noise.sigma * jnp.sqrt(self.loss * (2 - self.loss)), name, setting)

    def during(self, own: State, count: jax.Array) -> Course:
        return _Ramp(own["current"], self.kicks.draw(count) - self.loss * own["current"])


@dataclass(frozen=True)
class _Ramp(Course):
    before: jax.Array
    change: jax.Array

    def at(self, fraction: float) -> jax.Array:
        return self.before + fraction * self.change

    def after(self) -> State:
        return {"current": self.before + self.change}
