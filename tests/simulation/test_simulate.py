import signal

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.simulation.sample_buffers import Store

NET = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((5, 7)), g=0.08, normalize=True))


def run(**arguments):
    return lt.simulate(NET, **{"steps": 10, "backend": "xla"} | arguments)


def test_other_values_do_not_compile(backend, compilations):
    jax.jit(lambda x: x + 1)(0)
    assert compilations, "the listener hears nothing"
    lt.simulate(NET, steps=10, backend=backend)
    compilations.clear()
    sigmas = np.linspace(-1, 1, 200)
    ends = {
        np.sum(np.asarray(lt.simulate(NET.replace(sigma=s), steps=10, backend=backend).state["y"]))
        for s in sigmas
    }
    assert (len(ends), compilations) == (200, [])


def test_carrying_on_is_exact(backend):
    whole = run(steps=1000, seed=3, backend=backend)
    parts = run(steps=700, start=run(steps=300, seed=3, backend=backend), backend=backend)
    assert (parts.step, parts.seed) == (1000, 3)
    for name, values in whole.state.items():
        np.testing.assert_array_equal(parts.state[name], values)


def test_no_steps(backend):
    end = run(steps=0, state={"x": 0.25}, record={"x": lt.Trace(), "s": lt.Spikes()}, backend=backend)
    assert (end["x"].shape, end["s"].times.size, end.step) == ((0, 5, 7), 0, 0)
    np.testing.assert_array_equal(end.state["x"], 0.25)


def test_a_record_too_big_is_refused():
    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((512, 512)), g=0.08))
    with pytest.raises(ValueError, match=r'"x" would take 20,971.5 GB.*every=\d+ or more'):
        lt.simulate(net, steps=1e7, record={"x": lt.Trace("x")})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lt.Rulkov(sigam=1), 'unknown parameter "sigam"; did you mean "sigma"'),
        (lambda: NET.replace({"gap.gg": 1}), 'did you mean "gap.g"'),
        (lambda: lt.Rulkov(alpha=np.nan), '"alpha" must be finite'),
        (lambda: NET.replace(g=np.nan), '"g" must be finite'),
        (lambda: NET.replace(sigma=np.zeros(7)), r'sigma" must .* \(5, 7\), got shape \(7,\)'),
        (lambda: lt.grid((4, -1)), "side.*got -1"),
        (lambda: run(steps=-1), "steps must be at least 0, got -1"),
        (lambda: run(transient=-1), "transient must be at least 0"),
        (lambda: run(dt=0.1), "is a map"),
        (lambda: run(backend="fuse"), 'did you mean "fused"'),
        (lambda: run(dtype="int32"), "dtype must be"),
        (lambda: run(state={"v": 0}), 'unknown variable "v"'),
        (lambda: run(state={"x": np.zeros((7, 5))}), r'state "x".*\(7, 5\)'),
        (lambda: run(record={"a": lt.Trace("v")}), 'unknown variable "v"'),
        (lambda: run(record={"a": lt.Trace(cells=[35])}), "35, outside"),
        (lambda: run(record={"a": lt.Activity("y")}), "needs level="),
        (lambda: run(record={"a": lt.Synchrony(every=11)}), "every=11"),
        (lambda: lt.Trace(every=0), "every must be at least 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_progress_bar(capsys):
    run()
    assert capsys.readouterr().err == ""
    run(transient=10, progress=True)
    assert "20/20" in capsys.readouterr().err


def test_ctrl_c_ends_a_long_run(monkeypatch, chunks_of):
    chunks_of(10)
    monkeypatch.setattr(Store, "add", lambda *args: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(steps=1e12, record={"x": lt.Trace(every=10**11)})
    finally:
        signal.signal(signal.SIGINT, previous)
