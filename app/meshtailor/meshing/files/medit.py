"""Medit meshes, as text. References of cells and edges become numeric tags."""

import re
from pathlib import Path

import numpy as np

from meshtailor.meshing.faces import as_faces
from meshtailor.meshing.files.elements import (
    SHAPES,
    FormatError,
    Numbers,
    integers,
    refuse_volumes,
    stacked,
    truncated,
)
from meshtailor.meshing.files.tags import line_groups, region_groups
from meshtailor.meshing.raw import RawMesh
from meshtailor.text import decode

_KEYWORD = re.compile(r"(?<!\S)(?!nan\b|inf\b)([a-z]{3}\w*)(?!\S)")
#: The nodes that a face may have. Gmsh lists quadrilaterals of order 2 under the keyword for order 1.
_FACE_NODES = {"triangles": [3], "trianglesp2": [6], "quadrilaterals": [4, 8, 9], "quadrilateralsq2": [9]}


def read_medit(data: bytes, path: Path) -> RawMesh:
    text = re.sub(r"#[^\n]*", "", decode(data)[0]).lower()
    if not text.lstrip().startswith("meshversionformatted"):
        raise FormatError("is not a Medit mesh in text form: it does not start with MeshVersionFormatted")
    _, *parts = _KEYWORD.split(text)
    keywords, sections = parts[::2], dict(zip(parts[::2], parts[1::2], strict=True))
    if repeated := [
        word for word in ("vertices", "triangles", "quadrilaterals", "edges") if keywords.count(word) > 1
    ]:
        raise FormatError(f"holds more than one mesh: it has {repeated[0].title()} twice")
    if "end" not in sections and not parts[-1].strip():
        raise truncated(f"nothing follows {keywords[-1].title()}")

    def stream(keyword: str) -> Numbers:
        return Numbers(sections.get(keyword, "0"), keyword.title())

    def table(keyword: str, *widths: int) -> np.ndarray:
        numbers = stream(keyword)
        count = numbers.count()
        width = next((each for each in widths if count * each == numbers.left("float")), widths[0])
        rows = numbers.take("float", count * width).reshape(-1, width)
        numbers.finish()
        return rows

    for keyword in sections:
        if keyword.startswith(("tetrahedra", "hexahedra", "prisms", "pyramids", "pentahedra")):
            refuse_volumes(stream(keyword).count())
        elif re.fullmatch(r"trianglesp[3-9]|quadrilaterals[pq][3-9]|quadrilateralsp2|polygons", keyword):
            raise FormatError(
                f"holds {keyword.title()}; only triangles and quadrilaterals of order 1 or 2 are read"
            )
    (dim,) = stream("dimension").take("int", 1).tolist()
    if dim not in (2, 3):
        raise FormatError("needs Dimension 2 or 3")
    points = table("vertices", dim + 1)[:, :dim]
    tables = [integers(table(keyword, *np.add(nodes, 1))) for keyword, nodes in _FACE_NODES.items()]
    faces = stacked([as_faces(rows - 1, *SHAPES[rows.shape[1] - 1]) for rows in tables])
    tags = np.concatenate([rows[:, -1] for rows in tables])
    edges = integers(np.vstack([table("edges", 3), table("edgesp2", 4)[:, [0, 1, 3]]]))
    return RawMesh(points, faces, region_groups(tags), line_groups(edges[:, 2], edges[:, :2] - 1))
