import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from PIL import Image

import lattice as lt
from tests.advice.messages import refused
from tests.advice.systems import close
from tests.systems import Linear

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_images():
    times, even = np.array([0, 1, 2, 8.0]), np.arange(9.0)
    with refused("times must rise evenly; resample the values"):
        lt.plot.space_time(times[:, None], times=times)
    values = np.interp(even, times, times)[:, None]
    with refused("so leave out limits="):
        lt.plot.space_time(values, times=even, cyclic=True, limits=(0, 1))
    (image,) = lt.plot.space_time(values, times=even, cyclic=True).images
    close(image.get_array()[:, 0], even % (2 * np.pi))
    close(image.get_extent()[2:], [-0.5, 8.5])


def test_a_film_with_nan():
    frames = np.array([[[np.nan, 1.0]], [[1.0, 0]]])
    with refused("replace NaN with numpy.nan_to_num"):
        lt.plot.animation(frames, "film.gif")
    with Image.open(lt.plot.animation(np.nan_to_num(frames), "film.gif")) as film:
        assert film.n_frames == 2
        ends = plt.get_cmap("viridis")([0.0, 1.0], bytes=True)
        close(np.asarray(film.convert("RGBA"))[0, [0, -1]], ends)


def test_too_many_curves():
    values = np.arange(600.0).reshape(2, 300)
    with refused("is the most to draw; choose some"):
        lt.plot.traces(values)
    close([line.get_ydata() for line in lt.plot.traces(values[:, :2]).lines], [[0, 300], [1, 301]])


def test_maps():
    values = np.arange(8.0).reshape(2, 2, 2)
    cube = xr.DataArray(values, {"a": [0, 1], "b": [0, 1], "c": [0, 1]})
    with refused("choose one of the variables"):
        lt.plot.parameter_map(both := xr.Dataset({"x": cube, "y": -cube}))
    with refused("choose with .sel() or .mean()"):
        lt.plot.parameter_map(both["x"])
    for plane, expected in (cube.sel(c=1), values[..., 1]), (cube.mean("c"), values.mean(2)):
        close(lt.plot.parameter_map(plane).collections[0].get_array(), expected.T)


def test_vectors():
    def result(a, **options):
        return lt.lyapunov(Linear(a=np.array(a)), k=2, steps=60, backend="xla", **options)

    with refused("call lt.lyapunov with vectors=True"):
        lt.plot.lyapunov_vector(result([0.9, 0.1]))
    found = result([0.9, 0.1], vectors=True)
    close(lt.plot.lyapunov_vector(found)[1].lines[0].get_ydata(), [0, -6])

    with pytest.warns(UserWarning, match="NaN"):
        found = lt.analysis.covariant_vectors(
            Linear(a=np.array([0.9, 0])), k=2, steps=4, transient=20, backend="xla"
        )
    with refused("choose an earlier one"):
        lt.plot.lyapunov_vector(found, index=1)
    close(lt.plot.lyapunov_vector(found, index=0, sample=0)[1].lines[0].get_ydata(), [0, -6])

    solid = result(np.reshape([0.9, 0.1, 0.1, 0.2], (1, 2, 2)), vectors=True)
    with refused("draw a slice of result.vectors with lt.plot.frame"):
        lt.plot.lyapunov_vector(solid)
    close(abs(lt.plot.frame(solid.vectors["x"][0, 0]).images[0].get_array()), [[1, 0], [0, 0]])
