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
    refuse_other_kinds,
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
    refuse_other_kinds(kinds + Counter({"3D": kinds["tetrahedron"] + kinds["hexahedron"]}))
    points = _table(vertices, ["index", *"xyz"[: {"1": 1, "3": 3}.get(mesh.get("dim", ""), 2)]])
    corners = integers(_table(cells, ["index", "v0", "v1"] + ([] if kinds["interval"] else ["v2"])))
    raw = RawMesh(points[:, 1:], Numbering(integers(points[:, 0]), "vertex")(corners[:, 1:]))
    if kinds["interval"]:
        return raw
    for markers in mesh.iterfind("domains/mesh_value_collection"):
        table = _table(markers, ["cell_index", "local_entity", "value"])
        numbers, side, tags = integers(table[~(table[:, 2] >= _UNSET)]).T
        cell = Numbering(corners[:, 0], "cell")(numbers)
        if markers.get("dim") == "2":
            raw.regions = tagged_by_value(tags, cell)
        elif markers.get("dim") == "1":
            if not np.isin(side, [0, 1, 2]).all():
                raise FormatError("is damaged: a local_entity is not 0, 1 or 2")
            # DOLFIN numbers the sides of a cell after sorting its vertices.
            ordered = np.take_along_axis(raw.cells, np.argsort(corners[:, 1:]), axis=1)
            raw.curves = line_groups(tags, ordered[cell[:, None], SIDES[side]])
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
