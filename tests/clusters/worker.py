"""A new process that makes the calls that are pickled on its standard input, as a worker of Dask does."""

import pickle
import subprocess
import sys

import cloudpickle


def in_new_process(*calls):
    """The results of some calls. The worker has imported nothing when they arrive."""
    command = [sys.executable, "-W", "error::UserWarning", "-P", __file__]
    done = subprocess.run(command, input=cloudpickle.dumps(calls), capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    return pickle.loads(done.stdout)


if __name__ == "__main__":
    sys.stdout.buffer.write(cloudpickle.dumps([call() for call in pickle.load(sys.stdin.buffer)]))
