"""Gather the README, the manual and the notebooks in one folder, laid out as in the repository.

The Markdown is written for GitHub, where a link may lead to any file or folder. Here each such target gets a
page of its own, and the link is pointed at that.
"""

import os
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

# The sidebar. The build fails on a page that is missing here. An entry is a page, a pattern or "Title
# <page>".
NAVIGATION = {
    "Learn by example": ["gallery", "/notebooks/[0-9]*"],
    "Build a system": ["models", "inputs", "networks", "delays", "spikes", "extending"],
    "Run it": ["simulation", "recorders", "cli"],
    "Analyse it": ["lyapunov", "vectors", "sweeps", "dynamics", "series", "plots"],
    "Work with data": ["reading", "fitting"],
    "Scale up": ["storage", "devices", "machines", "cuda"],
    "Evidence": ["studies", "performance"],
    "Coming from elsewhere": ["from-brian2", "from-dynamicalsystems", "upgrading"],
    "Look up": ["api"],
    "Change the code": ["architecture", "contributing"],
}
# The pages of these folders stand under the page of the same name.
NESTED = ["studies"]

LINK = re.compile(r"(?<=\]\()(?P<path>[\w./-]+)(?=(#[\w-]+)?\))")
PAGES = (".md", ".ipynb")
PICTURES = (".png", ".gif", ".jpg", ".svg", ".webp")
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".h": "c++"}
UNLISTED = "---\norphan: true\n---\n\n"


def gather(source: Path) -> None:
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.ipynb")]:
        _write(source, page, page.read_text(encoding="utf-8"))
    for caption, entries in NAVIGATION.items():
        paths = [entry if entry.startswith("/") else f"docs/{entry}" for entry in entries]
        append(source / "index.md", toctree(paths, caption))
    for folder in NESTED:
        append(source / f"docs/{folder}.md", toctree([f"{folder}/*"]))


def toctree(entries: list[str], caption: str = "") -> str:
    options = [":hidden:", ":glob:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["```{toctree}", *options, "", *entries, "```"])


def append(page: Path, text: str) -> None:
    with page.open("a", encoding="utf-8") as file:
        file.write(f"\n{text}\n")


def _place(target: Path) -> Path:
    """Where a file or a folder of the repository stands among the sources of the site."""
    if target == ROOT / "README.md":
        return Path("index.md")
    # Web servers and Sphinx pass over folders such as .ci.
    path = Path(*(part.lstrip(".") for part in target.relative_to(ROOT).parts))
    if target.is_dir():
        return path / "files.md"
    return path if target.suffix in PAGES + PICTURES else path.with_name(f"{path.name}.md")


def _write(source: Path, origin: Path, text: str) -> None:
    """Write the page of `origin`, and bring along what it links to."""
    page = source / _place(origin)
    folder = origin if origin.is_dir() else origin.parent
    page.parent.mkdir(parents=True, exist_ok=True)
    page.touch()

    def redirected(link: re.Match[str]) -> str:
        target = (folder / link["path"]).resolve()
        if not target.exists() or not target.is_relative_to(ROOT):
            return link["path"]  # Sphinx reports it, unless it stands in code
        if not (source / _place(target)).exists():
            _bring(source, target)
        return Path(os.path.relpath(source / _place(target), page.parent)).as_posix()

    page.write_text(LINK.sub(redirected, text), encoding="utf-8")


def _bring(source: Path, target: Path) -> None:
    copy, name = source / _place(target), target.relative_to(ROOT).as_posix()
    copy.parent.mkdir(parents=True, exist_ok=True)
    if target.is_dir():
        files = sorted(file.name for file in target.iterdir() if file.suffix in (*PAGES, *LANGUAGES))
        items = "".join(f"- [`{file}`]({file})\n" for file in files)
        _write(source, target, f"{UNLISTED}# `{name}/`\n\n{items}")
    elif target.suffix in PICTURES:
        shutil.copy(target, copy)
    elif target.suffix not in PAGES:
        language, text = LANGUAGES.get(target.suffix, "text"), target.read_text(encoding="utf-8")
        copy.write_text(f"{UNLISTED}# `{name}`\n\n`````{language}\n{text}\n`````\n", encoding="utf-8")
