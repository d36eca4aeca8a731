"""Local order, the maxima of a slow variable, and spiral tips."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

import lattice as lt
from lattice.analysis import kuramoto_order, local_order, slow_maxima, spiral_tips
from tests.advice.messages import warned

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_local_order_of_a_twisted_ring():
    phases = 2 * np.pi * np.arange(40) * np.array([[0], [3]]) / 40
    expected = [1, abs(np.cos(2 * np.pi * 3 * np.arange(1, 6) / 40).mean())]
    np.testing.assert_allclose(local_order(phases, lt.ring(40, radius=5)).T, np.tile(expected, (40, 1)))


def test_local_order_with_weights_and_a_mask():
    rng = np.random.default_rng(1)
    phases, kernel, mask = rng.uniform(0, 7, (7, 8)), rng.normal(size=(3, 5)), rng.random((7, 8)) < 0.8
    found = jax.jit(local_order)(phases, lt.grid((7, 8), "no-flux", kernel=kernel, mask=mask))
    top, bottom = (
        ndimage.correlate(mask * z, abs(kernel), mode="constant") for z in (np.exp(1j * phases), 1.0)
    )
    np.testing.assert_allclose(found, np.where(mask, abs(top) / bottom, np.nan))


def test_local_order_of_onsets_leaves_silent_cells_out():
    time = np.arange(1, 401)[:, None]
    onsets = slow_maxima(np.cos(2 * np.pi * (time - np.array([0, 10, 20, 0])) / 40) * [1, 1, 1, 0])
    found = local_order(onsets, lt.graph([(0, 3), (1, 3), (1, 0), (3, 0), (3, 1)], n=4), times=[1, 200])
    np.testing.assert_allclose(found, [[np.nan] * 4, [1, np.nan, np.nan, 0.5**0.5]])


def test_slow_maxima_are_the_prominent_peaks():
    walks = np.random.default_rng(2).normal(size=(1000, 3)).cumsum(0)
    found, traced = (
        slow_maxima(walks, dt=0.5, prominence=4),
        jax.jit(slow_maxima)(walks, dt=0.5, prominence=4.0),
    )
    for cell, walk in enumerate(walks.T):
        peaks = 0.5 * (1 + signal.find_peaks(walk, prominence=4)[0])
        for events in found, traced:
            np.testing.assert_array_equal(events.times_of(cell), peaks)
            assert (events.count[cell], events.first[cell], events.last[cell]) == (
                len(peaks),
                *peaks[[0, -1]],
            )
    order = jax.jit(lambda walks: kuramoto_order(slow_maxima(walks, prominence=4.0)).mean)(walks)
    assert order == pytest.approx(kuramoto_order(found).mean)


def test_slow_maxima_pass_over_ripples_noise_and_resting_cells():
    time, rng = np.arange(1, 5001)[:, None], np.random.default_rng(3)
    slow = (np.sin(2 * np.pi * time / 500) + 0.15 * np.sin(time / 2)) * [1, 0.3, 0]
    series = 1e-7 * (slow + rng.normal(size=slow.shape) * [0.05, 0.01, 0.05] - 3)
    np.testing.assert_array_equal(slow_maxima(series).count, [10, 10, 0])
    with pytest.warns(UserWarning, match="maxima may be missed"):
        slow_maxima(series + 3e-8 * rng.normal(size=slow.shape))


def test_tips_of_a_bilinear_field_are_exact():
    row, column = np.indices((9, 12))
    for at in (3.3, 7.6), (4, 5), (4, 5.5), (2.5, 6):  # also on a cell, and on the sides of a square
        down, right = row - at[0], column - at[1]
        x, y = right + 0.3 * down + 0.02 * down * right, down - 0.03 * down * right
        tips = spiral_tips(np.stack([x, x]) + 2, np.stack([y, -y]) + 1, center=(2, 1))
        np.testing.assert_allclose(tips.positions, [[at], [at]])
        np.testing.assert_array_equal(tips.charges, [[1], [-1]])


def test_tips_across_periodic_edges_and_within_masks():
    row, column = np.indices((20, 30))
    phase = np.arctan2(np.sin(2 * np.pi * (row + 0.5) / 20), np.sin(2 * np.pi * (column - 3.5) / 30))
    tips = jax.jit(lambda phase: spiral_tips(phase, periodic=True, most=5))(phase)
    np.testing.assert_allclose(
        tips.positions, [[9.5, 3.5], [9.5, 18.5], [19.5, 3.5], [19.5, 18.5], [np.nan] * 2]
    )
    np.testing.assert_array_equal(tips.charges, [-1, 1, 1, -1, 0])
    assert spiral_tips(phase, periodic=(False, True)).count == 2
    np.testing.assert_allclose(spiral_tips(phase, mask=column != 4).positions, [[9.5, 18.5]])
    assert spiral_tips(0 * phase).positions.shape == (0, 2)
    assert spiral_tips(np.random.default_rng(4).uniform(0, 7, (20, 30)), periodic=True).charges.sum() == 0


def test_a_state_of_three_dimensions_is_not_taken_for_a_film_in_silence(tmp_path):
    _, row, column = np.indices((2, 6, 7))
    film, tips = np.arctan2(row - 2.5, column - 3.5), [[[2.5, 3.5]]] * 2
    state = jax.numpy.asarray(film)
    cube = lt.Network(lt.PhaseOscillator(), gap=lt.Sinusoidal(lt.grid(film.shape), 0.1))
    lt.simulate(cube, steps=0, dt=0.1, state={"theta": film}, backend="xla").save(tmp_path / "cube.nc")
    for solid in (
        state,
        lt.load(tmp_path / "cube.nc").state["theta"],
        film[None],
        xr.DataArray(film, dims=("z", "y", "x")),
    ):
        with warned("Pass one plane at a time"):
            spiral_tips(solid, most=1)
    labelled = xr.DataArray(np.moveaxis(film, 0, 2), dims=("y", "x", "time"))
    for found in (
        spiral_tips(film),
        spiral_tips(labelled),
        jax.jit(jax.vmap(lambda x: spiral_tips(x, most=1)))(state),
    ):
        np.testing.assert_allclose(found.positions, tips)


FRAME = np.zeros((4, 4))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jax.jit(spiral_tips)(FRAME), "needs most="),
        (lambda: spiral_tips(FRAME, FRAME), "need center="),
        (lambda: spiral_tips(FRAME[0]), "rows, columns"),
        (lambda: spiral_tips(FRAME, mask=FRAME[1:] > 0), "mask must be"),
        (lambda: spiral_tips(FRAME, periodic="no-flux"), "periodic must be"),
        (lambda: local_order(FRAME, lt.ring(5)), "topology's shape"),
        (lambda: local_order(FRAME, 3), "topology must be"),
        (lambda: slow_maxima(FRAME, prominence=0), "prominence must be positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
