"""Small models with known answers, written as a user would."""

import lattice as lt


class Henon(lt.Map):
    variables = ("x", "y")
    a: float = 1.4
    b: float = 0.3

    def update(self, state, current):
        x, y = state["x"], state["y"]
        return {"x": 1 - self.a * x**2 + y + current, "y": self.b * x}


class Logistic(lt.Map):
    variables = ("x",)
    r: float = 4.0

    def update(self, state, current):
        return {"x": self.r * state["x"] * (1 - state["x"]) + current}


class Linear(lt.Map):
    variables = ("x",)
    a: float = 0.9

    def update(self, state, current):
        return {"x": self.a * state["x"] + current}


class Decay(lt.Flow):
    variables = ("x", "y")

    def derivative(self, state, current):
        return {"x": current - state["x"], "y": -state["y"]}


class DoubleWell(lt.Flow):
    """Two stable points while |tilt| < 2 / sqrt(27)."""

    variables = ("x",)
    tilt: float = 0.0

    def derivative(self, state, current):
        return {"x": state["x"] - state["x"] ** 3 + self.tilt + current}


class Lorenz(lt.Flow):
    variables = ("x", "y", "z")
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    def derivative(self, state, current):
        x, y, z = state["x"], state["y"], state["z"]
        return {"x": self.sigma * (y - x) + current, "y": x * (self.rho - z) - y, "z": x * y - self.beta * z}
