"""A private, silent and repeatable use of the Gmsh library."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.errors import MeshtailorError
from meshtailor.fields import Floats, Ints

#: Options that win over those of any script.
QUIET = {"General.Terminal": 0, "General.NumThreads": 1, "General.AbortOnError": 2, "General.ExpertMode": 1}


class GmshError(MeshtailorError):
    """Gmsh reported an error, which is the message."""


@contextmanager
def gmsh_model() -> Iterator[Any]:
    """The gmsh module, with an empty model and default options.

    If the caller has a Gmsh session of their own, its models and options are there again afterwards.
    """
    gmsh = _import_gmsh()
    with ExitStack() as cleanup:
        if gmsh.isInitialized():
            cleanup.enter_context(_borrowed(gmsh))
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            cleanup.callback(gmsh.finalize)
        set_options(gmsh, QUIET)
        try:
            yield gmsh
        except Exception as error:
            # Gmsh raises the base class, and nothing else does.
            if type(error) is not Exception:
                raise
            raise GmshError(" ".join(str(error).split())) from None


def _import_gmsh() -> Any:
    try:
        import gmsh
    except OSError as error:
        raise MeshtailorError(
            f"Gmsh could not be loaded ({error}). It needs OpenGL and X libraries even without a display; "
            "on Debian or Ubuntu: apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1"
        ) from None
    return gmsh


@contextmanager
def _borrowed(gmsh: Any) -> Iterator[None]:
    current, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    views = set(gmsh.view.getTags())
    with tempfile.TemporaryDirectory() as folder:
        saved = str(Path(folder, "saved.opt"))
        set_options(gmsh, {"General.Terminal": 0})
        gmsh.write(saved)
        gmsh.option.restoreDefaults()
        set_options(gmsh, QUIET)
        gmsh.model.add("meshtailor")
        try:
            yield
        finally:
            for view in set(gmsh.view.getTags()) - views:
                gmsh.view.remove(view)
            gmsh.option.restoreDefaults()
            set_options(gmsh, {"General.Terminal": 0})
            gmsh.parser.parse(saved)
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            set_options(gmsh, {"General.Terminal": terminal})


def run_script(gmsh: Any, path: Path) -> None:
    """Run a script in the current model. Raises GmshError with the first error."""
    # An exception from inside Gmsh's parser would leave the rest of this script for the next one.
    set_options(gmsh, {"General.AbortOnError": 0})
    earlier = len(gmsh.logger.get())
    gmsh.logger.start()
    try:
        gmsh.merge(str(path))
    finally:
        errors = [line for line in gmsh.logger.get()[earlier:] if line.startswith("Error")]
        if not earlier:
            gmsh.logger.stop()
        if errors:
            raise GmshError(" ".join(errors[0].removeprefix("Error").lstrip(": ").split()))


def set_options(gmsh: Any, options: dict[str, float] | dict[str, int]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def nodes_by_tag(gmsh: Any) -> Floats:
    """The coordinates (tags, 3) of the model's nodes, with NaN for tags that are not in use."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    points = np.full((int(tags.max(initial=0)) + 1, 3), np.nan)
    points[tags] = coordinates.reshape(-1, 3)
    return points


def simplices(gmsh: Any, dim: int, entity: int) -> Ints:
    """The node tags of an entity's two-node lines (dim 1) or three-node triangles (dim 2)."""
    return gmsh.model.mesh.getElementsByType(dim, entity)[1].astype(np.int64).reshape(-1, dim + 1)
