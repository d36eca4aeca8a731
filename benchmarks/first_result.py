"""The time from starting Python to a result, and the memory of a run: python -m benchmarks.first_result"""

import statistics
import tempfile

from benchmarks import page
from benchmarks.harness import figure, fresh_process, hardware, verdict

REGION = page.Region("first_result", "first_result")
ROUNDS, SHORT, LONG = 3, 100, (10**4, 10**5)
JOB = """
import lattice as lt
net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((512, 512)), g=0.08, normalize=True))
lt.simulate(net, steps={}, record={{"sync": lt.Synchrony()}})["sync"].regime
"""


def median_seconds(code: str, **environment: str) -> float:
    return statistics.median(fresh_process(code, **environment)["seconds"] for _ in range(ROUNDS))


def main() -> None:
    print(hardware())
    with tempfile.TemporaryDirectory() as cache:
        cold = fresh_process(JOB.format(SHORT), LATTICE_CACHE=cache)["seconds"]
        warm = median_seconds(JOB.format(SHORT), LATTICE_CACHE=cache)
    verdict("first result, cold cache, s", cold, most=6)
    verdict("first result, warm cache, s", warm, most=2)
    rows = [
        (f"From starting Python to the result of {SHORT} steps, the first time", f"{figure(cold)} s"),
        ("The same, once the compiled code is in the cache on disk", f"{figure(warm)} s"),
        ("Starting Python and `import jax` alone", f"{figure(median_seconds('import jax'))} s"),
    ]
    for steps in LONG:
        peak = fresh_process(JOB.format(steps))["peak_mb"]
        verdict(f"peak memory, {steps} steps, MB", peak, most=600)
        rows.append((f"Peak memory for {steps:,} steps", f"{peak:.0f} MB"))
    REGION.publish(page.table(["Rulkov 512x512 with `Synchrony`", "Cost"], rows), complete=True)


if __name__ == "__main__":
    main()
