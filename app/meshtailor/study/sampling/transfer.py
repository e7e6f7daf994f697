"""Taking a piecewise polynomial from one mesh to the nodes of another."""

import basix
import numpy as np

from meshtailor.fields import Floats
from meshtailor.meshing.mapping import locate
from meshtailor.meshing.mesh import Mesh
from meshtailor.meshing.nodes import reference_nodes

#: How far outside its cell, in cell heights, a point may lie where two meshes follow a curve differently.
SLACK = 0.25


def evaluate(mesh: Mesh, degree: int, values: Floats, points: Floats) -> Floats:
    """The function with `values` (cells, k, ...) at each cell's `reference_nodes`, at points (n, dim)."""
    cells, reference = locate(mesh, points)
    if (outside := cells < 0).any():
        cells[outside], reference[outside] = locate(mesh, points[outside], SLACK)
    kind = basix.CellType.triangle if mesh.dim == 2 else basix.CellType.interval
    at_nodes, at_points = (
        basix.tabulate_polynomials(basix.PolynomialType.legendre, kind, degree, np.ascontiguousarray(x))
        for x in (reference_nodes(mesh.dim, degree), reference)
    )
    result = np.einsum("kn,nk...->n...", np.linalg.solve(at_nodes, at_points), values[cells])
    result[cells < 0] = np.nan
    return result
