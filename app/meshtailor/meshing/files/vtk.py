"""VTK files, legacy and XML. VTK reads them in a child process, since a damaged one can crash it."""

import io
import math
import re
import tempfile
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.errors import warn
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.faces import as_faces
from meshtailor.meshing.files.elements import FormatError, refuse_volumes, stacked, truncated
from meshtailor.meshing.files.tags import line_groups, region_groups, tag_array
from meshtailor.meshing.isolation import CrashError, isolated
from meshtailor.meshing.limits import MAX_CELLS
from meshtailor.meshing.raw import RawMesh
from meshtailor.meshing.topology import by_value
from meshtailor.text import decode

_POINTS = (0, 1, 2)
_LINES = (3, 21, 35, 68)
_POLYLINE = 4
_POLYGON = 7
_PIXEL = 8
_LAGRANGE_QUADRILATERAL = 70
_TRIANGLES, _QUADRILATERALS = (5, 22, 34, 69), (_PIXEL, 9, 23, 28, _LAGRANGE_QUADRILATERAL)
_VOLUMES = (*range(10, 17), *range(24, 28), 29, 31, 32, 33, 37, 41, 42, *range(71, 75), *range(78, 82))
_TYPE_NAMES = {b"8": b"char", b"16": b"short", b"32": b"int"}


def read_vtk(data: bytes, path: Path) -> RawMesh:
    if not re.search(rb"\n\s*BINARY\s*\n", data[:512], re.IGNORECASE):
        data = decode(data)[0].strip().encode() + b"\n"
        data = re.sub(rb"(\n(?:SCALARS|VECTORS) +\S+ +)float", rb"\1double", data)  # lest a value overflow
    if not data.startswith(b"# vtk DataFile"):
        raise FormatError("is not a legacy VTK file: it does not start with '# vtk DataFile'")
    for keyword, counts in re.findall(
        rb"^(POINTS|CELLS|CELL_TYPES|\w+_DATA)((?: +\d{1,30})+)", data, re.MULTILINE
    ):
        if max(map(int, counts.split())) > len(data):
            raise truncated(f"it is too short for the {keyword.decode()} that it declares")
    # meshio writes these names of types, which VTK does not know.
    data = re.sub(
        rb" vtktype(u?)int(8|16|32)\b", lambda m: b" " + b"unsigned_" * len(m[1]) + _TYPE_NAMES[m[2]], data
    )
    grid = _grid(path, data)
    if re.search(rb"^CELL_DATA +\d+\s*\w*\s*\Z", data[-100:], re.MULTILINE) and not grid["cell_data"]:
        raise truncated("its CELL_DATA holds no array")
    return _raw_mesh(grid, path)


def read_vtk_xml(data: bytes, path: Path) -> RawMesh:
    if not re.search(rb'encoding\s*=\s*"raw"', data):
        data = re.sub(r"\A\s*<\?xml[^>]*\?>", "", decode(data)[0]).strip("\x1a\0 \n").encode()
    if not re.search(rb"<VTKFile[^>]*(UnstructuredGrid|PolyData)", data[:4096]):
        raise FormatError("is not a VTK mesh: it has no <VTKFile> of type UnstructuredGrid or PolyData")
    if b"</VTKFile>" not in data[-4096:]:
        raise truncated("it does not end with </VTKFile>")
    declared = max(
        map(int, re.findall(rb"NumberOf(?:Cells|Polys)\s*=\s*[\"']\s*(\d{1,30})", data)), default=0
    )
    if declared > MAX_CELLS:
        raise FormatError(f"declares {declared:,} cells, and the limit is {MAX_CELLS:,}")
    if re.search(rb"<Points>\s*<DataArray[^>]*NumberOfComponents=.2", data):
        grid = _plane_grid(path, data)
    else:  # a .pvtu is read where it is, beside its pieces
        grid = _grid(path, None if path.suffix.lower() == ".pvtu" else data)
    if len(re.findall(rb"<Piece\b", data)) > 1:
        _join_pieces(grid)
    elif any((grid[on].get("vtkGhostType", np.zeros(0)) == 1).any() for on in ("point_data", "cell_data")):
        warn(f"{path} has ghosts, so it is one rank's piece of a mesh; the whole mesh is in the .pvtu file")
    return _raw_mesh(grid, path)


def _plane_grid(path: Path, data: bytes) -> dict[str, Any]:
    """VTK refuses points without z, which some programs write. meshio adds it."""
    import meshio

    with tempfile.NamedTemporaryFile() as copy, redirect_stderr(io.StringIO()) as complaints:
        Path(copy.name).write_bytes(data)
        try:
            mesh = meshio.vtu.read(copy.name)
            if complaints.getvalue():  # it skips what it cannot read
                raise ValueError(" ".join(complaints.getvalue().split()))
            meshio.vtu.write(copy.name, mesh)
        except Exception as error:  # it lets every kind through from a damaged file
            raise FormatError(f"is truncated or damaged: {error!r}") from None
        return _grid(path, Path(copy.name).read_bytes()) | {"field_data": mesh.field_data}


