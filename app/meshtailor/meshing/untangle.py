"""Mending the cells that a curved side has folded, by moving the vertices round them."""

from dataclasses import replace

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import side_lengths, smallest_jacobians
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology

#: The least Jacobian of a sound curved cell, relative to that of its straight version.
_SOUND = 0.05
#: In a cusp of the geometry the Jacobian vanishes at a vertex, up to this error.
_CUSP = 1e-6
_SWEEPS = 6
_COMPASS = np.array([(np.cos(angle), np.sin(angle)) for angle in np.arange(8) * np.pi / 4])


def folded_cells(mesh: TriangleMesh, margin: float = 0.0) -> Ints:
    """The cells whose Jacobian falls to `margin` times that of the straight cell, or below."""
    smallest, straight = smallest_jacobians(mesh), 2 * np.abs(mesh.areas)
    suspects = np.flatnonzero(smallest <= margin * straight)
    if not len(suspects) or not mesh.curves:
        return suspects
    links = topology(mesh)
    in_corner = (links.rows[links.cell_edges[suspects]] >= 0).sum(axis=1) > 1
    return suspects[~in_corner | (smallest[suspects] <= -_CUSP * straight[suspects])]


def untangled(mesh: TriangleMesh) -> TriangleMesh:
    """Move the free vertices of folded or nearly folded curved cells. Check the result with `folded_cells`."""
    for _ in range(_SWEEPS if mesh.curves else 0):
        poor = folded_cells(mesh, _SOUND)
        free = np.setdiff1d(mesh.cells[poor], mesh.edges) if len(poor) else poor
        if not len(free):
            break
        points = mesh.points.copy()
        around = np.flatnonzero(np.isin(mesh.cells, free).any(axis=1))
        for vertex in free:
            patch = around[(mesh.cells[around] == vertex).any(axis=1)]
            _improve(replace(mesh, points=points), vertex, patch)
        mesh = replace(mesh, points=points)
    return mesh


def _improve(mesh: TriangleMesh, vertex: int, patch: Ints) -> None:
    """Raise the worst shape among the cells round a vertex, by a compass search in place."""
    lengths = side_lengths(mesh, patch)

    def worst(position: Floats) -> float:
        mesh.points[vertex] = position
        return float((smallest_jacobians(mesh, patch) / lengths.max(axis=1) ** 2).min())

    position = mesh.points[vertex].copy()
    for step in lengths.min() * np.array([0.25, 0.25, 0.1, 0.04]):
        position = max([position, *(position + step * _COMPASS)], key=worst)
    mesh.points[vertex] = position
