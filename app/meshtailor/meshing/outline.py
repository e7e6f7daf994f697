"""Filling an outline of straight segments with triangles, by Gmsh.

The outline is already divided as finely as the mesh is to be, and Gmsh only adds interior vertices.
It sees coordinates scaled to the unit square, so that the unit of length does not change the mesh.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.gmsh_session import GmshError, elements, gmsh_model, nodes_by_tag, set_options
from meshtailor.meshing.isolation import Remote
from meshtailor.meshing.mapping import cross, format_point, within_circles

#: The area of an equilateral triangle with sides of 1.
UNIT_CELL_AREA = 3**0.5 / 4
#: Gmsh tells points apart down to about this share of the domain.
FINEST_SIZE = 1e-6
#: A point this near a segment, relative to its length, lies on it.
_TOUCHING = 1e-7
#: Gmsh sees each face of a crack drawn back by this share of its segments.
_CRACK_OPENING = 1e-2
#: Scaled input is rounded to this many digits, so that it is the same in every unit.
_DIGITS = 12
#: From segments below this share of the size, cells grow at this rate with the distance.
_SHORT, _GROWTH = 0.47, 0.4


@dataclass(frozen=True, eq=False)
class Outline:
    """Segments that enclose patches. One with the same patch on both sides is embedded in it."""

    points: Floats  # (n, 2)
    segments: Ints  # (m, 2)
    patches: Ints  # (m, 2): the patch to the left of each segment, and to its right or −1


@dataclass(frozen=True, eq=False)
class SizeField:
    """Edge lengths that are linear on each of some triangles."""

    corners: Floats  # (triangles, 3, 2)
    sizes: Floats  # (triangles, 3)


def triangulate(outline: Outline, size: float | SizeField) -> tuple[Floats, Ints, Ints]:
    """Points, which start with those of the outline, counter-clockwise cells, and each cell's patch.

    A single size is an upper limit, and cells near short segments are smaller. Raises GmshError.
    """
    opened = _with_open_cracks(outline)
    if len(pairs := crossings(opened, outline.segments)):
        raise GmshError(
            f"the outline crosses itself near {format_point(opened[outline.segments[pairs[0, 0], 0]])}"
        )
    origin, extent = outline.points.min(axis=0), np.ptp(outline.points, axis=0).max()
    with gmsh_model() as gmsh:
        set_options(gmsh, {"Geometry.AutoCoherence": 0, "Mesh.MeshSizeFromPoints": 0})
        surfaces = _add_geometry(gmsh, np.round((opened - origin) / extent, _DIGITS), outline)
        if isinstance(size, SizeField):
            _add_size_field(gmsh, size, origin, extent)
        else:
            _add_size(gmsh, round(min(size / extent, 2.0), _DIGITS), outline, extent)
        gmsh.model.mesh.generate(2)
        nodes = nodes_by_tag(gmsh)[:, :2]
        given = [
            tags[0] for tags, _, _ in gmsh.model.mesh.getNodes.each((0, i + 1) for i in range(len(opened)))
        ]
        blocks = [elements(gmsh, 3, surface) for surface in surfaces.values()]

    added = np.setdiff1d(np.concatenate(blocks), given).astype(np.int64)
    number = np.zeros(len(nodes), dtype=np.int64)
    number[np.concatenate([given, added]).astype(np.int64)] = np.arange(len(given) + len(added))
    points = np.vstack([outline.points, origin + extent * nodes[added]])
    cells = number[np.concatenate(blocks)]
    a, b, c = points[cells.T] - origin
    areas = cross(b - a, c - a)
    cells[areas < 0] = cells[areas < 0, ::-1]
    start, end = outline.points[outline.segments[outline.patches[:, 1] < 0].T] - origin
    if not np.isclose(np.abs(areas).sum(), cross(start, end).sum(), rtol=1e-8, atol=0) or not areas.all():
        raise GmshError("the triangles do not fill the outline")
    return points, cells, np.repeat(list(surfaces), [len(block) for block in blocks])


def crossings(points: Floats, segments: Ints) -> Ints:
    """The pairs of segments (n, 2) that pass through each other, and do not merely touch."""
    start, end = points[segments.T]
    lengths = np.hypot(*(end - start).T)
    one, other = within_circles((start + end) / 2, (start + end) / 2, lengths)

    def straddles(i: Ints, j: Ints) -> np.ndarray:
        heights = cross(end[j] - start[j], np.stack([start[i], end[i]]) - start[j]) / lengths[j]
        margin = _TOUCHING * np.minimum(lengths[i], lengths[j])
        return (heights.min(axis=0) < -margin) & (heights.max(axis=0) > margin)

    return np.sort(np.column_stack([one, other])[straddles(one, other) & straddles(other, one)], axis=1)


def _with_open_cracks(outline: Outline) -> Floats:
    """The points, with those that touch another part of the boundary drawn back into the domain."""
    rim = outline.segments[outline.patches[:, 1] < 0]
    start, end = outline.points[rim.T]
    lengths = np.hypot(*(end - start).T)
    tangents = (end - start) / lengths[:, None]
    point, segment = within_circles(outline.points, (start + end) / 2, lengths * (0.5 + _TOUCHING))
    height = np.abs(cross(tangents[segment], outline.points[point] - start[segment]))
    touching = point[(height <= _TOUCHING * lengths[segment]) & (point[:, None] != rim[segment]).all(axis=1)]

    inward, shortest = np.zeros(outline.points.shape), np.full(len(outline.points), lengths.max())
    np.add.at(inward, rim, (tangents[:, ::-1] * [-1, 1])[:, None])
    np.minimum.at(shortest, rim, lengths[:, None])
    points = outline.points.copy()
    points[touching] += _CRACK_OPENING / 2 * shortest[touching, None] * inward[touching]
    return points


def _add_geometry(gmsh: Remote, points: Floats, outline: Outline) -> dict[int, int]:
    """Give Gmsh a line of one edge for each segment. Returns the surface of each patch."""
    geo = gmsh.model.geo
    geo.addPoint.each((x, y, 0, 0, tag) for tag, (x, y) in enumerate(points.tolist(), 1))
    lines = geo.addLine.each((a, b, tag) for tag, (a, b) in enumerate((outline.segments + 1).tolist(), 1))
    geo.mesh.setTransfiniteCurve.each((line, 2) for line in lines)
    rims: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
    embedded = defaultdict(list)
    for line, (a, b, left, right) in enumerate(np.hstack([outline.segments, outline.patches]).tolist(), 1):
        if left == right:
            embedded[left].append(line)
            continue
        rims[left].append((a, b, line))
        if right >= 0:
            rims[right].append((b, a, -line))
    surfaces = {
        patch: geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in _loops(points, rim)])
        for patch, rim in sorted(rims.items())
    }
    geo.synchronize()
    for patch, lines in embedded.items():
        gmsh.model.mesh.embed(1, lines, 2, surfaces[patch])
    return surfaces


def _loops(points: Floats, rim: list[tuple[int, int, int]]) -> list[list[int]]:
    """Join directed lines (from, to, tag) into loops that pass no vertex twice, the outer one first."""
    leaving = defaultdict(list)
    for step in rim:
        leaving[step[0]].append(step)
    loops = []
    for vertex, _, _ in rim:
        path: list[tuple[int, int, int]] = []
        reached: dict[int, int] = {}
        while leaving[vertex]:
            reached[vertex] = len(path)
            path.append(leaving[vertex].pop())
            vertex = path[-1][1]
            if vertex in reached:
                loops.append(np.array(path[reached[vertex] :]))
                del path[reached[vertex] :]
                for closed in loops[-1][:, 0].tolist():
                    del reached[closed]
    loops.sort(key=lambda loop: -cross(points[loop[:, 0]], points[loop[:, 1]]).sum())
    return [loop[:, 2].tolist() for loop in loops]


def _add_size(gmsh: Remote, size: float, outline: Outline, extent: float) -> None:
    set_options(gmsh, {"Mesh.MeshSizeMax": size})
    start, end = outline.points[outline.segments.T]
    if np.hypot(*(end - start).T).min() < _SHORT * size * extent:
        # Left alone, Gmsh would fill a polygon of many short sides with cells of their size.
        field = gmsh.model.mesh.field.add("Extend")
        gmsh.model.mesh.field.setNumbers(field, "CurvesList", np.arange(1, len(start) + 1))
        gmsh.model.mesh.field.setNumber(field, "SizeMax", size)
        gmsh.model.mesh.field.setNumber(field, "DistMax", size / _GROWTH)
        gmsh.model.mesh.field.setAsBackgroundMesh(field)
        set_options(gmsh, {"Mesh.MeshSizeExtendFromBoundary": 0})


def _add_size_field(gmsh: Remote, size: SizeField, origin: Floats, extent: float) -> None:
    x, y = np.moveaxis((size.corners - origin) / extent, -1, 0)
    table = np.round(np.hstack([x, y, 0 * x, size.sizes / extent]), _DIGITS)
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", gmsh.add_view(table.tobytes()))
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    set_options(gmsh, {"Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MeshSizeMax": table[:, 9:].max()})
