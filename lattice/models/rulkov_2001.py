"""Rulkov's chaotic map."""

import jax

from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import Map


class Rulkov2001(Map):
    """A smooth map with chaotic bursts (Rulkov, 2001): the form that most studies of networks use.

        x' = alpha / (1 + x^2) + y + current
        y' = y - sigma x - beta

    With sigma = beta, a lone cell rests at (-1, -1 - alpha / 2) for alpha below about 2, and bursts for alpha
    a little above 4. Random starts lie within 0.5 of that point in x, and up to 0.3 above it in y.

    Args:
        alpha: The nonlinearity of the fast map.
        sigma: How strongly the fast variable x lowers the slow variable y in each step.
        beta: The constant fall of y in each step.
    """

    variables = ("x", "y")
    alpha: Parameter = 4.1
    sigma: Parameter = 0.001
    beta: Parameter = 0.001

    def update(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        x, y = state["x"], state["y"]
        return {"x": self.alpha / (1 + x**2) + y + current, "y": y - self.sigma * x - self.beta}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {"x": uniform(-1.5, -0.5), "y": -1 - self.alpha / 2 + uniform(0.0, 0.3)}

    def burst_levels(self) -> tuple[Parameter, Parameter]:
        return 0.0, -1.6  # for alpha near 4 the silent branch ends at -1.6, and spikes stay above -1.4
