import gzip
import json
import pickle
import tarfile
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.io
import xarray as xr

import lattice as lt
from tests.advice.messages import refused, warned
from tests.advice.systems import close, links
from tests.io.test_readers import workbook

NAN = np.nan


def file(content):
    Path("file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return "file"


def edges(content, **options):
    return links(lt.read_graph(file(content), **options))


def series(content, **options):
    """The times, if there are any, and then each column."""
    found = lt.read_series(file(content), **options)
    return ([] if found.time is None else [found.time.tolist()]) + found.values.T.tolist()


def test_comments():
    text = "source,target\na,b\n#c,a\n"
    with refused("may start a comment or be a name"):
        edges(text)
    assert edges(text, comments=True) == {("a", "b"): 1}
    assert edges(text, comments=False) == {("a", "b"): 1, ("#c", "a"): 1}
    with refused("if the lines that start with # or % are data"):
        edges(text := "source,target\n#a,b\n")
    assert edges(text, comments=False) == {("#a", "b"): 1}


def test_the_roles_of_columns():
    with refused("Pass columns=", ", with None for no weights"):
        edges(text := "source,target,area\n0,1,7\n")
    assert edges(text, columns={"weight": "area"}) == edges(text, columns={"weight": 2}) == {(0, 1): 7}
    assert edges(text, columns={"weight": None}) == {(0, 1): 1}


def test_the_numbers_of_cells():
    with refused("if it is right, pass n=", "if the numbers are only labels, pass names=True"):
        edges(text := "source,target\n0,50000\n")
    assert edges(text, n=50_001) == {(0, 50_000): 1}
    assert edges(text, names=True) == {("0", "50000"): 1}
    with refused("say where the numbers start"):
        edges(text := "source,target\n1,2\n")
    with refused("check n= and first="):
        edges(text, n=2)
    assert edges(text, first=1) == edges(text, n=2, first=1) == {(0, 1): 1}
    assert edges(text, first=0) == edges(text, n=3) == {(1, 2): 1}


def test_the_names_of_cells():
    with refused("may end in a comment; remove that"):
        edges(text := "source,target\na,b # c\n")
    assert edges(text.replace(" # c", "")) == {("a", "b"): 1}
    assert edges(text, names=["a", "b # c"]) == {("a", "b # c"): 1}
    with refused("may mark a missing value", "pass names=True"):
        edges(text := "source,target\na,b\nb,NA\n")
    assert edges(text, names=True) == {("a", "b"): 1, ("b", "NA"): 1}
    with refused("list all cells in names="):
        edges(text := "source,target\na,b\nb,?\n")
    assert edges(text, names=["a", "b", "?"]) == {("a", "b"): 1, ("b", "?"): 1}
    with refused("is a number among names"):
        edges(text := "source,target\na,b\nb,3\n")
    assert edges(text, names=True) == {("a", "b"): 1, ("b", "3"): 1}
    with refused("spell it alike"):
        edges(text := "source,target\na,b\nB,a\n")
    assert edges(text.replace("B", "b")) == edges(text, names=["a", "b"]) == {("a", "b"): 1, ("b", "a"): 1}
    assert edges(text, names=["a", "b", "B"]) == {("a", "b"): 1, ("B", "a"): 1}


def test_edges_or_a_matrix():
    with refused("rows may be edges or a matrix"):
        edges(text := "0 2\n2 0\n")
    assert edges(text, layout="edges") == {(0, 2): 1, (2, 0): 1}
    assert edges(text, layout="matrix") == {(0, 1): 2, (1, 0): 2}


def test_where_a_table_starts():
    with refused("may be a header or data"):
        series(text := "0,1,2\n0.5,3,4\n", time=False)
    assert series(text, time=False, header=True) == [[0.5], [3], [4]]
    assert series(text, time=False, header=False) == [[0, 0.5], [1, 3], [2, 4]]
    with refused("skip= passes over lines"):
        series(text := "rig 2\n1\n3\n", header=1)
    with refused("if the table starts lower down"):
        series("2nd\n1\n3\n")
    assert series(text, skip=1) == series("2nd\n1\n3\n", skip=1) == [[1, 3]]
    assert series("2nd\n1\n3\n", header=True) == [[1, 3]]


def test_separators_and_decimal_marks():
    with refused("may be two numbers or one"):
        series(text := "7,5\n1,25\n3,5\n")
    assert series(text, separator=",") == [[7, 1, 3], [5, 25, 5]]
    assert series(text, decimal=",") == [[7.5, 1.25, 3.5]]
    with refused("may mark decimals or thousands"):
        series(text := "t;v\n0;1,234\n1;2\n")
    assert series(text, decimal=",") == [[0, 1], [1.234, 2]]
    assert series(text.replace(",", "")) == [[0, 1], [1234, 2]]
    with refused("has a point, but the decimal mark is"):
        series(text := "t;v\n0;1.234\n1;0,5\n")
    assert series(text.replace(".", "")) == [[0, 1], [1234, 0.5]]


def test_rows_of_unequal_length():
    with refused("mend the file, or say how to read it with"):
        series(text := "1,2,3\nt,v\n0,5\n1,6\n", header=True)
    assert series(text, skip=1) == series(text[6:]) == [[0, 1], [5, 6]]
    with refused("mend the file, or say how to read it with"):
        series(text := "v\n5\n6,5\n7,5\n")
    assert series(text, separator=";") == series(text, decimal=",") == [[5, 6.5, 7.5]]


def test_the_column_of_times():
    with refused("may each be the time"):
        series(text := "time,t\n5,0\n6,2\n")
    assert series(text, time="t") == [[0, 2], [5, 6]]
    with refused("name the column with time= when reading"):
        _ = lt.read_series(file("at,v\n0,5\n2,6\n")).dt
    assert lt.read_series("file", time="at").dt == 2
    with refused("no column of samples is left"):
        series(text := "t\n3\n1\n")
    assert series(text, time=False, columns="t") == [[3, 1]]
    with refused("is earlier than the time before"):
        series(text := "t,v\n0,1\n2,2\n1,3\n")
    assert series(text, time=False) == [[0, 2, 1], [1, 2, 3]]
    with refused("gives no time; mend it"):
        series(text := "t,v\n0,1\n,2\n2,3\n")
    assert series(text.replace("\n,", "\n1,")) == [[0, 1, 2], [1, 2, 3]]
    np.testing.assert_equal(series(text, time=False, gaps=True), [[0, NAN, 2], [1, 2, 3]])


def test_uneven_times():
    columns = [[0, 1, 2, 4, 5], [0, 2, 4, 8, 10]]
    with refused("so this may or may not be time", "pass time=0 or time=False"):
        series(text := "0 0\n1 2\n2 4\n4 8\n5 10\n")
    assert series(text, time=0) == series(text, time=False) == columns
    uneven = lt.read_series("file", time=0)
    with refused("resample them, as with np.interp"):
        _ = uneven.dt
    close(np.interp(np.arange(6), uneven.time, uneven), 2 * np.arange(6))
    with refused("to read it as it is, pass time=False"):
        series(text := "0 1\n1 2\n2 1\n0 2\n1 1\n2 1\n")
    assert series(text, time=False) == [[0, 1, 2, 0, 1, 2], [1, 2, 1, 2, 1, 1]]


def test_the_choice_of_columns():
    with refused("choose some by position in columns="):
        series(text := "t,v,v\n0,1,2\n")
    with refused("give a position, from 0"):
        series(text, columns="v")
    assert series(text, columns=2) == [[0], [2]]
    found = lt.read_series(file("v,w\n1,2\n3,4\n"))
    with refused("for samples, index .values"):
        found[0]
    assert found.values[0].tolist() == [1, 2]


def test_gaps():
    with refused("to read gaps as NaN, pass gaps=True"):
        series(text := "t,v\n0,1\n1,\n2,3\n")
    np.testing.assert_equal(series(text, gaps=True), [[0, 1, 2], [1, NAN, 3]])
    with warned("an empty row was passed over"):
        series(text := "v\n1\n\n3\n4\n")
    np.testing.assert_equal(series(text, gaps=True), [[1, NAN, 3, 4]])
    assert series(text, gaps=False) == [[1, 3, 4]]


def test_rows_that_are_no_samples():
    with refused("each sample must be a row; transpose it"):
        series(" ".join(["1.5", "2.5"] * 10))
    assert series("\n".join(["1.5", "2.5"] * 10)) == [[1.5, 2.5] * 10]
    with refused("marks a summary and not a sample"):
        series(text := "what,v\na,1\nb,2\nTotal,3\n")
    assert series(text.removesuffix("Total,3\n")) == [[1, 2]]


def test_encodings():
    text, expected = "source,target\né,b\n", {("é", "b"): 1}
    with refused("this row of data is not UTF-8 text", "save it as UTF-8, or name its encoding"):
        edges(text.encode("cp1252"))
    with refused("is unknown; "):
        edges(text, encoding="windows")
    with refused("the byte "):
        edges(text.encode("cp1252"), encoding="utf-8")
    with refused("is a control character, not text; remove it"):
        edges(text.encode("utf-16-le"))
    for encoding in "cp1252", "utf-16-le":
        assert edges(text.encode(encoding), encoding=encoding) == edges(text) == expected


def test_workbooks():
    content = workbook("t,v\n0,2\n", notes=False)
    with refused("choose one with sheet="):
        series(content)
    assert series(content, sheet="data") == [[0], [2]]
    with refused("locked Excel workbook; save it as xlsx or CSV"):
        series(b"\xd0\xcf\x11\xe0" + bytes(100))
    with refused("(ods); save it as xlsx or CSV"):
        series(b"PK\x03\x04" + bytes(26) + b"mimetypeapplication/vnd.oasis")
    assert series(workbook("t,v\n0,2\n")) == series("t,v\n0,2\n") == [[0], [2]]


def after_the_two_lines():
    """The names that they define."""
    with refused("These two lines read it") as refusal:
        lt.read_series("file")
    _, imports, reads = str(refusal.value).split("\n    ")
    exec(f"{imports}\n{reads}", names := {"lt": lt})
    return names


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_other_formats():
    values = np.array([1, 3, 2], np.int16)
    scipy.io.savemat("file", {"v": values}, appendmat=False)
    close(after_the_two_lines()["arrays"]["v"][0], values)
    scipy.io.wavfile.write("file", 8000, values)
    close(after_the_two_lines()["samples"], values)
    for engine in "scipy", "h5netcdf":
        xr.Dataset({"v": ("time", values)}).to_netcdf("file", engine=engine)
        with after_the_two_lines()["arrays"] as arrays:
            close(arrays["v"], values)
    for content in pickle.dumps({"v": 1}), json.dumps({"v": 1}):
        file(content)
        assert after_the_two_lines()["content"] == {"v": 1}
    file(gzip.compress(b"1\n3\n2\n"))
    after_the_two_lines()
    close(lt.read_series("unpacked.txt"), values)
    with tarfile.open("file", "w") as archive:
        archive.add("unpacked.txt")
    after_the_two_lines()
    close(lt.read_series("unpacked/unpacked.txt"), values)


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gexf, nx.write_gml, nx.write_pajek])
def test_other_formats_of_graphs(write):
    write(nx.DiGraph([("a", "b", {"weight": 2.0}), ("c", "b", {"weight": 0.5})]), "file")
    assert links(after_the_two_lines()["topology"]) == {("a", "b"): 2, ("c", "b"): 0.5}
