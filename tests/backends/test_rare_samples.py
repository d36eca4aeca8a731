"""A sample is worked out only when it is due, whatever the other intervals, and wherever a piece starts."""

import itertools
import re
from math import gcd

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.backends import fused
from lattice.backends.loop_spec import LoopSpec, Sampler
from lattice.backends.xla_schedule import schedule_of
from lattice.core import platform

pytestmark = pytest.mark.usefixtures("unoptimised")

START = np.array([3.0, 1.0, 4.0, 2.0])
CELLS = [2, 0, 2, 2]
SEEN = []


class Drift(lt.Map):
    """After n steps, x is its start and n times a."""

    variables = ("x",)
    a: float = 1.0

    def update(self, state, current):
        return {"x": state["x"] + self.a}


@jax.custom_jvp
def noted(x):
    """An identity that tells when it runs. Its derivative reads its value, so that tells too."""
    return jax.pure_callback(
        lambda x: SEEN.extend(np.min(x, -1).ravel().tolist()) or x, x, x, vmap_method="expand_dims"
    )


noted.defjvp(lambda primals, tangents: (noted(*primals), tangents[0]))


def squares(state):
    return jnp.sort(noted(state["x"])) ** 2


@pytest.fixture(params=["xla", "gpu", "fused"])
def form(request, monkeypatch):
    """`xla`, the same with the loops of a GPU, or `fused` in short calls."""
    SEEN.clear()
    monkeypatch.setattr(fused, "_CALL_STEPS", 16)
    if request.param == "gpu":
        monkeypatch.setattr(platform, "on_cpu", lambda: False)
    return request.param


def run(form, steps, intervals, system, x=START, measure=squares):
    record = {f"sort {n}": lt.Measure(measure, every=n) for n in intervals}
    record[form] = lt.Trace(every=3, cells=CELLS)  # by its name, no form finds the compilation of another
    backend = "fused" if form == "fused" else "xla"
    return lt.simulate(system, steps=steps, state={"x": x}, record=record, backend=backend).records


def times(steps, every):
    return np.arange(every, steps + 1, every)[:, None]


@pytest.mark.parametrize(
    ("intervals", "chunk", "steps"),
    [
        ((67, 10), 80, 160),
        pytest.param((50,), 1000, 161, marks=pytest.mark.slow),
        pytest.param((67, 131), 141, 283, marks=pytest.mark.slow),
        pytest.param((6, 12, 48), 96, 161, marks=pytest.mark.slow),
    ],
)
def test_only_what_is_due_is_measured(form, chunks_of, intervals, chunk, steps):
    chunks_of(chunk)
    records = run(form, steps, intervals, Drift())
    np.testing.assert_array_equal(records[form], START[CELLS] + times(steps, 3))
    for every in intervals:
        np.testing.assert_array_equal(records[f"sort {every}"], (np.sort(START) + times(steps, every)) ** 2)
    assert sorted(SEEN) == sorted(START.min() + n for every in intervals for n in times(steps, every).flat)


@pytest.mark.slow
def test_the_gradient_of_a_batch(form):
    steps, intervals, slopes = 150, (67, 70), np.array([1.0, 2.0])

    def loss(a):
        return sum(record.sum() for record in run(form, steps, intervals, Drift(a)).values())

    found = jax.jit(jax.vmap(jax.grad(loss)))(slopes)
    n = np.concatenate([times(steps, every) for every in intervals])
    expected = [(2 * n * (START + n * a)).sum() + len(CELLS) * times(steps, 3).sum() for a in slopes]
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert set(SEEN) == set((START.min() + n * slopes).flat)


@pytest.mark.parametrize("cells", [CELLS, 1])
def test_the_gradient_of_chosen_cells_has_no_scatter_on_a_gpu(monkeypatch, cells):
    monkeypatch.setattr(platform, "on_cpu", lambda: False)
    weights = np.arange(2.0 * np.size(cells)).reshape(2, *np.shape(cells)) + 1

    def loss(x):
        record = {"x": lt.Trace(cells=cells)}
        return (weights * lt.simulate(Drift(), steps=2, state={"x": x}, record=record)["x"]).sum()

    traced = jax.jit(jax.grad(loss)).trace(START)
    assert "scatter" not in str(traced.jaxpr)
    expected = np.bincount(np.ravel(cells), np.ravel(weights.sum(0)), len(START))
    np.testing.assert_array_equal(traced.lower().compile()(START), expected)


@pytest.mark.slow
def test_a_gradient_keeps_the_root_of_the_steps(form):
    def memory(steps):
        def loss(x):
            records = run(form, steps, (100, 67), lt.Rulkov(), x, lambda state: jnp.sort(state["x"])[0] ** 2)
            return sum(values.sum() for values in records.values())

        return jax.jit(jax.grad(loss)).lower(np.zeros(4096)).compile().memory_analysis().temp_size_in_bytes

    assert memory(40_000) < 4 * 200 * 3 * 4096 * 8  # four times the root, in states of three variables


@pytest.mark.slow
def test_a_gradient_copies_no_buffer_of_samples():
    def loss(x):
        record = {f"{n}": lt.Trace(every=n) for n in (3, 10)}
        records = lt.simulate(lt.Rulkov(), steps=300, state={"x": x}, record=record, backend="xla").records
        return sum((values**2).sum() for values in records.values())

    x = np.linspace(-1, 0, 4096)
    compiled = jax.jit(jax.grad(loss)).lower(x).compile()
    assert re.search(r"f64\[10\d,4096\]", text := compiled.as_text())
    assert not re.search(r"f64\[(10|3)\d,4096\]\S* copy\(", text)
    np.testing.assert_allclose(compiled(x).sum(), jax.jvp(loss, (x,), (np.ones_like(x),))[1], rtol=1e-9)


def schedule(intervals, alignment):
    samplers = {f"{n}": Sampler(n, None, jnp.sort) for n in intervals}
    return schedule_of(LoopSpec(None, None, 0, 1, samplers, 0, alignment), START)


def test_intervals_that_nest_need_no_branch():
    levels, branching = schedule([500, 10, 100, 1], 1000)
    assert ([level.length for level in levels], branching) == ([500, 100, 10, 1], set())


def test_any_schedule_is_shallow_and_meets_each_sample(monkeypatch):
    monkeypatch.setattr(platform, "on_cpu", lambda: False)
    random = np.random.default_rng(0)
    for alignment in [0, 1, 96, 1000] * 10:
        intervals = set(random.choice([1, 2, 3, 8, 32, 64, 100, 128, 499, 500, 10**9], 6).tolist())
        levels, _ = schedule(intervals, alignment)
        assert len(levels) <= 5
        assert all(outer.length % inner.length == 0 for outer, inner in itertools.pairwise(levels))
        visits = {int(name): level.length for level in levels for name in level.visited}
        assert all(gcd(every, alignment) % visits[every] == 0 for every in intervals)
