"""No block of the manual escapes both running and checking."""

import code_blocks
import pytest


def fenced(language, code):
    return f"Text.\n\n```{language}\n{code}\n```\n"


def fragment(code):
    return fenced("py", f"# Fragment: needs a network.\n{code}")


@pytest.mark.parametrize(
    ("page", "fault"),
    [
        (fenced("", "x = 1"), "line 3: the block needs a language"),
        (fenced("py", "x = 1"), "Fragment"),
        (fenced("Python", "x = 1"), "Fragment"),
        (fenced("bash", "lattice demo"), "Fragment"),
        (fenced("text", "a") + "\n    x = 1\n", "line 7: code must stand"),
        ("# Title\n    x = 1\n", "code must stand"),
        ("~~~python\nx = 1\n", "code must stand"),
        ("> ```python\n> x = 1\n", "code must stand"),
        (fragment("x = ("), "not Python"),
        (fragment("lt.plot.nothing(net)"), "lt.plot.nothing is not a public name"),
        (fragment("lt.simulate(net, step=3)"), "'step'"),
        (fragment("lt.Electrical(wiring)"), "'g'"),
        (fenced("sh", "A=1 lattice demo \\\n  --sise 3"), "--sise"),
        (fenced("sh", "cd x && python -m lattice reproduce nothing"), "invalid choice"),
        (fenced("sh", "make nothing"), "no target nothing"),
        (fenced("sh", ".venv/bin/python -m benchmarks.nothing"), "no module"),
        (fenced("sh", "python3 gallery/nothing.py"), "no script"),
        (fenced("sh", ".ci/run lint nothing"), "no stage nothing"),
        (fenced("sh", 'pip install ".[dev,nothing]"'), "no extra nothing"),
    ],
)
def test_a_bad_block_is_reported(page, fault):
    (found,) = code_blocks.faults_of_page(page)
    assert fault in found


def test_good_blocks_pass():
    commands = 'lattice demo --size 8 > log  # it\'s quick\nmake test ARGS="-k x"'
    page = fenced("sh", commands) + fenced("sh", "srun python job.py\nlattice --help")
    page += fragment("lt.simulate(net, ...)\nlt.Electrical(**options)")
    page += fenced("python", "def f():\n\n    pass") + "\n$$\na\n\n    b\n$$\n"
    assert list(code_blocks.faults_of_page(page)) == []


def test_the_examples_of_docstrings_are_checked(tmp_path):
    source = 'def f():\n    """Text.\n\n    Example:\n        x = 1\n\n        lt.nothing(x)\n    """\n'
    (tmp_path / "module.py").write_text(source)
    (found,) = code_blocks.faults_of_docstrings(tmp_path)
    assert "module.py, line 2: lt.nothing" in found
