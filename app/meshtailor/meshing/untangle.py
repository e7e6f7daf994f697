"""Mending the cells that a curved side has folded, by moving vertices or flipping edges."""

from dataclasses import replace

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import side_lengths, smallest_jacobians
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology

#: The least Jacobian of a sound curved cell, relative to that of its straight version.
SOUND = 0.05
#: In a cusp of the geometry the Jacobian vanishes at a vertex, up to this error: OpenCASCADE finds
#: where curves touch to only about 1e-7 of their size, and the error grows as the cell is refined.
_CUSP = 1e-2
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
    """Move the free vertices of folded or nearly folded cells. Check the result with `folded_cells`."""
    for _ in range(_SWEEPS if mesh.curves else 0):
        poor = folded_cells(mesh, SOUND)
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


def with_flips(mesh: TriangleMesh) -> TriangleMesh:
    """Flip the unlabelled sides of folded or nearly folded cells, where that gives better cells."""
    for sweep in range(_SWEEPS if mesh.curves else 0):
        if not len(poor := folded_cells(mesh, SOUND)):
            break
        mesh = _with_better_diagonals(mesh, poor, sweep % 3)
    return mesh


def with_all_flips(mesh: TriangleMesh) -> TriangleMesh:
    """The same for all obtuse cells, which bisection makes of good ones."""
    for sweep in range(_SWEEPS):
        squares = side_lengths(mesh) ** 2
        obtuse = np.flatnonzero(2 * squares[:, sweep % 3] > 1.01 * squares.sum(axis=1))
        mesh = _with_better_diagonals(mesh, obtuse, sweep % 3) if len(obtuse) else mesh
    return mesh


def _with_better_diagonals(mesh: TriangleMesh, cells: Ints, side: int) -> TriangleMesh:
    links = topology(mesh)
    edges = np.unique(links.cell_edges[cells, side])
    edges = edges[links.rows[edges] < 0]
    # No cell may take part in two flips.
    first = np.unique(links.edge_cells[edges], return_index=True)[1]
    edges = edges[np.bincount(first // 2, minlength=len(edges)) == 2]
    pairs = links.edge_cells[edges]
    trial = _flipped(mesh, edges)
    before, after = (_shapes(each, pairs.ravel()).reshape(-1, 2).min(axis=1) for each in (mesh, trial))
    return _flipped(mesh, edges[(after > (1 + 1e-9) * before) & (trial.areas[pairs] > 0).all(axis=1)])


def _flipped(mesh: TriangleMesh, edges: Ints) -> TriangleMesh:
    links, cells = topology(mesh), mesh.cells.copy()
    pairs, sides = links.edge_cells[edges], links.edge_sides[edges]
    cells[pairs, (sides + 2) % 3] = mesh.cells[pairs, sides][:, ::-1]
    return replace(mesh, cells=cells)


def _shapes(mesh: TriangleMesh, cells: Ints) -> Floats:
    return smallest_jacobians(mesh, cells) / side_lengths(mesh, cells).max(axis=1) ** 2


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
