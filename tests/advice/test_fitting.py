"""The refusals. tests/fitting follows the warnings."""

import jax
import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import refused
from tests.advice.systems import FIRING, ITSELF, close, halved, simulate
from tests.systems import Linear

pytestmark = pytest.mark.slow

X = 0.9 ** np.arange(1, 41)
GUESS = Linear(a=0.8)


def fitted(data=None, system=GUESS, **options):
    """The slope, which is 0.9."""
    options = {"params": ["a"], "nudging": 0.1, "backend": "xla"} | options
    return lt.fit(system, {"x": X} if data is None else data, **options).parameters["a"]


def is_right(a):
    close(a, 0.9, rtol=1e-5)


def test_the_arguments_of_a_fit_to_traces(memory):
    with refused("inside a sweep; loop, or pass starts="):
        jax.vmap(lambda a: fitted(system=Linear(a)))(np.array([0.7, 0.8]))
    with refused("the first guesses are the system's own values"):
        fitted(params={"a": 0.8})
    with refused("which applies only to statistics; leave out dtype"):
        fitted(dtype="float32")
    with refused("which is not fitted; add it to params"):
        fitted(system=lt.Network(GUESS, push=lt.Constant(0.1)), bounds={"amplitude": (-1, 1)})
    with refused("change the system's value or the bounds"):
        fitted(bounds={"a": (0.85, 1)})
    with refused("move them or widen the bounds"):
        fitted(bounds={"a": (0.75, 1)}, starts={"a": [0.7]})
    with refused("as optax.huber_loss does"):
        fitted(loss=lambda model, data: ((model - data) ** 2).sum())
    is_right(fitted(system=Linear(a=0.95), bounds={"a": (0.85, 1)}))
    is_right(fitted(bounds={"a": (0.6, 1)}, starts={"a": [0.7]}))
    memory(1e5)
    with refused("take fewer starts, samples or cells"):
        fitted(starts=500)
    is_right(fitted())


def test_data_with_gaps():
    with refused("is infinite at sample"):
        fitted({"x": np.where(np.arange(40) == 7, np.inf, X)})
    is_right(fitted({"x": np.where(np.arange(40) == 7, np.nan, X)}))

    class Pair(Linear):
        variables = ("x", "y")

        def update(self, state, current):
            return {name: self.a * values for name, values in state.items()}

    with refused("; pad with NaN"):
        fitted({"x": X, "y": X[:30]}, Pair())
    with refused("are all NaN before the held-out part; leave them out"):
        fitted({"x": X, "y": X * np.nan}, Pair())
    is_right(fitted({"x": X, "y": np.r_[X[:30], np.full(10, np.nan)]}, Pair(0.8)))

    cells = {"state": {"x": np.ones(2)}}
    with refused("; put time first"):
        fitted({"x": np.stack([X, X])}, **cells)
    with refused("give NaN for cells that were not recorded"):
        fitted({"x": X}, **cells)
    is_right(fitted({"x": np.stack([X, X]).T}, **cells))
    is_right(fitted({"x": np.stack([X, X * np.nan], axis=1)}, **cells))


def test_traces_or_statistics():
    """The cell fires at the rate 1 / ln(I / (I - 1)), with its refractory time 1 / 2 slower."""
    cell, rate = lt.IntegrateAndFire(I=2.5, refractory=0.5), {"rate": 1 / (0.5 + np.log(2))}
    call = {"params": ["I"], "dt": 0.05, "backend": "xla"}
    with refused("give the length of a run: steps= or duration="):
        lt.fit(FIRING, rate, **call)
    with refused("statistics; give steps= or duration= to fit those"):
        lt.fit(FIRING, rate, **call, transient=5)
    with refused("fit statistics, with steps= or duration=", "here, since"):
        lt.fit(cell, {"V": X}, **call)
    with refused("traces; leave out steps= and duration= to fit those"):
        fitted(steps=40)
    with refused("leave out surrogate="):
        lt.fit(cell, rate, **call, duration=500, surrogate=0.3)
    close(lt.fit(cell, rate, **call, duration=500).parameters["I"], 2, rtol=0.01)


def test_a_start_with_a_stimulus():
    def driven(a, phase=0.0):
        return lt.Network(Linear(a), drive=lt.Sine(1.0, period=8.0, phase=phase))

    start = halved(driven(0.9), steps=2)
    data = {"x": simulate(driven(0.9), steps=40, start=start, record={"x": lt.Trace()})["x"]}
    with refused("fit counts time from 0"):
        fitted(data, driven(0.8), start=start)
    is_right(fitted(data, driven(0.8, phase=np.pi / 2), state=start.state))


def test_a_fit_with_a_delay():
    def echo(a, max_delay=None):
        return lt.Network(Linear(a), echo=lt.Additive(ITSELF, g=-0.3, delay=1, max_delay=max_delay))

    x = [1.0, 1.0]
    for _ in range(40):
        x.append(0.9 * x[-1] - 0.3 * x[-2])
    data = {"x": np.array(x[2:])[:, None]}
    with refused("give longer data, a shorter max_delay, or the past in state="):
        fitted(data, echo(0.8, max_delay=30))
    with refused("cannot fit traces"):
        fitted(data, echo(0.8), backend="fused")
    is_right(fitted(data, echo(0.8, max_delay=30), state={"x": np.ones((40, 1))}, backend="auto"))
    # tests/fitting/test_delays.py fits longer data without their past.


def test_what_a_surrogate_cannot_see_into():
    class Step(Linear):
        def update(self, state, current):
            return {"x": 1.0 * (state["x"] > 0)}

    def slope(function):
        return jax.jvp(lt.surrogate_gradient(function, width=0.5), (0.0,), (1.0,))[1]

    with refused("cannot see into the fused back end"):
        slope(lambda x: halved(Step(), x, steps=1, backend="fused").state["x"])
    close(slope(lambda x: halved(Step(), x, steps=1, backend="xla").state["x"]), 0.5)  # that of a sigmoid

    opaque = jax.custom_batching.sequential_vmap
    with refused("move the comparison and its use out of it"):
        slope(opaque(lambda x: 1.0 * (2 * x > 0)))
    close(slope(lambda x: 1.0 * (opaque(lambda x: 2 * x)(x) > 0)), 1)
