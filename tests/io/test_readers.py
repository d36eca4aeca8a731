"""Files as people save them give the clean file's result, or a message with the line and the cause."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import lattice as lt
from lattice.io import rows, table, workbooks

WIRING = (
    "Source,Target,Weight,Type\nAé,B,0.5,chemical\nB,C,-2,chemical\nC,D,1.25,electrical\nB,Aé,3,chemical\n"
)
TRACE = "time,v,w\n0.5,-65.25,1\n1,2.5e-3,2\n1.5,3,4\n"


def lines(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def workbook(text, notes=True):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes only"] if notes else [1, 2])
    page = book.create_sheet("data")
    page.append(["A title"])
    frame = pd.read_csv(io.StringIO(text))
    for row in [[], list(frame), *frame.values.tolist()]:
        page.append([None, *row])
    book.save(out)
    return out.getvalue()


def npy(array):
    np.save(out := io.BytesIO(), array)
    return out.getvalue()


FORMS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 and tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "old line ends": lambda text: text.replace("\n", "\r"),
    "blanks": lambda text: text.replace(",", "   "),
    "padding": lambda text: text.replace(",", " ,\t"),
    "decimal comma": lambda text: text.replace(",", ";").replace(".", ","),
    "decimal comma and blanks": lambda text: text.replace(",", " ").replace(".", ","),
    "empty rows": lambda text: text.replace("\n", "\r\n\r\n , ,\r\n"),
    "quotes": lines(lambda line: ",".join(f'"{field}"' for field in line.split(","))),
    "reversed columns": lines(lambda line: ",".join(line.split(",")[::-1])),
    "trailing separator": lines(lambda line: line + ","),
    "title": lambda text: "Run 3, by me\nRate,20000\n\n" + text,
    "comments": lambda text: '# a "remark\n' + text.replace("\n", "\n% more, and more\n"),
    "header as a comment": lambda text: "# " + text,
    "units": lambda text: text.replace("\n", "\n(ms),(mV),(-)\n", 1),
    "letter case": lambda text: text.split("\n", 1)[0].upper() + "\n" + text.split("\n", 1)[1],
    "typography": lambda text: (
        text.replace(",-", ",\u2212").replace("5", "\uff15").replace("é", "e\u0301", 1)
    ),
    "pandas index": lambda text: pd.read_csv(io.StringIO(text)).to_csv(),
    "workbook": workbook,
    "records": lambda text: npy(np.genfromtxt(io.StringIO(text), None, delimiter=",", names=True)),
}


def links(topology):
    names = topology.names or range(topology.n)
    weights = np.ones(topology.n_edges) if topology.weights is None else topology.weights
    return [(names[a], names[b], weight) for (a, b), weight in zip(topology.edges, weights)]


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_clean_result(form, file):
    topology = lt.read_graph(file(FORMS[form](WIRING)), type="Chemical")
    assert topology.names == ("Aé", "B", "C", "D")
    assert links(topology) == [("Aé", "B", 0.5), ("B", "C", -2), ("B", "Aé", 3)]
    series = lt.read_series(file(FORMS[form](TRACE)))
    assert (series.time.tolist(), series.dt, series.values.shape) == ([0.5, 1, 1.5], 0.5, (3, 2))
    assert (series["v"].tolist(), series["w"].tolist()) == ([-65.25, 0.0025, 3], [1, 2, 4])


@pytest.mark.parametrize(
    "content, options, n, expected",
    [
        ("0 1\n", {}, 2, [(0, 1, 1)]),
        ("A small network\n0 1\n1 2\n4 0\n", {}, 5, [(0, 1, 1), (1, 2, 1), (4, 0, 1)]),
        ("# data from lab\n0 1 2\n", {}, 2, [(0, 1, 2)]),
        ("# ToNodeId\tFromNodeId\n0\t1\n", {}, 2, [(1, 0, 1)]),
        ("1,2,0.5\n", {"first": 1, "directed": False}, 2, [(0, 1, 0.5), (1, 0, 0.5)]),
        ("0,1\n1,2\n", {"layout": "edges"}, 3, [(0, 1, 1), (1, 2, 1)]),
        ("0,1,gap\n1,5,ampa\n", {"type": "gap"}, 6, [(0, 1, 1)]),
        ("a,b\nb,c\n", {}, 3, [("a", "b", 1), ("b", "c", 1)]),
        ("pre,post,w\npre,post,2\n", {}, 2, [("pre", "post", 2)]),
        ("x,y,z\nb,a,4\n", {"columns": {"source": "y", "target": 0, "weight": "Z"}}, 2, [("a", "b", 4)]),
        ("from,to\nb,C\n", {"names": ["a", "b", "c"]}, 3, [("b", "c", 1)]),
        ("from,to\n720575940,7\n", {"names": True}, 2, [("720575940", "7", 1)]),
        ("from,to\né,b\n".encode("cp1252"), {"encoding": "cp1252"}, 2, [("é", "b", 1)]),
        (npy(np.array([[0, 1], [1, 2], [2, 2]])), {}, 3, [(0, 1, 1), (1, 2, 1), (2, 2, 1)]),
        (npy(np.array([[0, 2.0], [0, 0]])), {"rows": "target"}, 2, [(1, 0, 2)]),
        ("0 0 0 7\n0 0 0 0\n0 0 0 0\n7 0 0 0\n", {}, 4, [(0, 3, 7), (3, 0, 7)]),
        (",a,b\nb,0,0\na,0,2\n", {"rows": "source"}, 2, [("a", "b", 2)]),
        ("a b\na 0 2\nb 0 0\n", {"rows": "source", "names": ["b", "a"]}, 2, [("a", "b", 2)]),
        (",0,1\n0,0,2\n1,0,0\n", {"rows": "source"}, 2, [(0, 1, 2)]),
    ],
)
def test_kinds_of_graph_file(content, options, n, expected, file):
    topology = lt.read_graph(file(content), **options)
    assert (topology.n, links(topology)) == (n, expected)


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("source,target\n0,1\n1,1e12\n", {}, 'line 3: "1e12" .* past the limit'),
        ("source,target\n0,1\n1,5000000\n", {}, "line 3: .* far above"),
        ("source,target\n0,1\n1,2.5\n", {}, "line 3: .* no cell number"),
        ("source,target\n0,1\n1,3\n", {"n": 3}, "line 3: .* not among the 3 cells"),
        ("source,target\n1,2\n", {}, "first=1 or first=0"),
        ("source,target\na,b\nA,c\n", {}, 'line 3: "A" .* may be the cell "a"'),
        ("source,target\na,b\nb,3\n", {}, "line 3: .* number among names"),
        ("source,target\na,b\nb,\n", {}, "line 3: the empty field"),
        ("source,target\na,b\n#N/A,b\n", {}, 'line 3: "#N/A"'),
        ('source,target\na,"b\nb,c\nc,d"\n', {}, "line 2: a quote is not closed"),
        ("source,target\na,b\nb,c,2\nc,a\n", {}, "line 3: it has 3 fields, but line 1 has 2"),
        ("source,target\na,b\nsource,target\nb,c\n", {}, "header or data"),
        ("source,target\né,b\n".encode("cp1252"), {}, "line 2: .*encoding="),
        ("source,target\na,b\n".encode("utf-16-le"), {}, "line 1: .*encoding="),
        ("source,target,Gewicht\n0,1,2\n", {}, "line 1: .* is the weight"),
        ("id,left,right\n0,1,2\n", {}, "is the source"),
        ("left,right\na,b\n", {}, "line 1: .* header or data"),
        ("0,1,n/a\n1,2,1\n2,0,1\n0,2,1\n", {}, 'line 1: "n/a"'),
        ("0,1\n0,0\n", {}, "edges or a matrix"),
        ("0,1\n0,0\n", {"layout": "matrix"}, 'rows="source"'),
        (",a,b\na,0,1\nc,1,0\n", {}, 'line 3: "c"'),
        (WIRING, {"type": "chemicl"}, 'did you mean "chemical"'),
        (WIRING + "A,B,1,\n", {"type": "chemical"}, "line 6: .* no type"),
        (workbook(WIRING, notes=False), {}, "choose one with sheet="),
        (workbook(WIRING)[:900], {}, "no whole xlsx"),
        (npy(np.array([None, 1])), {}, "not a whole npy"),
        ("%%MatrixMarket matrix\n2 2 1\n1 2 1\n", {}, "mmread"),
        ("source,target\n", {}, "no rows of data"),
        ("", {}, "no rows of data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubtful_graph_files_are_refused(content, options, message, file):
    with pytest.raises(ValueError, match=message):
        lt.read_graph(file(content), **options)


@pytest.mark.parametrize(
    "content, options, time, values",
    [
        ("5.00E-005,-1\n1.00E-004,3\n1.50E-004,2\n", {}, [5e-5, 1e-4, 1.5e-4], [-1, 3, 2]),
        ("0.3 1\n0.1 2\n0.2 3\n", {}, None, [[0.3, 1], [0.1, 2], [0.2, 3]]),
        ("0 1\n1 2\n", {"time": False}, None, [[0, 1], [1, 2]]),
        ("Membrane potential\n1\n3\n", {}, None, [1, 3]),
        ("v\n1,5\n3,25\n", {"decimal": ","}, None, [1.5, 3.25]),
        ("time (s) v (mV)\n0 1\n2 3\n", {"columns": "v (mV)"}, [0, 2], [1, 3]),
        ("time,0,1\n0,5,6\n1,7,8\n", {}, [0, 1], [[5, 6], [7, 8]]),
        ("cell,at,a,b\nx,0,?,6\nx,1,7,8\n", {"time": "at", "columns": ["b"]}, [0, 1], [6, 8]),
        ("t;v\n0;1,234\n1;0,5\n", {}, [0, 1], [1.234, 0.5]),
        ("Time (ms);Vm (µV);T (°C)\n0;1;36\n2;3;37\n", {}, [0, 2], [[1, 36], [3, 37]]),
        ("T [K];t\n300;0\n301;2\n", {}, [0, 2], [300, 301]),
        ("T (°C);Vm\n36;1\n37;3\n", {}, None, [[36, 1], [37, 3]]),
        ("t[n];x[n]\n0;5\n2;4\n", {}, [0, 2], [5, 4]),
        ("t(k);T (K)\n0;300\n2;301\n", {}, [0, 2], [300, 301]),
        ("t;T\n0;36\n2;37\n", {}, [0, 2], [36, 37]),
        ("ms;T\n0;36\n2;37\n", {}, [0, 2], [36, 37]),
        ("V;T\n5;0\n4;2\n", {}, [0, 2], [5, 4]),
        (npy(np.float32([1, 3, 2])), {}, None, [1, 3, 2]),
    ],
)
def test_kinds_of_series_file(content, options, time, values, file):
    series = lt.read_series(file(content), **options)
    assert (None if series.time is None else series.time.tolist()) == time
    assert np.asarray(series).tolist() == values


@pytest.mark.parametrize(
    "content, message",
    [
        ("v\n1,5\n3,25\n", 'line 2: "1,5" may be two numbers or one'),
        ("t,v\n0,1,2,5\n0,2,3,5\n", "line 2: it has 4 fields"),
        ("t;v\n0;1,234\n1;2\n", "line 2: .* decimals or thousands"),
        ("t;v\n0;1.234\n1;0,5\n", "line 2: .* has a point"),
        ("t,v\n0,1\n1,nan\n", "line 3: .* not a finite number"),
        ("t,v\n0,1\n1,1_0\n", 'line 3: "1_0"'),
        ("t,v,w\n0,1 mV,1\n1,2 mV,1\n", 'line 2: "1 mV"'),
        ("v\nn/a\n1\n2\n", 'line 2: "n/a"'),
        ("v\n\u201365\n1\n2\n", "line 2"),
        ('v\n1\n""\n2\n', "line 3: the empty field"),
        ("t,v\n0,1\n2,2\n1,3\n", "line 4: .* earlier"),
        ("0 1\n1 2\n2 1\n4 2\n5 1\n", "line 4: .* uneven"),
        ("0,1,2\n0.5,1,2\n", "header or data"),
        ("what,v\na,1\nb,2\nTotal,3\n", "line 4: .* summary"),
        ("t,v,v\n0,1,2\n", "repeat a name"),
        (npy(np.zeros((2, 500))), "transpose"),
        (npy(np.zeros(3, complex)), "real numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubtful_series_files_are_refused(content, message, file):
    with pytest.raises(ValueError, match=message):
        lt.read_series(file(content))


@pytest.mark.parametrize("dt", [5e-5, 1 / 30_000])
def test_times_cut_to_three_digits_are_restored_but_not_across_a_gap(dt, file):
    times = dt * np.arange(1, 3001)
    text = [f"{t:.2E},{np.sin(i)}\n" for i, t in enumerate(times)]
    series = lt.read_series(file("".join(text)))
    assert series.dt == pytest.approx(dt, rel=1e-4)
    np.testing.assert_allclose(series.time, times, atol=0.1 * dt)
    with pytest.raises(ValueError, match="may or may not be time"):
        lt.read_series(file("".join(text[:150] + text[151:])))


@pytest.mark.parametrize("gap", [3, 50, 98])
def test_a_gap_in_time_has_no_dt(gap, file):
    series = lt.read_series(file("t,v\n" + "".join(f"{i / 10},0\n" for i in range(100) if i != gap)))
    with pytest.raises(ValueError, match=f"the step after time {(gap - 1) / 10} is 0.2"):
        _ = series.dt


def test_limits_on_size(file, monkeypatch):
    with (path := file("")).open("wb") as sparse:
        sparse.truncate(rows.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 500 MB"):
        lt.read_series(path)
    monkeypatch.setattr(table, "MOST_FIELDS", 8)
    monkeypatch.setattr(workbooks, "MOST_BYTES", 1000)
    for content in TRACE, npy(np.zeros(9)), workbook("v\n1\n"):
        with pytest.raises(ValueError, match="more than the limit"):
            lt.read_series(file(content))
