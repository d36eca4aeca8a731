"""What a study is given to work with: its size, a folder, and a table of claims."""

from __future__ import annotations

import contextlib
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lattice.plot.style import labelled_axes
from lattice.storage import atomic, netcdf

if TYPE_CHECKING:
    import xarray as xr

T = TypeVar("T")
_WIDTHS = (44, 24, 24, 12, 14)


class Claim(NamedTuple):
    """A published statement beside what was computed."""

    text: str
    published: str
    computed: str
    tolerance: str
    holds: bool
    known: bool  # it is known to hold at this size, so a miss is a fault of the program

    @property
    def failed(self) -> bool:
        return self.known and not self.holds

    @property
    def verdict(self) -> str:
        return "holds" if self.holds else "FAILED" if self.known else "not reproduced"


@dataclass
class Study:
    """One run of one study."""

    folder: Path
    full: bool = False
    claims: list[Claim] = field(default_factory=list)

    def pick(self, default: T, full: T) -> T:
        """The value for the size at hand."""
        return full if self.full else default

    def checkpoint(self, name: str) -> Path | None:
        """The `checkpoint=` of one long call. Only the full size keeps any."""
        if not self.full:
            return None
        (self.folder / "checkpoints").mkdir(exist_ok=True)
        return self.folder / "checkpoints" / f"{name}.nc"

    def claim(
        self,
        text: str,
        published: ArrayLike,
        computed: ArrayLike,
        tolerance: str,
        holds: bool | np.bool_ | xr.DataArray,
        *,
        known: bool = True,
    ) -> None:
        """Note a claim. With `known` false, a miss is reported without failing the command."""
        self.claims.append(Claim(text, _shown(published), _shown(computed), tolerance, bool(holds), known))

    def compare(
        self, text: str, published: ArrayLike, computed: ArrayLike, within: float, *, known: bool = True
    ) -> None:
        """Note the claim that some numbers agree within an absolute tolerance."""
        holds = np.all(np.abs(np.asarray(computed, float) - np.asarray(published, float)) <= within)
        self.claim(text, published, computed, f"±{within:g}", holds, known=known)

    @contextlib.contextmanager
    def figure(self, name: str, rows: int = 1, columns: int = 1, **options: Any) -> Iterator[Any]:
        """Yield the axes of `plt.subplots(rows, columns, **options)`, and then save the picture."""
        import matplotlib.pyplot as plt

        options = {"figsize": (3.8 * columns, 2.9 * rows), "layout": "constrained"} | options
        figure, axes = plt.subplots(rows, columns, **options)
        for ax in figure.axes:
            labelled_axes(ax, "", "")
        try:
            yield axes
            figure.savefig(self.folder / f"{name}.png", dpi=150)
        finally:
            plt.close(figure)

    def data(self, name: str, values: xr.DataArray | xr.Dataset) -> None:
        """Save a `DataArray` or a `Dataset` as netCDF."""
        dataset = values if hasattr(values, "data_vars") else values.to_dataset(name=values.name or "values")
        dataset = dataset.assign_attrs(netcdf.header("study", {"name": name, "full": self.full}))
        with atomic.replacing(self.folder / f"{name}.nc") as draft:
            dataset.to_netcdf(draft, engine="h5netcdf")

    def table(self) -> str:
        """The claims, in columns."""
        lines = []
        heading = ("Claim", "Published", "Computed", "Tolerance", "Verdict")
        for row in [heading, ["-" * n for n in _WIDTHS], *((*c[:4], c.verdict) for c in self.claims)]:
            cells = [textwrap.wrap(text, width) for text, width in zip(row, _WIDTHS)]
            for depth in range(max(map(len, cells))):
                parts = ("".join(cell[depth : depth + 1]).ljust(n) for cell, n in zip(cells, _WIDTHS))
                lines.append("  ".join(parts).rstrip())
        return "\n".join(lines)


def _shown(value: ArrayLike) -> str:
    entries = np.ravel(value).tolist()
    return " ".join(f"{entry:.5g}" if isinstance(entry, float) else str(entry) for entry in entries)
