"""In how many dimensions the activity of the network unfolds."""

import numpy as np
import xarray as xr

import lattice as lt
from lattice.analysis.series.false_neighbors import FalseNeighbors
from lattice.analysis.series.mutual_information import MutualInformation
from lattice.studies.study import Study

_MOST = 8  # dimensions tried
_RADII = (0.1, 0.5)  # of the correlation dimension, in standard deviations


def dimensions(study: Study, found: xr.Dataset) -> None:
    """False neighbours of the rate, as published, and of the mean potential, which is smoother."""
    v = found["v"]
    # Rounding hides the thickness of a nearly closed curve, which the test otherwise counts as folds.
    rounded = (255 * (v - v.min("time")) / (v.max("time") - v.min("time"))).round()
    rate, exact, coarse = (_unfolding(series) for series in (found["E"], v, rounded))
    study.data("embedding", xr.Dataset({"rate": rate, "v": exact, "v_in_8_bits": coarse}))
    for text, result, known in [
        ("the rate E, in windows of 2 to 20", rate, False),
        ("the mean v", exact, False),
        ("the mean v rounded to 8 bits", coarse, True),
    ]:
        dense, sparse = result.sel(network="dense"), result.sel(network="sparse")
        study.claim(
            f"The dense network embeds in 2 dimensions, by {text}",
            2,
            _span(dense),
            "exact",
            (dense == 2).all(),
            known=known,
        )
        computed = f"{_span(sparse)}, against {_span(dense)}"
        study.claim(
            f"The sparse one needs more, by {text}",
            "more",
            computed,
            "in every run",
            (sparse > dense).all(),
            known=known,
        )

    def correlation_dimension(x: np.ndarray) -> float:
        points = lt.analysis.delay_embedding(x / x.std(), dimension=4, delay=_delay(x))
        return float(lt.analysis.correlation_dimension(points[::2], fit_range=_RADII).dimension)

    curve, cloud = (
        [correlation_dimension(x) for x in row] for row in v.transpose("network", ..., "time").values
    )
    study.compare("The dense network's mean v is a closed curve: correlation dimension", 1, curve, 0.1)
    study.claim("The sparse one's fits in no plane: the same", "above 2", cloud, "exact", min(cloud) > 2)

    shown = {"rate E": found["E"].sel(window=10), "mean v": v, "mean v, 8 bits": rounded}
    with study.figure("embedding", 2, 4, figsize=(12.5, 5.6)) as rows:
        for (information, neighbors, *planes), network in zip(rows, found["network"].values):
            for index, (name, series) in enumerate(shown.items()):
                x = series.sel(network=network, wiring=0).values
                lt.plot.false_nearest_neighbors(_false_neighbors(x), label=name, ax=neighbors)
                if index < len(planes):
                    delay, names = _delay(x), (name, f"{name}, one delay later")
                    lt.plot.mutual_information(_information(x), label=name, ax=information)
                    lt.plot.phase_plane(
                        x[:-delay][:2000], x[delay:][:2000], variables=names, ax=planes[index]
                    )
                    planes[index].lines[0].set(color=f"C{index}", linewidth=0.4)
            information.set_title(f"{network} network", loc="left")
            neighbors.set_ylim(-3, 135)
            neighbors.set_yticks(range(0, 101, 25))


def _information(x: np.ndarray) -> MutualInformation:
    return lt.analysis.mutual_information(x, max_lag=60)


def _delay(x: np.ndarray) -> int:
    information = _information(x)
    return information.first_minimum or int(information.values.argmin())


def _false_neighbors(x: np.ndarray) -> FalseNeighbors:
    return lt.analysis.false_nearest_neighbors(x, delay=_delay(x), max_dimension=_MOST, references=2000)


def _unfolding(series: xr.DataArray) -> xr.DataArray:
    """The embedding dimension of each series, or infinity if none of those tried is enough."""

    def dimension(x: np.ndarray) -> float:
        return float(_false_neighbors(x).dimension or np.inf)

    return xr.apply_ufunc(dimension, series, input_core_dims=[["time"]], vectorize=True)


def _span(found: xr.DataArray) -> str:
    ends = np.unique([found.min(), found.max()])
    return " to ".join(f"{end:g}" if end <= _MOST else f"over {_MOST}" for end in ends)
