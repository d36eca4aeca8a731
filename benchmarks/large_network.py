"""100,000 FitzHugh-Nagumo cells with 50 random inputs each: python -m benchmarks.large_network"""

import argparse
from typing import Any

import jax

from benchmarks import page
from benchmarks.harness import fresh_process, hardware, verdict

REGION = page.Region("large_network", "large_network")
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
    print(f"{backend}, {n:,} cells and {found['edges']:,} edges: {found['peak_mb']:.0f} MB", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=100_000)
    options = parser.parse_args()
    n, columns = options.cells, []
    print(hardware())
    backends = ["fused", "xla"] if jax.default_backend() == "cpu" else ["xla"]
    table = {name: [measure(size, name) for size in (2 * IN_DEGREE, n // 10, n)] for name in backends}
    for backend, (least, tenth, whole) in table.items():
        verdict(f"{backend}: build, s", whole["build"], most=5)
        verdict(f"{backend}: peak memory, MB", whole["peak_mb"], most=1500)
        # The smallest network measures what Python, JAX and the compiler take by themselves.
        growth = (whole["peak_mb"] - least["peak_mb"]) / max(tenth["peak_mb"] - least["peak_mb"], 1)
        verdict(f"{backend}: memory for ten times the edges, as a multiple", growth, most=15)
        times = whole["build"], whole["first"], 1e3 * whole["again"] / STEPS
        columns.append((*times, whole["peak_mb"], growth))
    labels = [
        "Building the graph, s",
        f"The first {STEPS} steps, with compilation, s",
        "A step, ms",
        "Peak memory, MB",
        "Memory as a multiple of that for a tenth of the cells, both above that of a tiny network",
    ]
    header = [f"{n:,} cells with {IN_DEGREE} inputs each", *(f"`{backend}`" for backend in backends)]
    REGION.publish(page.table(header, zip(labels, *columns)), complete=page.is_standard(parser, options))


if __name__ == "__main__":
    main()
