"""100,000 FitzHugh-Nagumo cells with 50 random inputs each: python -m benchmarks.large_network"""

import argparse
from typing import Any

import jax

from benchmarks.harness import fresh_process, hardware, verdict

IN_DEGREE, STEPS = 50, 20
JOB = """
import time
import jax
import lattice as lt

def timed(name, function):
    begin = time.perf_counter()
    result = function()
    report[name] = time.perf_counter() - begin
    return result

def build():
    return lt.Network(lt.FitzHughNagumo(I=0.5), ampa=lt.AMPA(lt.random_graph({n}, {in_degree}), g=0.002))

def run():
    jax.block_until_ready(lt.simulate(net, steps={steps}, dt=0.1, backend={backend!r}).state)

net = timed("build", build)
report["edges"] = net.inputs["ampa"].topology.n_edges
timed("first", run)
timed("again", run)
"""


def measure(n: int, backend: str) -> dict[str, Any]:
    found = fresh_process(JOB.format(n=n, in_degree=IN_DEGREE, steps=STEPS, backend=backend))
    print(
        f"| {backend} | {n:,} | {found['edges']:,} | {found['build']:.2f} | {found['first']:.2f} "
        f"| {1e3 * found['again'] / STEPS:.2f} | {found['peak_mb']:.0f} |"
    )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=100_000)
    n = parser.parse_args().cells
    print(hardware(), f"\n\nRK4 in float64 with AMPA synapses. The first run of {STEPS} steps compiles.\n")
    print("| Back end | Cells | Edges | Build, s | First run, s | Step, ms | Peak, MB |\n" + "|---" * 7 + "|")
    backends = ["fused", "xla"] if jax.default_backend() == "cpu" else ["xla"]
    table = {name: [measure(size, name) for size in (2 * IN_DEGREE, n // 10, n)] for name in backends}
    print()
    for backend, (least, tenth, whole) in table.items():
        verdict(f"{backend}: build, s", whole["build"], most=5)
        verdict(f"{backend}: peak memory, MB", whole["peak_mb"], most=1500)
        # The smallest network measures what Python, JAX and the compiler take by themselves.
        growth = (whole["peak_mb"] - least["peak_mb"]) / max(tenth["peak_mb"] - least["peak_mb"], 1)
        verdict(f"{backend}: memory for ten times the edges, as a multiple", growth, most=15)


if __name__ == "__main__":
    main()
