"""Write a release's `files/` with that release. Those that are there must stay: name only the cases you add.

From the root of the repository:

    git worktree add ../release 5b97236
    PYTHONPATH=../release:../release/kernels python tests/release/write.py v0_2 [CASE ...]

A call that starts anew gives the same result as one that resumes. To tell them apart, some numbers of the
progress are scaled slightly just before the release writes its checkpoint. The release then resumes from a
copy, and `numbers.npz` keeps that result beside the one of an unbroken call.
"""

import contextlib
import shutil
import sys
import tempfile
import types
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import lattice as lt
from lattice.simulation import pace
from lattice.storage import fingerprints

try:
    from lattice.storage.checkpoint import Checkpoint
except ImportError:  # 0.1.0
    from lattice.simulation.checkpoint import Checkpoint

# The release's checkout comes first on the path, and has a folder of tests too.
sys.modules["tests"] = types.ModuleType("tests")
sys.modules["tests"].__path__ = [str(Path(__file__).resolve().parents[1])]
from tests.release.kinds import CHUNK, Release, carry_on  # noqa: E402

MARK = 1 + 1e-6  # for a state: it shows in what is computed from it
FAINT = 1 + 1e-14  # for a result: within rounding, since a call may compute it again to check the user's code


def scaled(tree):
    return jax.tree.map(lambda x: x * MARK, tree)


def with_row_scaled(rows, index, factor):
    rows = np.array(rows)
    if rows.dtype.kind == "f":
        rows[index] *= factor
    return rows


def changed(progress, **parts):
    """0.1.0 keeps its progress in dicts, and later releases in named tuples."""
    return progress | parts if isinstance(progress, dict) else progress._replace(**parts)


def marked(kind, progress):
    if kind == "sweep":
        return [with_row_scaled(output, -1, FAINT) for output in progress]
    parts = progress if isinstance(progress, dict) else progress._asdict()
    if kind == "hysteresis":
        last = parts["done"] - 1
        return changed(progress, outputs=[with_row_scaled(rows, last, FAINT) for rows in parts["outputs"]])
    if kind == "fit":
        history = with_row_scaled(parts["first"].history, 0, FAINT)
        return changed(progress, first=parts["first"]._replace(history=history))
    if kind == "lyapunov":
        bundle = parts["bundle"]._replace(state=scaled(parts["bundle"].state))
        return changed(progress, bundle=bundle, growth=with_row_scaled(parts["growth"], -1, MARK))
    return changed(progress, state=scaled(parts["state"]))


def interrupt(release, name, job):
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
            stack.enter_context(mock.patch.object(pace, "steps_per_chunk", lambda *arguments: CHUNK))
        stack.enter_context(contextlib.suppress(KeyboardInterrupt))
        stack.enter_context(contextlib.chdir(release.files))  # so that no file holds a path of this machine
        job.run(Path(), name)
        sys.exit(f"{name} finished before it could be interrupted")


def write_job(release, name, job):
    interrupt(release, name, job)
    with tempfile.TemporaryDirectory() as folder:
        for path in release.files.glob(f"{name}.*"):
            shutil.copy(path, folder)
        return release.numbers_of({"resumed": job.run(Path(folder), name), "unbroken": job.call()}, name)


def write_run(release, name, saved):
    path = release.files / f"{name}.nc"
    run = lt.simulate(saved.system, **saved.arguments, stream=path if saved.streamed else None)
    if not saved.streamed:
        run.save(path)
    return release.numbers_of({"run": run, "labelled": run.to_xarray(), "later": carry_on(run)}, name)


def write(release, name):
    cases = release.cases
    for path in release.files.glob(f"{name}.*"):
        path.unlink()
    if name in cases.JOBS:
        return write_job(release, name, cases.JOBS[name])
    if name in cases.RUNS:
        return write_run(release, name, cases.RUNS[name])
    return release.numbers_of(cases.SEEDED[name](), name)


def main(folder, *names):
    release = Release(folder)
    cases = release.cases
    if fingerprints._release() != cases.SOURCE:
        sys.exit(f"{lt.__file__} is not of the commit {cases.COMMIT}; see the top of this script")
    release.files.mkdir(exist_ok=True)
    path = release.files / "numbers.npz"
    numbers = dict(np.load(path)) if path.exists() else {}
    for name in names or [*cases.SEEDED, *cases.RUNS, *cases.JOBS]:
        numbers = {place: x for place, x in numbers.items() if place.split("/")[0] != name}
        numbers |= write(release, name)
        np.savez_compressed(path, allow_pickle=False, **numbers)
        print(name, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
