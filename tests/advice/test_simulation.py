import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.simulation.recording import Recording
from tests.advice.messages import refused, warned
from tests.advice.systems import HALVING, Charge, close, halved, simulate, traced
from tests.systems import Linear

slow = pytest.mark.slow


def charged(**options):
    """x = t."""
    return simulate(Charge(1.0), state={"x": 0.0}, **options).state["x"]


def test_the_arguments_of_a_run():
    with refused("; call it, as in"):
        halved(Linear)
    close(halved(Linear()).state["x"], 8 * 0.9**3)
    with refused("leave out dt and integrator"):
        halved(dt=0.1)
    with refused("give the length of the run as either steps= or duration="):
        charged(dt=0.5)
    with refused("so it needs a time step; pass dt="):
        charged(steps=4)
    assert charged(steps=4, dt=0.5) == charged(duration=2, dt=0.5) == 2
    with refused("so they cannot be traced; give steps= instead"):
        jax.jit(lambda dt: charged(duration=2, dt=dt))(0.5)
    assert jax.jit(lambda dt: charged(steps=4, dt=dt))(0.5) == 2


def test_a_state_or_a_start():
    (run := halved(x=64.0)).save("run.nc")
    with refused("to carry on a run, pass it as start="):
        halved(state=run)
    for wrong in run.state, "run.nc":
        with refused("pass values as state=, or open a file with lt.load"):
            halved(state=None, start=wrong)
    for start in run, lt.load("run.nc", Linear):
        assert halved(state=None, start=start).state["x"] == halved(state=run.state).state["x"] == 1


@slow
def test_float32_over_many_steps():
    late = lt.Network(Charge(), push=lt.Pulse(1.0, start=2**22, duration=3))
    call = {"steps": 2**22 + 8, "dt": 1.0, "state": {"x": 0}, "integrator": "euler"}
    with jax.enable_x64(False), refused('unset JAX_ENABLE_X64, and use dtype="float32" for the state'):
        simulate(late, **call)
    assert lt.simulate(late, **call, dtype="float32").state["x"] == 3

    call = {"steps": 60_000, "dt": 0.01, "state": {"theta": 0}}
    with warned("a phase grows with each turn"):
        simulate(lt.PhaseOscillator(), **call, dtype="float32")
    close(simulate(lt.PhaseOscillator(), **call, dtype="float64").state["theta"], 600)


@slow
def test_a_state_too_large_for_memory(memory):
    memory(2e6)
    with refused("use fewer cells"):
        halved(x=np.broadcast_to(8.0, 10**6))
    with refused("use fewer cells", ', or dtype="float32"'):
        halved(x=np.full(10**5, 8.0))
    close(halved(x=np.full(10**5, 8.0), dtype="float32").state["x"], 1)
    close(halved(x=np.full(2, 8.0)).state["x"], 1)


@slow
def test_a_past_too_large_for_memory(memory):
    def end(cells=100, max_delay=100.0, dt=0.01):
        """x' = -x(t - 1) from a past of 1 is 1 - t at first."""
        loop = lt.Additive(lt.ring(cells, directed=True), g=-1.0, delay=1.0, max_delay=max_delay)
        net = lt.Network(Charge(), loop=loop)
        return simulate(net, duration=0.5, dt=dt, integrator="euler", state={"x": 1}).state["x"]

    memory(5e6)
    with refused("take a shorter max_delay, a longer dt or fewer cells"):
        end()
    for way_out in {"max_delay": 1.0}, {"dt": 0.25}, {"cells": 2}:
        close(end(**way_out), 0.5)


