"""Build the manual as a site that works from disk, in build/site. Any warning fails the build."""

import shutil
import sys
import tempfile
from pathlib import Path

import check
import pages
import reference
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
SITE = pages.ROOT / "build/site"


def render(source: Path, site: Path) -> bool:
    """Run Sphinx, which prints its warnings. Return whether there were none."""
    options = ["--quiet", "--nitpicky", "--fail-on-warning", "--conf-dir", str(HERE)]
    return (
        build_main([*options, "--doctree-dir", str(source.with_name("trees")), str(source), str(site)]) == 0
    )


def main() -> int:
    shutil.rmtree(SITE, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch) / "source"
        pages.gather(source)
        faults = reference.write(source / "docs")
        clean = render(source, SITE)
    faults += check.faults_of(SITE, pages.ROOT / "tests/signatures.txt")
    for fault in faults:
        print(fault, file=sys.stderr)
    if faults or not clean:
        return 1
    print(f"Open {(SITE / 'index.html').as_uri()}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
