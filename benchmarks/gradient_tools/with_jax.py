"""The gradients in plain JAX: a checkpointed `lax.scan` of each system's step."""

import functools
from collections.abc import Callable
from math import isqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

Arrays = dict[str, jax.Array]


class Problem(NamedTuple):
    """The gradient by `parameters` of the mean square of a variable: at the end, or over all steps."""

    name: str
    variable: str
    steps: int
    dt: float
    over_time: bool
    parameters: Arrays
    start: Arrays
    wiring: dict[str, np.ndarray]  # the (source, target) of each edge, by the name of the synapse


@jax.custom_vjp
def _laplacian(x: jax.Array) -> jax.Array:
    """It is its own transpose. The barriers keep XLA from computing `x` again for every neighbour."""
    wide = jax.lax.optimization_barrier(jnp.pad(jax.lax.optimization_barrier(x), 1, "wrap"))
    return wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2] - 4 * wide[1:-1, 1:-1]


_laplacian.defvjp(lambda x: (_laplacian(x), None), lambda _, cotangent: (_laplacian(cotangent),))


def _rk4(slope: Callable[[Arrays], Arrays], state: Arrays, dt: float, looped: bool) -> Arrays:
    """Each system says whether it is faster with a loop over the stages, or with them written out."""

    def stage(held: tuple[Arrays, Arrays], shares: jax.Array) -> tuple[tuple[Arrays, Arrays], None]:
        rates = slope(held[0])
        ahead = {name: state[name] + shares[0] * rates[name] for name in state}
        return (ahead, {name: held[1][name] + shares[1] * rates[name] for name in state}), None

    shares = dt * np.array([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]])
    return jax.lax.scan(stage, (state, state), shares, unroll=not looped)[0][1]


def _rulkov(problem: Problem, p: Arrays, state: Arrays) -> Arrays:
    x, y = state["x"], state["y"]
    current = p["g"] / 4 * _laplacian(x)
    rising = 7 / (1 - jnp.where(x <= 0, x, 0)) + (y + 0.133 * current)
    new = jnp.where((state["x_prev"] <= 0) & ((x <= 0) | (x < rising)), rising, -1)
    return {"x": new, "x_prev": x, "y": y + 0.0005 * (p["sigma"] - 1 - x + current)}


def _excitable(state: Arrays, current: jax.Array) -> Arrays:
    v, w = state["v"], state["w"]
    return {"v": v - v**3 / 3 - w + current, "w": 0.08 * (v + 0.7 - 0.8 * w)}


def _fitzhugh_nagumo(problem: Problem, p: Arrays, state: Arrays) -> Arrays:
    return _rk4(lambda s: _excitable(s, p["I"] + p["g"] * _laplacian(s["v"])), state, problem.dt, False)


def _gathered(edges: np.ndarray, values: jax.Array) -> jax.Array:
    """The sum over each cell's sources, from a table whose spare places point at a zero."""
    source, target = edges[np.argsort(edges[:, 1], kind="stable")].T
    place = np.arange(len(target)) - np.searchsorted(target, target)
    table = np.full((place.max() + 1, len(values)), len(values), np.int32)
    table[place, target] = source
    wide = jax.lax.optimization_barrier(jnp.append(values, 0))
    return functools.reduce(jnp.add, [wide.at[row].get(mode="promise_in_bounds") for row in table])


def _over_sources(edges: np.ndarray, values: jax.Array) -> jax.Array:
    """Its transpose gathers too, which is faster than the scatter that JAX would derive."""
    total = jax.custom_vjp(functools.partial(_gathered, edges))
    total.defvjp(lambda x: (total(x), None), lambda _, cotangent: (_gathered(edges[:, ::-1], cotangent),))
    return total(values)


def _network(problem: Problem, p: Arrays, state: Arrays) -> Arrays:
    def slope(s: Arrays) -> Arrays:
        v, gates = s["v"], {}
        current, released = p["P"] * (np.arange(len(v)) < len(v) // 2), jax.nn.sigmoid(10 * (v - 1))
        for name, alpha, beta, reversal in (("ampa", 1.1, 0.19, 1.5), ("gaba", 5.0, 0.18, -2.0)):
            r = s[f"{name}.r"]
            current += p[f"{name}.g"] * (reversal - v) * _over_sources(problem.wiring[name], r)
            gates[f"{name}.r"] = alpha * released * (1 - r) - beta * r
        return _excitable(s, current) | gates

    return _rk4(slope, state, problem.dt, True)


def _hodgkin_huxley(problem: Problem, p: Arrays, state: Arrays) -> Arrays:
    def slope(s: Arrays) -> Arrays:
        V, m, h, n = (s[name] for name in "Vmhn")
        return {
            "V": p["g_Na"] * m**3 * h * (115 - V) - p["g_K"] * n**4 * (12 + V) + p["g_L"] * (10.6 - V) + 10,
            "m": (2.5 - V / 10) / jnp.expm1(2.5 - V / 10) * (1 - m) - 4 * jnp.exp(-V / 18) * m,
            "h": 0.07 * jnp.exp(-V / 20) * (1 - h) - jax.nn.sigmoid(V / 10 - 3) * h,
            "n": (0.1 - V / 100) / jnp.expm1(1 - V / 10) * (1 - n) - 0.125 * jnp.exp(-V / 80) * n,
        }

    return _rk4(slope, state, problem.dt, True)


STEPS = {
    "rulkov": _rulkov,
    "fitzhugh-nagumo": _fitzhugh_nagumo,
    "network": _network,
    "hodgkin-huxley": _hodgkin_huxley,
}


def loss(problem: Problem, parameters: Arrays, start: Arrays) -> jax.Array:
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: Arrays, _: None) -> tuple[Arrays, jax.Array | None]:
        state = STEPS[problem.name](problem, parameters, state)
        return state, state[problem.variable] if problem.over_time else None

    root = isqrt(problem.steps)
    assert root**2 == problem.steps
    block = jax.checkpoint(lambda state, _: jax.lax.scan(step, state, length=root), prevent_cse=False)
    end, trace = jax.lax.scan(block, start, length=root)
    return jnp.mean((trace if problem.over_time else end[problem.variable]) ** 2)
