"""Batches fill the device and fit it, and one that is long can still be watched and stopped."""

import contextlib
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.analysis.sweeps.batches import Batches
from lattice.core import memory
from lattice.simulation import driver, estimate, pace, slices
from tests.pretend_gpu import pretend_gpu
from tests.systems import Linear

LATTICE = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((512, 512)), g=0.1))


def batches_of(system, count, steps):
    def mean(system, point):
        return lt.simulate(system.replace(point), steps=steps).state["x"].mean()

    return Batches(mean, system, {"alpha": np.linspace(3, 4, count)})


def test_on_a_gpu_large_points_go_alone_and_tiny_ones_fill_what_memory_allows(monkeypatch):
    with pretend_gpu(host=False):
        assert batches_of(LATTICE, 100, 10**6).size == 1
        short = batches_of(LATTICE, 100, 1000)
        assert 0.5 < short.seconds(short.size) <= 1
        assert batches_of(lt.Rulkov(), 2**20, 10**7).size == 2**16
        monkeypatch.setattr(memory, "_own_memory", lambda devices: 10**8)
        assert batches_of(LATTICE, 100, 1000).size <= 10**8 // (2 * 3 * 8 * 512**2)


def test_many_cores_are_filled_and_no_more(monkeypatch):
    monkeypatch.setattr(estimate, "usable_cores", lambda: 64)
    assert batches_of(LATTICE, 100, 10**5).size == 8
    assert batches_of(lt.Rulkov(), 2**16, 10**9).size == 64 * 8


def test_a_fused_run_of_minutes_has_slices_of_seconds(monkeypatch):
    monkeypatch.setattr(estimate, "usable_cores", lambda: 2)
    batches, heard = batches_of(LATTICE, 100, 10**6), []
    monkeypatch.setattr(slices._Slice, "__call__", shapes_only)
    batches._sliced(jax.tree.leaves((batches.traced.consts, batches.system, np.ones(1))), heard.append)
    assert max(heard) < 4 < 100 < sum(heard)


def shapes_only(piece, arguments, report):
    report(piece.seconds)
    return [np.zeros(x.shape, x.dtype) for x in jax.eval_shape(piece.run, *arguments)]


@pytest.fixture
def bar(monkeypatch):
    """The counts that the bar of a sweep gets. It presses Ctrl-C on reaching `stop`."""

    class Bar(list):
        stop = np.inf

        def count(self, units):
            self.append(units)
            if sum(self) >= self.stop:
                raise KeyboardInterrupt

    counts = Bar()
    monkeypatch.setattr(pace, "progress_bar", lambda *_: contextlib.nullcontext(counts.count))
    monkeypatch.setattr(slices, "SLICE_SECONDS", 1e-6)
    monkeypatch.setattr(slices, "WHOLE_SECONDS", 4e-6)
    return counts


def power(system):
    return lt.simulate(system, steps=2000, state={"x": 1.0}, backend="xla").state["x"]


def test_a_long_point_shows_progress_stops_and_resumes_in_other_batches(
    bar, tmp_path, monkeypatch, unoptimised
):
    a, path, on_disk = np.linspace(0.999, 1, 5), tmp_path / "c.nc", []
    within = driver._Tally.within_piece
    monkeypatch.setattr(driver._Tally, "within_piece", lambda *x: (on_disk.append(path.exists()), within(*x)))
    bar.stop = 1.9
    with pytest.raises(KeyboardInterrupt):
        lt.sweep(power, Linear(), {"a": a}, batch=1, checkpoint=path)
    assert sum(bar) < 2
    assert max(bar) < 0.1
    assert on_disk[-1]  # a kill during the second point would not have lost the first
    bar.clear()
    bar.stop = np.inf
    result = lt.sweep(power, Linear(), {"a": a}, batch=3, checkpoint=path)
    assert (bar[0], sum(bar)) == (1, 5)
    np.testing.assert_allclose(result, a**2000, rtol=1e-12)


def test_the_bar_takes_parts_of_a_point(capsys):
    with pace.progress_bar(100, True, "point") as count:
        count(3)
        count(1 / 1024 + 0.25)
    assert "3.25/100" in capsys.readouterr().err


@pytest.mark.slow
def test_slices_of_runs_and_gradients_on_one_device_and_on_two():
    code = """
import jax, numpy as np, lattice as lt
from lattice.simulation import slices

jax.config.update("jax_disable_most_optimizations", True)
net = lt.Network(lt.FitzHughNagumo(), gap=lt.Electrical(lt.ring(5), g=0.1), noise=lt.WhiteNoise(0.1))

def function(system, current):
    def mean(current, backend):
        run = lt.simulate(system.replace(I=current), steps=9001, dt=0.01, integrator="euler", backend=backend,
                          record={"v": lt.Trace("v", every=7)})
        return run["v"].mean()
    return mean(current, "fused"), jax.grad(mean)(current, "xla")

grid = {"current": [0.1, 0.2, 0.3]}
whole, heard, call = lt.sweep(function, net, grid), [], slices._Slice.__call__
slices.SLICE_SECONDS, slices.WHOLE_SECONDS = 2e-4, 8e-4
slices._Slice.__call__ = lambda *arguments: heard.append(1) or call(*arguments)
for devices in None, 2:
    heard.clear()
    cut = lt.sweep(function, net, grid, devices=devices, batch=4)
    assert len(heard) > 20
    np.testing.assert_allclose(cut.to_dataarray(), whole.to_dataarray(), rtol=1e-10)
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
