"""What each release stored opens whole, and what it left unfinished resumes. `write.py` made the files."""

import re
import shutil
import warnings
from unittest import mock

import numpy as np
import pytest

import lattice as lt
from lattice.simulation import orbit_check
from tests.release.kinds import RELEASES, Release, carry_on

ROUNDING = {"rtol": 1e-10, "atol": 1e-12}
# What a call may say when it has code of the user's that it cannot compare with the code in the file.
UNVERIFIED = re.compile(r'checkpoint ".*" is resumed, but it could not be checked that the code of ')
QUICK = {
    "v0_1": {"starts", "noise", "graphs", "float32", "simulate_stream_after_transient", "lyapunov_cell"}
    | {"sweep", "hysteresis_own"},
    "v0_2": {"graphs", "simulate_delayed"},
}
CORRECTED = {"own_reset"}  # runs that open, but whose further steps the release got wrong


def each(names_in, quick=False):
    """Run a test for these cases of every release."""
    releases = {folder: Release(folder) for folder in RELEASES}
    cases = [
        pytest.param(
            release,
            name,
            id=f"{folder}-{name}",
            marks=() if quick or name in QUICK[folder] else pytest.mark.slow,
        )
        for folder, release in releases.items()
        for name in names_in(release.cases)
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def jobs_of(*calls):
    return lambda cases: [name for name, job in cases.JOBS.items() if job.call.func in calls]


def assert_holds(found, expected, rtol=0.0, atol=0.0):
    """All that the release gave is there, in the same shape and type."""
    assert not expected.keys() - found.keys()
    for path, values in expected.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(found[path], values, rtol=rtol, atol=atol, err_msg=path, strict=True)
        else:
            np.testing.assert_array_equal(found[path], values, err_msg=path, strict=True)


def load(release, name):
    return lt.load(release.files / f"{name}.nc", system=release.cases.RUNS[name].own)


def resume(release, name, folder):
    job = release.cases.JOBS[name]
    for path in release.files.glob(f"{name}.*"):
        shutil.copy(path, folder)
    # The states in these files are marked, so running their orbits again would show a change of code.
    with warnings.catch_warnings(record=True) as heard, mock.patch.object(orbit_check, "_SECONDS", 0):
        warnings.simplefilter("always", UserWarning)
        result = job.run(folder, name)
    said = [str(warning.message) for warning in heard if issubclass(warning.category, UserWarning)]
    assert [text for text in said if not (job.own_code and UNVERIFIED.match(text))] == []
    return result


@each(lambda cases: cases.RUNS, quick=True)
def test_a_run_opens_whole(release, name, unoptimised):
    run = load(release, name)
    assert_holds(release.numbers_of(run, f"{name}/run"), release.numbers(f"{name}/run"), rtol=1e-14)
    assert_holds(
        release.numbers_of(run.to_xarray(), f"{name}/labelled"),
        release.numbers(f"{name}/labelled"),
        rtol=1e-14,
    )


@each(lambda cases: [name for name in cases.RUNS if name not in CORRECTED])
def test_a_run_carries_on(release, name, unoptimised):
    tolerance = {"rtol": 1e-5, "atol": 1e-5} if name == "float32" else ROUNDING
    later = release.numbers_of(carry_on(load(release, name)), f"{name}/later")
    assert_holds(later, release.numbers(f"{name}/later"), **tolerance)


def unbroken_as_resumed(release, name):
    return {
        path.replace("/unbroken", "/resumed"): x for path, x in release.numbers(f"{name}/unbroken").items()
    }


@each(lambda cases: [name for name in jobs_of(lt.simulate, lt.lyapunov)(cases) if name != "lyapunov_cloned"])
def test_a_run_resumes(release, name, tmp_path, unoptimised):
    place = f"{name}/resumed"
    found = release.numbers_of(resume(release, name, tmp_path), place)
    assert_holds(found, release.numbers(place), **ROUNDING)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):  # so the call did not start anew
        assert_holds(found, unbroken_as_resumed(release, name), **ROUNDING)
    if release.cases.JOBS[name].streamed:
        assert_holds(
            release.numbers_of(lt.load(tmp_path / f"{name}.nc"), place), release.numbers(place), **ROUNDING
        )


@each(jobs_of(lt.sweep, lt.hysteresis))
def test_a_scan_resumes(release, name, tmp_path, unoptimised):
    """The marked point comes from the file, and so is the same to the last bit."""
    found, expected = (
        release.numbers_of(resume(release, name, tmp_path), f"{name}/resumed"),
        release.numbers(f"{name}/resumed"),
    )
    assert_holds(found, expected, **ROUNDING)
    marks = {path: x != expected[path] for path, x in unbroken_as_resumed(release, name).items()}
    assert any(mark.any() for mark in marks.values())
    for path, mark in marks.items():
        np.testing.assert_array_equal(found[path][mark], expected[path][mark], err_msg=path)


@pytest.mark.slow
def test_clones_resume(tmp_path, unoptimised):
    """What is in the file stays. The rest depends on the clones' distance, in the order of that distance."""
    release = Release("v0_1")
    result = resume(release, "lyapunov_cloned", tmp_path)
    [resumed] = release.numbers("lyapunov_cloned/resumed/running").values()
    [unbroken] = release.numbers("lyapunov_cloned/unbroken/running").values()
    stored = 1 + np.flatnonzero((resumed != unbroken).any(axis=1))[0]
    assert not np.allclose(resumed[:stored], unbroken[:stored], **ROUNDING)
    np.testing.assert_allclose(result.running[:stored], resumed[:stored], **ROUNDING)
    np.testing.assert_allclose(result.running, resumed, atol=1e-5)


@each(jobs_of(lt.fit))
def test_a_fit_resumes(release, name, tmp_path, unoptimised):
    """It keeps the history in the file and finds the truth, by whatever way."""
    result, stored = resume(release, name, tmp_path), 1 + release.cases.JOBS[name].pieces
    [resumed] = release.numbers(f"{name}/resumed/history").values()
    [unbroken] = release.numbers(f"{name}/unbroken/history").values()
    assert resumed[0] != unbroken[0]
    np.testing.assert_array_equal(result.history[:stored], resumed[:stored])
    assert len(result.history) > stored
    parameter, truth, tolerance = release.cases.FITS[name]
    assert result.parameters[parameter] == pytest.approx(truth, rel=tolerance)


@each(lambda cases: cases.SEEDED)
def test_a_seed_gives_the_same_draws(release, name, unoptimised):
    tolerance = {"rtol": 1e-5, "atol": 1e-5} if name == "noise32" else ROUNDING
    assert_holds(release.numbers_of(release.cases.SEEDED[name](), name), release.numbers(name), **tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("folder", RELEASES)
def test_a_seed_gives_the_same_noise_in_a_kernel(folder):
    release = Release(folder)
    assert_holds(
        release.numbers_of(release.cases.noise("fused"), "noise"), release.numbers("noise"), **ROUNDING
    )
