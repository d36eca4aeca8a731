"""How a long run is cut into chunks. Between two, it shows progress, checks the state and hears Ctrl-C.

The cuts follow an estimate of the work and not the clock, so the same call always compiles the same code.
"""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from math import gcd

from lattice.core import platform

# For one addition: on a GPU, and on two cores with either back end.
GPU_SECONDS, XLA_SECONDS, FUSED_SECONDS = 5e-12, 1e-10, 2e-11

_CHUNK_SECONDS = 0.5
# `seconds_for` suits the slowest work of the fused back end, and a grid takes a third of it or less. Each
# chunk also packs, unpacks and checks the whole state, which costs a grid as much as some tens of steps.
_FUSED_SHARE = 0.45


def seconds_for(work: float, backend: str) -> float:
    """Roughly how long some work takes on two cores, or on a GPU."""
    return work * (
        GPU_SECONDS if not platform.on_cpu() else XLA_SECONDS if backend == "xla" else FUSED_SECONDS
    )


def steps_per_chunk(work: float, backend: str, most: float = 2**24, multiple_of: int = 0) -> int:
    """A round number of steps that take up to about half a second on two cores.

    Args:
        work: The `work_of` one step.
        backend: The back end that runs them.
        most: An upper limit.
        multiple_of: A number that should divide the result, or else be a multiple of it.
    """
    seconds = seconds_for(work, backend) * (1 if backend == "xla" else _FUSED_SHARE)
    limit = max(1, min(most, _CHUNK_SECONDS / max(seconds, 1e-7 if platform.on_cpu() else 1e-5)))
    unit = multiple_of if 0 < multiple_of <= limit else 1
    steps = unit * max(m * 10**e for e in range(9) for m in (1, 2, 5) if m * 10**e * unit <= limit)
    shared = gcd(steps, multiple_of)
    return shared if unit == 1 and multiple_of > 1 and shared * 4 >= steps else steps


@contextlib.contextmanager
def progress_bar(
    total: int, show: bool | None, unit: str = "step", label: str | None = None
) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts work as done, in whole units or in parts.

    With `show` None, the bar appears after a second, in a terminal or a notebook only.
    """
    notebook = "ipykernel" in sys.modules
    if not (show or (show is None and (notebook or getattr(sys.stderr, "isatty", bool)()))):
        yield lambda count: None
        return
    widgets = notebook and importlib.util.find_spec("ipywidgets")
    bar = importlib.import_module("tqdm.notebook" if widgets else "tqdm").tqdm
    options = {"delay": 0 if show else 1, "leave": bool(show), "unit_scale": total >= 10_000}
    with bar(total=total, unit=unit, desc=label, **options) as shown:

        def count(units: float) -> None:
            shown.unit_scale |= units % 1 > 0  # which shows three digits
            shown.update(units)

        yield count
