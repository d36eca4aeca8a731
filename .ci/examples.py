"""Run the notebooks at their reduced size, and the Python blocks of the README and the manual.

The other blocks, and the docstrings' examples, are checked without running them: see code_blocks.py.

python .ci/examples.py                    # all of them
python .ci/examples.py docs/models.md     # only these files
python .ci/examples.py --release          # the blocks of the releases, which may warn but must run
python .ci/examples.py --no-run           # only the checks, in a few seconds
"""

import argparse
import contextlib
import io
import json
import linecache
import multiprocessing
import os
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import code_blocks

ROOT = Path(__file__).resolve().parent.parent
WORKERS = 2


def page_blocks(text: str) -> Iterator[tuple[str, str]]:
    """The name and code of each `python` block, padded so that tracebacks give the page's line numbers."""
    blocks = (block for block in code_blocks.blocks_of(text) if block.language == "python")
    for number, block in enumerate(blocks, start=1):
        yield f"block {number} (line {block.line})", "\n" * block.line + block.code


def notebook_blocks(text: str) -> Iterator[tuple[str, str]]:
    """The name and code of each code cell, with QUICK switched on."""
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    sources = ["".join(cell["source"]) for cell in cells]
    tagged = [index for index, cell in enumerate(cells) if "parameters" in cell["metadata"].get("tags", [])]
    if len(tagged) != 1 or "QUICK = False" not in sources[tagged[0]]:
        raise ValueError('a notebook must have one cell tagged "parameters", which sets QUICK = False')
    sources[tagged[0]] = sources[tagged[0]].replace("QUICK = False", "QUICK = True")
    for number, source in enumerate(sources, start=1):
        yield f"code cell {number}", source


def is_still_shown(old: Path) -> bool:
    """Whether today's page has all blocks of a release's page in their order, and so runs them anyway."""
    text = old.read_text(encoding="utf-8")
    page = ROOT / text.split()[4]  # "The Python blocks of PAGE at commit ..."
    today = (
        code.strip() for _, code in page_blocks(page.read_text(encoding="utf-8") if page.exists() else "")
    )
    return all(code.strip() in today for _, code in page_blocks(text))


def failure_of(path: Path, may_warn: bool) -> str | None:
    """Run a file's blocks in one namespace, and describe the first that fails."""
    import matplotlib.pyplot as plt

    blocks = notebook_blocks if path.suffix == ".ipynb" else page_blocks
    namespace = {"__name__": "__main__"}
    printed = io.StringIO()
    place = "reading it"
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(printed),
        warnings.catch_warnings(),
        plt.rc_context(),
    ):
        warnings.simplefilter("default" if may_warn else "error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            for place, source in blocks(path.read_text(encoding="utf-8")):
                name = f"{path.name}, {place}"
                linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
                exec(compile(source, name, "exec"), namespace)
                # A bad label or layout shows only when a figure is laid out.
                for number in plt.get_fignums():
                    plt.figure(number).draw_without_rendering()
                plt.close("all")
        except (Exception, SystemExit):
            return f"{place}\n{printed.getvalue()}{traceback.format_exc()}"
        finally:
            plt.close("all")
            namespace.clear()  # Lets go of mapped files before their folder is removed.
    return None


def timed(path: Path, may_warn: bool) -> tuple[str | None, float, float]:
    """The failure if any, the seconds on the clock, and those of the CPU, the C++ compiler's included."""
    clock, cpu = time.perf_counter(), sum(os.times()[:4])
    failure = failure_of(path, may_warn)
    return failure, time.perf_counter() - clock, sum(os.times()[:4]) - cpu


def faults_without_running(paths: list[Path]) -> Iterator[str]:
    for path in paths:
        name, text = os.path.relpath(path, ROOT), path.read_text(encoding="utf-8")
        texts = {name: text}
        if path.suffix == ".ipynb":
            cells = enumerate(json.loads(text)["cells"], start=1)
            texts = {
                f"{name}, cell {n}": "".join(c["source"]) for n, c in cells if c["cell_type"] == "markdown"
            }
        for place, markdown in texts.items():
            yield from (f"{place}, {fault}" for fault in code_blocks.faults_of_page(markdown))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, help="pages (.md) and notebooks (.ipynb)")
    parser.add_argument("--release", action="store_true", help="run the pages in tests/release/*/examples")
    parser.add_argument("--no-run", action="store_true", help="check the other blocks, and run none")
    options = parser.parse_args()
    if options.release:
        pages = sorted(ROOT.glob("tests/release/*/examples/*.txt"))
        suffixes, everything = (".txt",), [page for page in pages if not is_still_shown(page)]
    else:
        pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
        suffixes, everything = (".md", ".ipynb"), [*sorted(ROOT.glob("notebooks/*.ipynb")), *pages]
    paths = [path.resolve() for path in options.files] or everything
    for path in paths:
        if not path.is_file() or path.suffix not in suffixes:
            parser.error(f"each file must be an existing {' or '.join(suffixes)}, got {path}")

    os.environ["MPLBACKEND"] = "Agg"
    failures = [] if options.release else list(faults_without_running(paths))
    if not options.release and not options.files:
        failures += code_blocks.faults_of_docstrings(ROOT / "lattice")
    if options.no_run:
        paths = []
    # The workers live on, so that files share imports and compiled programs. JAX does not survive a fork.
    with ProcessPoolExecutor(WORKERS, mp_context=multiprocessing.get_context("spawn")) as pool:
        names = {pool.submit(timed, path, options.release): os.path.relpath(path, ROOT) for path in paths}
        for job in as_completed(names):
            try:
                failure, clock, cpu = job.result()
            except BrokenProcessPool:
                failure, clock, cpu = "an unknown block: a worker died before this file was done", 0, 0
            verdict = "FAILED" if failure else "ok"
            print(f"{verdict:6} {clock:6.1f} s ({cpu:5.1f} s of CPU)  {names[job]}", flush=True)
            if failure:
                failures.append(f"{names[job]} failed in {failure}")
    for failure in failures:
        print(f"\n{failure}", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
