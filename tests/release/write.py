"""Write `files/` with the release. Those that are there must stay as they are: name only the cases you add.

From the root of the repository:

    git worktree add ../release 1299859
    PYTHONPATH=../release:../release/kernels python tests/release/write.py [CASE ...]

A call that starts anew gives the same result as one that resumes. To tell them apart, some numbers of the
progress are scaled slightly just before the release writes its checkpoint. The release then resumes from a
copy, and `numbers.npz` keeps that result beside the one of an unbroken call.
"""

# The modules of lattice are the release's, which ruff cannot find and would sort as another package's.
# isort: skip_file
import contextlib
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import cases
import jax
import numpy as np

import lattice as lt
from lattice.simulation import pace
from lattice.simulation.checkpoint import Checkpoint
from lattice.storage import fingerprints

RELEASE = "ebbf7ea7"  # the release's digest of its own source
MARK = 1 + 1e-6  # for a state: it shows in what is computed from it
FAINT = 1 + 1e-14  # for a result: within rounding, since a call may compute it again to check the user's code


def scaled(tree):
    return jax.tree.map(lambda x: x * MARK, tree)


def with_row_scaled(rows, index, factor):
    rows = np.array(rows)
    if rows.dtype.kind == "f":
        rows[index] *= factor
    return rows


def marked(kind, progress):
    if kind == "sweep":
        return [with_row_scaled(output, -1, FAINT) for output in progress]
    if kind == "hysteresis":
        last = progress["done"] - 1
        outputs = [with_row_scaled(rows, last, FAINT) for rows in progress["outputs"]]
        return progress | {"outputs": outputs}
    if kind == "fit":
        history = with_row_scaled(progress["first"].history, 0, FAINT)
        return progress | {"first": progress["first"]._replace(history=history)}
    if kind == "lyapunov":
        bundle = progress["bundle"]._replace(state=scaled(progress["bundle"].state))
        return {"bundle": bundle, "growth": with_row_scaled(progress["growth"], -1, MARK)}
    return progress | {"state": scaled(progress["state"])}


def interrupt(name, job):
    """Press Ctrl-C after the job's pieces."""
    update, seen = Checkpoint.update, []

    def counted(saved, progress):
        if saved.path is not None:
            seen.append(progress)
            if len(seen) == job.pieces:
                update(saved, marked(saved.kind, progress))
                raise KeyboardInterrupt
        update(saved, progress)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(Checkpoint, "update", counted))
        if job.call.func is lt.simulate:
            stack.enter_context(mock.patch.object(pace, "steps_per_chunk", lambda *arguments: cases.CHUNK))
        stack.enter_context(contextlib.suppress(KeyboardInterrupt))
        job.run(cases.FILES, name)
        sys.exit(f"{name} finished before it could be interrupted")


def write_job(name, job):
    interrupt(name, job)
    with tempfile.TemporaryDirectory() as folder:
        for path in cases.FILES.glob(f"{name}.*"):
            shutil.copy(path, folder)
        return cases.numbers_of({"resumed": job.run(Path(folder), name), "unbroken": job.call()}, name)


def write_run(name, saved):
    path = cases.FILES / f"{name}.nc"
    run = lt.simulate(saved.system, **saved.arguments, stream=path if saved.streamed else None)
    if not saved.streamed:
        run.save(path)
    return cases.numbers_of({"run": run, "labelled": run.to_xarray(), "later": cases.carry_on(run)}, name)


def write(name):
    for path in cases.FILES.glob(f"{name}.*"):
        path.unlink()
    if name in cases.JOBS:
        return write_job(name, cases.JOBS[name])
    if name in cases.RUNS:
        return write_run(name, cases.RUNS[name])
    return cases.numbers_of(cases.SEEDED[name](), name)


def main(names):
    if fingerprints._release() != RELEASE:
        sys.exit(f"{lt.__file__} is not of the release; see the top of this script")
    cases.FILES.mkdir(exist_ok=True)
    path = cases.FILES / "numbers.npz"
    numbers = dict(np.load(path)) if path.exists() else {}
    for name in names or [*cases.SEEDED, *cases.RUNS, *cases.JOBS]:
        numbers = {place: x for place, x in numbers.items() if place.split("/")[0] != name} | write(name)
        np.savez_compressed(path, allow_pickle=False, **numbers)
        print(name, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
