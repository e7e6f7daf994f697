"""A private, silent and repeatable use of the Gmsh library.

It runs in a child process, since it keeps macros after `finalize`, resets signal handlers, and can crash.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from meshtailor.errors import MeshtailorError
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.isolation import CrashError, Remote, isolated

#: Options that win over those of any script.
QUIET = {"General.Terminal": 0, "General.NumThreads": 1, "General.AbortOnError": 2, "General.ExpertMode": 1}
#: The type of a curve that is no more than its mesh.
DISCRETE = "Discrete curve"
_LIBRARIES = (
    ". It needs OpenGL and X libraries even without a display; "
    "on Debian or Ubuntu: apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1"
)


class GmshError(MeshtailorError):
    """Gmsh reported an error, which is the message, or crashed."""


@contextmanager
def gmsh_model() -> Iterator[Remote]:
    """The API of `workers.gmsh_calls`, with an empty model and default options."""
    try:
        with isolated("gmsh_calls", "Gmsh", _LIBRARIES) as gmsh:
            set_options(gmsh, QUIET)
            yield gmsh
    except CrashError as error:
        raise GmshError(f"Gmsh {error}") from None
    except Exception as error:
        # Gmsh raises the base class, and nothing else does.
        if type(error) is not Exception:
            raise
        raise GmshError(f"Gmsh reports: {' '.join(str(error).split())}") from None


def set_options(gmsh: Remote, options: Mapping[str, float]) -> None:
    gmsh.option.setNumber.each((name, float(value)) for name, value in options.items())


def nodes_by_tag(gmsh: Remote) -> Floats:
    """The coordinates (tags, 3) of the model's nodes, with NaN for tags that are not in use."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(-1, -1, False, False)
    points = np.full((max(tags, default=0) + 1, 3), np.nan)
    points[tags] = np.reshape(coordinates, (-1, 3))
    return points


def elements(gmsh: Remote, corners: int, entity: int) -> Ints:
    """The node tags of an entity's straight lines, triangles or quadrilaterals, with 2, 3 or 4 corners."""
    return np.array(gmsh.model.mesh.getElementsByType(corners - 1, entity)[1], np.int64).reshape(-1, corners)


def curve_types(gmsh: Remote, curves: Iterable[int]) -> dict[int, str]:
    curves = list(curves)
    return dict(zip(curves, gmsh.model.getType.each((1, tag) for tag in curves), strict=True))
