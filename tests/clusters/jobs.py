"""What `test_signals.py` runs in fresh processes. Each sends its signals to itself, at a chosen piece."""

import contextlib
import functools
import signal
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental import multihost_utils
from jaxlib import _jax

import lattice as lt
from lattice.simulation import pace
from lattice.storage import netcdf
from lattice.storage.checkpoint import Checkpoint

SLOPES = np.linspace(0.5, 1, 24)
UPDATE = Checkpoint.update


class Decay(lt.Map):
    variables = ("x",)
    slope: float = 1.0

    def update(self, state, current):
        return {"x": self.slope * state["x"]}


def join(port, count, number):
    """Become one of several processes, which talk over the loopback only."""
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, count, int(number), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    on_loopback = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    with mock.patch.object(_jax, "make_gloo_tcp_collectives", on_loopback):
        jax.devices()


def simulate(**options):
    """Six pieces."""
    run = lt.simulate(Decay(SLOPES), steps=12, state={"x": 1}, backend="xla", **options)
    np.testing.assert_allclose(run.state["x"], SLOPES**12, rtol=1e-13)


def sweep(**options):
    """Six pieces."""

    def last(cell):
        return lt.simulate(cell, steps=12, state={"x": 1}, backend="xla").state["x"]

    np.testing.assert_allclose(lt.sweep(last, Decay(), {"slope": SLOPES}, batch=4, **options), SLOPES**12)


@contextlib.contextmanager
def pieces(send=None):
    """A list with an entry for each piece that ends in the block. After the second, `send` is called."""
    ended = []

    def update(*arguments):
        UPDATE(*arguments)
        ended.append(None)
        if send and len(ended) == 2:
            send()

    with mock.patch.object(Checkpoint, "update", update):
        yield ended


def terminate():
    signal.raise_signal(signal.SIGTERM)


def own_handlers(folder):
    """It ends by SIGTERM in a run without a checkpoint, which must leave no stream behind."""
    heard = []
    signal.signal(signal.SIGTERM, handler := lambda *_: heard.append(None))
    with pieces(terminate):
        simulate(checkpoint=folder / "heard")
    assert len(heard) == 1 and signal.getsignal(signal.SIGTERM) is handler

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(3))
    with pieces(terminate), pytest.raises(SystemExit, match="3"):
        sweep(checkpoint=folder / "raised")
    with pieces() as ended:
        sweep(checkpoint=folder / "raised")
    assert len(ended) == 4

    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with pieces(terminate):
        simulate()

    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    simulate()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    (thread := threading.Thread(target=simulate, kwargs={"checkpoint": folder / "thread"})).start()
    thread.join()

    class Finalised:
        __del__ = staticmethod(terminate)

    with pieces(Finalised), contextlib.suppress(BaseException):  # as the worker of a pool does
        simulate(record={"x": lt.Trace()}, stream=folder / "run.nc")


def within_a_write(folder):
    put = netcdf.put
    with mock.patch.object(netcdf, "put", lambda *arguments: (terminate(), put(*arguments))[1]):
        simulate(checkpoint=folder / "job")


def one_of_two(folder, port, number):
    """Only the second process gets signals. The last of them comes before its job has begun."""
    join(port, 2, number)
    sweep(devices="all")
    for job, sent, error in (simulate, signal.SIGTERM, SystemExit), (sweep, signal.SIGINT, KeyboardInterrupt):
        call = functools.partial(job, devices="all", checkpoint=folder / job.__name__)
        send = functools.partial(signal.raise_signal, sent) if number == "1" else None
        with pieces(send) as before, pytest.raises(error):
            call()
        with pieces() as after:
            call()
        assert (len(before), len(after)) == (2, 4)
    multihost_utils.sync_global_devices("resumed")
    if number == "1":
        terminate()
    (folder / f"survived {number}").touch()  # so JAX's own handler was put back
    for _ in range(300):  # JAX looks for the signal once a second
        sweep(devices="all")
        time.sleep(0.1)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pace.steps_per_chunk = lambda *arguments: 2
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
