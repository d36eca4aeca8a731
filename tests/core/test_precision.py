import os
import subprocess
import sys

import pytest

SCRIPT = """
import lattice as lt
net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((4, 5)), g=0.08))
for backend in ("xla", "fused"):
    run = lt.simulate(net, steps=40, record={"s": lt.Synchrony(), "e": lt.Spikes()}, backend=backend)
    print(run.state["x"].dtype, run["s"].m)
"""


@pytest.mark.slow
def test_the_user_can_keep_64_bit_mode_off():
    command, env = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT], {"JAX_ENABLE_X64": "0"}
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    words = done.stdout.split()
    assert words[::2] == ["float32", "float32"]
    assert float(words[1]) == pytest.approx(float(words[3]), rel=1e-3)
