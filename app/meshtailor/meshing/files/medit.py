"""Medit meshes, as text. References of triangles and edges become numeric tags."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from meshtailor.meshing.files.elements import (
    FormatError,
    Numbers,
    integers,
    refuse_other_kinds,
    stacked,
    truncated,
)
from meshtailor.meshing.files.tags import line_groups, region_groups
from meshtailor.meshing.raw import RawMesh
from meshtailor.text import decode

_KEYWORD = re.compile(r"(?<!\S)(?!nan\b|inf\b)([a-z]{3}\w*)(?!\S)")


def read_medit(data: bytes, path: Path) -> RawMesh:
    text = re.sub(r"#[^\n]*", "", decode(data)[0]).lower()
    if not text.lstrip().startswith("meshversionformatted"):
        raise FormatError("is not a Medit mesh in text form: it does not start with MeshVersionFormatted")
    _, *parts = _KEYWORD.split(text)
    keywords, sections = parts[::2], dict(zip(parts[::2], parts[1::2], strict=True))
    if repeated := [word for word in ("vertices", "triangles", "edges") if keywords.count(word) > 1]:
        raise FormatError(f"holds more than one mesh: it has {repeated[0].title()} twice")
    if "end" not in sections and not parts[-1].strip():
        raise truncated(f"nothing follows {keywords[-1].title()}")

    def stream(keyword: str) -> Numbers:
        return Numbers(sections.get(keyword, "0"), keyword.title())

    def table(keyword: str, width: int) -> np.ndarray:
        numbers = stream(keyword)
        rows = numbers.take("float", numbers.count() * width).reshape(-1, width)
        numbers.finish()
        return rows

    others: Counter[str] = Counter()
    for keyword in sections:
        if keyword.startswith(("tetrahedra", "hexahedra", "prisms", "pyramids", "pentahedra")):
            others["3D"] += stream(keyword).count()
        elif keyword.startswith("quadrilaterals"):
            others["quadrilateral"] += stream(keyword).count()
        elif re.fullmatch(r"trianglesp[3-9]|polygons", keyword):
            raise FormatError(f"holds {keyword.title()}; only triangles with 3 or 6 nodes are supported")
    refuse_other_kinds(others)
    (dim,) = stream("dimension").take("int", 1).tolist()
    if dim not in (2, 3):
        raise FormatError("needs Dimension 2 or 3")
    points = table("vertices", dim + 1)[:, :dim]
    blocks = [integers(table("triangles", 4)), integers(table("trianglesp2", 7))]
    triangles = stacked([block for block in blocks if len(block)], 4)
    edges = integers(np.vstack([table("edges", 3), table("edgesp2", 4)[:, [0, 1, 3]]]))
    return RawMesh(
        points,
        triangles[:, :-1] - 1,
        region_groups(triangles[:, -1]),
        line_groups(edges[:, 2], edges[:, :2] - 1),
    )
