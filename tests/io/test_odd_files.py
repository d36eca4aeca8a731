"""Odd names, gaps and other programs' formats are read, or refused with advice that works."""

import ast
import bz2
import gzip
import lzma
import re
import zipfile
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pytest
import scipy.io

import lattice as lt
from tests.io.test_readers import links, npy, workbook

NAN = np.nan
ATF = 'ATF\t1.0\n3\t2\n"Mode=Gap Free"\n"Comment="\n"Signals="\t"IN 0"\n'
ATF += '"Time (s)"\t"Trace #1 (mV)"\n0\t-65\n2\t-64\n'


def pairs(topology):
    return " ".join(f"{a}>{b}" for a, b, _ in links(topology))


@pytest.mark.parametrize(
    "content, expected",
    [
        ("source,target\na,b\nb,#c\n#c,a\n", "a>b b>#c #c>a"),
        (workbook("source,target\na,b\nb,#c\n#c,a\n"), "a>b b>#c #c>a"),
        ("source,target,note\na,#c,x\n#c,a,\n", "a>#c #c>a"),
        ("source,target\na,#\n#,a\n", "a># #>a"),
        ("%c a 1\na b 2\n# a remark\nb %c 3\n", "%c>a a>b b>%c"),
        ("source,target\na,b\n#1,#2\n#2,#1\n", "a>b #1>#2 #2>#1"),
        ("source,target\na,b\n#b,a\n# checked, twice\nb,c\n", "a>b b>c"),
        ("source,target\n0,1\n#1,2\n1,0\n", "0>1 1>0"),
        ("source,target\na,NA\nNA,b\n", "a>NA NA>b"),
        ("source,target\na,None\nNone,nan\nnan,b\n", "a>None None>nan nan>b"),
        ("Würzburg lab\nsource,target\na,b\n".encode("cp1252"), "a>b"),
        ("a b {}\nb #c {}\n#c a {}\n", "a>b b>#c #c>a"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_odd_names(content, expected, file):
    assert pairs(lt.read_graph(file(content))) == expected


def test_a_matrix_with_a_marked_name(file):
    assert pairs(lt.read_graph(file(",a,#b\na,0,1\n#b,1,0\n"))) == "a>#b #b>a"


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("nodes", ["abc", [0, 1, 2]])
def test_what_networkx_writes(nodes, delimiter, tmp_path):
    a, b, c = nodes
    graph = nx.DiGraph(
        [(a, b, {"weight": 2, "type": "x, y"}), (b, c, {"type": "z", "weight": np.float64(-0.5)})]
    )
    nx.write_edgelist(graph, path := tmp_path / "edges", delimiter=delimiter)
    assert links(lt.read_graph(path)) == [(a, b, 2), (b, c, -0.5)]
    assert links(lt.read_graph(path, type="z")) == [(b, c, -0.5)]
    nx.write_edgelist(nx.grid_2d_graph(1, 2), path)
    assert pairs(lt.read_graph(path)) == "(0, 0)>(0, 1)"


@pytest.mark.parametrize(
    "content, options, names, time, values",
    [
        ("At 37 °C\nt,Vm (µV)\n0,1\n1,2\n".encode("cp1252"), {}, ["Vm (µV)"], [0, 1], [1, 2]),
        (ATF, {}, ["Trace #1 (mV)"], [0, 2], [-65, -64]),
        (ATF.replace("\t", ","), {}, ["Trace #1 (mV)"], [0, 2], [-65, -64]),
        (ATF.replace("3\t2", "2\t2"), {}, ["Trace #1 (mV)"], [0, 2], [-65, -64]),
        ("sec,mV\n0,5\n0.5,4\n", {}, ["mV"], [0, 0.5], [5, 4]),
        ("v,Time in ms\n5,0\n4,2\n", {}, ["v"], [0, 2], [5, 4]),
        ("s,v\n0.1,5\n0.2,4\n0.7,3\n", {}, ["s", "v"], None, [[0.1, 5], [0.2, 4], [0.7, 3]]),
        ("t,v\n0,1\n1,2\n1,3\n", {}, ["v"], [0, 1, 1], [1, 2, 3]),
        ("# https://example.org/data\n1\n3\n", {}, ["0"], None, [1, 3]),
        ("# C:\\data\\trace.txt\n1\n3\n", {}, ["0"], None, [1, 3]),
        ("# dV/dt (mV/ms)\n1\n3\n", {}, ["dV/dt (mV/ms)"], None, [1, 3]),
        ("# v\n# someone@example.org\n1\n3\n", {}, ["v"], None, [1, 3]),
        (
            "t,v,w\n0,,1\n1,NaN,NA\n2,3,4\n",
            {"gaps": True},
            ["v", "w"],
            [0, 1, 2],
            [[NAN, 1], [NAN, NAN], [3, 4]],
        ),
        ("v\nNA\nNA\n1\nNA\n", {"gaps": True}, ["v"], None, [NAN, NAN, 1, NAN]),
        ("v,w\n1,\n2,\n", {"gaps": True}, ["v", "w"], None, [[1, NAN], [2, NAN]]),
        ("t;v\n0;\n1;0,5\n", {"gaps": True}, ["v"], [0, 1], [NAN, 0.5]),
        ("v\n\n1\n\n# note\n3\n\n", {"gaps": True}, ["v"], None, [NAN, 1, NAN, 3]),
        ("nan 1\n2 3\n1 4\n", {"gaps": True}, ["0", "1"], None, [[NAN, 1], [2, 3], [1, 4]]),
        (npy(np.array([1, NAN])), {"gaps": True}, ["0"], None, [1, NAN]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_odd_recordings(content, options, names, time, values, file):
    series = lt.read_series(file(content), **options)
    assert (list(series.names), None if series.time is None else series.time.tolist()) == (names, time)
    np.testing.assert_array_equal(series, values)


def test_what_may_be_a_gap_is_not_hidden(file):
    with pytest.warns(UserWarning, match="line 4: an empty row.*gaps=True"):
        lt.read_series(file("v\n1\n2\n\n3\n"))
    with pytest.raises(ValueError, match="not evenly spaced"):
        _ = lt.read_series(file("t,v\n0,1\n1,2\n1,3\n2,4\n")).dt
    with pytest.raises(ValueError, match="not a finite number"):
        lt.read_series(file("t,v\n0,1\n1,inf\n"), gaps=True)


@pytest.mark.parametrize(
    "read, content",
    [
        (lt.read_graph, "source,target\na,b\n#c,a\n"),
        (lt.read_graph, "source,target\n#a,b\n"),
        (lt.read_graph, "source,target\na,b\nb,NA\n"),
        (lt.read_graph, "source,target\na,b\nNA,NA\n"),
        (lt.read_graph, "source,target\na,b\nb,3\n"),
        (lt.read_graph, "source,target\n1,2\n"),
        (lt.read_graph, "source,target\né,b\n".encode("cp1252")),
        (lt.read_series, "t,v\n0,1\n1,\n2,3\n"),
        (lt.read_series, "t,v,w\n0,1,\n1,2,\n"),
        (lt.read_series, "0 1\n1 2\n2 1\n2 2\n3 1\n4 1\n"),
        (lt.read_series, "0 1\n1 2\n2 1\n0 2\n1 1\n2 1\n"),
        (lt.read_series, "t,v\n0,1\n2,2\n1,3\n"),
        (lt.read_series, "sec,v\n0,1\n2,2\n1,3\n"),
        (lt.read_series, "0,5\n1,25\n2,5\n"),
    ],
)
def test_each_argument_that_a_message_offers_works(read, content, file):
    with pytest.raises(ValueError) as refusal:
        read(path := file(content))
    offers = re.findall(r'(\w+)=(True|False|\d+|"[^"]*")', str(refusal.value).split(": ", 1)[1])
    assert offers
    for name, value in offers:
        read(path, **{name: ast.literal_eval(value)})


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("trace.csv", "1\n")


def write_with(save):
    def write(path):
        with path.open("wb") as raw:
            save(raw)

    return write


WRITERS = {
    "MATLAB": write_with(lambda raw: scipy.io.savemat(raw, {"v": [1.0]})),
    "npz": write_with(lambda raw: np.savez(raw, v=[1.0])),
    "Matrix Market": write_with(lambda raw: scipy.io.mmwrite(raw, np.eye(3))),
    "zip": write_zip,
    "bz2": lambda path: path.write_bytes(bz2.compress(b"1\n")),
    "gzip": lambda path: path.write_bytes(gzip.compress(b"1\n")),
    "xz": lambda path: path.write_bytes(lzma.compress(b"1\n")),
    "HDF5": lambda path: h5py.File(path, "w").close(),
    "GraphML": lambda path: nx.write_graphml(nx.path_graph(3), path),
    "GEXF": lambda path: nx.write_gexf(nx.path_graph(3), path),
    "GML": lambda path: nx.write_gml(nx.path_graph(3), path),
    "Pajek": lambda path: nx.write_pajek(nx.path_graph(3), path),
}


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_another_format_is_named_with_two_lines_that_read_it(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WRITERS[name](path := Path("it's data"))
    with pytest.raises(ValueError, match=name) as refusal:
        lt.read_graph(path)
    _, imports, reads = str(refusal.value).split("\n    ")
    exec(f"{imports}\n{reads}", {"lt": lt})


def test_formats_of_recording_programs_are_named(file, tmp_path):
    with pytest.raises(ValueError, match=r"ABF.*\n.*import pyabf"):
        lt.read_series(file(b"ABF2\0\0\x06\x02" + bytes(500)))
    with h5py.File(path := tmp_path / "session", "w") as session:
        session.attrs["nwb_version"] = "2.7.0"
    with pytest.raises(ValueError, match=r"NWB.*\n.*import pynwb"):
        lt.read_series(path)
