"""A program in slices gives what it gives whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.simulation import slices
from lattice.simulation.estimate import Processor, operations_of
from tests.systems import Linear

GPU = Processor(None)


def seconds_of(function, *arguments):
    return GPU.seconds(list(operations_of(jax.make_jaxpr(function)(*arguments).eqns)))


@pytest.fixture
def sliced(monkeypatch, unoptimised):
    """Runs a function in slices of about 40 small operations. Returns its results, and their lengths."""
    length = 40 * seconds_of(jnp.negative, 1.0)
    monkeypatch.setattr(slices, "SLICE_SECONDS", length)
    monkeypatch.setattr(slices, "WHOLE_SECONDS", 2 * length)

    def run(function, *arguments, turns=1):
        program, heard = slices.Slicer(GPU).cut(jax.make_jaxpr(function)(*arguments)), []
        results = program(arguments, heard.append)
        assert sum(heard) == pytest.approx(turns * program.seconds, rel=0.1)
        return results, np.array(heard) / length

    return run


@pytest.mark.parametrize("reverse", [False, True])
def test_a_loop_of_prime_length_with_stacks_in_and_out(sliced, reverse):
    table, start = np.arange(101) % 7, jnp.arange(3)

    @jax.jit
    def function(start, factor):
        def step(held, entry):
            return (held[0] + 1, (factor * held[1] + entry) % 1009), held[1]

        (count, end), rows = jax.lax.scan(step, (0, start), table, reverse=reverse, unroll=2)
        return count, end, rows, start, 5

    (count, end, rows, same, five), lengths = sliced(function, start, 3)
    x, expected = np.arange(3), np.zeros((101, 3))
    for index in range(101)[:: -1 if reverse else 1]:
        expected[index], x = x, (3 * x + table[index]) % 1009
    np.testing.assert_array_equal(rows, expected)
    assert (count, end.tolist(), five) == (101, x.tolist(), 5)
    assert same.tolist() == start.tolist() == [0, 1, 2]  # the argument was not overwritten
    assert lengths.max() <= 1


def test_a_long_body_is_cut_in_its_turn_and_an_unused_loop_is_dropped(sliced):
    def count_up(x, steps):
        return jax.lax.fori_loop(0, steps, lambda _, x: x + 1, x)

    def function(x):
        count_up(x, 10**12)
        return jax.lax.scan(lambda x, _: (2 * count_up(x, 600), x), x, length=3)

    (end, rows), lengths = sliced(function, 0)
    assert (end, rows.tolist()) == (8400, [0, 1200, 3600])
    assert lengths.max() <= 1


def test_members_leave_a_while_loop_at_different_turns(sliced):
    def function(x, limit):
        return jax.lax.while_loop(
            lambda x: x[0] < limit, lambda x: jax.lax.scan(lambda x, _: (x + 1, None), x, length=400)[0], x
        )

    [ends], lengths = sliced(jax.vmap(function), np.array([[0, 1]] * 3), np.array([0, 1000, 1]), turns=3)
    assert ends.tolist() == [[0, 1], [1200, 1201], [400, 401]]
    assert lengths.max() <= 1


def test_a_step_does_not_cost_the_whole_buffer_that_it_writes_to():
    def write(rows):
        return seconds_of(
            lambda buffer, i: buffer.at[i].set(buffer[i - 1]), jax.ShapeDtypeStruct((rows,), float), 1
        )

    assert write(10**9) == write(10)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, "lbfgs"])
def test_a_fit_in_slices(optimizer, monkeypatch, unoptimised):
    """x' = a x + 1 settles at 1 / (1 - a)."""
    heard, call = [], slices._Slice.__call__
    monkeypatch.setattr(slices._Slice, "__call__", lambda *arguments: heard.append(1) or call(*arguments))
    monkeypatch.setattr(slices, "SLICE_SECONDS", 2e-6)
    monkeypatch.setattr(slices, "WHOLE_SECONDS", 8e-6)
    result = lt.fit(
        lt.Network(Linear(a=0.6), drive=lt.Pulse(1, start=0, duration=10**4)),
        {"end": 1 / (1 - 0.5)},
        params=["a"],
        bounds={"a": (0.1, 0.9)},
        steps=1000,
        record={},
        measure=lambda run: {"end": run.state["x"]},
        optimizer=optimizer and pytest.importorskip("optax").lbfgs(),
        backend="xla",
    )
    assert result.system.model.a == pytest.approx(0.5, abs=1e-4)
    assert len(heard) > 100
