import sys
import types

import pytest
import xarray as xr

from lattice.cli import main


@pytest.mark.parametrize(("known", "status", "verdict"), [(True, 1, "FAILED"), (False, 0, "not reproduced")])
def test_only_a_known_claim_fails_the_command(known, status, verdict, monkeypatch, tmp_path, capsys):
    def reproduce(study):
        study.compare("right", [1, 2], [1.05, 2], 0.1)
        study.compare("wrong", 1, float("nan"), 0.1, known=known)
        study.data("numbers", xr.DataArray([1, 2], dims="x", name="n"))

    monkeypatch.setitem(sys.modules, "lattice.studies.pacemakers", types.SimpleNamespace(reproduce=reproduce))
    assert main(["reproduce", "pacemakers", "--output", str(tmp_path)]) == status
    right, wrong = (tmp_path / "pacemakers" / "claims.txt").read_text().splitlines()[2:]
    assert (right.endswith("holds"), wrong.endswith(verdict)) == (True, True)
    assert wrong in capsys.readouterr().out
    saved = xr.load_dataset(tmp_path / "pacemakers" / "numbers.nc")
    assert (saved["n"].values.tolist(), saved.attrs["lattice_format"]) == ([1, 2], 1)
