"""Reading a mesh file of any supported format, in full or not at all."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.errors import InputError, warn
from meshtailor.meshing.assemble import assemble
from meshtailor.meshing.describe import describe
from meshtailor.meshing.faces import triangulated
from meshtailor.meshing.files.abaqus import read_abaqus
from meshtailor.meshing.files.dolfin_xml import read_dolfin_xml
from meshtailor.meshing.files.elements import FormatError
from meshtailor.meshing.files.medit import read_medit
from meshtailor.meshing.files.msh import read_msh
from meshtailor.meshing.files.other_formats import other_format
from meshtailor.meshing.files.source import file_bytes
from meshtailor.meshing.files.vtk import read_vtk, read_vtk_xml
from meshtailor.meshing.files.xdmf import read_xdmf
from meshtailor.meshing.mapping import cross
from meshtailor.meshing.mesh import Mesh
from meshtailor.meshing.raw import RawMesh

#: The reader for each file ending. Each checks that the contents are of its format.
READERS: dict[str, Callable[[bytes, Path], RawMesh]] = {
    ".msh": read_msh,
    ".msh2": read_msh,
    ".msh4": read_msh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".vtu": read_vtk_xml,
    ".pvtu": read_vtk_xml,
    ".vtp": read_vtk_xml,
    ".vtk": read_vtk,
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".xml": read_dolfin_xml,
}


def read_mesh(path: str | Path) -> Mesh:
    """Read a plane mesh, or one of an interval, with its groups. Raises InputError with the fault.

    The file's polygon is taken as the geometry, or for high-order triangles its curved edges.
    """
    return assemble(_read_raw(Path(path)), str(path))


def describe_file(path: str | Path) -> dict[str, Any]:
    """The facts of `describe`, and those of the file that reading it smooths over."""
    raw = _read_raw(Path(path))
    facts = describe(assemble(raw, str(path)))
    facts["nodes_in_file"] = len(raw.points)
    facts["points"] = [
        {"tag": tag, "name": name, "count": len(nodes)} for tag, name, nodes in raw.marked_points
    ]
    if facts["dim"] == 2:
        a, b, c = raw.points[raw.cells[:, :3].T]
        facts["order"] = raw.cells.shape[1] // 3
        facts["clockwise_cells"] = int((cross(b - a, c - a) < 0).sum())
        inner = (facts["order"] - 1) * (facts["order"] - 2) // 2 * len(raw.cells)
        inner += (facts["order"] - 1) * raw.quadrilaterals
        facts["unused_nodes"] = max(len(raw.points) - len(np.unique(raw.cells)) - inner, 0)
    return facts


def _read_raw(path: Path) -> RawMesh:
    data = file_bytes(path)
    try:
        if path.suffix.lower() not in READERS:
            raise FormatError(f"has no ending of a mesh format; these are read: {' '.join(READERS)} .geo")
        # Overflow and NaN in a damaged file are found by the checks that follow.
        with np.errstate(all="ignore"):
            raw = READERS[path.suffix.lower()](data, path)
            raw = triangulated(raw) if raw.cells.ndim == 3 else raw
    except FormatError as error:
        raise InputError(other_format(data, path) or f"{path} {error}") from None
    if raw.quadrilaterals:
        warn(f"{path} holds {raw.quadrilaterals} quadrilaterals, and each is split into two triangles")
    return raw
