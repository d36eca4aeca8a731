"""`lattice check` passes with a wide margin under any rounding, and fails on each fault that is planted."""

import os
import platform
import re
import shutil
import subprocess
import sys
from math import sqrt

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lattice import cli
from lattice.backends.sums import gathers, xla_grids, xla_sums
from lattice.core import random
from lattice.inputs import delays, noise
from lattice.studies.check import comparisons, oracles, supervisor, worker
from lattice.studies.check.comparisons import COMPARISONS, Comparison, Results
from tests.pretend_gpu import devices_of, pretend_gpu

BY_NAME = {comparison.name: comparison for comparison in COMPARISONS}
ROW = re.compile(r"  (.+?) +((?:xla|fused) on \S+): (\w+), largest difference (\S+) \(limit (\S+)\)")


def margin_of(name):
    """How far from the limit errors and faults must stay. Only 13 bits lie between float32 and TF32."""
    return 20 if name == "float32 products" else 100


def test_the_oracle_gives_the_known_values_of_a_small_lattice():
    i, j = np.indices((4, 4))
    x, y = -1.5 + 0.25 * ((3 * i + 5 * j) % 8), -4.5 + 0.05 * ((i + 2 * j) % 5)
    end = oracles.rulkov_lattice({"x": x, "y": y, "x_prev": np.full((4, 4), -1.0)}, 20)
    found = [end["x"][0, 0], end["x"].sum(), end["y"].sum()]
    np.testing.assert_allclose(found, [-2.41676539065, -10.7632233008, -70.5099917346], rtol=0, atol=1e-9)


def test_the_oracle_draws_standard_normal_numbers_from_threefry():
    words = oracles.threefry((0x13198A2E, 0x03707344), np.array([0x243F6A88]), np.array([0x85A308D3]))
    assert np.ravel(words).tolist() == [0xC4923A9C, 0x483DF7A0]  # the known answer of Random123
    draws = oracles.normal_draws(0, "noise", 0, 40_000)
    assert [draws.mean(), draws.var()] == pytest.approx([0, 1], abs=0.03)


def test_the_oracle_gives_the_exponent_of_the_logistic_cycle():
    found = oracles.cycle_exponents(np.array([0.55]), np.array([3.1]), np.zeros((1, 1)))
    assert found == pytest.approx([np.log(4 + 2 * 3.1 - 3.1**2) / 2])


def in_one_cell(error):
    return Comparison(f"off by {error}", lambda *_: Results(np.array([0, error, 0]), np.zeros(3)))


def test_each_back_end_and_device_gets_every_verdict(monkeypatch):
    places = []

    def raising(backend, side):
        places.append((backend, *devices_of(jnp.zeros(side))))
        raise OSError("two\nlines")

    rows = [Comparison("raises", raising), *map(in_one_cell, [1e-9, np.nan, 1e-12])]
    monkeypatch.setattr(worker, "COMPARISONS", rows)
    monkeypatch.setattr(worker, "lattice_rate", lambda *_: 2e6)
    with pretend_gpu() as machine:
        ends = [message for message in worker.messages(3) if message.kind in ("passed", "failed")]
    assert places == [("xla", machine.gpu), ("xla", machine.host), ("fused", machine.host)]
    assert ends == 3 * [
        ("failed", "ERROR, OSError: two lines"),
        ("failed", "MISMATCH, largest difference 1.0e-09 (limit 1e-11)"),
        ("failed", "MISMATCH, largest difference nan (limit 1e-11)"),
        ("passed", "ok, largest difference 1.0e-12 (limit 1e-11)"),
        ("passed", "2 million cell updates/s"),
    ]


def test_what_is_missing_is_reported_and_left_out(monkeypatch, tmp_path):
    with pretend_gpu(host=False) as machine:
        lines, targets = worker.survey()
    assert (targets, "JAX_PLATFORMS" in lines[-1]) == ([("xla", machine.gpu)], True)
    monkeypatch.setenv("CXX", str(tmp_path / "absent"))
    lines, targets = worker.survey()
    assert ([target.backend for target in targets], "fused is not available" in lines[-1]) == (["xla"], True)


CRASHING = """
import os, numpy as np
from lattice.studies.check import worker
from lattice.studies.check.comparisons import Comparison, Results
def run(backend, side):
    os.write(1, b"chatter")
    return os.kill(os.getpid(), 9) if backend == "xla" else Results(np.zeros(1), np.zeros(1))
worker.COMPARISONS, worker.lattice_rate = [Comparison("fragile", run)], lambda *_: 1e6
worker.main()
"""


@pytest.mark.slow
def test_a_crash_fails_its_row_and_the_rest_go_on(monkeypatch, capsys):
    monkeypatch.setattr(supervisor, "_WORKER", CRASHING)
    assert cli.main(["check"]) == 1
    out, err = capsys.readouterr()
    rows = re.findall(r"(\w+) on cpu: (\w+)", out)
    assert rows == [("xla", "CRASHED"), ("xla", "1"), ("fused", "ok"), ("fused", "1")]
    assert (out.count("devices:"), err.count("\n")) == (1, 1)


