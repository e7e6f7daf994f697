"""Drawing in a child process, since VTK crashes outright on a machine with no OpenGL."""

import os
import subprocess
import sys
from pathlib import Path

from meshtailor.errors import MeshtailorError, warn


def draw(folder: Path) -> None:
    """Draw a run's pictures with PyVista, or failing that with Matplotlib."""
    failure = _attempt(folder, "pyvista")
    if failure is None:
        return
    if (second := _attempt(folder, "matplotlib")) is not None:
        raise MeshtailorError(f"the pictures could not be drawn: {second}")
    warn(f"PyVista could not draw ({failure}), so Matplotlib did; PyVista needs libEGL or libOSMesa")


def _attempt(folder: Path, renderer: str) -> str | None:
    """Why drawing failed, or None."""
    command = [
        sys.executable,
        "-P",
        "-m",
        "meshtailor.report.pictures.gallery",
        str(folder.absolute()),
        renderer,
    ]
    search = os.pathsep.join(filter(None, sys.path))
    try:
        child = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, env=os.environ | {"PYTHONPATH": search}
        )
    except OSError as error:
        return str(error)
    if child.returncode < 0:
        return f"it crashed with signal {-child.returncode}"
    return child.stderr.decode(errors="replace").strip().rpartition("\n")[2] if child.returncode else None
