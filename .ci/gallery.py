"""Run the scripts in gallery/ as a user would, and check their lengths, pictures and numbers.

python .ci/gallery.py                  # all of them, small
python .ci/gallery.py spiral kaneko    # only these
python .ci/gallery.py --full           # at full size, and put their pictures and numbers into the manual

With --full, the name `readme` stands for the README's example, whose animation goes into the README.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from examples import ROOT, WORKERS, page_blocks
from PIL import Image

PAGE, IMAGES = ROOT / "docs/gallery.md", ROOT / "docs/images/gallery"
MOST_LINES = 39
# A script prints lines such as "Angular speed: 1.835 (published: 1.838)".
RESULT = re.compile(r"^.+: (?P<found>\S+) \([\w ]+: (?P<reference>\S+)\)$", re.MULTILINE)
# How far each printed number may lie from its reference, at either size.
TOLERANCES = {
    "brunel": [2, 3],  # 5%
    "chimera": [0.01, 0.03],
    "delay_synchrony": [0.003, 0.012, 0.001, None],  # the last reference is one run of a kind that varies
    "hidden_picture": [0.01, 0.01],
    "kaneko": [0.015, 0.005],  # the references are from a short run
    "kuramoto": [0.01, 0.01],
    "mackey_glass": [0.001, 0.001, 0.001, 0.001],
    "spiral": [0.028],  # 1.5%
}


class Failure(Exception):
    """What is wrong with one script."""


def output_of(arguments: list[str], folder: Path) -> str:
    """What Python prints when it runs in `folder`, with warnings as errors."""
    command = [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning", *arguments]
    environment = os.environ | {"MPLBACKEND": "Agg"}
    process = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if process.returncode:
        raise Failure(process.stdout + process.stderr)
    return process.stdout


def check_numbers(name: str, printed: str) -> None:
    results, tolerances = list(RESULT.finditer(printed)), TOLERANCES.get(name, [])
    if not results or len(results) != len(tolerances):
        raise Failure(f"it prints {len(results)} results, and TOLERANCES has {len(tolerances)}:\n{printed}")
    for result, tolerance in zip(results, tolerances):
        miss = abs(float(result["found"]) - float(result["reference"]))
        if tolerance is not None and not miss <= tolerance:
            raise Failure(f"this is off by more than {tolerance}: {result[0]}")


def run_script(name: str, folder: Path, full: bool) -> str:
    """Check one script, and return what it printed."""
    script, picture = ROOT / f"gallery/{name}.py", folder / f"{name}.png"
    if (lines := len(script.read_text(encoding="utf-8").splitlines())) > MOST_LINES:
        raise Failure(f"it has {lines} lines, and {MOST_LINES} is the most")
    if not output_block(name).search(PAGE.read_text(encoding="utf-8")):
        raise Failure(f"{PAGE.name} has no link to it with a block of text below")
    printed = output_of([str(script), *([] if full else ["--small"])], folder)
    check_numbers(name, printed)
    if not picture.exists():
        raise Failure(f"it wrote no {picture.name}")
    if full:
        with Image.open(picture) as image:  # 256 colours take a third of the space
            few = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        few.save(IMAGES / picture.name, optimize=True)
        write_output(name, printed)
    return printed


def output_block(name: str) -> re.Pattern[str]:
    """The link to a script in the page, and the block below it that holds the script's output."""
    return re.compile(rf"(?P<lead>\(\.\./gallery/{name}\.py\)[^\n]*\n\n```text\n)[^`]*")


def write_output(name: str, printed: str) -> None:
    page = output_block(name).sub(lambda block: block["lead"] + printed, PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(page, encoding="utf-8")


def run_readme(folder: Path) -> str:
    _, code = next(page_blocks((ROOT / "README.md").read_text(encoding="utf-8")))
    printed = output_of(["-c", code], folder)
    shutil.copy(folder / "spirals.gif", IMAGES)
    return printed


def passes(name: str, full: bool) -> bool:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        try:
            text = run_readme(Path(folder)) if name == "readme" else run_script(name, Path(folder), full)
            verdict = "ok"
        except Failure as failure:
            text, verdict = f"{failure}\n", "FAILED"
    print(f"{verdict:6} {time.perf_counter() - start:6.1f} s  {name}\n{text}", flush=True)
    return verdict == "ok"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="of scripts, without .py")
    parser.add_argument("--full", action="store_true", help="run at full size, and update the manual")
    options = parser.parse_args()
    known = sorted(script.stem for script in ROOT.glob("gallery/*.py")) + (["readme"] if options.full else [])
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"each name must be one of {', '.join(known)}, got {', '.join(unknown)}")
    # A full-size script fills the cores by itself, and rewrites the page.
    with ThreadPoolExecutor(1 if options.full else WORKERS) as pool:
        verdicts = list(pool.map(lambda name: passes(name, options.full), options.names or known))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