@pytest.mark.parametrize("status", [0, 3])
def test_a_worker_that_does_nothing_is_a_failure(status, monkeypatch, capsys):
    monkeypatch.setattr(supervisor, "_WORKER", f"raise SystemExit({status})")
    assert cli.main(["check"]) == 1
    assert f"could not be run: the process ended (status {status})" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("narrow", [False, True], ids=["native", "16-byte vectors without FMA"])
def test_the_command_passes_with_a_wide_margin(narrow, tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    if narrow:
        if platform.machine() != "x86_64":
            pytest.skip("the flags are those of x86-64")
        compiler = tmp_path / "narrow-c++"
        compiler.write_text(f'#!/bin/sh\nexec {shutil.which("c++")} "$@" -march=x86-64\n')
        compiler.chmod(0o700)
        flags = {"CXX": str(compiler), "XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2"}
        environment |= flags | {"LATTICE_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, "-m", "lattice", "check", *["--size", "129"] * narrow]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600, check=True)
    rows = ROW.findall(done.stdout)
    assert [row[:3] for row in rows if row[1].endswith("cpu")] == [
        (name, f"{backend} on cpu", "ok") for backend in ("xla", "fused") for name in BY_NAME
    ]
    for name, _, _, error, limit in rows:
        assert float(error) * margin_of(name) < float(limit), done.stdout


@pytest.mark.slow
def test_no_cell_of_the_chaotic_lattice_amplifies_rounding_to_near_the_limit():
    """Other hardware rounds each step otherwise. Here each step shakes the last bit of every number."""
    shake, (_, state) = np.random.default_rng(1), comparisons._rulkov_lattice(512)
    for _ in range(comparisons._LEGS):
        shaken = state
        for _ in range(comparisons._LEG_STEPS):
            shaken = {k: x + np.spacing(x) * shake.integers(-1, 2, x.shape) for k, x in shaken.items()}
            state, shaken = (oracles.rulkov_lattice(each, 1) for each in (state, shaken))
        assert 0 < np.abs(shaken["x"] - state["x"]).max() < BY_NAME["map on a lattice"].limit / 100


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("name", BY_NAME)
def test_the_branches_for_a_gpu_pass_too(name):
    with pretend_gpu() as machine, jax.default_device(machine.gpu):
        assert BY_NAME[name].error("xla", 9) * margin_of(name) < BY_NAME[name].limit


def change(patch, owner, name, spoil):
    """Pass the result of a function of the package through `spoil`."""
    function = getattr(owner, name)
    patch.setattr(owner, name, lambda *args, **kwargs: spoil(function(*args, **kwargs)))


def wrong_boundary(patch):
    halo = xla_grids._GridSum._with_halo
    patch.setattr(xla_grids._GridSum, "_with_halo", lambda self, x, periodic: halo(self, x, not periodic))


def dropped_edge(patch):
    """One of the 199 that the hub has."""
    begin = xla_sums._Gathers.__init__

    def without_one(self, buckets, setting):
        begin(self, buckets, setting)
        self.weights[0] = self.weights[0].at[0, 5].set(0)

    patch.setattr(xla_sums._Gathers, "__init__", without_one)


def float32_sums(patch):
    for kind in (xla_grids._Nearest, xla_sums._Gathers):
        change(patch, kind, "__call__", lambda total: jax.lax.reduce_precision(total, 8, 23))


def float32_draws(patch):
    change(patch, random, "normal", lambda draws: jax.lax.reduce_precision(draws, 8, 23))


def tf32(patch):
    def product(self, emitted):
        weights, values = (jax.lax.reduce_precision(x, 8, 10) for x in (self.weights, emitted))
        return weights @ values

    patch.setattr(xla_sums._Product, "__call__", product)


def one_step_early(patch):
    change(patch, delays, "in_steps", lambda lag: lag - 1)


def wrong_variance(patch):
    change(patch, noise.WhiteNoise, "_white_size", lambda size: size * sqrt(1.001))


def wrong_tangent(patch):
    """The values stay right, and the derivative of what neighbours send is 1% short."""
    for kind in (xla_sums._Product, xla_sums._Gathers):
        change(patch, kind, "__call__", lambda total: total + 0.01 * (jax.lax.stop_gradient(total) - total))


def wrong_transpose(patch):
    change(patch, gathers.Lookup, "transposed", lambda cotangent: cotangent.at[0].set(0))


@pytest.fixture
def planted():
    """No trace of the sound code may hide the fault, and none of the faulty code may outlive it."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        yield patch
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("fault", "name"),
    [
        (wrong_boundary, "map on a lattice"),
        (wrong_boundary, "flow on a lattice"),
        (dropped_edge, "flow on a graph"),
        (float32_sums, "map on a lattice"),
        (float32_sums, "flow on a lattice"),
        (float32_sums, "flow on a graph"),
        (float32_draws, "noise"),
        (tf32, "float32 products"),
        (one_step_early, "delay"),
        (wrong_variance, "noise"),
        (wrong_tangent, "exponents"),
        (wrong_tangent, "gradient"),
        (wrong_transpose, "gradient"),
    ],
)
def test_a_planted_fault_fails(fault, name, planted):
    fault(planted)
    assert BY_NAME[name].error("xla", 32) > margin_of(name) * BY_NAME[name].limit
