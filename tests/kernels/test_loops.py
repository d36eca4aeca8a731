import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from lattice_kernels import find_compiler

from tests.kernels.awkward import lattice, run, tangle

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize(
    ("system", "members"), [(lattice((203, 259)), None), (tangle(3001), None), (tangle(9), 77)]
)
def test_threads_change_no_bit_and_xla_agrees(system, members, monkeypatch):
    results = []
    for threads in "123":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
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
        "OMP_NUM_THREADS": "3",
    }
    subprocess.run([sys.executable, "-m", "tests.kernels.awkward"], env=os.environ | environment, check=True)
    assert all(b"__asan_report" in library.read_bytes() for library in tmp_path.iterdir())
    assert len(list(tmp_path.iterdir())) >= 3
