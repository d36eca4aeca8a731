"""Gaussian noise currents.

A draw is a function of the run's seed, the input's name, the step and the cell. So noise does not depend on
the back end, on where a run is cut, or on which other cells receive it.
"""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp

from lattice.core import checks, random
from lattice.core.system import Parameter, Setting, State, Uniform
from lattice.network.inputs import Signal, Source


class _Noise(Source):
    sigma: Parameter
    shared: bool = field(default=False, kw_only=True)

    def _check(self) -> None:
        super()._check()
        checks.positive("sigma", self.sigma, or_zero=True)

    def _draw(self, size: Parameter, name: str, step: jax.Array, setting: Setting) -> jax.Array:
        """`size` times a standard normal number."""
        shape = () if self.shared else setting.shape
        return jnp.asarray(size, setting.dtype) * random.normal(
            setting.seed, name, step, shape, setting.dtype
        )

    def _held(self, size: Parameter, name: str, setting: Setting) -> Signal:
        def signal(own: State, step: jax.Array) -> tuple[Any, State]:
            current = self._draw(size, name, step, setting)
            return lambda fraction: current, {}

        return signal


class HeldNoise(_Noise):
    """The current sigma * N(0, 1), drawn once per step and held through its stages.

    It is not scaled with dt, so its effect on a flow fades as dt shrinks; see `WhiteNoise`.

    Args:
        sigma: The standard deviation of the current.
        shared: Whether all cells get the same draws.
        cells: Which cells receive it.
    """

    def _signal(self, name: str, setting: Setting) -> Signal:
        return self._held(self.sigma, name, setting)


class WhiteNoise(_Noise):
    """White noise with <I(t) I(t')> = sigma^2 delta(t - t'), as in dx = f dt + sigma dW.

    The current is sigma * N(0, 1) / sqrt(dt), held through a step. With the integrator "euler" that is the
    Euler-Maruyama scheme. The arguments are those of `HeldNoise`.
    """

    def _signal(self, name: str, setting: Setting) -> Signal:
        return self._held(self.sigma / jnp.sqrt(setting.dt), name, setting)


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
        # As a loss and not a factor near 1, which float32 would round when tau is many steps.
        loss = (-jnp.expm1(-setting.dt / self.tau)).astype(setting.dtype)
        size = self.sigma * jnp.sqrt(loss * (2 - loss))

        def signal(own: State, step: jax.Array) -> tuple[Any, State]:
            before = own["current"]
            change = self._draw(size, name, step, setting) - loss * before
            return lambda fraction: before + fraction * change, {"current": before + change}

        return signal
