"""Onsets that stay packed until they are read."""

import pickle

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.recorders.backlog import Backlog
from lattice.simulation import pace


class Scripted(lt.Map):
    """Fires at every `period`-th step, and each cell only within two stretches of the run."""

    variables = ("x", "n")
    period: float = 2.0

    def update(self, state, current):
        n = state["n"] + 1
        return {
            "x": 1.0 * ((n % self.period == 0) & (n // 64 % 2 == 1) | (n == 10) & (self.period == 2)),
            "n": n,
        }

    def initial(self, uniform):
        return {"x": 0.0, "n": 0.0}


@pytest.mark.usefixtures("unoptimised")
def test_sparse_and_dense_chunks_give_the_rows_in_order(monkeypatch, tmp_path):
    monkeypatch.setattr(pace, "steps_per_chunk", lambda *args: 64)
    record = {"s": lt.Spikes(level=0.5), "x": lt.Trace("x")}
    options = {"steps": 64 * 3 + 45, "record": record, "backend": "xla"}
    run = lt.simulate(Scripted(period=np.arange(2.0, 9.0)), **options)
    events, (steps, cells) = run["s"], np.nonzero(run["x"])
    assert events.mean_period > 0
    assert isinstance(vars(events)["_log"], Backlog)

    copied = pickle.loads(pickle.dumps(events))
    kept = lt.simulate(Scripted(period=np.arange(2.0, 9.0)), checkpoint=tmp_path / "c.nc", **options)["s"]
    for each in jax.jit(lambda events: events)(events), events, copied, kept:
        np.testing.assert_array_equal(each.times, steps + 1)
        np.testing.assert_array_equal(each.cells, cells)
