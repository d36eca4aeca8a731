import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import refused, warned
from tests.advice.systems import HALVING, close, halved, simulate

A = np.array([0.5, 2.0])


def end(system):
    return halved(system).state["x"]


def test_the_function_of_a_sweep():
    with refused("drop the argument to vary the parameter, or give it another name"):
        lt.sweep(lambda system, a: a * end(system), HALVING, {"a": A})
    with refused("Return arrays, and work on them afterwards"):
        lt.sweep(lambda system: float(end(system)), HALVING, {"a": A})
    with warned("does the function use its own arguments?"):
        lt.sweep(lambda system: end(HALVING), HALVING, {"a": A})
    close(lt.sweep(end, HALVING, {"a": A}), 8 * A**3)
    close(lt.sweep(lambda system, b: b * end(system), HALVING, {"b": A}), A)


@pytest.mark.slow
def test_further_axes():
    with refused("so it cannot run under jit or vmap; add axes to it"):
        jax.vmap(lambda a: lt.sweep(lambda s, x: halved(s, x).state["x"], HALVING.replace(a=a), {"x": A}))(A)
    close(lt.sweep(lambda s, x: halved(s, x).state["x"], HALVING, {"a": A, "x": A}), np.outer(A**3, A))

    def drawn(system, seed=0):
        return simulate(system, steps=1, seed=seed).state["x"]

    with refused("the function must take it: lambda system, seed"):
        lt.sweep(lambda system: drawn(system), HALVING, {"seed": [1, 2]})
    close(lt.sweep(drawn, HALVING, {"seed": [1, 2]}), [drawn(HALVING, 1), drawn(HALVING, 2)])


@pytest.mark.slow
def test_too_many_points_or_results(memory):
    def walk(function, values):
        return lt.hysteresis(
            function, HALVING, {"a": values}, steps=3, state={"x": 8.0}, back=False, backend="xla"
        )

    memory(1e6)
    with refused("take fewer"):
        lt.sweep(end, HALVING, {"a": range(10**5)})
    with refused("take fewer values"):
        lt.sweep(lambda system, b: b * end(system), HALVING, {"a": range(1000), "b": range(1000)})
    with refused("such as a mean in place of a trace"):
        lt.sweep(lambda system: jnp.full(10**5, end(system)), HALVING, {"a": A})
    close(lt.sweep(lambda system: jnp.full(10**5, end(system)).mean(), HALVING, {"a": A}), 8 * A**3)
    with refused("take fewer values"):
        walk(lambda system, run: run.state["x"], np.zeros(1000))
    with refused("let the function return less"):
        walk(lambda system, run: np.full(10**5, run.state["x"]), A)
    close(walk(lambda system, run: run.state["x"], A), [1, 8])
