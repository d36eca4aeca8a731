import jax
import jax.numpy as jnp

from lattice.core import platform
from tests.pretend_gpu import devices_of, pretend_gpu


def test_the_current_device_is_where_jax_computes_and_traces_are_kept_for_each():
    @jax.jit
    def traced_for_a_cpu(x):
        return x + platform.on_cpu()

    def look():
        answer = traced_for_a_cpu(jnp.zeros(()))
        assert devices_of(answer) == {platform.current_device()}
        return bool(answer)

    with pretend_gpu() as machine:
        assert (look(), platform.chosen_device()) == (False, None)
        with jax.default_device(machine.host):
            assert (look(), platform.chosen_device()) == (True, machine.host)
        assert not look()
    with jax.default_device("cpu"):
        assert (look(), platform.chosen_device()) == (True, platform.host_device())
