"""Four exponents of Mackey-Glass, beside JiTCDDE: python -m benchmarks.mackey_glass --peers PYTHON

Both run for the same time, so their statistical errors are alike. Each tries its settings from the cheapest
on, and is timed at the first whose four exponents are all within `TOLERANCE` of the reference. That is a run
ten times as long at a small step, which must itself agree with the finest run of JiTCDDE. Compilation is left
out. The top of this file does not import `lattice`, so that the peers' environment can run it.
"""

import argparse
import functools
import json
import statistics
import subprocess
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.harness import hardware, interleave

DELAYS, K, START = (17.0, 30.0), 4, 0.9
TRANSIENT, DURATION, ROUNDS = 2000, 400_000, 3
TOLERANCE = 3e-4  # about four standard errors of such a run
STEPS = (2.0, 1.0, 0.5, 0.25)
PEER_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)  # relative; the last is its default
PEER_INTERVAL = 100  # between orthonormalisations, which go through Python
PEER = {"JiTCDDE": "jitcdde"}


class Trial(NamedTuple):
    """What a tool finds at one setting, how far that is from the reference, and its seconds if timed."""

    exponents: list[float]
    error: float
    seconds: float | None


def with_neurolattice(delay: float, dt: float, duration: float = DURATION) -> np.ndarray:
    import lattice as lt

    system = lt.Network(_cell(), own=lt.Additive(lt.graph([(0, 0)], n=1), g=1, delay=delay))
    return lt.lyapunov(
        system, k=K, duration=duration, transient=TRANSIENT, dt=dt, state={"x": START}
    ).exponents


@functools.cache
def _cell():
    import lattice as lt

    class MackeyGlass(lt.Flow):
        variables = ("x",)

        def derivative(self, state, current):
            return {"x": 0.2 * current / (1 + current**10) - 0.1 * state["x"]}

    return MackeyGlass()


def _timed(run: Callable[[], Sequence[float]], reference: Sequence[float], rounds: int) -> Trial:
    """Only a setting that is accurate enough is worth timing."""
    exponents = list(run())
    error = float(np.abs(np.subtract(exponents, reference)).max())
    timed = rounds and error <= TOLERANCE
    return Trial(exponents, error, statistics.median(interleave({"": run}, rounds)[""]) if timed else None)


def with_jitcdde(delay: float, rtol: float) -> Callable[[], list[float]]:
    """A function that runs on, and gives the exponents."""
    from jitcdde import jitcdde_lyap, t, y

    heard = y(0, t - delay)
    solver = jitcdde_lyap([0.2 * heard / (1 + heard**10) - 0.1 * y(0)], n_lyap=K, verbose=False)
    solver.constant_past([START])
    solver.compile_C()
    solver.set_integration_parameters(rtol=rtol, atol=rtol / 100)
    solver.step_on_discontinuities(max_step=1.0)

    def run() -> list[float]:
        times = np.arange(0, TRANSIENT + DURATION, PEER_INTERVAL) + PEER_INTERVAL
        pieces = [solver.integrate(end)[1:] for end in solver.t + times]
        rates, spans = zip(*pieces[TRANSIENT // PEER_INTERVAL :])
        return sorted(np.average(rates, axis=0, weights=spans), reverse=True)

    return run


def _try_peer(python: str, delay: float, reference: list[float], rounds: int, rtol: float) -> Trial:
    job = json.dumps([delay, rtol, reference, rounds])
    command = [python, "-W", "ignore", "-m", "benchmarks.mackey_glass", "--as-peer", job]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    return Trial(*json.loads(done.stdout.splitlines()[-1]))


def _try_own(delay: float, reference: list[float], dt: float) -> Trial:
    return _timed(functools.partial(with_neurolattice, delay, dt), reference, ROUNDS)


def _cheapest(name: str, attempt: Callable[[float], Trial], settings: Sequence[float]) -> float | None:
    """The seconds at the first setting that is accurate enough."""
    for setting in settings:
        trial = attempt(setting)
        print(f"  {name} = {setting:g}: {np.round(trial.exponents, 4)}, off by {trial.error:.1e}")
        if trial.error <= TOLERANCE:
            return trial.seconds
    raise RuntimeError(f"no {name} gives the reference")


def measure(peers: str | None) -> None:
    from benchmarks import page
    from benchmarks.places import places, versions

    cpu, rows = places()[0], []
    print(f"{hardware()}\n\nOn the CPU alone, since one cell is no work for a GPU:")
    has_peer = bool(cpu.peers_present(peers, PEER))
    with jax.default_device(cpu.device):
        for delay in DELAYS:
            reference = with_neurolattice(delay, STEPS[-1], 10 * DURATION).tolist()
            print(f"delay {delay:g}: reference {np.round(reference, 4)}")
            ours = _cheapest("neurolattice, dt", functools.partial(_try_own, delay, reference), STEPS)
            theirs = None
            if has_peer:
                peer = functools.partial(_try_peer, peers, delay, reference)
                _cheapest("JiTCDDE at its finest, rtol", functools.partial(peer, 0), PEER_TOLERANCES[-1:])
                theirs = _cheapest("JiTCDDE, rtol", functools.partial(peer, ROUNDS), PEER_TOLERANCES)
                cpu.verdict(
                    f"Mackey-Glass with delay {delay:g}, times as fast as JiTCDDE", theirs / ours, least=1
                )
            rows.append((f"A delay of {delay:g}", ours, theirs, theirs and theirs / ours))
    header = [f"{K} exponents of Mackey-Glass", "neurolattice, s", "JiTCDDE, s", "Times as fast"]
    page.Region("mackey_glass", "mackey_glass --peers PYTHON").publish(
        page.table(header, rows),
        complete=has_peer,
        rounds=ROUNDS,
        peers=versions(peers, PEER) if has_peer else "",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", metavar="PYTHON", help="a Python that has JiTCDDE")
    parser.add_argument("--as-peer", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_peer:
        delay, rtol, reference, rounds = options.as_peer
        print(json.dumps(_timed(with_jitcdde(delay, rtol), reference, rounds)))
    else:
        measure(options.peers)


if __name__ == "__main__":
    main()
