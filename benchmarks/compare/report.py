"""The table and the chart of docs/performance.md."""

import re
import statistics
from typing import NamedTuple

import numpy as np

from benchmarks.compare.workloads import OURS, WORKLOADS, Workload, staggered
from benchmarks.harness import HERE, c_call, c_library, hardware, interleave, spread
from lattice.plot.style import COLORS

DOCS = HERE.parent / "docs"
_RULKOV_BYTES = 40  # a step in place reads three arrays and writes two


class Figures(NamedTuple):
    """Million cell updates a second in each round, and the seconds to build and compile."""

    rates: list[float]
    setup: float


def heading(rounds: int) -> list[str]:
    """What stands above the rows."""
    return [
        f"Rates are million cell updates a second: median (range) of {rounds} rounds.",
        "",
        "| Workload | Contender | Rate | Build and compile, s | Ours / theirs | Target |",
        "|---|---|---|---|---|---|",
    ]


def rows(workload: Workload, figures: dict[str, Figures], with_targets: bool = True) -> list[str]:
    """A line per contender. Ratios are medians over the rounds, in each of which all ran in turn."""
    lines = []
    for name, own in figures.items():
        ratio = statistics.median(np.divide(figures[OURS].rates, own.rates))
        target = ""
        for factor, among in workload.targets if with_targets else ():
            present = [other for other in among if other in figures]
            if name == max(present, key=lambda other: statistics.median(figures[other].rates), default=None):
                target = f"{factor:.2g}, {'met' if ratio >= factor else '**missed**'}"
        title, shown = (workload.title, "") if name == OURS else ("", f"{ratio:.2f}")
        lines.append(f"| {title} | {name} | {spread(own.rates)} | {own.setup:.1f} | {shown} | {target} |")
    return lines


def limits(small: float, large: float) -> str:
    """What the processor allows a Rulkov step, beside our rates at 512x512 and 2048x2048."""
    library, count, arrays = c_library("limits"), 2**28, staggered(*np.ones((3, 2**24)))
    seconds = interleave(
        {
            "divide": lambda: c_call(library.divide, count, np.zeros(1)),
            "stream": lambda: c_call(library.stream, len(arrays[0]), *arrays),
        }
    )
    divides, cells = count / min(seconds["divide"]) / 1e6, len(arrays[0]) / min(seconds["stream"]) / 1e6
    return (
        f"A Rulkov step has one division, and all cores together do {divides:.0f} million a second: "
        f"512x512 reaches {small / divides:.0%} of that limit. Memory moves "
        f"{cells * _RULKOV_BYTES / 1e3:.1f} GB/s, which at {_RULKOV_BYTES} bytes a cell allows {cells:.0f} "
        f"million updates without blocking in time: 2048x2048 reaches {large / cells:.0%} of that."
    )


def write(table: dict[int, dict[str, Figures]], versions: str, limit: str, rounds: int) -> None:
    """Put the results between the two marks of the page, and draw the chart."""
    lines = [
        f"{hardware()}. Peers: {versions}.",
        *heading(rounds),
        *(line for index, figures in table.items() for line in rows(WORKLOADS[index], figures)),
        "",
        limit,
    ]
    page = DOCS / "performance.md"
    marks = r"(<!-- make bench -->\n).*?(<!-- end -->)"
    page.write_text(
        re.sub(marks, lambda m: m[1] + "\n".join(lines) + "\n" + m[2], page.read_text(), flags=re.S)
    )
    _chart(table)


def _chart(table: dict[int, dict[str, Figures]]) -> None:
    import matplotlib.pyplot as plt

    columns = (len(table) + 1) // 2
    figure, axes = plt.subplots(columns, 2, figsize=(8, 1.6 * columns), layout="constrained", squeeze=False)
    for spare in axes.flat[len(table) :]:
        spare.set_axis_off()
    for ax, (index, figures) in zip(axes.flat, table.items()):
        medians = np.array([statistics.median(own.rates) for own in figures.values()])
        ranges = np.abs(np.array([(min(own.rates), max(own.rates)) for own in figures.values()]).T - medians)
        colors = [COLORS[0] if name == OURS else "0.7" for name in figures]
        ax.barh(list(figures), medians, xerr=ranges, color=colors, error_kw={"linewidth": 0.8})
        ax.invert_yaxis()
        ax.set_title(WORKLOADS[index].title, loc="left", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
    figure.supxlabel("million cell updates a second", fontsize="medium")
    figure.savefig(DOCS / "images" / "benchmarks.png", dpi=110)
