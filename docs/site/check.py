"""Check that the built site loads nothing remote, has no broken link, and shows every public name."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bs4 import BeautifulSoup

IN_STYLE = re.compile(r"""(?:url\(\s*|@import\s+(?=["']))["']?([^"')\s]+)""")
REMOTE_IN_SCRIPT = re.compile(r"""["'`](?:https?:)?//[^"'`\s]+\.(?:m?js|css|json|woff2?|ttf)\b""")


def faults_of(site: Path, signatures: Path) -> list[str]:
    pages = {path: BeautifulSoup(path.read_bytes(), "html.parser") for path in sorted(site.rglob("*.html"))}
    return [*_loads(site, pages), *_links(pages), *_names(pages, signatures)]


def _loads(site: Path, pages: dict[Path, BeautifulSoup]) -> Iterator[str]:
    """Each script, style, font or image that is not a file of the site."""
    loads = [(path, url) for path in site.rglob("*.css") for url in IN_STYLE.findall(path.read_text("utf-8"))]
    scripts = [(path, path.read_text("utf-8")) for path in site.rglob("*.js")]
    for path, page in pages.items():
        for tag in page.find_all(True):
            urls = [tag.get(key) for key in ("src", "srcset", "data", "poster")]
            urls += IN_STYLE.findall(tag.get_text() if tag.name == "style" else tag.get("style", ""))
            if tag.name != "a":
                urls.append(tag.get("href"))
            if tag.name == "script":
                scripts.append((path, tag.get_text()))
            loads += [(path, url) for url in urls if url]
    for path, url in loads:
        parts = urlsplit(url)
        if parts.scheme != "data" and (parts.netloc or not _target(path, parts.path).is_file()):
            yield f"{path} loads {url}, which is not in the site"
    for path, script in scripts:
        yield from (f"{path} has a script that loads {url}" for url in REMOTE_IN_SCRIPT.findall(script))


def _links(pages: dict[Path, BeautifulSoup]) -> Iterator[str]:
    anchors = {path: {tag["id"] for tag in page.find_all(id=True)} for path, page in pages.items()}
    for path, page in pages.items():
        for url in {tag["href"] for tag in page.find_all("a", href=True)}:
            parts = urlsplit(url)
            if parts.scheme:
                continue
            target = _target(path, parts.path)
            if not target.is_file() or (
                parts.fragment and unquote(parts.fragment) not in anchors.get(target, ())
            ):
                yield f"{path} links to {url}, which is not in the site"


def _names(pages: dict[Path, BeautifulSoup], signatures: Path) -> Iterator[str]:
    """Each pinned name that has no entry, and each member that the entry of its class does not show."""
    entries = {tag["id"]: tag.parent for page in pages.values() for tag in page.find_all("dt", id=True)}
    entries |= {name.removeprefix("lt."): entry for name, entry in entries.items()}  # Run is lt.Run
    for line in signatures.read_text("utf-8").splitlines():
        name = line.partition("(")[0]
        if name in entries or name in ("lt.analysis", "lt.plot"):
            continue
        owner, _, member = name.rpartition(".")
        if owner not in entries or not entries[owner].find("code", string=member):
            yield f"the reference lacks {name}"


def _target(page: Path, path: str) -> Path:
    return (page.parent / unquote(path)).resolve() if path else page
