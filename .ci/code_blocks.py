"""Find the code blocks of a page, and check what can be checked of those that CI does not run.

docs/contributing.md says which kinds of block a page may have.
"""

import ast
import contextlib
import importlib.util
import inspect
import io
import re
import shlex
import textwrap
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FENCE = re.compile(
    r"^[ \t]*(?P<fence>`{3,})(?P<language>[^`\n]*)\n(?P<code>.*?)(?:^[ \t]*(?P=fence)`*[ \t]*$|\Z)",
    re.MULTILINE | re.DOTALL,
)
EQUATION = re.compile(r"^ *\$\$$.*?^ *\$\$$", re.MULTILINE | re.DOTALL)
# Markdown's other ways to begin a block of code: indentation, tildes, HTML, and a fence in a quote or a list.
OTHER_BLOCK = re.compile(
    r"(?:\n *\n|^#.*\n)(?: {4}|\t)[ \t]*\S|^[ >]*(?:~~~|<pre\b)|^ *(?:[>*-] *|\d+\. +)+```", re.MULTILINE
)
EXAMPLE = re.compile(r"^Example:\n((?:(?:    .*)?\n)+)", re.MULTILINE)
NOT_PROGRAMS = ("text", "toml", "yaml", "json", "bibtex")


@dataclass(frozen=True)
class Block:
    """A fenced block, and the line of the page on which it opens."""

    language: str
    line: int
    code: str


def blocks_of(text: str) -> Iterator[Block]:
    for match in FENCE.finditer(text):
        language, line = "".join(match["language"].split()[:1]), text.count("\n", 0, match.start("code"))
        yield Block(language, line, textwrap.dedent(match["code"]))


def faults_of_page(text: str) -> Iterator[str]:
    for block in blocks_of(text):
        yield from (f"line {block.line}: {fault}" for fault in _faults_of_block(block))
    prose = text
    for pattern in (FENCE, EQUATION):
        prose = pattern.sub(lambda match: "." + "\n." * match[0].count("\n"), prose)
    for match in OTHER_BLOCK.finditer(prose):
        line = prose.count("\n", 0, match.end()) + 1
        yield f"line {line}: code must stand between plain lines of ```, with a language"


def faults_of_docstrings(package: Path) -> Iterator[str]:
    """The `Example:` sections take a network or a file as given, so they are checked as fragments are."""
    for path in sorted(package.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                for example in EXAMPLE.findall(f"{ast.get_docstring(node)}\n"):
                    place = f"{path.relative_to(package.parent)}, line {node.body[0].lineno}"
                    yield from (f"{place}: {fault}" for fault in _faults_of_python(textwrap.dedent(example)))


def _faults_of_block(block: Block) -> Iterator[str]:
    if not block.language:
        yield "the block needs a language: python, py, sh or text"
    elif block.language == "sh":
        yield from _faults_of_shell(block.code)
    elif block.language not in ("python", *NOT_PROGRAMS):
        if not re.match(r"(#|//) Fragment: \S", block.code):
            yield f'CI does not run a {block.language} block, so it must begin with "# Fragment: ..."'
        if block.language == "py":
            yield from _faults_of_python(block.code)


def _faults_of_python(code: str) -> Iterator[str]:
    """It must compile, each `lt.name` must be public, and each call of one must fit the signature."""
    try:
        tree = ast.parse(code)
    except SyntaxError as error:
        yield f"not Python: {error}"
        return
    for node in ast.walk(tree):
        try:
            _public(node)
        except LookupError as error:
            yield f"{error.args[0]} is not a public name"
            return
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and (function := _public(call.func)):
            signature, names = inspect.signature(function), [keyword.arg for keyword in call.keywords]
            given = [argument for argument in call.args if not re.match(r"\*|\.\.\.$", ast.unparse(argument))]
            whole = len(given) == len(call.args) and all(names)
            bind = signature.bind if whole else signature.bind_partial
            try:
                bind(*given, **dict.fromkeys(filter(None, names)))
            except TypeError as error:
                yield f"{ast.unparse(call.func)}: {error}"


def _public(node: ast.AST) -> object:
    """What an expression such as `lt.plot.frame` names, or None for any other expression."""
    import lattice

    if isinstance(node, ast.Name) and node.id == "lt":
        return lattice
    if isinstance(node, ast.Attribute) and inspect.ismodule(module := _public(node.value)):
        if node.attr not in module.__all__:
            raise LookupError(ast.unparse(node))
        return getattr(module, node.attr)
    return None


def _faults_of_shell(code: str) -> Iterator[str]:
    for line in code.replace("\\\n", " ").splitlines():
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        commands: list[list[str]] = [[]]
        for word in lexer:
            if word and set(word) <= set(lexer.punctuation_chars):
                commands.append([])
            elif commands[-1] or not re.fullmatch(r"\w+=.*|\$|env|time|srun", word):
                commands[-1].append(word)
        for program, *arguments in filter(None, commands):
            yield from (f"{line.strip()}: {fault}" for fault in _faults_of_command(program, arguments))


def _faults_of_command(program: str, arguments: list[str]) -> Iterator[str]:
    match [Path(program).name.rstrip("0123456789."), *arguments]:
        case ["lattice", *rest] | ["python", "-m", "lattice", *rest]:
            yield from _refusal_by_the_parser(rest)
        case ["python", "-m", module, *_]:
            path = ROOT.joinpath(*module.split("."))
            if (ROOT / module.partition(".")[0]).is_dir():
                found = path.with_suffix(".py").is_file() or (path / "__main__.py").is_file()
            else:
                found = importlib.util.find_spec(module.partition(".")[0]) is not None
            if not found:
                yield f"there is no module {module}"
        # A script without a folder, such as job.py, is the reader's own.
        case ["python", script, *_] if "/" in script and not (ROOT / script).is_file():
            yield f"there is no script {script}"
        case ["make", *rest]:
            targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(encoding="utf-8"), re.MULTILINE)
            yield from (
                f"make has no target {word}"
                for word in rest
                if not {"=", "-"} & set(word) and word not in targets
            )
        case ["run", *stages] if program == ".ci/run":
            script = (ROOT / program).read_text(encoding="utf-8")
            yield from (f"there is no stage {stage}" for stage in stages if f"stage_{stage}()" not in script)
        case ["pip", "install", *rest]:
            project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
            for extras in re.findall(r"\.\[(.*?)\]", " ".join(rest)):
                for extra in set(extras.split(",")) - project["optional-dependencies"].keys():
                    yield f"there is no extra {extra}"


def _refusal_by_the_parser(arguments: list[str]) -> Iterator[str]:
    from lattice import cli

    parser, printed = cli._parser(), io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            parser.parse_args(arguments)
    except SystemExit as ending:
        if ending.code:
            yield printed.getvalue().strip()
