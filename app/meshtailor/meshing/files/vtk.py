"""VTK unstructured grids, legacy and XML, through meshio."""

import io
import re
import tempfile
from collections import Counter
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.meshing.files.elements import FormatError, integers, refuse_other_kinds, stacked, truncated
from meshtailor.meshing.files.tags import line_groups, region_groups, tag_array
from meshtailor.meshing.limits import MAX_CELLS
from meshtailor.meshing.raw import RawMesh
from meshtailor.text import decode


def read_vtk(data: bytes, path: Path) -> RawMesh:
    if not re.search(rb"\n\s*BINARY\s*\n", data[:512], re.IGNORECASE):
        data = decode(data)[0].strip().encode() + b"\n"
    if not data.startswith(b"# vtk DataFile"):
        raise FormatError("is not a legacy VTK file: it does not start with '# vtk DataFile'")
    if not re.search(rb"\n\s*DATASET\s+UNSTRUCTURED_GRID", data[:1024], re.IGNORECASE):
        raise FormatError("is truncated, or its DATASET is not an UNSTRUCTURED_GRID; save it as one")
    for keyword, counts in re.findall(
        rb"^(POINTS|CELLS|CELL_TYPES|\w+_DATA)((?: +\d{1,30})+)", data, re.MULTILINE
    ):
        if max(map(int, counts.split())) > len(data):
            raise truncated(f"it is too short for the {keyword.decode()} that it declares")
    mesh = _by_meshio("vtk", data)
    declared = re.search(rb"^CELL_TYPES +(\d{1,30})", data, re.MULTILINE)
    if declared and int(declared[1]) != sum(map(len, mesh.cells)):
        raise truncated("it has fewer CELL_TYPES than it declares")
    if re.search(rb"^CELL_DATA\b", data, re.MULTILINE) and not mesh.cell_data:
        raise truncated("its CELL_DATA holds no array")
    return _raw_mesh(mesh, path)


def read_vtu(data: bytes, path: Path) -> RawMesh:
    if not re.search(rb'encoding\s*=\s*"raw"', data):
        data = re.sub(r"\A\s*<\?xml[^>]*\?>", "", decode(data)[0]).encode()
    if not re.search(rb"<VTKFile[^>]*UnstructuredGrid", data[:4096]):
        raise FormatError("is not a VTU file: it has no <VTKFile> of type UnstructuredGrid")
    if b"</VTKFile>" not in data[-4096:]:
        raise truncated("it does not end with </VTKFile>")
    declared = sum(map(int, re.findall(rb"NumberOfCells\s*=\s*[\"']\s*(\d{1,30})", data)))
    if declared > MAX_CELLS:
        raise FormatError(f"declares {declared:,} cells, and the limit is {MAX_CELLS:,}")
    mesh = _by_meshio("vtu", data)
    if (found := sum(map(len, mesh.cells))) != declared:
        raise FormatError(f"declares {declared} cells, but {found} could be read; save it as one piece")
    return _raw_mesh(mesh, path)


def _by_meshio(ending: str, data: bytes) -> Any:
    import meshio

    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as complaints:
        copy = Path(folder, f"mesh.{ending}")
        copy.write_bytes(data)
        try:
            mesh = getattr(meshio, ending).read(str(copy))
        except Exception as error:  # meshio lets every kind through from a damaged file
            raise FormatError(f"is truncated or damaged: {str(error) or type(error).__name__}") from None
    # It skips what it cannot read, with no more than a printed warning.
    if complaint := " ".join(complaints.getvalue().split()):
        raise FormatError(f"cannot be read in full: {complaint.removeprefix('Warning: ')}")
    return mesh


def _raw_mesh(mesh: Any, path: Path) -> RawMesh:
    kinds = [_kind(block) for block in mesh.cells]
    counts: Counter[str] = Counter()
    for kind, block in zip(kinds, mesh.cells, strict=True):
        counts[kind] += len(block)
    refuse_other_kinds(counts)
    blocks = [(kind, integers(block.data)) for kind, block in zip(kinds, mesh.cells, strict=True)]
    lines = stacked([rows[:, :2] for kind, rows in blocks if kind == "line"], 2)
    triangles = stacked([_on_sides(rows) for kind, rows in blocks if kind == "triangle"], 3)
    raw = RawMesh(np.asarray(mesh.points, dtype=float), triangles if len(triangles) else lines)
    tags = tag_array({name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}, path)
    if tags is not None and len(triangles):
        kind_of_cell = np.repeat(kinds, [len(rows) for _, rows in blocks])
        names: dict[int, dict[int, str]] = {1: {}, 2: {}}
        for name, value in mesh.field_data.items():
            if np.shape(value) == (2,) and value[1] in names:
                names[value[1]][value[0]] = name
        raw.regions = region_groups(tags[kind_of_cell == "triangle"], names[2])
        raw.curves = line_groups(tags[kind_of_cell == "line"], lines, names[1])
    return raw


def _kind(block: Any) -> str:
    name = block.type.lower()
    if block.dim == 3:
        return "3D"
    if "quad" in name or name == "pixel":
        return "quadrilateral"
    if name in ("triangle", "triangle6", "triangle7", "vtk_lagrange_triangle"):
        return "triangle"
    if name == "polygon" and block.data.shape[1] in (3, 4):
        return "triangle" if block.data.shape[1] == 3 else "quadrilateral"
    if block.dim == 2:
        raise FormatError(f"holds cells of type {block.type}; only triangles are supported")
    return "line" if block.dim == 1 else "point"


def _on_sides(triangles: np.ndarray) -> np.ndarray:
    """Without the nodes inside."""
    return triangles[:, : 3 * max(int(np.sqrt(2 * triangles.shape[1])) - 1, 1)]
