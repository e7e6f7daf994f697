"""Putting a vertex of the mesh at a given point, with the labels and the shape of the cells kept."""

from dataclasses import replace

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import locate, smallest_jacobians
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.topology import corner_vertices, marked_vertices, topology

#: A point is on a vertex or a side if it is this near, in heights of its cell.
_ON = 1e-6
#: A vertex moves only if every cell keeps this share of its Jacobian.
_KEPT = 0.4


def nearest_vertex(mesh: TriangleMesh, point: Floats) -> int:
    return int(np.hypot(*(mesh.points - point).T).argmin())


def with_vertices_at(mesh: TriangleMesh, points: Floats) -> tuple[TriangleMesh, list[int]]:
    """A mesh with a vertex at each of the points (n, 2), which lie in it, and those vertices.

    The cell at a point is bisected until its nearest vertex is free to move there.
    """
    vertices: list[int] = []
    for point in points:
        while True:
            (cell,), (reference,) = locate(mesh, [point], slack=0.1)
            weights = np.array([1 - reference.sum(), *reference])
            vertex = int(mesh.cells[cell, weights.argmax()])
            moved = mesh if weights.max() > 1 - _ON else _moved(mesh, cell, weights, point, vertices)
            if moved is not None:
                break
            mesh = bisect(mesh, np.arange(len(mesh.cells)) == cell)[0]
        mesh = moved
        vertices.append(vertex)
    return mesh, vertices


def with_exact_vertices(mesh: TriangleMesh, points: Floats) -> tuple[TriangleMesh, Ints]:
    """The same, and a vertex that was near enough already goes to its point, unless it is on an edge."""
    mesh, vertices = with_vertices_at(mesh, points)
    pinned, moved = np.array(vertices, dtype=int), mesh.points.copy()
    free = ~np.isin(pinned, mesh.edges)
    moved[pinned[free]] = points[free]
    return replace(mesh, points=moved), pinned


def with_marks(mesh: TriangleMesh, points: Floats) -> TriangleMesh:
    """The mesh with one of its `marks` for each of the points (n, 2), in their order."""
    mesh, vertices = with_exact_vertices(replace(mesh, marks=()), points)
    return replace(mesh, marks=tuple(map(tuple, mesh.points[vertices].tolist())))


def _moved(
    mesh: TriangleMesh, cell: int, weights: Floats, point: Floats, pinned: list[int]
) -> TriangleMesh | None:
    """The mesh with the cell's nearest vertex at the point, or None if that vertex may not go there."""
    links, vertex = topology(mesh), mesh.cells[cell, weights.argmax()]
    row = links.rows[links.cell_edges[cell, weights.argmin()]] if weights.min() < _ON else -1
    fixed = corner_vertices(mesh) if row >= 0 else np.append(mesh.edges, marked_vertices(mesh))
    if vertex in pinned or vertex in fixed:
        return None
    points, parameters = mesh.points.copy(), mesh.edge_parameters.copy()
    points[vertex] = point
    if row >= 0:
        along = weights[mesh.cells[cell] == mesh.edges[row, 1]][0]
        start, end = parameters[row]
        parameters[mesh.edges == vertex] = start + along * (end - start)
        if (curve := mesh.curves.get(int(mesh.edge_labels[row]))) is not None:
            points[vertex] = curve(np.array(start + along * (end - start)))
    moved = replace(mesh, points=points, edge_parameters=parameters)
    return moved if (smallest_jacobians(moved) >= _KEPT * smallest_jacobians(mesh)).all() else None
