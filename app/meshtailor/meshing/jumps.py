"""The edges along which an expression jumps, which are interfaces although no label says so."""

import numpy as np

from meshtailor.fields import Bools, Field
from meshtailor.meshing.mapping import cell_map
from meshtailor.meshing.mesh import CORNERS, SIDES, TriangleMesh
from meshtailor.meshing.topology import topology

#: A field is read this far inside a cell, in its heights, and jumps if it differs by this share.
_INSET, _JUMP = 1e-7, 1e-4


def jump_edges(mesh: TriangleMesh, field: Field, floor: float | None = 0.0) -> Bools:
    """For every edge of `topology(mesh)`, whether the field jumps along it within a region.

    A jump is measured against the field's size there, or against `floor` if that is larger. For a
    field that may pass through zero, None takes its largest value as the floor.
    """
    links = topology(mesh)
    if field.piecewise_constant:
        return np.zeros(len(links.edges), dtype=bool)
    # Two points a side, so that a jump which only crosses the edge is not taken for one along it.
    on_sides = np.einsum("qe,sed->sqd", [[0.3, 0.7], [0.7, 0.3]], CORNERS[SIDES]).reshape(-1, 2)
    x = cell_map(mesh, on_sides + 3 * _INSET * (1 / 3 - on_sides))[0]
    values = np.sort(field(x, mesh.regions[:, None]).reshape(-1, len(mesh.cells), 3, 2), axis=-1)
    here, there = values[:, links.edge_cells.T, links.edge_sides.T].swapaxes(0, 1)
    size = np.maximum(np.abs(here).max(axis=0), np.abs(values).max() if floor is None else floor)
    first, second = mesh.regions[links.edge_cells.T]
    return (
        (np.abs(here - there).max(axis=0) > _JUMP * size).all(axis=1) & (first == second) & ~links.on_boundary
    )
