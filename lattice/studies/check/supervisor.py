"""`lattice check` runs its trials in another process, so that it outlives a crash of a kernel or a driver.

This process opens no device, since a GPU may admit only one.
"""

import json
import os
import signal
import subprocess
import sys
import warnings
from collections.abc import Iterator

from lattice.core import checks
from lattice.core.precision import resolve_dtype
from lattice.studies.check.worker import Message

# Ctrl-C reaches both processes. This one reports it, and ends the worker.
_WORKER = """
import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
from lattice.studies.check.worker import main
main()
"""


def run_check(*, size: int) -> bool:
    """Print the set-up, and each back end's errors and rate. Return whether all agree with NumPy."""
    side = checks.whole("size", size, 1)
    resolve_dtype("float64")
    passed, title, cautions = True, "", set()
    for kind, text in _all_messages(side):
        if kind == "note":
            print(text, flush=True)
        elif kind == "begins":
            title = text
        elif kind == "warning" and text not in cautions:
            cautions.add(text)
            warnings.warn(text, stacklevel=2)
        elif kind in ("passed", "failed"):
            print(f"  {title}: {text}", flush=True)
            passed &= kind == "passed"
    return passed


class _WorkerDiedError(RuntimeError):
    """The worker ended before its last message."""


def _all_messages(side: int) -> Iterator[Message]:
    """A trial that kills the worker has failed, and another worker takes the rest."""
    begun = 0
    while True:
        within_trial = False
        try:
            for message in _from_worker(side, begun):
                within_trial = message.kind == "begins"
                begun += within_trial
                yield message
            return
        except _WorkerDiedError as death:
            if not within_trial:
                raise RuntimeError(f"the trials could not be run: {death}") from None
            yield Message("failed", f"CRASHED, {death}")


def _from_worker(side: int, first: int) -> Iterator[Message]:
    command = [sys.executable, "-P", "-c", _WORKER, str(side), str(first)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    ended = False
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as worker:
        try:
            for line in worker.stdout or ():
                yield (message := Message(*json.loads(line)))
                ended = message.kind == "end"
        except BaseException:
            worker.kill()
            raise
    if not ended:
        status = worker.returncode
        cause = signal.strsignal(-status) if status < 0 else f"status {status}"
        raise _WorkerDiedError(f"the process ended ({cause})")
