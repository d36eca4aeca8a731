"""A second Python with three virtual devices, which stays alive, since starting one is slow."""

import atexit
import functools
import os
import pickle
import subprocess
import sys
import traceback

import cloudpickle

from tests.random_systems import own_parts, running


@functools.cache
def _process():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": os.pathsep.join(sys.path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen([sys.executable, "-m", __name__], env=environment, **pipes)
    atexit.register(process.communicate)  # it ends when its input does
    return process


def call(case, function, *arguments, **keywords):
    """Own classes travel by value both ways, as those of a script or a notebook do."""
    process = _process()
    try:
        pickle.dump(_by_value((case, function, arguments, keywords)), process.stdin)
        process.stdin.flush()
        result, error = pickle.loads(pickle.load(process.stdout))
    except (EOFError, BrokenPipeError):
        _process.cache_clear()
        raise RuntimeError(f"the other process died with the code {process.wait()}") from None
    if error:
        raise RuntimeError(error)
    return result


def _by_value(things):
    cloudpickle.register_pickle_by_value(own_parts)
    try:
        return cloudpickle.dumps(things)
    finally:
        cloudpickle.unregister_pickle_by_value(own_parts)


def _serve():
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):
        request = pickle.load(sys.stdin.buffer)
        try:
            case, function, arguments, keywords = pickle.loads(request)
            with running.settings_of(case):
                answer = _by_value((function(*arguments, **keywords), None))
        except Exception as error:
            answer = pickle.dumps((None, f"{error!r} in the other process\n{traceback.format_exc()}"))
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
