"""Four exponents of the Mackey-Glass equation, beside JiTCDDE: python -m benchmarks.mackey_glass PEERS_PYTHON

Both run for the same time, so their statistical errors are alike. Each tries its settings from the cheapest
on, and is timed at the first whose four exponents are all within `TOLERANCE` of the reference. That is a run
ten times as long at a small step, which must itself agree with the finest run of JiTCDDE. Compilation is left
out. The top of this file needs NumPy alone, so that the peers' environment can run it.
"""

import functools
import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence

import numpy as np

DELAYS, K, START = (17.0, 30.0), 4, 0.9
TRANSIENT, DURATION = 2000, 400_000
TOLERANCE = 3e-4  # about four standard errors of such a run
STEPS = (2.0, 1.0, 0.5, 0.25)
PEER_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)  # relative; the last is its default
PEER_INTERVAL = 100  # between orthonormalisations, which go through Python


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


def with_jitcdde(delay: float, rtol: float) -> tuple[list[float], float]:
    """The exponents, and the seconds of the quickest of three runs."""
    from jitcdde import jitcdde_lyap, t, y

    heard = y(0, t - delay)
    solver = jitcdde_lyap([0.2 * heard / (1 + heard**10) - 0.1 * y(0)], n_lyap=K, verbose=False)
    solver.constant_past([START])
    solver.compile_C()
    solver.set_integration_parameters(rtol=rtol, atol=rtol / 100)
    solver.step_on_discontinuities(max_step=1.0)

    def run() -> tuple[list[float], float]:
        begin, times = time.perf_counter(), np.arange(0, TRANSIENT + DURATION, PEER_INTERVAL) + PEER_INTERVAL
        pieces = [solver.integrate(end)[1:] for end in solver.t + times]
        rates, spans = zip(*pieces[TRANSIENT // PEER_INTERVAL :])
        return sorted(np.average(rates, axis=0, weights=spans), reverse=True), time.perf_counter() - begin

    return min((run() for _ in range(3)), key=lambda found: found[1])


def _ask_peer(python: str, delay: float, rtol: float) -> tuple[list[float], float]:
    command = [python, "-W", "ignore", "-m", "benchmarks.mackey_glass", "--as-peer", str(delay), str(rtol)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def _time_own(delay: float, dt: float) -> tuple[list[float], float]:
    from benchmarks.harness import interleave

    job = functools.partial(with_neurolattice, delay, dt)
    return list(job()), min(interleave({"own": job}, rounds=3)["own"])


def _cheapest(name: str, run: Callable, settings: Sequence[float], reference: np.ndarray) -> float:
    """The seconds at the first setting that is accurate enough."""
    for setting in settings:
        exponents, seconds = run(setting)
        error = np.abs(exponents - reference).max()
        print(f"  {name} = {setting:g}: {np.round(exponents, 4)}, off by {error:.1e}, {seconds:.3f} s")
        if error <= TOLERANCE:
            return seconds
    raise RuntimeError(f"no {name} gives the reference, {reference}")


def main(peers: str) -> None:
    import jax

    from benchmarks.harness import hardware
    from benchmarks.places import places

    cpu = places()[0]
    print(f"{hardware()}\n\nOn the CPU alone, since one cell is no work for a GPU:")
    has_peer = bool(cpu.peers_present(peers, {"JiTCDDE": "jitcdde"}))
    with jax.default_device(cpu.device):
        for delay in DELAYS:
            reference = with_neurolattice(delay, STEPS[-1], 10 * DURATION)
            print(f"delay {delay:g}: reference {np.round(reference, 4)}")
            ours = _cheapest("neurolattice, dt", functools.partial(_time_own, delay), STEPS, reference)
            if has_peer:
                peer = functools.partial(_ask_peer, peers, delay)
                _cheapest("JiTCDDE at its finest, rtol", peer, PEER_TOLERANCES[-1:], reference)
                theirs = _cheapest("JiTCDDE, rtol", peer, PEER_TOLERANCES, reference)
                cpu.verdict(
                    f"Mackey-Glass with delay {delay:g}, times as fast as JiTCDDE", theirs / ours, least=1
                )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--as-peer"]:
        print(json.dumps(with_jitcdde(*map(float, sys.argv[2:]))))
    elif len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        sys.exit(__doc__)
