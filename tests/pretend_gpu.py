"""A machine with a GPU, as far as the package can tell, within the process of the tests.

JAX's default device poses as the GPU, and a device of a second CPU client is the host. JAX keeps the two
apart as it does a real pair, so `devices_of` shows where the work was done.

    with pretend_gpu() as machine:
        run = lt.simulate(lt.Rulkov(), steps=10)
    assert devices_of(run.state) == {machine.host}
"""

import contextlib
import functools
from typing import NamedTuple
from unittest import mock

import jax
from jaxlib import xla_client

from lattice.core import platform

# It is a part of the key of JAX's caches, so what is traced for the pretended GPU reaches no other test.
_pretending = jax.make_user_context(default_value=None)


class Machine(NamedTuple):
    gpu: jax.Device
    host: jax.Device | None


@functools.cache
def _second_cpu():
    return xla_client.make_cpu_client(num_devices=2).local_devices()[1]  # its id is not the default device's


@contextlib.contextmanager
def pretend_gpu(*, host=True):
    """Without a `host`, it is as under JAX_PLATFORMS=cuda."""
    machine = Machine(jax.local_devices()[0], _second_cpu() if host else None)
    with (
        mock.patch.object(platform, "kind_of", lambda device: "cpu" if device is machine.host else "gpu"),
        mock.patch.object(platform, "host_device", lambda: machine.host),
        _pretending(host),
    ):
        yield machine


def devices_of(tree):
    """The devices that hold the JAX arrays of a pytree."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return {device for array in arrays for device in array.devices()}