@slow
def test_records_too_large_for_memory(memory):
    def record(recorder, steps=1000, **options):
        return halved(Linear(a=-1.0), np.ones(100), steps=steps, record={"r": recorder}, **options)["r"]

    signs = (-1.0) ** np.arange(1, 1001)
    memory(4e5)
    with refused("or more would fit", "to write it to disk", ", or choose fewer cells") as refusal:
        record(lt.Trace())
    assert "every=4 or more" in str(refusal.value)
    close(record(lt.Trace(every=4))[:, 0], signs[3::4])
    close(record(lt.Trace(), stream="run.nc")[:, 0], signs)
    close(record(lt.Trace(cells=0)), signs)

    with refused("Otherwise take fewer steps, use times=False"):
        record(lt.Spikes(level=0.0), 10_000, checkpoint="job.ckpt")
    with refused("use times=False"):
        jax.jit(lambda: record(lt.Spikes(level=0.0), 10**5))()
    close(record(lt.Spikes(level=0.0, times=False), 10_000).count, 5000)
    memory(1e9)
    close(record(lt.Spikes(level=0.0), 10_000, checkpoint="job.ckpt").times_of(0), np.arange(2, 10_001, 2))


@slow
def test_files_under_a_transformation():
    def end(system, **files):
        return halved(system, **files).state["x"]

    with refused("or give checkpoint= to the sweep"):
        lt.sweep(lambda system: end(system, checkpoint="job.ckpt"), HALVING, {"a": [0.5, 1]})
    close(lt.sweep(end, HALVING, {"a": [0.5, 1]}, checkpoint="job.ckpt"), [1, 8])

    runs = jax.vmap(lambda x: traced(x=x))(np.array([1.0, 8.0]))
    with refused("pick one of a batch with"):
        runs.save("run.nc")
    jax.tree.map(lambda x: x[1], runs).save("run.nc")
    close(lt.load("run.nc", Linear)["x"], [4, 2, 1])


@pytest.fixture
def unfinished(chunks_of, monkeypatch):
    """The files of a streamed run that was stopped after its first step."""
    files, advance, calls = {"stream": "run.nc", "checkpoint": "job.ckpt"}, Recording.advance, []

    def once(*arguments):
        if calls:
            raise KeyboardInterrupt
        calls.append(1)
        return advance(*arguments)

    chunks_of(1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recording, "advance", once)
        traced(**files)
    return files


@pytest.mark.parametrize("way_out", ["resume", "delete", "another"])
def test_the_stream_of_another_run(unfinished, way_out):
    with refused("to resume it, or delete it, or choose another stream"):
        traced(stream="run.nc")
    if way_out == "delete":
        os.remove("run.nc.partial")
    files = {"resume": unfinished, "delete": {"stream": "run.nc"}, "another": {"stream": "other.nc"}}
    close(traced(**files[way_out])["x"], [4, 2, 1])


@pytest.mark.parametrize(
    "way_out", [lambda: os.rename("away", "run.nc.partial"), lambda: os.remove("job.ckpt")]
)
def test_a_stream_that_is_missing(unfinished, way_out):
    os.rename("run.nc.partial", "away")
    with refused("put the file back, or delete the checkpoint to start anew"):
        traced(**unfinished)
    way_out()
    close(traced(**unfinished)["x"], [4, 2, 1])


def test_a_disk_without_room(monkeypatch):
    usage = shutil.disk_usage(Path.cwd())
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=100))
        with refused("make room, or record less"):
            traced(stream="run.nc", steps=100)
        close(traced(stream="run.nc")["x"], [4, 2, 1])
    close(traced(stream="run.nc", steps=100)["x"], 8 * 0.5 ** np.arange(1, 101))


class Integrating(lt.IntegrateAndFire):
    variables = ("V", "area")

    def derivative(self, state, current):
        return super().derivative(state, current) | {"area": state["V"]}

    def initial(self, uniform):
        return {"V": 0.0, "area": 0.0}


def slope(function, at):
    return jax.jit(lambda x: jax.jvp(function, (x,), (1.0,))[1])(at)


