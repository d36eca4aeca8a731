"""What the release stored opens whole, and what it left unfinished resumes. `write.py` made the files."""

import re
import shutil
import warnings
from unittest import mock

import numpy as np
import pytest

import lattice as lt
from lattice.simulation import orbit_check
from tests.release import cases
from tests.release.cases import FILES, JOBS, RUNS, numbers_of

ROUNDING = {"rtol": 1e-10, "atol": 1e-12}
# What a call may say when it has code of the user's that it cannot compare with the code in the file.
UNVERIFIED = re.compile(r'checkpoint ".*" is resumed, but it could not be checked that the code of ')
QUICK = {"starts", "noise", "graphs", "float32"}
QUICK |= {"simulate_stream_after_transient", "lyapunov_cell", "sweep", "hysteresis_own"}
SCANS = ["sweep", "sweep_own", "hysteresis", "hysteresis_own"]
FITS = {
    "fit_traces": ("I", cases.CURRENT, 1e-4),
    "fit_traces_own": ("stiffness", cases.STIFFNESS, 1e-4),
    "fit_statistics": ("I", 2.0, 0.005),  # one spike in 289
    "fit_statistics_own": ("r", cases.GROWTH, 1e-4),
}


def each(names):
    return [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in names]


def assert_holds(found, expected, rtol=0.0, atol=0.0):
    """All that the release gave is there, in the same shape and type."""
    assert not expected.keys() - found.keys()
    for path, values in expected.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(found[path], values, rtol=rtol, atol=atol, err_msg=path, strict=True)
        else:
            np.testing.assert_array_equal(found[path], values, err_msg=path, strict=True)


def load(name):
    return lt.load(FILES / f"{name}.nc", system=RUNS[name].own)


def resume(name, folder):
    for path in FILES.glob(f"{name}.*"):
        shutil.copy(path, folder)
    # The states in these files are marked, so running their orbits again would show a change of code.
    with warnings.catch_warnings(record=True) as heard, mock.patch.object(orbit_check, "_SECONDS", 0):
        warnings.simplefilter("always", UserWarning)
        result = JOBS[name].run(folder, name)
    said = [str(warning.message) for warning in heard if issubclass(warning.category, UserWarning)]
    assert [text for text in said if not (JOBS[name].own_code and UNVERIFIED.match(text))] == []
    return result


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_whole(name, release, unoptimised):
    run = load(name)
    assert_holds(numbers_of(run, f"{name}/run"), release(f"{name}/run"), rtol=1e-14)
    assert_holds(numbers_of(run.to_xarray(), f"{name}/labelled"), release(f"{name}/labelled"), rtol=1e-14)


@pytest.mark.parametrize("name", each(name for name in RUNS if name != "own_reset"))
def test_a_run_carries_on(name, release, unoptimised):
    tolerance = {"rtol": 1e-5, "atol": 1e-5} if name == "float32" else ROUNDING
    later = numbers_of(cases.carry_on(load(name)), f"{name}/later")
    assert_holds(later, release(f"{name}/later"), **tolerance)


def unbroken_as_resumed(name, release):
    return {path.replace("/unbroken", "/resumed"): x for path, x in release(f"{name}/unbroken").items()}


@pytest.mark.parametrize(
    "name", each(name for name in JOBS if name not in {*SCANS, *FITS, "lyapunov_cloned"})
)
def test_a_run_resumes(name, release, tmp_path, unoptimised):
    place = f"{name}/resumed"
    found = numbers_of(resume(name, tmp_path), place)
    assert_holds(found, release(place), **ROUNDING)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):  # so the call did not start anew
        assert_holds(found, unbroken_as_resumed(name, release), **ROUNDING)
    if JOBS[name].streamed:
        assert_holds(numbers_of(lt.load(tmp_path / f"{name}.nc"), place), release(place), **ROUNDING)


@pytest.mark.parametrize("name", each(SCANS))
def test_a_scan_resumes(name, release, tmp_path, unoptimised):
    """The marked point comes from the file, and so is the same to the last bit."""
    found, expected = numbers_of(resume(name, tmp_path), f"{name}/resumed"), release(f"{name}/resumed")
    assert_holds(found, expected, **ROUNDING)
    marks = {path: x != expected[path] for path, x in unbroken_as_resumed(name, release).items()}
    assert any(mark.any() for mark in marks.values())
    for path, mark in marks.items():
        np.testing.assert_array_equal(found[path][mark], expected[path][mark], err_msg=path)


@pytest.mark.slow
def test_clones_resume(release, tmp_path, unoptimised):
    """What is in the file stays. The rest depends on the clones' distance, in the order of that distance."""
    result = resume("lyapunov_cloned", tmp_path)
    [resumed] = release("lyapunov_cloned/resumed/running").values()
    [unbroken] = release("lyapunov_cloned/unbroken/running").values()
    stored = 1 + np.flatnonzero((resumed != unbroken).any(axis=1))[0]
    assert not np.allclose(resumed[:stored], unbroken[:stored], **ROUNDING)
    np.testing.assert_allclose(result.running[:stored], resumed[:stored], **ROUNDING)
    np.testing.assert_allclose(result.running, resumed, atol=1e-5)


@pytest.mark.parametrize("name", each(FITS))
def test_a_fit_resumes(name, release, tmp_path, unoptimised):
    """It keeps the history in the file and finds the truth, by whatever way."""
    result, stored = resume(name, tmp_path), 1 + JOBS[name].pieces
    [resumed] = release(f"{name}/resumed/history").values()
    [unbroken] = release(f"{name}/unbroken/history").values()
    assert resumed[0] != unbroken[0]
    np.testing.assert_array_equal(result.history[:stored], resumed[:stored])
    assert len(result.history) > stored
    parameter, truth, tolerance = FITS[name]
    assert result.parameters[parameter] == pytest.approx(truth, rel=tolerance)


@pytest.mark.parametrize("name", each(cases.SEEDED))
def test_a_seed_gives_the_same_draws(name, release, unoptimised):
    tolerance = {"rtol": 1e-5, "atol": 1e-5} if name == "noise32" else ROUNDING
    assert_holds(numbers_of(cases.SEEDED[name](), name), release(name), **tolerance)


@pytest.mark.slow
def test_a_seed_gives_the_same_noise_in_a_kernel(release):
    assert_holds(numbers_of(cases.noise("fused"), "noise"), release("noise"), **ROUNDING)
