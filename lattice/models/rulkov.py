"""The Rulkov map."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import Map


class Rulkov(Map):
    """A map that spikes and bursts (Rulkov, 2002), in the form that Agnes (2010) studied.

    With input current I, and u = y + beta_e I:

        x' = -1                   if x_prev > 0
             alpha / (1 - x) + u  else if x <= 0
             alpha + u            else if x < alpha + u
             -1                   otherwise
        y' = y - mu (x + 1) + mu (sigma + sigma_e I)
        x_prev' = x

    A lone cell rests at x = sigma - 1 while sigma is below about 2 - sqrt(alpha). Random starts lie within
    0.5 in x and 0.25 in y of that fixed point.

    Args:
        alpha: The nonlinearity of the fast map. Bursts need a value above 4.
        sigma: A constant drive, which acts through the slow variable y.
        mu: The rate of y.
        beta_e: How strongly the input current acts on the fast variable x.
        sigma_e: How strongly the input current acts on y.
    """

    variables = ("x", "y", "x_prev")
    alpha: Parameter = 7.0
    sigma: Parameter = -0.25
    mu: Parameter = 0.0005
    beta_e: Parameter = 0.133
    sigma_e: Parameter = 1.0

    def update(self, state: State, current: jax.Array) -> State:
        x, y = state["x"], state["y"]
        # Taking x as 0 above 0 gives the third branch, and keeps the pole at 1 out of gradients.
        rising = self.alpha / (1 - jnp.where(x <= 0, x, 0)) + (y + self.beta_e * current)
        keeps_rising = (state["x_prev"] <= 0) & ((x <= 0) | (x < rising))
        return {
            "x": jnp.where(keeps_rising, rising, -1),
            "y": y + self.mu * (self.sigma - 1 - x + self.sigma_e * current),
            "x_prev": x,
        }

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        x = self.sigma - 1
        return {
            "x": x + uniform(-0.5, 0.5),
            "y": x - self.alpha / (1 - x) + uniform(-0.25, 0.25),
            "x_prev": -1,
        }

    def burst_levels(self) -> tuple[Parameter, Parameter]:
        fold = 1 - jnp.sqrt(self.alpha)  # where the silent branch of the fast map ends
        return (fold - 1) / 2, fold

    def _silent_level(self) -> Parameter:
        return jnp.where(self.alpha > 4, -1.0001, -jnp.inf)  # a spike resets x to -1
