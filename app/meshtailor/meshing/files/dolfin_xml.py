"""Legacy DOLFIN XML, with the markers in its <domains>."""

from collections import Counter
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from meshtailor.fields import Floats
from meshtailor.meshing.files.elements import (
    FormatError,
    Numbering,
    integers,
    parse_numbers,
    refuse_volumes,
)
from meshtailor.meshing.files.markup import parse_xml
from meshtailor.meshing.files.tags import line_groups
from meshtailor.meshing.mesh import SIDES
from meshtailor.meshing.raw import RawMesh, tagged_by_value

#: DOLFIN marks an entity that has no value with the largest unsigned integer.
_UNSET = 2**31 - 1


def read_dolfin_xml(data: bytes, path: Path) -> RawMesh:
    mesh = parse_xml(data, "dolfin", "a DOLFIN XML mesh").find("mesh")
    vertices, cells = (None if mesh is None else mesh.find(name) for name in ("vertices", "cells"))
    if mesh is None or vertices is None or cells is None:
        raise FormatError("holds no <mesh> with <vertices> and <cells>")
    kinds = Counter(cell.tag for cell in cells)
    refuse_volumes(kinds["tetrahedron"] + kinds["hexahedron"])
    is_quadrilateral = bool(kinds["quadrilateral"])
    points = _table(vertices, ["index", *"xyz"[: {"1": 1, "3": 3}.get(mesh.get("dim", ""), 2)]])
    corners = integers(
        _table(cells, ["index", "v0", "v1", "v2", "v3"][: 3 if kinds["interval"] else 4 + is_quadrilateral])
    )
    raw = RawMesh(points[:, 1:], Numbering(integers(points[:, 0]), "vertex")(corners[:, 1:]))
    if kinds["interval"]:
        return raw
    # DOLFIN numbers the sides of a triangle after sorting its vertices.
    ordered, sides = np.take_along_axis(raw.cells, np.argsort(corners[:, 1:]), axis=1), SIDES
    if is_quadrilateral:  # its vertices go row by row, not round it
        ordered, sides = raw.cells, np.array([[0, 1], [2, 3], [0, 2], [1, 3]])
        raw.cells = raw.cells[:, [0, 1, 3, 2], None]
    for markers in mesh.iterfind("domains/mesh_value_collection"):
        table = _table(markers, ["cell_index", "local_entity", "value"])
        numbers, side, tags = integers(table[~(table[:, 2] >= _UNSET)]).T
        cell = Numbering(corners[:, 0], "cell")(numbers)
        if markers.get("dim") == "2":
            raw.regions = tagged_by_value(tags, cell)
        elif markers.get("dim") == "1":
            if not np.isin(side, range(len(sides))).all():
                raise FormatError("is damaged: a local_entity is no side of its cell")
            raw.curves = line_groups(tags, ordered[cell[:, None], sides[side]])
    return raw


def _table(parent: Element, keys: list[str]) -> Floats:
    """These attributes of every child."""
    what = f"<{parent.tag}>"
    values = parse_numbers(" ".join(child.get(key, "") for child in parent for key in keys), what)
    if parent.get("size", "").strip() != str(len(parent)):
        raise FormatError(
            f"is truncated or damaged: {what} has {len(parent)} entries, not the size it declares"
        )
    if len(values) != len(parent) * len(keys):
        raise FormatError(f"is damaged: every entry of {what} needs {', '.join(keys)}")
    return values.reshape(-1, len(keys))
