"""The `lattice` command. It parses and reports; the work is in `lattice.studies`."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn, TypeAlias

from lattice import DivergenceError, __version__
from lattice.studies.check.supervisor import run_check
from lattice.studies.demo import run_demo
from lattice.studies.reproduce import NAMES, run_studies

_Commands: TypeAlias = "argparse._SubParsersAction[_Parser]"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 1 for a failure, 2 for bad usage and 130 for Ctrl-C."""
    args = _parser().parse_args(argv)

    def report(kind: str, message: object) -> None:
        print(f"lattice {args.command}: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: report("warning", message)
            return args.run(args)
    except KeyboardInterrupt:
        print(f"lattice {args.command}: interrupted", file=sys.stderr)
        return 130
    except (ValueError, RuntimeError, OSError, MemoryError, DivergenceError) as error:
        report("error", str(error) or type(error).__name__)
        return 1


def _parser() -> _Parser:
    parser = _Parser(prog="lattice", description="Simulate lattices and networks of model neurons.")
    parser.add_argument("--version", action="version", version=f"neurolattice {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for add_command in (_add_demo, _add_check, _add_reproduce):
        add_command(commands)
    return parser


def _command(commands: _Commands, name: str, summary: str) -> argparse.ArgumentParser:
    formatter = argparse.ArgumentDefaultsHelpFormatter
    return commands.add_parser(name, help=summary, description=summary, formatter_class=formatter)


def count(text: str) -> int:
    """A whole number, also when it is written as 1e5."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _add_demo(commands: _Commands) -> None:
    parser = _command(commands, "demo", "run a Rulkov lattice in partial and in global synchrony")
    add = parser.add_argument
    add("--size", type=count, default=512, help="cells on each side")
    add("--sigma", type=float, nargs="+", default=[-0.25, 0.25], help="the cells' drive: one run for each")
    add("--g", type=float, default=0.08, help="strength of the coupling")
    add("--steps", type=count, default=20_000, help="steps measured")
    add("--transient", type=count, default=argparse.SUPPRESS, help="steps dropped (default: 2.5 x steps)")
    add("--seed", type=count, default=0, help="of the random start")
    add("--backend", choices=("auto", "fused", "xla"), default="auto", help="what runs the steps")
    add("--output", type=Path, default=Path("lattice-output"), help="folder for the pictures")
    add("--animate", action="store_true", help="also write a GIF of each run")

    def run(args: argparse.Namespace) -> int:
        run_demo(
            size=args.size,
            sigmas=args.sigma,
            g=args.g,
            steps=args.steps,
            transient=getattr(args, "transient", args.steps * 5 // 2),
            seed=args.seed,
            backend=args.backend,
            output=args.output,
            animate=args.animate,
        )
        return 0

    parser.set_defaults(run=run)


def _add_check(commands: _Commands) -> None:
    parser = _command(commands, "check", "compare each back end with NumPy, and measure its rate")
    parser.add_argument("--size", type=count, default=512, help="cells on each side")

    def run(args: argparse.Namespace) -> int:
        if not run_check(size=args.size):
            raise RuntimeError(
                "a back end failed, or disagrees with the NumPy reference; do not trust its results"
            )
        return 0

    parser.set_defaults(run=run)


def _add_reproduce(commands: _Commands) -> None:
    parser = _command(commands, "reproduce", "compute a published study, and compare with its claims")
    parser.add_argument("name", choices=(*NAMES, "all"), help="the study")
    parser.add_argument("--full", action="store_true", help="use the published sizes, and resume if stopped")
    parser.add_argument("--output", type=Path, default=Path("lattice-output"), help="folder for the results")

    def run(args: argparse.Namespace) -> int:
        names = NAMES if args.name == "all" else [args.name]
        if failed := run_studies(names, full=args.full, output=args.output):
            raise RuntimeError(f"claims that are known to hold failed: {'; '.join(failed)}")
        return 0

    parser.set_defaults(run=run)
