"""The commands. The first line of each docstring is its help."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from meshtailor.cli.ending import Ending, world
from meshtailor.errors import InputError

type Command = Callable[[Namespace], Ending]

DONE: Ending = (0, None)


def run(options: Namespace) -> Ending:
    """Solve a case, alone or under mpirun."""
    comm = world()
    from meshtailor.case.document import parse_override
    from meshtailor.report.text import summary_lines
    from meshtailor.study.run import compute, illustrate

    overrides = dict(map(parse_override, options.set))
    folder = options.out or Path("results", options.case.stem)
    summary = compute(options.case, folder, comm, overrides, options.resume, options.overwrite, True).summary
    if comm.rank == 0:
        print(*summary_lines(summary), f"results are in {folder}", sep="\n", flush=True)
    if not options.no_plots:
        illustrate(folder, comm)
    if summary.get("failure"):
        return 1, f"error: {summary['failure']}"
    return (3, f"not converged: {summary['limit']}") if summary["limit"] else DONE


def check(options: Namespace) -> Ending:
    """Validate a case or a mesh without solving, and list its cells, area, boundaries and regions."""
    comm = world()
    from meshtailor.case.document import parse_override
    from meshtailor.study.check import check_file

    lines = check_file(options.file, dict(map(parse_override, options.set)), comm)
    if comm.rank == 0:
        print(*lines, sep="\n", flush=True)
    return DONE


def plot(options: Namespace) -> Ending:
    """Draw a finished run again, or open it in PyVista."""
    from meshtailor.report.folder import read_summary
    from meshtailor.report.pictures.process import draw

    read_summary(options.folder)
    if not options.show:
        draw(options.folder)
        print(*sorted(options.folder.glob("*.png")), sep="\n")
        return DONE
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        raise InputError(
            "--show needs a display, and there is none; without --show the pictures go to PNG files"
        )
    from meshtailor.report.pictures.gallery import show_all

    show_all(options.folder)
    return DONE


def doctor(options: Namespace) -> Ending:
    """Check the installation: MPI and mpirun, DOLFINx, the solvers, the compiler, the caches and Gmsh."""
    from meshtailor.cli.doctor import examine, print_rank_count

    if options.ranks:
        print_rank_count()
        return DONE
    failed = examine()
    return (1, f"error: the installation has problems with: {', '.join(failed)}") if failed else DONE


def example(options: Namespace) -> Ending:
    """List the packaged examples, or copy one with its mesh into the current folder."""
    from meshtailor.cli.examples import copy_example, descriptions

    if options.name is None:
        listed = descriptions()
        width = max(map(len, listed))
        print(*(f"{name:{width}}  {text}" for name, text in listed.items()), sep="\n")
    else:
        written = copy_example(options.name, Path())
        print(f"wrote {', '.join(map(str, written))}\nrun it with: meshtailor run {written[0]}")
    return DONE
