"""What checkpoints cost in a long run, and the memory of long runs, streamed runs and loops of runs.

python -m benchmarks.long_runs [--steps 1000000] [--rounds 1] [--gigabytes 4] [--folder .]
"""

import argparse
import statistics
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import page
from benchmarks.harness import figure, fresh_process, hardware, ratio, spread, verdict

REGION = page.Region("long_runs", "long_runs")
SIDE, TURNS = 512, 60
SETUP = f"""
import time
import lattice as lt
from lattice.storage import netcdf

net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid(({SIDE}, {SIDE})), g=0.08, normalize=True))
"""
LONG_RUN = """
def timed_write(*arguments, write=netcdf.write):
    begin = time.perf_counter()
    write(*arguments)
    report["writes"].append(time.perf_counter() - begin)

netcdf.write, report["writes"] = timed_write, []
begin = time.perf_counter()
run = lt.simulate(net, steps={steps}, record={{"sync": lt.Synchrony()}}, checkpoint={checkpoint!r})
report.update(run=time.perf_counter() - begin, m=float(run["sync"].m), backend=run.backend)
"""
STREAM = """
record = {{"x": lt.Trace("x")}}
run = lt.simulate(net, steps={frames}, record=record, stream={stream!r}, checkpoint={checkpoint!r})
assert (lt.load({stream!r})["x"][-1] == run.state["x"]).all()
"""
LOOP = """
import gc, resource
import lattice as lt

def graph(seed):
    return lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.random_graph(2000, 50, seed=seed), g=0.001))

report["resident_mb"] = []
for turn in range({turns}):
    {call}
    gc.collect()
    pages = int(open("/proc/self/statm").read().split()[1])
    report["resident_mb"].append(pages * resource.getpagesize() / 1e6)
"""
LOOPS = {
    "new graphs, fused": "lt.simulate(graph(turn), steps=10)",
    "new graphs, xla": "lt.simulate(graph(turn), steps=10, backend='xla')",
    "new lengths": "lt.simulate(lt.Rulkov(), steps=100 + turn, record={'x': lt.Trace('x')})",
    "exponents of new graphs": "lt.lyapunov(graph(turn), k=1, steps=40)",
}
# Each step leaves two sums, from which m(t) and the mean field follow by way of a few temporary arrays.
BYTES_PER_STEP = 64


def long_run(steps: int, checkpoint: Path | None) -> dict[str, Any]:
    report = fresh_process(SETUP + LONG_RUN.format(steps=steps, checkpoint=checkpoint and str(checkpoint)))
    if checkpoint:
        checkpoint.unlink()
    return report


def checkpoints(steps: int, rounds: int, path: Path) -> tuple[str, str]:
    """A table and a paragraph."""
    long_run(10, None)  # fills the cache of kernels
    short = long_run(max(1, steps // 10), path)
    plain, kept = zip(*[(long_run(steps, None), long_run(steps, path)) for _ in range(rounds)])
    assert plain[0]["m"] == kept[0]["m"]
    extra = ratio([report["run"] for report in kept], [report["run"] for report in plain]) - 1
    verdict("Extra time with checkpoints, %", 100 * extra, most=5)
    growth = kept[0]["peak_mb"] - short["peak_mb"]
    verdict("More memory than a tenth of the run, MB", growth, most=round(20 + steps * BYTES_PER_STEP / 1e6))
    rows = [
        (name, spread([report["run"] for report in reports]), reports[0]["peak_mb"])
        for name, reports in (("Without checkpoints", plain), ("With checkpoints", kept))
    ]
    header = [f"{steps:,} steps at {SIDE}x{SIDE} with `Synchrony`", "Seconds", "Peak memory, MB"]
    writes = kept[0]["writes"]
    return page.table(header, rows), page.paragraph(
        f"Checkpoints change the time by {extra:+.1%}, and the {len(writes)} writes themselves take "
        f"{figure(sum(writes), 2)} s. The run takes {growth:.0f} MB more than a tenth of it does, for m(t) "
        "and the mean field."
    )


def streaming(gigabytes: float, folder: Path) -> str:
    frames, stream = max(1, round(gigabytes * 1e9 / (8 * SIDE**2))), folder / "frames.nc"
    code = STREAM.format(frames=frames, stream=str(stream), checkpoint=str(folder / "frames.ckpt"))
    report = fresh_process(SETUP + code)
    verdict("Peak memory while streaming, MB", report["peak_mb"], most=1000)
    size, seconds = figure(stream.stat().st_size / 1e9, 2), figure(report["seconds"], 2)
    return (
        f"Streaming {size} GB of frames to disk takes {seconds} s and {report['peak_mb']:.0f} MB of memory."
    )


def loops() -> None:
    """The growth of resident memory in the second half of a loop, when the caches are full."""
    if not Path("/proc/self/statm").exists():
        print("The memory of loops is measured on Linux only")
        return
    for name, call in LOOPS.items():
        resident = fresh_process(LOOP.format(turns=TURNS, call=call))["resident_mb"][TURNS // 2 :]
        slope = statistics.linear_regression(range(len(resident)), resident).slope
        verdict(f"Memory kept by a loop over {name}, MB a turn", slope, most=0.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=1, help="pairs of runs without and with checkpoints")
    parser.add_argument("--gigabytes", type=float, default=4, help="of frames to stream")
    parser.add_argument("--folder", default=".", help="on the disk to be measured; /tmp may be in memory")
    options = parser.parse_args()
    print(hardware())
    loops()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        blocks = checkpoints(options.steps, options.rounds, Path(folder, "long.ckpt"))
        streamed = streaming(options.gigabytes, Path(folder))
    REGION.publish(*blocks, streamed, complete=page.is_standard(parser, options), rounds=options.rounds)


if __name__ == "__main__":
    main()
