import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")


class Meter(lt.Map):
    """Shows the current of the step just taken."""

    variables = ("x",)

    def update(self, state, current):
        return {"x": current}


class Charge(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": current}


def side_by_side(model, stimuli, **options):
    """The trace of each stimulus, given to a cell of its own."""
    inputs = {name: make(cells=cell) for cell, (name, make) in enumerate(stimuli.items())}
    state, record = {"x": np.zeros(len(inputs) + 1)}, {"x": lt.Trace()}
    x = lt.simulate(lt.Network(model, **inputs), state=state, record=record, **options)["x"]
    assert not x[:, -1].any()
    return dict(zip(stimuli, x.T))


def test_on_a_map(backend):
    stimuli = {
        "constant": lambda cells: lt.Constant(2, cells=cells),
        "pulse": lambda cells: lt.Pulse(-1, start=2, duration=3, cells=cells),
        "train": lambda cells: lt.PulseTrain(1, period=3, duration=2, start=1, count=2, cells=cells),
        "endless": lambda cells: lt.PulseTrain(1, period=4, duration=1, cells=cells),
        "sine": lambda cells: lt.Sine(2, period=4, phase=np.pi / 2, cells=cells),
        "held": lambda cells: lt.Sampled([1, 2, 3], 2, start=1, cells=cells),
        "joined": lambda cells: lt.Sampled([1, 2, 4], 2, start=1, interpolate=True, cells=cells),
        "table": lambda cells: lt.Sampled(np.arange(30).reshape(3, 10), cells=cells),
        "function": lambda cells: lt.Stimulus(lambda t: t**2 * np.arange(10), amplitude=0.125, cells=cells),
    }
    expected = {
        "constant": [2] * 9,
        "pulse": [0, 0, -1, -1, -1, 0, 0, 0, 0],
        "train": [0, 1, 1, 0, 1, 1, 0, 0, 0],
        "endless": [1, 0, 0, 0, 1, 0, 0, 0, 1],
        "sine": [2, 0, -2, 0, 2, 0, -2, 0, 2],
        "held": [0, 1, 1, 2, 2, 3, 3, 0, 0],
        "joined": [0, 1, 1.5, 2, 3, 4, 4, 0, 0],
        "table": [7, 17, 27, 0, 0, 0, 0, 0, 0],
        "function": np.arange(9) ** 2,
    }
    for name, found in side_by_side(Meter(), stimuli, steps=9, backend=backend).items():
        np.testing.assert_allclose(found, expected[name], atol=1e-14, err_msg=name)


def test_a_flow_gets_the_exact_charge(backend):
    # In binary, multiples of 0.1 fall on either side of these edges.
    stimuli = {
        "pulse": lambda cells: lt.Pulse(2, start=0.3, duration=0.4, cells=cells),
        "train": lambda cells: lt.PulseTrain(1, period=0.7, duration=0.3, cells=cells),
        "held": lambda cells: lt.Sampled([1, -2, 3], 0.3, cells=cells),
        "joined": lambda cells: lt.Sampled([0, 1.5, 3], 1.5, interpolate=True, cells=cells),
        "sine": lambda cells: lt.Sine(1, period=2 * np.pi, cells=cells),
        "function": lambda cells: lt.Stimulus(lambda t: 4 * t**3, cells=cells),
    }
    t = 0.1 * np.arange(1, 31)
    expected = {
        "pulse": 2 * np.clip(t - 0.3, 0, 0.4),
        "train": sum(np.clip(t - 0.7 * k, 0, 0.3) for k in range(5)),
        "held": sum(value * np.clip(t - 0.3 * k, 0, 0.3) for k, value in enumerate([1, -2, 3])),
        "joined": t**2 / 2,
        "sine": 1 - np.cos(t),
        "function": t**4,
    }
    for name, found in side_by_side(Charge(), stimuli, duration=3, dt=0.1, backend=backend).items():
        # On a function of time RK4 is Simpson's rule, whose error on the sine is 2 dt^4 / 2880.
        np.testing.assert_allclose(found, expected[name], 0, 7e-8 if name == "sine" else 1e-12, err_msg=name)


def test_a_late_pulse_comes_on_its_step_in_float32(backend):
    late = 22_603_500  # steps, which float32 can no longer count one by one
    net = lt.Network(Charge(), kick=lt.Pulse(10, start=2_260_350 + 0.1 * np.arange(4), duration=0.1))
    first = lt.simulate(net, steps=0, dt=0.1, state={"x": 0}, dtype="float32", backend="xla")
    start = dataclasses.replace(first, step=np.asarray(late - 2))
    x = lt.simulate(net, steps=8, start=start, record={"x": lt.Trace()}, backend=backend)["x"]
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, np.arange(8)[:, None] >= 2 + np.arange(4), atol=1e-6)


def charge(stimulus):
    net = lt.Network(Charge(), drive=stimulus)
    return lt.simulate(net, steps=4, dt=0.5, state={"x": 0}, backend="xla").state["x"]


def test_a_function_is_read_when_the_stimulus_is_made():
    def drive(t):
        return slope * t

    slope = 1.0
    gentle = lt.Stimulus(drive)
    slope = 3.0
    assert [charge(gentle), charge(lt.Stimulus(drive))] == pytest.approx([2, 6])


def test_a_function_may_read_traced_values():
    slopes = jax.vmap(jax.grad(lambda a: charge(lt.Stimulus(lambda t: a**2 * t))))(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(slopes, [4, 12])


def test_the_gradient_of_samples():
    found = jax.grad(lambda values: charge(lt.Sampled(values, 1.0, interpolate=True)))(jnp.ones(4))
    np.testing.assert_allclose(found, [0.5, 1, 0.5, 0])  # the trapezoid rule


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lt.Pulse(1, 0, -1), "duration must be at least 0, got -1"),
        (lambda: lt.PulseTrain(1, period=1, duration=2), "period - duration must be at least 0"),
        (lambda: charge(lt.Pulse(1, 0, 0.2)), '"drive.duration" must be at least one step of 0.5, got 0.2'),
        (lambda: charge(lt.PulseTrain(1, 1, [1, 0.2])), "at least one step"),
        (lambda: lt.Sine(1, period=0), "period must be positive"),
        (lambda: lt.Sampled([]), r"got shape \(0,\)"),
        (lambda: lt.Sampled([1, np.nan]), r"finite, got nan at index \(1,\)"),
        (lambda: lt.Sampled([1, 2], dt=0), "dt must be positive"),
        (lambda: lt.Stimulus(2.0), "function of time"),
        (lambda: lt.Stimulus(np.sin), "jax.numpy"),
        (lambda: lt.Stimulus(math.sin), "jax.numpy"),
        (lambda: lt.Stimulus(lambda t: 1 if t > 2 else 0), "jnp.where"),
        (lambda: lt.Stimulus(lambda t: jnp.exp(1j * t)), "real numbers"),
        (lambda: lt.Network(lt.Rulkov(sigma=[0, 0]), s=lt.Constant(1, cells=2)), "outside"),
        (lambda: lt.Network(lt.Rulkov(sigma=[0, 0]), s=lt.Sampled(np.ones((2, 5)))), "shape"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
