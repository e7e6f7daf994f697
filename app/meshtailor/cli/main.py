"""The `meshtailor` command and its arguments."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from meshtailor.cli import commands
from meshtailor.cli.ending import guarded, is_first_rank
from meshtailor.version import __version__

EXIT_STATUS = (
    "exit status: 0 done, 2 bad input, 3 tolerance not reached (the best result is written), 1 otherwise"
)


class _OneLineParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n" if is_first_rank() else None)


def _parser() -> argparse.ArgumentParser:
    parser = _OneLineParser(
        prog="meshtailor", description="Fits a triangle mesh to the problem.", epilog=EXIT_STATUS
    )
    parser.add_argument("--version", action="version", version=f"meshtailor {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(action: commands.Command) -> argparse.ArgumentParser:
        text = (action.__doc__ or "").partition("\n")[0]
        child = choices.add_parser(action.__name__, help=text, description=text, allow_abbrev=False)
        child.set_defaults(action=action)
        return child

    run, check, plot, example = map(command, (commands.run, commands.check, commands.plot, commands.example))
    run.epilog = EXIT_STATUS
    run.add_argument("case", type=Path, metavar="CASE.toml")
    run.add_argument("--out", type=Path, metavar="DIR", help="the result folder (default: results/CASE)")
    check.add_argument("file", type=Path, metavar="CASE.toml|MESH")
    for child in (run, check):
        child.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change a key, as in sampling.samples=200",
        )
    run.add_argument("--no-plots", action="store_true", help="write numbers only")
    earlier = run.add_mutually_exclusive_group()
    earlier.add_argument(
        "--resume", action="store_true", help="continue or extend the run in the result folder"
    )
    earlier.add_argument("--overwrite", action="store_true", help="replace the results in the result folder")
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument("--show", action="store_true", help="open a PyVista window instead of writing pictures")
    example.add_argument("name", nargs="?", metavar="NAME")
    command(commands.doctor).add_argument(
        "--ranks",
        action="store_true",
        help="under a launcher: only print how many ranks each process reaches",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = _parser().parse_args(arguments)
    # Before NumPy loads: ranks, not threads, fill the cores.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a job's locale may not have a user's letters
    return guarded(lambda: options.action(options))
