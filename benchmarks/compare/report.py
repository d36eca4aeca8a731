"""The comparison's printed figures and targets, its tables in the manual and the README, and its chart."""

import statistics
from typing import NamedTuple

import numpy as np

from benchmarks import page
from benchmarks.compare.workloads import GROUPS, ON_XLA, OURS, RULKOV_512, RULKOV_2048, Workload, staggered
from benchmarks.harness import c_call, c_library, figure, interleave, ratio, spread
from benchmarks.places import Place
from lattice.plot.style import COLORS

_COMMAND = "compare --peers PYTHON"
REGIONS = {group: page.Region(group, _COMMAND) for group in GROUPS}
LIMITS = page.Region("limits", _COMMAND)
HEADLINE = page.Region("headline", _COMMAND, "README.md")
_HEADER = ["Workload", "Tool", "Million updates a second", "Build and compile, s", "Times as fast"]
_RULKOV_BYTES = 40  # a step in place reads three arrays and writes two


class Figures(NamedTuple):
    """Million cell updates a second in each round, and the seconds to build and compile."""

    rates: list[float]
    setup: float


class Result(NamedTuple):
    """A workload, and the figures of each contender at it."""

    workload: Workload
    figures: dict[str, Figures]

    def rate(self, name: str = OURS) -> float:
        return statistics.median(self.figures[name].rates)

    def lead(self, over: str, of: str = OURS) -> float:
        return ratio(self.figures[of].rates, self.figures[over].rates)

    def rows(self) -> list[list[str | float | None]]:
        """A yardstick gives its ratio alone, so that no system has two rates in the manual."""
        rows: list[list[str | float | None]] = []
        for name, own in self.figures.items():
            title, lead = (self.workload.title, None) if name == OURS else (None, self.lead(name))
            shown = (
                (None, None) if name == self.workload.yardstick else (spread(own.rates), f"{own.setup:.1f}")
            )
            rows.append([title, name, *shown, lead])
        return rows

    def show(self, place: Place) -> None:
        print(f"\n{page.table(_HEADER, self.rows())}\n")
        for target in self.workload.targets:
            present = [name for name in target.among if name in self.figures]
            if present and target.of in self.figures:
                fastest = max(present, key=self.rate)
                name = f"{self.workload.title}, {target.of} / {fastest}"
                place.verdict(name, self.lead(fastest, target.of), least=target.factor)


def publish(results: list[Result], rounds: int, peers: str) -> None:
    """Write a complete run into the manual and the README, and draw the chart."""
    for group, region in REGIONS.items():
        rows = [row for result in results if result.workload in GROUPS[group] for row in result.rows()]
        region.publish(page.table(_HEADER, rows), complete=True, rounds=rounds, peers=peers)
    rates = {result.workload.title: result.rate() for result in results}
    LIMITS.publish(_limits(rates[RULKOV_512.title], rates[RULKOV_2048.title]), complete=True)
    HEADLINE.publish(_headline(results), complete=True)
    _chart([result for result in results if len(_charted(result)) > 1])


def _headline(results: list[Result]) -> str:
    rows = []
    for result in results:
        if headline := result.workload.headline:
            leads = ", ".join(f"{name} {figure(result.lead(name), 2)}" for name in headline.peers)
            rows.append((headline.title, result.rate(), leads))
    return page.table(["Workload", "Million cell updates a second", "Times as fast as"], rows)


def _limits(small: float, large: float) -> str:
    """What the processor allows a Rulkov step, beside our rates at 512x512 and 2048x2048."""
    library, count, arrays = c_library("limits"), 2**28, staggered(*np.ones((3, 2**24)))
    seconds = interleave(
        {
            "divide": lambda: c_call(library.divide, count, np.zeros(1)),
            "stream": lambda: c_call(library.stream, len(arrays[0]), *arrays),
        }
    )
    divides, cells = count / min(seconds["divide"]) / 1e6, len(arrays[0]) / min(seconds["stream"]) / 1e6
    memory = f"Memory moves {cells * _RULKOV_BYTES / 1e3:.0f} GB/s, and an update takes {_RULKOV_BYTES} bytes"
    rows = [
        ("An update has one division", divides, f"{small / divides:.0%} at 512x512"),
        (memory, cells, f"{large / cells:.0%} at 2048x2048"),
    ]
    return page.table(
        ["Limit on the Rulkov lattice", "Million updates a second", "neurolattice reaches"], rows
    )


def _charted(result: Result) -> list[str]:
    return [name for name in result.figures if name != result.workload.yardstick]


def _chart(results: list[Result]) -> None:
    import matplotlib.pyplot as plt

    lines = (len(results) + 1) // 2
    bars = [max(len(_charted(result)) for result in results[2 * i : 2 * i + 2]) for i in range(lines)]
    heights = [0.55 + 0.22 * count for count in bars]
    chart, axes = plt.subplots(
        lines, 2, figsize=(9, sum(heights)), height_ratios=bars, layout="constrained", squeeze=False
    )
    for spare in axes.flat[len(results) :]:
        spare.set_axis_off()
    for ax, result in zip(axes.flat, results):
        names = _charted(result)
        low, median, high = np.quantile([result.figures[name].rates for name in names], [0, 0.5, 1], axis=1)
        colors = [COLORS[0] if name in (OURS, ON_XLA) else "0.7" for name in names]
        ax.barh(names, median, xerr=[median - low, high - median], color=colors, error_kw={"linewidth": 0.8})
        ax.invert_yaxis()
        ax.set_title(result.workload.title, loc="left", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
    chart.supxlabel("million cell updates a second", fontsize="medium")
    chart.savefig(page.ROOT / "docs" / "images" / "benchmarks.png", dpi=110)
