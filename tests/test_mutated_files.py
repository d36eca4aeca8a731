"""Mutated copies of the project's files give a result, or an error that names the file.

The readers run in another process, so that a crash or a hang is seen. For a longer search, give the seed and
the number of copies of each sample: `python -m tests.test_mutated_files 1 5000`.
"""

import collections
import faulthandler
import functools
import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np

import lattice as lt
from lattice.storage import netcdf
from tests.io.test_odd_files import ATF
from tests.io.test_readers import FORMS, TRACE, WIRING, npy
from tests.storage.cases import arrays_of, henon
from tests.storage.test_format import CALL, NET, SAMPLES

PATIENCE = 60  # seconds for one file
TOKENS = [
    *(bytes([c]) for c in b',;\t "#%\n\r{}(\0\xb5\xff-.'),
    b"NA",
    b"nan",
    b"1e308",
    b"-1e308",
    b"9" * 30,
]
NODES = [None, True, -1, 0, 10**30, 1.5, "", "v", [], [[]], {}, {"array": "v"}, {"slice": [1]}, {"cells": 1}]


def mutate_text(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at, length = rng.randrange(len(data) + 1), rng.choice([0, 0, 1, 1, 3, 20])
        data[at : at + length] = rng.choice([b"", rng.choice(TOKENS), rng.choice(TOKENS), data[at // 2 : at]])
    return bytes(data)


def mutate_binary(data, rng):
    """Half of the changes fall just behind a signature, where HDF5, zip and npy keep their sizes."""
    if rng.random() < 0.03:
        return data[: rng.randrange(len(data))]
    signature = rng.choice([b"GCOL", b"GCOL|OHDR|FRHP|FHDB|BTHD|BTLF|TREE|HDF|PK|NUMPY"])
    marks, data = [found.start() for found in re.finditer(signature, data)] or [0], bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.choice([rng.randrange(len(data)), (rng.choice(marks) + rng.randrange(160)) % len(data)])
        new = rng.choice([rng.randbytes(1), bytes([data[at] ^ 1 << rng.randrange(8)]), bytes(8), b"\xff" * 8])
        data[at : at + len(new)] = new
    return bytes(data)


def mutate_description(path, rng):
    """Change one node and mend the checksum, as a program with a fault would."""
    with h5py.File(path, "r+") as file:
        parent = description = json.loads(file.attrs["lattice_description"])
        while True:
            key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
            if not (isinstance(parent[key], dict | list) and parent[key]) or rng.random() < 0.2:
                break
            parent = parent[key]
        if rng.random() < 0.2:
            del parent[key]
        else:
            parent[key] = rng.choice(NODES)
        file.attrs.update(netcdf.header(file.attrs["lattice_kind"], description))


def resume(path):
    shutil.copy(SAMPLES / "stream.nc.partial", path.parent)
    return lt.simulate(NET, **CALL, checkpoint=path, stream=path.with_name("stream.nc"))


def tables():
    """Pairs of a reader and the content of a file."""
    with_gaps = functools.partial(lt.read_series, gaps=True)
    for form in FORMS.values():
        yield from [(lt.read_graph, form(WIRING)), (lt.read_series, form(TRACE))]
    for text in "0 1 {'weight': 2}\n1 2 {'weight': 3}\n", ",a,#b\na,0,1\n#b,1,0\n", "0 1\n1 2\n2 0\n0 2\n":
        yield lt.read_graph, text
    rounded = "".join(f"{i / 30:.2E} {i % 3}\n" for i in range(40))
    for content in ATF, rounded, "sec,v,w\n0,,1\n1,NA,2\n", "1\n\n3\n", npy(np.eye(4)):
        yield from [(with_gaps, content), (lt.read_graph, content)]


def attempt(read, path, counts):
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    try:
        result, outcome = read(path), "read"
    except Exception as error:
        clear = isinstance(error, ValueError | OSError) and path.name in str(error)
        result, outcome = None, "refused" if clear else f"FAULT {error!r:.200} in {path.read_bytes()!r:.200}"
    counts[f"{path.name}: {outcome}"] += 1
    return result


def fuzz(seed, copies, folder):
    rng, counts = random.Random(seed), collections.Counter()
    for read, content in tables():
        data = content if isinstance(content, bytes) else content.encode()
        mutate = mutate_binary if data.startswith((b"PK", b"\x93")) else mutate_text
        for _ in range(copies):
            (path := folder / "table").write_bytes(mutate(data, rng))
            attempt(read, path, counts)
    own = functools.partial(lt.load, system=henon())
    for name, read, share in (
        ("run.nc", lt.load, 1),
        ("own_model.nc", own, 0.1),
        ("checkpoint.nc", resume, 0.2),
    ):
        data, path = (SAMPLES / name).read_bytes(), folder / name
        path.write_bytes(data)
        expected = arrays_of(read(path))
        for _ in range(round(copies * share * 3)):
            path.write_bytes(mutate_binary(data, rng))
            if (run := attempt(read, path, counts)) is not None:
                np.testing.assert_equal(arrays_of(run), expected)
        for _ in range(round(copies * share)):
            path.write_bytes(data)
            mutate_description(path, rng)
            attempt(read, path, counts)
    return counts


def test_mutated_files_give_a_result_or_a_clear_error():
    command = [sys.executable, "-m", "tests.test_mutated_files", "0", "15"]
    answer = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert answer.returncode == 0, answer.stdout + answer.stderr
    assert "table: read" in answer.stdout
    assert "run.nc: refused" in answer.stdout


if __name__ == "__main__":
    faulthandler.enable()
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = fuzz(int(sys.argv[1]), int(sys.argv[2]), Path(scratch))
    for outcome, count in sorted(outcomes.items()):
        print(count, outcome)
    sys.exit(any("FAULT" in outcome for outcome in outcomes))
