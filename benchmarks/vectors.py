"""The cost of covariant Lyapunov vectors on a large lattice: python -m benchmarks.vectors [--steps N]

Both calls take the same orbit, transient and steps, each in a fresh process and with its compilation. The
vectors also take a backward transient as long as the forward one.
"""

import argparse

from benchmarks import page
from benchmarks.harness import fresh_process, hardware, verdict

REGION = page.Region("vectors", "vectors")
SIDE, K, STEPS, SAMPLES = 512, 4, 10_000, 50
JOB = """
import time, warnings
import lattice as lt
from benchmarks.systems import rulkov_lattice
warnings.filterwarnings("ignore", ".* has not converged")  # the errors are printed instead
net = rulkov_lattice({side})
start = lt.simulate(net, steps=2000)
options = dict(k={k}, steps={steps}, transient={steps} // 4, start=start, progress=False)
begin = time.perf_counter()
found = {call}
report.update(call=time.perf_counter() - begin, exponents=found.exponents.tolist())
"""
OF_VECTORS = """
report["errors"] = found.errors.tolist()
report["result_mb"] = sum(x.nbytes for x in [*found.states.values(), *found.vectors.values()]) / 1e6
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS)
    options = parser.parse_args()
    print(hardware())
    steps = options.steps
    every = max(1, steps // SAMPLES)
    sizes = {"side": SIDE, "k": K, "steps": steps}
    exponents = fresh_process(JOB.format(call="lt.lyapunov(net, **options)", **sizes))
    call = f"lt.analysis.covariant_vectors(net, every={every}, **options)"
    vectors = fresh_process(JOB.format(call=call, **sizes) + OF_VECTORS)
    print(f"{K} directions of {SIDE}x{SIDE} over {steps} steps, after {steps // 4}; every={every}")
    for name, report in {"exponents": exponents, "vectors": vectors}.items():
        rates = ", ".join(f"{rate:.4f}" for rate in report["exponents"])
        print(f"{name}: {report['call']:.1f} s, {report['peak_mb']:.0f} MB at the peak, rates {rates}")
    errors = ", ".join(f"{error:.2g}" for error in vectors["errors"])
    print(f"the result takes {vectors['result_mb']:.0f} MB, and its errors are {errors} radians")
    verdict("time of the vectors / time of the exponents", vectors["call"] / exponents["call"], most=4)
    verdict("peak memory of the vectors, MB", vectors["peak_mb"], most=3000)
    rows = [
        ("`lyapunov`, for the exponents alone", exponents["call"], exponents["peak_mb"]),
        (f"`covariant_vectors`, with `every={every}`", vectors["call"], vectors["peak_mb"]),
    ]
    title = f"{K} directions of Rulkov {SIDE}x{SIDE}, over {steps:,} steps"
    REGION.publish(
        page.table([title, "Seconds, with compilation", "Peak memory, MB"], rows),
        f"The vectors and states that are returned take {vectors['result_mb']:.0f} MB of that memory.",
        complete=page.is_standard(parser, options),
    )


if __name__ == "__main__":
    main()
