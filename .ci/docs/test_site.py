"""The build of the site is strict, and its reference is true to the code."""

import re

import check
import pages
import pytest
import reference

import build
import lattice as lt


def test_sphinx_reports_each_fault_and_follows_links_to_scripts(tmp_path, monkeypatch, capsys):
    files = {
        "README.md": "# Home\n\n[a](docs/a.md#part) [b](docs/a.md#no-part) [c](docs/gone.md) $\\nonsense$",
        "docs/a.md": "# A\n\n## Part\n\n[Script](../gallery/x.py), [home](../README.md), $\\sqrt{x}$",
        "docs/stray.md": "# Stray",
        "gallery/x.py": "the_script = 1",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(pages, "ROOT", tmp_path)
    monkeypatch.setattr(pages, "NAVIGATION", {"Manual": ["a"]})
    monkeypatch.setattr(pages, "NESTED", [])
    pages.gather(tmp_path / "source")
    assert not build.render(tmp_path / "source", tmp_path / "site")
    warnings = [line for line in capsys.readouterr().err.splitlines() if "WARNING" in line]
    assert len(warnings) == 4
    assert all(word in "".join(warnings) for word in ("no-part", "gone", "nonsense", "stray"))
    page = (tmp_path / "site/docs/a.html").read_text(encoding="utf-8")
    assert "<msqrt>" in page and 'href="../gallery/x.py.html"' in page
    assert "the_script" in (tmp_path / "site/gallery/x.py.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("html", "names", "fault"),
    [
        ('<script src="https://example.invalid/a.js"></script>', "", "loads"),
        ('<script>import("https://example.invalid/a.mjs")</script>', "", "loads"),
        ('<link rel="stylesheet" href="//example.invalid/a.css">', "", "loads"),
        ("<style>@font-face { src: url('https://example.invalid/a') }</style>", "", "loads"),
        ('<style>@import "https://example.invalid/a";</style>', "", "loads"),
        ('<img src="gone.png">', "", "loads"),
        ('<a href="#gone">a</a> <a href="https://example.invalid">b</a>', "", "links to #gone"),
        ('<dl><dt id="lt.A"></dt></dl>', "lt.A(x)\nlt.f(x)", "lacks lt.f"),
        ('<dl><dt id="lt.A"></dt><dd><code>a</code></dd></dl>', "lt.A.a\nlt.A.b", "lacks lt.A.b"),
    ],
)
def test_the_check_of_the_built_site_can_fail(tmp_path, html, names, fault):
    (tmp_path / "index.html").write_text(html)
    (tmp_path / "names.txt").write_text(names)
    (found,) = check.faults_of(tmp_path, tmp_path / "names.txt")
    assert fault in found


@pytest.mark.parametrize(
    ("docstring", "fault"),
    [
        (None, "has no docstring"),
        ("Text.\n\nArgs:\n    size: Gone.", "describes size"),
        ("Text.\n\nArgs:\n    n: A line\n    that is not indented.", "name: text"),
        ("Text.\n\nArguments:\n    n: Cells.", "unknown section"),
    ],
)
def test_a_bad_docstring_is_reported(monkeypatch, docstring, fault):
    monkeypatch.setattr(lt.ring, "__doc__", docstring)
    writer = reference.Reference()
    writer.entry(lt.ring)
    assert fault in writer.faults[0]


def test_an_entry_has_inherited_arguments_and_whole_equations():
    entry = reference.Reference().entry(lt.Sigmoidal)
    assert "lt.Sigmoidal(topology, g, *, into=None" in entry and "`max_delay`\n: " in entry
    assert "```text\ncurrent_i = g (reversal - v_i) * sum" in entry


def test_the_citation_names_this_version():
    text = (pages.ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"^version: (.*)", text, re.MULTILINE) == [lt.__version__]
