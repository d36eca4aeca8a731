import subprocess
import sys

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image

import lattice as lt
from lattice.recorders.events import Events
from lattice.recorders.synchrony import SynchronyResult


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.slow
def test_importing_lattice_leaves_matplotlib_and_scipy_out():
    code = "import sys, lattice; lattice.plot.frame; sys.exit(len({'matplotlib', 'scipy'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_frame_shows_the_values_and_keeps_its_label_as_text(ax):
    values = np.arange(6.0).reshape(2, 3)
    assert lt.plot.frame(values, label=r"$\nonsense$", ax=ax) is ax
    np.testing.assert_array_equal(ax.images[0].get_array(), values)
    assert ax.images[0].get_clim() == (0, 5)
    ax.figure.draw_without_rendering()  # mathtext would raise here


def test_a_narrow_frame_is_stretched_and_ticks_are_whole_cells(ax):
    lt.plot.frame(np.ones((2, 500), bool), ax=ax)
    assert ax.get_aspect() == "auto"
    assert [tick for tick in ax.get_yticks() if -0.5 < tick < 1.5] == [0, 1]


def test_animation_has_one_colour_scale(tmp_path):
    frames = np.array([[[0, 1]], [[1, 2]]])
    with Image.open(lt.plot.animation(frames, tmp_path / "a.gif", fps=10)) as film:
        assert (film.n_frames, film.size, film.info["duration"]) == (2, (256, 128), 100)
        for index, values in enumerate(frames):
            film.seek(index)
            expected = colormaps["viridis"](values / 2, bytes=True)[..., :3]
            np.testing.assert_array_equal(np.asarray(film.convert("RGB"))[::128, ::128], expected)


def test_spatial_variance_is_drawn_against_the_times(ax):
    sync = SynchronyResult(2.0, 0.0, np.array([1.0, 3.0]), np.zeros(2))
    lt.plot.spatial_variance(sync, times=[10, 20], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[10, 1], [20, 3]])


def test_phase_distribution_is_a_density(ax):
    first = np.array([10.0, 10.0, 10.0, 60.0])
    events = Events(np.full(4, 2), first, first + 100, 200, 1, None, False)
    lt.plot.phase_distribution(events, bins=4, ax=ax)
    np.testing.assert_allclose([bar.get_height() * np.pi / 2 for bar in ax.patches], [0.75, 0, 0.25, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda folder: lt.plot.frame(np.zeros(3)), r"got shape \(3,\)"),
        (lambda folder: lt.plot.frame(np.eye(2), limits=(1, 0)), "limits"),
        (lambda folder: lt.plot.animation(np.zeros((2, 2, 2)), folder / "a.mp4"), "gif"),
        (lambda folder: lt.plot.animation(np.zeros((2, 2, 2)), folder / "a.gif", fps=0), "fps"),
        (lambda folder: lt.plot.animation(np.full((2, 2, 2), np.nan), folder / "a.gif"), "finite"),
        (lambda folder: lt.plot.spatial_variance(np.zeros(3)), "Synchrony"),
        (lambda folder: lt.plot.phase_distribution(np.zeros(3)), "Bursts"),
    ],
)
def test_bad_input_is_named(call, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        call(tmp_path)


def test_a_mask_blanks_the_outside_and_keeps_it_out_of_the_scale(ax, tmp_path):
    values = np.array([[0.0, 1.0], [2.0, 50.0]])
    image = lt.plot.frame(values, mask=values < 9, ax=ax).images[0]
    assert image.get_clim() == (0, 2)
    np.testing.assert_array_equal(image.get_array().mask, values > 9)
    with Image.open(lt.plot.animation(values[None], tmp_path / "a.gif", mask=values < 9)) as film:
        pixels = np.asarray(film.convert("RGB"))
    np.testing.assert_array_equal(pixels[-1, -1], 255)
    np.testing.assert_array_equal(pixels[-1, 0], colormaps["viridis"](1.0, bytes=True)[:3])


def test_space_time_puts_each_sample_at_its_time(ax):
    values = np.arange(12.0).reshape(3, 4)
    image = lt.plot.space_time(values, times=[2, 4, 6], cyclic=True, ax=ax).images[0]
    assert (tuple(image.get_extent()), image.origin) == ((-0.5, 3.5, 1, 7), "lower")
    np.testing.assert_allclose(image.get_array(), values % (2 * np.pi))
    with pytest.raises(ValueError, match="rise evenly"):
        lt.plot.space_time(values, times=[1, 2, 9])