@slow
def test_the_derivative_of_samples_that_jump():
    """By t = 1 the integral of V is I - V - 1, and V = I (1 - exp(t_spike - 1)).

    The slope of the time of a reset is of first order in dt.
    """

    def trace(I, name):
        return simulate(Integrating(I=I), steps=100, dt=0.01, record={"r": lt.Trace(name)})["r"]

    last = jax.grad(lambda I: I * (1 - I / (I - 1) * jnp.exp(-1.0)))(1.8)
    with warned("Give the model a variable that integrates the quantity"):
        close(slope(lambda I: trace(I, "V")[-1], 1.8), last, rtol=0.01)
    close(slope(lambda I: trace(I, "area")[-1], 1.8), 1 - last, atol=0.01)


@slow
def test_a_run_that_diverges():
    """x' = -x³ has the solution x / sqrt(1 + 2 x² t)."""

    class Cubic(Charge):
        def derivative(self, state, current):
            return {"x": -(state["x"] ** 3)}

    with refused("try a smaller dt than"):
        simulate(Cubic(), steps=100, dt=1.0, state={"x": 3})
    close(simulate(Cubic(), steps=100, dt=0.01, state={"x": 3}).state["x"], 3 / 19**0.5, rtol=1e-5)
    with refused("check the parameters and the start"):
        halved(Linear(a=1e200))
    assert halved(Linear(a=1e200), x=0.0).state["x"] == 0


@slow
def test_the_derivative_through_a_delayed_jump():
    """The first cell is a perfect integrator, which fires at 1 / I. The second hears it half a unit later."""

    def heard(I, link):
        net = lt.Network(Integrating(I=I * np.array([1, 0]), g=0.0), link=link)
        return simulate(net, steps=150, dt=0.01, integrator="heun").state["area"][1]

    onward = {"topology": lt.graph([(0, 1)]), "g": 1.0, "delay": 0.5}
    with warned("The derivative of this run is wrong"):
        jax.make_jaxpr(jax.grad(lambda I: heard(I, lt.Additive(**onward))))(1.3)
    spikes, area = (
        lt.OnSpike(**onward | {"g": 0.5}, into="V"),
        lt.Additive(**onward, variable="area", into="area"),
    )
    close(slope(lambda I: heard(I, spikes), 1.3), 0.5 / 1.3**2, rtol=0.01)
    # The area is I t² / 2, less t - 1 / I after the spike. This is the slope of its integral up to t = 1.
    close(slope(lambda I: heard(I, area), 1.3), 1 / 6 - (1 - 1 / 1.3) / 1.3**2, atol=0.005)  # half a step


@slow
def test_the_derivative_by_the_time_of_a_spike():
    """A spike at s has added g tau (1 - exp((s - t) / tau)) to x by the time t, through a current."""

    def record(s, recorder, **synapse):
        net = lt.Network(Charge(), given=lt.SpikeTimes(s * np.ones(1), g=1.0, into="x", **synapse))
        return simulate(net, steps=200, dt=0.01, state={"x": 0}, record={"r": recorder})["r"]

    with warned("Let the spikes act through a current, with tau="):
        jax.make_jaxpr(jax.grad(lambda s: record(s, lt.Trace()).mean()))(0.305)
    close(slope(lambda s: record(s, lt.Trace(), tau=1.0).mean(), 0.305), (np.exp(-1.695) - 1) / 2, rtol=0.01)

    def woken(I, **synapse):
        """When the second cell reaches 1 / 2. The first fires once, at 1 / I."""
        link = lt.OnSpike(lt.graph([(0, 1)]), g=0.9, into="V", **synapse)
        net = lt.Network(lt.IntegrateAndFire(I=I * np.array([1, 0]), g=0.0), link=link)
        record = {"s": lt.Spikes(level=0.5, precise=True)}
        return simulate(net, steps=210, dt=0.01, integrator="heun", state={"V": 0}, record=record)["s"].first[
            1
        ]

    with warned("Give the synapse tau=, so that it acts through a current"):
        jax.make_jaxpr(jax.grad(woken))(0.9)
    close(slope(lambda I: woken(I, tau=1.0), 0.9), -1 / 0.9**2, rtol=0.02)
