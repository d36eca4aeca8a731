"""A fit gives the same answers whatever the units of its variables, its parameters and time."""

import numpy as np
import optax
import pytest

import lattice as lt

TRUTH = {"k": 1.3, "force": 0.4}


class Spring(lt.Flow):
    """x' = v and v' = force - k x - v / 5, with x, v, k, force and time each multiplied by its `per_`."""

    variables = ("x", "v")
    k: float = 1.0
    force: float = 0.0
    per_x: float = 1.0
    per_v: float = 1.0
    per_k: float = 1.0
    per_force: float = 1.0
    per_time: float = 1.0

    def derivative(self, state, current):
        x, v = state["x"] / self.per_x, state["v"] / self.per_v
        pull = self.force / self.per_force - self.k / self.per_k * x - v / 5
        return {"x": v * self.per_x / self.per_time, "v": pull * self.per_v / self.per_time}

    def initial(self, uniform):
        return {"x": uniform(1.9, 2.0) * self.per_x, "v": uniform(-0.1, 0.1) * self.per_v}


def last_and_mean(run):
    return {"last": run["x"][-1], "mean": run["x"].mean()}


def run_of(spring):
    record = {"x": lt.Trace("x")}
    return {"dt": 0.1 * spring.per_time, "steps": 20, "record": record, "backend": "xla"}


def to_trace(spring, **options):
    frequency, time = np.sqrt(1.3 - 0.01), 0.1 * np.arange(1, 201)
    x = 0.4 / 1.3 + np.exp(-time / 10) * np.cos(frequency * time)
    x += np.random.default_rng(0).normal(0, 0.05, 200)
    dt = 0.1 * spring.per_time
    return lt.fit(spring, {"x": x * spring.per_x}, params=list(TRUTH), dt=dt, window=40, **options)


def to_trace_by_lbfgs(spring):
    return to_trace(spring, optimizer=LBFGS, nudging=0)


def to_statistics(spring):
    targets = last_and_mean(lt.simulate(Spring(**TRUTH), **run_of(Spring())))
    targets = {name: value * spring.per_x for name, value in targets.items()}
    return lt.fit(spring, targets, params=list(TRUTH), measure=last_and_mean, **run_of(spring))


LBFGS = optax.lbfgs()


@pytest.mark.parametrize(
    "fit", [to_trace, to_statistics, pytest.param(to_trace_by_lbfgs, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("force", [0.3, 0.0])
def test_rescaling_changes_nothing(fit, force):
    plain, random = fit(Spring(force=force)), np.random.default_rng(0)
    assert plain.parameters == pytest.approx(TRUTH, abs=0.03)
    for exponents in [np.full(5, -9.0), np.full(5, 9.0), *random.uniform(-9, 9, (3, 5))]:
        per = dict(zip(["x", "v", "k", "force", "time"], 10**exponents))
        units = {f"per_{name}": factor for name, factor in per.items()}
        result = fit(Spring(k=per["k"], force=force * per["force"], **units))
        assert result.converged and result.error == pytest.approx(plain.error, rel=1e-4, abs=1e-9)
        for name in TRUTH:
            assert result.parameters[name] / per[name] == pytest.approx(plain.parameters[name], rel=1e-5)
            assert result.standard_errors[name] / per[name] == pytest.approx(
                plain.standard_errors[name], rel=1e-3
            )
