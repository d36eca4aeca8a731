"""The Rulkov lattice through `simulate`, beside plain C and plain JAX: python -m benchmarks.main_job"""

import functools
import statistics
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from benchmarks.compare.workloads import ALL_THREADS, SIGMA, G, staggered
from benchmarks.harness import c_call, c_library, fresh_process, hardware, interleave, spread, verdict

ROUNDS = 11
JOB = """
import lattice as lt
net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((512, 512)), g=0.08, normalize=True))
lt.simulate(net, steps={}, record={{"sync": lt.Synchrony()}})["sync"].regime
"""


def rulkov_lattice(side: int) -> lt.Network:
    return lt.Network(lt.Rulkov(sigma=SIGMA), gap=lt.Electrical(lt.grid((side, side)), g=G, normalize=True))


def plain_c(state: dict[str, Any], steps: int) -> np.ndarray:
    x, x_prev, y = staggered(state["x"], state["x_prev"], state["y"])
    library = c_library("rulkov", "double" if x.dtype == np.float64 else "float")
    c_call(library.lattice, len(x), steps, x, x_prev, y, SIGMA, G)
    return x


def plain_jax(state: dict[str, Any], steps: int) -> jax.Array:
    def step(state: dict[str, Any], _: None) -> tuple[dict[str, Any], None]:
        x = state["x"]
        around = jnp.roll(x, 1, 0) + jnp.roll(x, -1, 0) + jnp.roll(x, 1, 1) + jnp.roll(x, -1, 1)
        return lt.Rulkov(sigma=SIGMA).update(state, G / 4 * (around - 4 * x)), None

    return jax.lax.scan(step, state, length=steps)[0]["x"]


def rates(side: int, dtype: str) -> dict[str, list[float]]:
    """Million cell updates a second in each round, after checking that all give the same state."""
    net = rulkov_lattice(side)
    state = lt.simulate(net, steps=1000, dtype=dtype).state
    long = max(400, 2000 * (512 // side) ** 2)

    def ours(backend: str, **record: Any) -> Any:
        options = {"state": state, "dtype": dtype, "backend": backend, "record": record, "progress": False}
        return lambda steps: lt.simulate(net, steps=steps, **options).state["x"]

    fast = {"C": functools.partial(plain_c, state)}
    if jax.default_backend() == "cpu":
        fast |= {"fused": ours("fused"), "fused + Synchrony": ours("fused", sync=lt.Synchrony())}
    slow = {"xla": ours("xla"), "xla + Synchrony": ours("xla", sync=lt.Synchrony())}
    for name, options in ("scan", None), ("scan, all threads", ALL_THREADS):
        slow[name] = functools.partial(jax.jit(plain_jax, static_argnums=1, compiler_options=options), state)
    expected = plain_c(state, 10)
    for name, run in (fast | slow).items():
        # In float32 a rounding error tips a few cells over a threshold.
        wrong = np.mean(np.abs(run(10) - expected) > (1e-9 if dtype == "float64" else 1e-3))
        if wrong > (0 if dtype == "float64" else 1e-3):
            raise SystemExit(f"{name} differs from C in {wrong:.2%} of the cells")
    steps = dict.fromkeys(fast, long) | dict.fromkeys(slow, long // 10)
    jobs = {name: functools.partial(run, steps[name]) for name, run in (fast | slow).items()}
    seconds = interleave(jobs, ROUNDS)
    return {name: [side**2 * steps[name] / t / 1e6 for t in times] for name, times in seconds.items()}


def main() -> None:
    print(hardware(), f"\nMillion cell updates a second: median (range) of {ROUNDS} rounds\n")
    cases = [(512, "float64"), (512, "float32"), (64, "float64"), (2048, "float64")]
    table = {f"{side}x{side} {dtype}": rates(side, dtype) for side, dtype in cases}
    print("| |", " | ".join(table), "|\n|---" + "|---" * len(table) + "|")
    for name in table["512x512 float64"]:
        print(f"| {name} |", " | ".join(spread(column[name]) for column in table.values()), "|")
    rate = table["512x512 float64"]

    def ratio(one: str, other: str) -> float:
        """Taken within each round, so that a drift of the machine cancels."""
        return float(np.median(np.divide(rate[one], rate[other])))

    print()
    if "fused" in rate:
        verdict("fused / C", ratio("fused", "C"), least=0.9)
        verdict("cost of Synchrony, %", 100 * (ratio("fused", "fused + Synchrony") - 1), most=35)
    for scan in ("scan", "scan, all threads"):
        for backend, least in ("fused", 8), ("xla", 1.8):
            if backend in rate:
                verdict(f"{backend} / {scan}", ratio(backend, scan), least=least)
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (fresh_process(JOB.format(100), LATTICE_CACHE=cache)["seconds"] for _ in range(4))
    verdict("first result, cold cache, s", cold, most=6)
    verdict("first result, warm cache, s", statistics.median(warm), most=2)
    print(f"of which `import jax` alone, s: {fresh_process('import jax')['seconds']:.2f}")
    for steps in (10**4, 10**5):
        verdict(f"peak memory, {steps} steps, MB", fresh_process(JOB.format(steps))["peak_mb"], most=600)


if __name__ == "__main__":
    main()
