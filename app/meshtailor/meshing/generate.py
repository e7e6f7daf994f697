"""Unstructured meshes of polygons and of Gmsh geometries."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from meshtailor.errors import InputError
from meshtailor.fields import Floats
from meshtailor.meshing.geo import mesh_script
from meshtailor.meshing.gmsh_session import GmshError
from meshtailor.meshing.limits import check_cell_count, check_coordinates
from meshtailor.meshing.mapping import cross
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.outline import UNIT_CELL_AREA, Outline, crossings, triangulate
from meshtailor.meshing.structured import side_groups

#: A side shorter than this share of the polygon is a repeated corner.
_SHORTEST_SIDE = 1e-9


def polygon_mesh(corners: ArrayLike, size: float, sides: Sequence[str] | None = None) -> TriangleMesh:
    """Mesh a polygon with edges no longer than about `size`.

    Side i runs from corner i to the next and has the label i, counting from 1. The corners may go
    either way round. Sides that run back along each other form a slit, whose faces stay apart.
    """
    corners = np.asarray(corners, dtype=float)
    _check_size(size)
    area = _checked_area(corners)
    groups = side_groups(sides, len(corners))
    ahead = np.roll(corners, -1, axis=0)
    check_cell_count(abs(area) / UNIT_CELL_AREA / size / size, f"mesh.size = {size:g}")
    parts = np.ceil(np.hypot(*(ahead - corners).T) / size - 1e-6).clip(min=1)
    check_cell_count(parts.sum(), f"mesh.size = {size:g}")
    parts = parts.astype(np.int64)
    rim = np.vstack([np.linspace(*side, endpoint=False) for side in zip(corners, ahead, parts, strict=True)])
    edges = _ring(len(rim))
    outline = Outline(rim, edges if area > 0 else edges[:, ::-1], np.tile([0, -1], (len(rim), 1)))
    try:
        points, cells, _ = triangulate(outline, size)
    except GmshError as error:
        raise InputError(f"mesh.polygon cannot be meshed: {error}") from None
    return TriangleMesh(
        points=points,
        cells=cells,
        regions=np.ones(len(cells), dtype=np.int32),
        edges=edges,
        edge_labels=np.repeat(np.arange(1, len(corners) + 1, dtype=np.int32), parts),
        edge_parameters=np.zeros(edges.shape),
        edge_groups=groups,
    )


def geo_mesh(path: str | Path, size: float | None = None) -> TriangleMesh:
    """Run a Gmsh script and mesh its surfaces, with their physical groups and exact curves.

    `size` replaces the sizes that the script gives to its points and to the whole mesh.
    """
    if size is not None:
        _check_size(size)
    return mesh_script(Path(path), size)


def _check_size(size: float) -> None:
    if not 0 < size < np.inf:
        raise InputError(f"mesh.size must be a positive number, but is {size:g}")


def _ring(count: int) -> np.ndarray:
    return (np.arange(count)[:, None] + np.arange(2)) % count


def _checked_area(corners: Floats) -> float:
    """The signed area of a polygon that is fit to mesh."""
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        raise InputError("mesh.polygon needs at least three corners [x, y]")
    check_coordinates(corners, "mesh.polygon")
    sides, extent = _ring(len(corners)), np.ptp(corners, axis=0).max()
    start, end = corners[sides.T] - corners[0]
    repeated = np.hypot(*(end - start).T) <= _SHORTEST_SIDE * extent
    if repeated.any():
        first, second = sides[repeated.argmax()] + 1
        hint = "; the polygon closes by itself, so leave out the last" if second == 1 else ""
        raise InputError(f"corners {first} and {second} of mesh.polygon coincide{hint}")
    if len(pairs := crossings(corners, sides)):
        first, second = pairs[0] + 1
        raise InputError(f"mesh.polygon crosses itself: sides {first} and {second} intersect")
    area = cross(start, end).sum() / 2
    if abs(area) <= _SHORTEST_SIDE * extent**2:
        raise InputError("mesh.polygon encloses no area")
    return float(area)
