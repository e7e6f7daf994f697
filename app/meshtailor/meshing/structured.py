"""Structured meshes of rectangles and quadrilaterals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from meshtailor.errors import InputError
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.limits import check_cell_count
from meshtailor.meshing.mesh import Group, TriangleMesh

RECTANGLE_SIDES = ("bottom", "right", "top", "left")

#: The triangles of one quadrilateral, whose corners are 0 to 3 and whose centre is 4.
_PATTERNS = {
    "right": [[0, 1, 2], [0, 2, 3]],
    "left": [[0, 1, 3], [1, 2, 3]],
    "crossed": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
}


def rectangle_mesh(box: Sequence[float], cells: Sequence[int], diagonal: str = "right") -> TriangleMesh:
    """Mesh the box [x0, y0, x1, y1]. Its sides bottom, right, top and left have the labels 1 to 4."""
    return quadrilateral_mesh(rectangle_corners(box), cells, diagonal, RECTANGLE_SIDES)


def grid_mesh(xs: Floats, ys: Floats, diagonal: str = "right") -> TriangleMesh:
    """A `rectangle_mesh` whose lines are at these rising coordinates."""
    counts = len(xs) - 1, len(ys) - 1
    mesh = rectangle_mesh((0, 0, *counts), counts, diagonal)
    places = (np.round(2 * mesh.points) / 2).T
    points = [np.interp(at, np.arange(len(lines)), lines) for at, lines in zip(places, (xs, ys), strict=True)]
    return replace(mesh, points=np.column_stack(points))


def rectangle_corners(box: Sequence[float]) -> list[tuple[float, float]]:
    """The corners of [x0, y0, x1, y1], in the order that RECTANGLE_SIDES follows."""
    x0, y0, x1, y1 = box
    if not (x0 < x1 and y0 < y1):
        raise InputError(f"mesh.rectangle = [x0, y0, x1, y1] needs x0 < x1 and y0 < y1, but is {list(box)}")
    return [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]


def quadrilateral_mesh(
    corners: ArrayLike, cells: Sequence[int], diagonal: str = "right", sides: Sequence[str] | None = None
) -> TriangleMesh:
    """Mesh a convex quadrilateral with cells[0] × cells[1] smaller ones, each cut into triangles.

    Side i runs from corner i to the next and has the label i, counting from 1; cells[0] counts
    along side 1. The "right" diagonal is parallel to corner 1 → corner 3.
    """
    nx, ny = map(int, cells)
    if min(nx, ny) < 1:
        raise InputError(f"mesh.cells must be at least 1 each way, but is {[nx, ny]}")
    if diagonal not in _PATTERNS:
        raise InputError(f"mesh.diagonal must be one of {', '.join(_PATTERNS)}, not {diagonal!r}")
    check_cell_count(len(_PATTERNS[diagonal]) * nx * ny, f"mesh.cells = {[nx, ny]}")
    corners = np.asarray(corners, dtype=float)
    clockwise = _is_clockwise(corners)

    bottom, top = np.linspace(corners[0], corners[1], nx + 1), np.linspace(corners[3], corners[2], nx + 1)
    points = np.linspace(bottom, top, ny + 1).reshape(-1, 2)
    grid = np.arange(len(points)).reshape(ny + 1, nx + 1)
    quads = np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]], axis=-1).reshape(-1, 4)
    if diagonal == "crossed":
        centres = points[quads].mean(axis=1)
        quads = np.column_stack([quads, len(points) + np.arange(len(quads))])
        points = np.concatenate([points, centres])
    pattern = np.array(_PATTERNS[diagonal])
    triangles = quads[:, pattern[:, ::-1] if clockwise else pattern].reshape(-1, 3)

    rims: list[Ints] = [grid[0], grid[:, -1], grid[-1, ::-1], grid[::-1, 0]]
    edges = np.concatenate([np.column_stack([rim[:-1], rim[1:]]) for rim in rims])
    return TriangleMesh(
        points=points,
        cells=triangles,
        regions=np.ones(len(triangles), dtype=np.int32),
        edges=edges,
        edge_labels=np.repeat(np.arange(1, 5, dtype=np.int32), [nx, ny, nx, ny]),
        edge_parameters=np.zeros(edges.shape),
        edge_groups=side_groups(sides, 4),
    )


def side_groups(sides: Sequence[str] | None, count: int) -> tuple[Group, ...]:
    """Groups for the sides of a polygon, labelled from 1. Sides with one name share a group."""
    names = [f"side{label}" for label in range(1, count + 1)] if sides is None else list(sides)
    if len(names) != count:
        raise InputError(f"mesh.sides has {len(names)} names, but the polygon has {count} sides")
    labels: dict[str, list[int]] = {}
    for label, name in enumerate(names, 1):
        labels.setdefault(name, []).append(label)
    return tuple(Group(members[0], name, frozenset(members)) for name, members in labels.items())


def _is_clockwise(corners: np.ndarray) -> bool:
    if corners.shape != (4, 2) or not np.isfinite(corners).all():
        raise InputError("mesh.cells needs a polygon with four finite corners; mesh any other with mesh.size")
    ahead = np.roll(corners, -1, axis=0) - corners
    behind = np.roll(ahead, 1, axis=0)
    turns = behind[:, 0] * ahead[:, 1] - behind[:, 1] * ahead[:, 0]
    if not ((turns > 0).all() or (turns < 0).all()):
        raise InputError("mesh.cells needs a convex polygon; mesh any other with mesh.size")
    return bool(turns[0] < 0)
