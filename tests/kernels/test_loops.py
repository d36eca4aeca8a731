import os
import platform
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_kernels import find_compiler

import lattice as lt
from tests.kernels.awkward import lattice, reaching, run, tangle

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize(
    ("system", "members"),
    [
        (lattice((203, 259)), None),
        (tangle(3001), None),
        (tangle(9), 77),
        pytest.param(reaching((70_001,), 26_000), None, marks=pytest.mark.slow),
    ],
)
def test_threads_change_no_bit_and_xla_agrees(system, members, monkeypatch):
    results = []
    for threads in "123":
        monkeypatch.setenv("LATTICE_THREADS", threads)
        results.append(jax.tree.leaves(run(system, 50, members=members)))
    for one, two, three, xla in zip(*results, jax.tree.leaves(run(system, 50, "xla", members)), strict=True):
        np.testing.assert_array_equal(two, one)
        np.testing.assert_array_equal(three, one)
        np.testing.assert_allclose(one, xla, atol=1e-9)


@pytest.mark.slow
def test_address_sanitizer(tmp_path):
    compiler = find_compiler().command[0]
    runtimes = [
        subprocess.run([compiler, f"-print-file-name={name}"], capture_output=True, text=True).stdout.strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(map(os.path.isabs, runtimes)):
        pytest.skip("the compiler has no AddressSanitizer")
    environment = {
        "CXX": f"{compiler} -fsanitize=address -O1",
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:new_delete_type_mismatch=0",
        "LATTICE_CACHE": str(tmp_path),
        "LATTICE_THREADS": "3",
    }
    subprocess.run([sys.executable, "-m", "tests.kernels.awkward"], env=os.environ | environment, check=True)
    assert all(b"__asan_report" in library.read_bytes() for library in tmp_path.rglob("*.so"))
    assert len(list(tmp_path.rglob("*.so"))) >= 3


class Delayed(lt.Map):
    """`a` and `b` both keep the last x, but start apart; `c` keeps the last `a`."""

    variables = ("x", "a", "b", "c")

    def update(self, s, current):
        x = 0.5 * s["x"] + 0.2 * s["a"] - 0.3 * s["b"] + 0.4 * s["c"] + current
        return {"x": x, "a": s["x"], "b": s["x"], "c": s["a"]}


@pytest.mark.parametrize(("shape", "members"), [((131, 259), 1), ((5,), 9)])
def test_past_values_of_a_coupled_variable(shape, members):
    net = lt.Network(Delayed(), gap=lt.Electrical(lt.grid(shape), g=0.1))
    starts = dict(zip("xabc", np.random.default_rng(0).normal(size=(4, members, *shape))))
    record = {"all": lt.Trace("a"), "some": lt.Trace("a", cells=[0, -1])}

    def one(state):
        end = lt.simulate(net, steps=21, state=state, record=record, backend="fused")
        return end.state, end["all"], end["some"]

    state, whole, some = jax.vmap(one)(starts)
    x, a, b, c = starts.values()
    for step in range(21):
        current = 0.1 * sum(np.roll(x, way, axis) - x for axis in range(1, x.ndim) for way in (1, -1))
        x, a, b, c = 0.5 * x + 0.2 * a - 0.3 * b + 0.4 * c + current, x, x, a
        np.testing.assert_allclose(whole[:, step], a, atol=1e-12)
        np.testing.assert_allclose(some[:, step], a.reshape(members, -1)[:, [0, -1]], atol=1e-12)
    np.testing.assert_allclose([state[name] for name in "xabc"], [x, a, b, c], atol=1e-12)


@pytest.mark.parametrize("width", [9, 14])
def test_float32_sums_stop_at_the_end_of_a_row(width):
    record = {"sync": lt.Synchrony(), "x": lt.Trace()}
    end = lt.simulate(lattice((3, width)), steps=20, dtype="float32", record=record, backend="fused")
    np.testing.assert_allclose(end["sync"].m_t, np.var(end["x"], axis=(1, 2), dtype=float), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are those of x86")
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-5)])
@pytest.mark.parametrize("flag", ["", "-mno-avx512f", "-mno-avx"])
def test_each_width_of_vector(flag, dtype, tolerance, monkeypatch):
    class Wave(lt.Map):  # a new class, so that nothing compiled for another width is at hand
        variables = ("x",)

        def update(self, s, current):
            return {"x": jnp.sin(s["x"] + current) + 0.1 * jnp.exp(-s["x"])}

    monkeypatch.setenv("CXX", f"{find_compiler().command[0]} {flag}")
    net = lt.Network(
        Wave(),
        gap=lt.Electrical(lt.grid((5, 37), kernel="9-point"), g=0.1),
        wide=lt.Electrical(lt.grid((5, 37), radius=5), g=0.01),
    )
    state = {"x": np.random.default_rng(0).uniform(0, 2, net.shape)}
    fused, xla = (
        lt.simulate(net, steps=5, state=state, dtype=dtype, record={"s": lt.Synchrony()}, backend=backend)
        for backend in ("fused", "xla")
    )
    np.testing.assert_allclose(fused.state["x"], xla.state["x"], rtol=tolerance)
    np.testing.assert_allclose(fused["s"].mean_field, xla["s"].mean_field, rtol=tolerance)