def _grid(path: Path, data: bytes | None) -> dict[str, Any]:
    """The arrays of `workers.vtk_calls.read`, from the file or from `data` in its place."""
    name = path.name
    with tempfile.TemporaryDirectory() as folder:
        if data is not None:
            (path := Path(folder, f"mesh{path.suffix}")).write_bytes(data)
        try:
            with isolated("vtk_calls", "VTK") as vtk:
                grid = vtk.read(str(path.absolute()))
        except CrashError as error:
            raise FormatError(f"is truncated or damaged: VTK {error}") from None
    if isinstance(grid, str):
        first = re.sub(r"\A.*, line \d+\n(\w+ \(\w+\): )?", "", grid).strip().partition("\n")[0]
        raise FormatError(f"is truncated or damaged: {first.replace(str(path), name)[:200]}")
    offsets, cells = grid["offsets"], len(grid["types"])
    if (
        len(offsets) != cells + 1
        or offsets[0]
        or offsets[-1] != len(grid["connectivity"])
        or (np.diff(offsets) < 0).any()
    ):
        raise FormatError("is truncated or damaged: its cells do not match their types and offsets")
    if any(len(values) != cells for values in grid["cell_data"].values()):
        raise FormatError("is truncated or damaged: its cell data is not one value for each cell")
    return grid


def _join_pieces(grid: dict[str, Any]) -> None:
    """Merge the points that the pieces of a parallel file share, and empty the ghost cells."""
    numbers = grid["point_data"].get("vtkOriginalPointIds", grid["point_data"].get("GlobalNodeId"))
    if numbers is None:
        raise FormatError(
            "has several pieces, and no vtkOriginalPointIds to join them by; save it as one piece"
        )
    rows, merged = np.unique(np.column_stack([numbers, grid["points"]]), axis=0, return_inverse=True)
    if not 0 <= grid["connectivity"].min(initial=0) <= grid["connectivity"].max(initial=0) < len(numbers):
        raise FormatError("has an element that refers to a node which does not exist")
    grid["points"], grid["connectivity"] = rows[:, -3:], merged.ravel()[grid["connectivity"]]
    grid["types"] = np.where(grid["cell_data"].get("vtkGhostType", 0) % 2, 0, grid["types"])


def _raw_mesh(grid: dict[str, Any], path: Path) -> RawMesh:
    types, offsets, sizes = grid["types"], grid["offsets"], np.diff(grid["offsets"])
    refuse_volumes(int(np.isin(types, _VOLUMES).sum()))
    is_line = np.isin(types, _LINES) & (sizes > 1) | (types == _POLYLINE) & (sizes == 2)
    is_face = ~is_line & ~np.isin(types, _POINTS)
    connectivity, points = grid["connectivity"].astype(np.int64), grid["points"].astype(float)
    lines = connectivity[offsets[:-1][is_line, None] + np.arange(2)]
    if not is_face.any():
        return RawMesh(points, lines)
    kinds = by_value(256 * sizes[is_face].astype(np.int64) + types[is_face])
    starts = offsets[:-1][is_face, None]
    blocks = [_faces(key % 256, connectivity[starts[rows] + np.arange(key // 256)]) for key, rows in kinds]
    raw = RawMesh(points, stacked(blocks)[np.argsort(np.concatenate([rows for _, rows in kinds]))])
    raw.side_nodes = _side_nodes(points, raw.cells)
    if (tags := tag_array(grid["cell_data"], path)) is not None:
        names: dict[int, dict[int, str]] = {1: {}, 2: {}}
        for name, value in grid["field_data"].items():
            if value.size == 2 and value.flat[1] in names:
                names[value.flat[1]][value.flat[0]] = name
        raw.regions = region_groups(tags[is_face], names[2])
        raw.curves = line_groups(tags[is_line], lines, names[1])
    return raw


def _side_nodes(points: Floats, faces: Ints) -> Floats | None:
    """Gauss–Lobatto points, if the nodes of a side are there: DOLFINx writes them so, against VTK's rule."""
    if (order := faces.shape[2]) < 3 or not len(points):
        return None
    lobatto = (1 + np.polynomial.Legendre.basis(order).deriv().roots().real) / 2
    start, first, end = points.take([faces[:, 0, 0], faces[:, 0, 1], faces[:, 1, 0]], axis=0, mode="clip")
    along = np.median(((first - start) * (end - start)).sum(axis=1) / ((end - start) ** 2).sum(axis=1))
    return lobatto if along < (lobatto[0] + 1 / order) / 2 else None


def _faces(kind: int, rows: Ints) -> Ints:
    nodes = rows.shape[1]
    if (kind in _TRIANGLES and nodes >= 3) or (kind, nodes) == (_POLYGON, 3):
        return as_faces(rows, 3, math.isqrt(2 * nodes) - 1)
    order = 2 if nodes == 8 else math.isqrt(nodes) - 1
    if (kind in _QUADRILATERALS and order > 0 and nodes in (8, (order + 1) ** 2)) or (kind, nodes) == (
        _POLYGON,
        4,
    ):
        faces = as_faces(rows, 4, order)
        if kind == _LAGRANGE_QUADRILATERAL:  # its last two sides run backwards
            faces[:, 2:, 1:] = faces[:, 2:, :0:-1]
        return faces[:, [0, 1, 3, 2]] if kind == _PIXEL else faces
    raise FormatError(
        f"holds cells of VTK type {kind} with {nodes} nodes; only triangles and quadrilaterals are read"
    )
