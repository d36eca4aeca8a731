import re

import numpy as np
import pytest
from PIL import Image

import lattice as lt
from lattice import cli

SMALL = ["demo", "--size", "8", "--steps", "2e3", "--transient", "2000"]


def test_demo_reports_the_run_that_its_flags_describe(tmp_path, capsys):
    folder = tmp_path / "new" / "$a b"
    flags = ["--sigma", "-0.3", "--g", "0.05", "--seed", "3", "--backend", "xla", "--animate"]
    assert cli.main([*SMALL, *flags, "--output", str(folder)]) == 0
    net = lt.Network(lt.Rulkov(sigma=-0.3), gap=lt.Electrical(lt.grid((8, 8)), g=0.05, normalize=True))
    record = {"sync": lt.Synchrony(), "bursts": lt.Bursts(times=False)}
    sync = lt.simulate(net, steps=2000, transient=2000, seed=3, record=record, backend="xla")["sync"]
    assert f"m = {sync.m:.3f}, q = {sync.q:.3f}, regime: {sync.regime};" in capsys.readouterr().out
    with Image.open(folder / "demo.png") as picture, Image.open(folder / "demo-sigma-0.3.gif") as film:
        assert np.asarray(picture).std() > 0
        assert film.n_frames > 50


@pytest.mark.filterwarnings("default::UserWarning")
def test_demo_without_a_compiler_warns_once_and_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "absent"))
    monkeypatch.chdir(tmp_path)
    assert cli.main(SMALL) == 0
    out, err = capsys.readouterr()
    assert out.count("on xla") == 2
    assert re.fullmatch("lattice demo: warning: .*compiler.*\n", err)
    assert (tmp_path / "lattice-output" / "demo.png").exists()


@pytest.mark.parametrize(
    ("flag", "value"), [("size", "0"), ("steps", "-5"), ("sigma", "nan"), ("g", "inf"), ("seed", "-1")]
)
def test_a_bad_value_is_named_in_one_line(flag, value, tmp_path, capsys):
    assert cli.main([*SMALL, f"--{flag}", value, "--output", str(tmp_path)]) == 1
    assert re.fullmatch(rf"lattice demo: error: .*\b{flag}\b.*\n", capsys.readouterr().err)


@pytest.mark.parametrize("argv", [[], ["demo", "--steps", "1.5"], ["demo", "--backend", "gpu"]])
def test_bad_usage_is_one_line(argv, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(argv)
    assert capsys.readouterr().err.count("\n") == 1


def test_an_unusable_folder_is_refused_before_the_run(tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    assert cli.main([*SMALL, "--output", str(tmp_path / "file")]) == 1
    assert not capsys.readouterr().out
    assert (tmp_path / "file").read_text() == "kept"


def test_ctrl_c_leaves_no_traceback(tmp_path, capsys, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(lt, "simulate", interrupt)
    assert cli.main([*SMALL, "--output", str(tmp_path)]) == 130
    assert capsys.readouterr().err == "lattice demo: interrupted\n"
