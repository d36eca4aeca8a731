"""Gaussian noise currents.

A draw is a function of the run's seed, the input's name, the step and the cell. So noise does not depend on
the back end, on where a run is cut, or on which other cells receive it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks, random
from lattice.core.arrays import Parameter, State
from lattice.core.component import STATIC
from lattice.core.protocol import Setting, Uniform
from lattice.equations.model import Model
from lattice.inputs.base import Course, Signal, Source, Steady
from lattice.inputs.targets import Entry, Target, add_up
from lattice.tracing.compile_cache import Static, learn
from lattice.tracing.dependencies import is_affine


class _Noise(Source):
    sigma: Parameter
    shared: bool = field(default=False, kw_only=True)
    strength: Callable[[State], Parameter] | None = field(default=None, kw_only=True, metadata=STATIC)

    def _check(self) -> None:
        super()._check()
        checks.positive("sigma", self.sigma, or_zero=True)
        if self.strength is not None and not callable(self.strength):
            raise TypeError(
                f"strength must be a function of the state, got {self.strength!r}; a number goes in sigma"
            )

    @property
    def _noise_size(self) -> Parameter:
        return self.sigma

    def _factor(self, start: State, stage: State) -> Parameter | None:
        return None if self.strength is None else self.strength(stage)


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
        strength: An elementwise function of the state, by which the noise is multiplied.
        into: Where it enters: "current" (the default), a variable, or a parameter of the model.
        cells: Which cells receive it.
    """

    def _signal(self, name: str, setting: Setting) -> Signal:
        return _Draws(self, self.sigma, name, setting)


class WhiteNoise(_Noise):
    """White noise with <I(t) I(t')> = sigma^2 delta(t - t'), as in dx = f dt + sigma dW.

    The current is sigma * N(0, 1) / sqrt(dt), held through a step. With the integrator "euler" that is the
    Euler-Maruyama scheme. Where the model itself multiplies the noise by its state, "euler" converges to
    Itô's solution, and "heun" and "rk4" to Stratonovich's.

    Args:
        calculus: How to read a `strength`, with any integrator: "ito" (the default) takes it at the start of
            each step, and "stratonovich" at each stage.
        sigma: The amplitude of the noise, as in the equation above.
        shared: Whether all cells get the same draws.
        strength: An elementwise function of the state, by which the noise is multiplied.
    """

    calculus: str = field(default="ito", kw_only=True)

    def _check(self) -> None:
        super()._check()
        if (
            checks.one_of("calculus", self.calculus, ("ito", "stratonovich")) != "ito"
            and self.strength is None
        ):
            raise ValueError(
                "calculus says how to read strength=; give that function too, or leave calculus out"
            )

    @property
    def _is_white(self) -> bool:
        return True

    def _factor(self, start: State, stage: State) -> Parameter | None:
        return super()._factor(start, start if self.calculus == "ito" else stage)

    def _signal(self, name: str, setting: Setting) -> Signal:
        return _Draws(self, self._white_size(setting), name, setting)

    def _white_size(self, setting: Setting) -> jax.Array:
        return jnp.asarray(self.sigma / jnp.sqrt(setting.dt))

    def _caution(self, name: str, cell: Model, target: Target, setting: Setting) -> str | None:
        if self.calculus == "stratonovich" and setting.integrator == "euler":
            raise ValueError(f'"{name}" is read after Stratonovich, which needs integrator="heun" or "rk4"')
        silent = not checks.is_traced(self.sigma) and not np.any(np.asarray(self.sigma))
        if silent or not cell.continuous or target.entry is Entry.VARIABLE:
            return None
        if learn(_is_linear_in, Static(target), cell, setting):
            return None
        return (
            f"{type(cell).__name__} is not linear in its {target.name}, so the white noise "
            f'"{name}" has no limit as dt shrinks, and results depend on dt. Add it to a variable with '
            f'into="{cell.variables[0]}", or use lt.OUNoise'
        )


def _is_linear_in(target: Static[Target], cell: Model, setting: Setting) -> bool:
    zero = jnp.zeros(setting.shape, setting.dtype)

    def rule(noise: jax.Array) -> tuple[State, State]:
        felt, state = add_up([(target.value, noise)], {}, setting.dtype), dict.fromkeys(cell.variables, zero)
        jumps = cell._under(felt)._jumps(state)
        return cell._respond(state, felt), {
            name: x**2 for name, x in jumps.items()
        }  # no threshold may be white

    return is_affine(jax.make_jaxpr(rule)(zero))


class OUNoise(_Noise):
    """Ornstein-Uhlenbeck noise with <I(t) I(t')> = sigma^2 exp(-|t - t'| / tau).

    The current is the variable "<input>.current". It starts from its stationary distribution, is exact at
    the ends of each step, and is linear between them, so dt should be well below `tau`.

    Args:
        sigma: The standard deviation of the current.
        tau: The correlation time.
        shared: Whether all cells get the same draws.
        strength: An elementwise function of the state, by which the noise is multiplied.
        into: Where it enters: "current" (the default), a variable, or a parameter of the model.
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
