"""Users' models whose fixed points and orbits are known in closed form."""

import jax.numpy as jnp

import lattice as lt


class Planar(lt.Flow):
    """A Hopf point at mu = 0. By Guckenheimer and Holmes's formula its cubic coefficient is a + b² / 4."""

    variables = ("x", "y")
    mu: float = 0.0
    a: float = -1.0
    b: float = 0.0

    def derivative(self, state, current):
        x, y = state["x"], state["y"]
        gain = self.mu + self.a * (x**2 + y**2)
        return {"x": gain * x - y + self.b * (x**2 + 2 * x * y), "y": x + gain * y}


def line(function):
    """The flow dx/dt = function(x, p)."""

    class Line(lt.Flow):
        variables = ("x",)
        p: float = 0.0

        def derivative(self, state, current):
            return {"x": function(state["x"], jnp.asarray(self.p))}

    return Line()
