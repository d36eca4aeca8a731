"""Models, couplings and functions as users write them."""

import functools
import tempfile
from pathlib import Path

import jax.numpy as jnp

import lattice as lt


class Logistic(lt.Map):
    variables = ("x",)
    r: float = 2.8

    def update(self, state, current):
        x = jnp.clip(state["x"], 0, 1)
        return {"x": self.r * x * (1 - x) + current}

    def spike_level(self):
        return 0.6


class RateUnit(lt.Flow):
    """Its variable has the name of that of `Kinetic`, and its current enters through a function."""

    variables = ("r",)
    tau: float = 1.0
    bias: float = 0.0

    def derivative(self, state, current):
        return {"r": (jnp.tanh(self.bias + current) - state["r"]) / self.tau}


class Quadratic(lt.ResetFlow):
    """Its reset reads the state."""

    variables = ("v", "w")
    I: float = 1.0
    jump: float = 0.1

    def derivative(self, state, current):
        return {"v": self.square(state["v"]) + self.I - state["w"] + current, "w": -0.5 * state["w"]}

    def square(self, v):
        return v**2

    def spike_level(self):
        return 2.0

    def reset(self, state):
        return {"v": -1 - 0.1 * state["w"], "w": state["w"] + self.jump}


class Polynomial(Quadratic):
    """JAX writes `polyval` as a loop, which only `xla` runs."""

    def square(self, v):
        return jnp.polyval(jnp.array([1, 0, 0], v.dtype), v)


class Difference(lt.Coupling):
    def edge(self, source, target):
        return source[self.variable] - target[self.variable]


class Saturating(lt.Coupling):
    steepness: float = 1.0

    def edge(self, source, target):
        return jnp.tanh(self.steepness * (source[self.variable] - target[self.variable]))


class Depressing(lt.Coupling):
    """What it sends depends on a variable of its own, and on a parameter of the sender."""

    variables = ("used",)
    steepness: float = 1.0

    def emit(self, state):
        return (1 - state["used"]) * jnp.tanh(self.steepness * state[self.variable]) ** 2

    def derivative(self, state, total):
        return {"used": 0.3 * self.emit(state) - 0.2 * state["used"]}

    def update(self, state, total):
        return {"used": state["used"] + self.derivative(state, total)["used"]}


class Filtered(lt.Coupling):
    """Its own variable follows the sum."""

    variables = ("heard",)

    def emit(self, state):
        return state[self.variable]

    def receive(self, state, total):
        return state["heard"]

    def derivative(self, state, total):
        return {"heard": 0.5 * (total - state["heard"])}

    def update(self, state, total):
        return {"heard": 0.5 * (total + state["heard"])}


# The package compiles again for another function object, so each of these is made once.


@functools.cache
def chirp(period):
    return lambda t: jnp.cos((t / period) ** 2)


@functools.cache
def cosine_of(variable, scale):
    return lambda state: jnp.cos(state[variable] / scale)


@functools.cache
def mean_of(variable):
    return lambda state: state[variable].mean()


@functools.cache
def variance_of(variable):
    return lambda state: state[variable].var()


@functools.cache
def extremes_of(variable):
    return lambda state: {"least": state[variable].min(), "most": state[variable].max()}


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory()


def edge_file(edges):
    path = Path(_folder().name, "edges.csv")
    path.write_text("source,target\n" + "".join(f"{source},{target}\n" for source, target in edges))
    return path
