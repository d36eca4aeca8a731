"""Run the published studies, and compare."""

import importlib
import time
from collections.abc import Sequence
from pathlib import Path

from lattice.studies.study import Study

# Each names a module of this package, with a function `reproduce(study)`.
NAMES = (
    "rulkov-cell",
    "rulkov-pair",
    "rulkov-lattice",
    "hr-propagation",
    "hr-synchrony",
    "pacemakers",
    "populations",
)


def run_studies(names: Sequence[str], *, full: bool, output: Path) -> list[str]:
    """Print each study's claims, write its files into its own folder, and return the claims that failed."""
    failed = []
    for name in names:
        study, began = Study(output / (f"{name}-full" if full else name), full), time.perf_counter()
        study.folder.mkdir(parents=True, exist_ok=True)
        print(f"{name}, at the {study.pick('default', 'published')} size", flush=True)
        importlib.import_module(f"lattice.studies.{name.replace('-', '_')}").reproduce(study)
        (study.folder / "claims.txt").write_text(study.table() + "\n", encoding="utf-8")
        print(
            f"\n{study.table()}\n\nWrote {study.folder} in {time.perf_counter() - began:.0f} s\n", flush=True
        )
        failed += [f"{name}: {claim.text}" for claim in study.claims if claim.failed]
    return failed
