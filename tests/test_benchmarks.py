"""What `make bench` calls, at tiny sizes, on a machine with a pretended GPU and without peers."""

import argparse
import importlib
import os
import re
import sys

import jax
import pytest

import lattice as lt
from tests.pretend_gpu import pretend_gpu

# Importing the benchmarks sets JAX's variables for later processes, which is not for other tests to meet.
_before = os.environ.copy()
importlib.import_module("benchmarks")
os.environ.clear()
os.environ.update(_before)

from benchmarks import against_numpy, beside_the_fast_path, dense, gradients, page, regions  # noqa: E402
from benchmarks.compare import __main__ as compare  # noqa: E402
from benchmarks.places import places  # noqa: E402

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def machine():
    with pretend_gpu() as pretended:
        yield pretended


PAGE = """Before.
<!-- measured: one -->
old 1
<!-- end -->
Between.
<!-- measured: two -->
old 2
<!-- end -->
"""
ONE = page.Region("one", "first --peers PYTHON", "page.md")


@pytest.fixture(autouse=True)
def manual(tmp_path, monkeypatch):
    """A page in place of the real ones, which no test may write."""
    monkeypatch.setattr(page, "ROOT", tmp_path)
    (tmp_path / "page.md").write_text(PAGE)
    return tmp_path / "page.md"


def test_a_benchmark_rewrites_its_own_region_alone(manual):
    for value in 0.5, 0.012345:
        table = page.table(["a", "b", "c"], [(r"\1", value, None), (7, 6134.2, 1.0)])
        ONE.publish(table, complete=True, rounds=3, peers="Peer 1.0")
    before, region, after = re.split(r"(?<=one -->)|(?=<!-- end -->\nBetween)", manual.read_text())
    assert f"{before}\nold 1\n{after}" == PAGE
    written, caption = region.strip().split("\n\n")
    assert written == "| a | b | c |\n|---|---|---|\n| \\1 | 0.0123 |  |\n| 7 | 6134 | 1.00 |"
    method = (
        r"Measured by `python -m benchmarks.first --peers PYTHON` in 3 rounds on .* cores.*, with Peer 1.0."
    )
    assert re.fullmatch(method, caption.replace("\n", " "))


def test_a_partial_run_or_one_beside_a_gpu_only_prints(manual, capsys):
    ONE.publish("partial figures", complete=False)
    with pretend_gpu():
        ONE.publish("figures of a GPU", complete=True)
    printed = capsys.readouterr().out
    assert (manual.read_text(), "partial figures" in printed, "figures of a GPU" in printed) == (
        PAGE,
        True,
        True,
    )


def test_a_region_without_its_end_is_refused_and_no_prose_is_lost(manual):
    manual.write_text(broken := PAGE.replace("<!-- end -->", "", 1))
    with pytest.raises(SystemExit, match="measured: one"):
        ONE.publish("figures", complete=True)
    assert manual.read_text() == broken


def test_only_the_standard_sizes_count_as_complete():
    parser = argparse.ArgumentParser()
    parser.add_argument("rows", nargs="*", default=[])
    parser.add_argument("--peers")
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=3)
    expected = {
        "": True,
        "--peers python --rounds 9": True,
        "--rounds 2": False,
        "--side 8": False,
        "a": False,
    }
    assert {line: page.is_standard(parser, parser.parse_args(line.split())) for line in expected} == expected


def test_a_process_for_the_cpu_does_not_open_the_gpu(machine, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda,cpu")  # which a peer's JAX may not have
    found = [(place.device, place.environment["JAX_PLATFORMS"]) for place in places()]
    assert found == [(machine.host, "cpu"), (machine.gpu, "")]


def test_a_missing_peer_is_named_and_left_out(tmp_path, capsys):
    cpu = places()[0]
    assert cpu.peers_present(sys.executable, {"Here": "json", "Gone": "no_such_peer"}) == ["Here"]
    assert cpu.peers_present(str(tmp_path / "python"), {"Here": "json"}) == []
    first, second = capsys.readouterr().out.splitlines()
    assert (first, "cannot be run" in second) == (
        "Gone is left out on the CPU: no_such_peer is not installed",
        True,
    )


def short_gradient():
    row = gradients._hodgkin_huxley()
    return row._replace(problem=row.problem._replace(steps=2))


TINY = {
    "dense": (dense, [], {"CELLS": 64, "STEPS": 5}),
    "regions": (regions, [], {"REGIONS": 4, "STEPS": 2, "SWEEP_STEPS": 2}),
    "gradients": (gradients, ["short"], {"ROWS": {"short": short_gradient}}),
    "beside_the_fast_path": (beside_the_fast_path, ["variance"], {"SIDE": 8, "STEPS": 2}),
    "against_numpy": (against_numpy, ["matrix"], {"STEPS": 2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TINY)
def test_each_device_is_measured_under_its_own_name(name, machine, monkeypatch, capsys):
    module, arguments, sizes = TINY[name]
    for constant, value in sizes.items():
        monkeypatch.setattr(module, constant, value)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    monkeypatch.setenv("LATTICE_CACHE", os.environ.get("LATTICE_CACHE", ""))  # to have it restored
    simulate = lt.simulate

    def told(*given, **options):
        print("ran on", "host" if jax.config.jax_default_device is machine.host else "gpu")
        return simulate(*given, **options)

    monkeypatch.setattr(lt, "simulate", told)
    module.main()
    on_cpu, on_gpu = capsys.readouterr().out.split("On the GPU")
    assert ("ran on host" in on_cpu, "ran on gpu" in on_cpu) == (True, False)
    assert ("ran on host" in on_gpu, "ran on gpu" in on_gpu, "target" in on_gpu) == (False, True, False)


@pytest.mark.slow
def test_the_comparison_prints_a_table_for_each_device(machine, monkeypatch, capsys):
    chain = next(workload for workload in compare.WORKLOADS if workload.job == "chain")
    monkeypatch.setattr(sys, "argv", ["compare", "--rounds", "1", "--only", chain.title])
    monkeypatch.setitem(chain.steps, compare.OURS, 20)
    monkeypatch.delitem(chain.steps, "JAX")
    monkeypatch.setattr(compare, "_GPU_SECONDS", 0)
    compare.main()
    for table in capsys.readouterr().out.split("On the GPU"):
        assert "BrainPy is left out" in table
        assert f"| {chain.title} | neurolattice |" in table
