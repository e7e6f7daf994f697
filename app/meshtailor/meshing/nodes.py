"""The nodes of continuous Lagrange elements on an array mesh."""

from functools import cache
from typing import Any

import basix
import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import cell_map
from meshtailor.meshing.mesh import SIDES, Mesh, TriangleMesh
from meshtailor.meshing.topology import topology


def lagrange_nodes(mesh: Mesh, degree: int) -> tuple[Floats, Ints]:
    """Equispaced nodes (n, dim), on the curves, and the nodes of each cell (cells, k) in Basix order.

    The vertices come first, then each edge's nodes from its lower vertex, then each cell's.
    """
    numbers = cell_nodes(mesh, degree)
    return node_points(mesh, numbers, reference_nodes(mesh.dim, degree)), numbers


@cache
def equispaced_element(dim: int, degree: int) -> Any:
    """The Basix element whose nodes these are."""
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.interval
    return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)


def reference_nodes(dim: int, degree: int) -> Floats:
    """The equispaced nodes of the reference cell, in Basix order: (k, dim)."""
    return equispaced_element(dim, degree).points


def cell_nodes(mesh: Mesh, degree: int) -> Ints:
    """The numbering of `lagrange_nodes`, without the points."""
    cells: Ints = mesh.cells.astype(np.int64, copy=False)
    if degree == 1:
        return cells
    parts, count, inner = [cells], len(mesh.points), degree - 1
    if isinstance(mesh, TriangleMesh):
        links, along = topology(mesh), np.arange(degree - 1)
        forward = cells[:, SIDES[:, 0]] < cells[:, SIDES[:, 1]]
        on_sides = links.cell_edges[..., None] * len(along) + np.where(forward[..., None], along, along[::-1])
        parts.append(count + on_sides.reshape(len(cells), -1))
        count, inner = count + len(links.edges) * len(along), (degree - 1) * (degree - 2) // 2
    parts.append(count + np.arange(len(cells) * inner).reshape(len(cells), inner))
    return np.concatenate(parts, axis=1)


def node_points(mesh: Mesh, numbers: Ints, reference: Floats) -> Floats:
    """The positions (n, dim) of nodes that each cell has at `reference`, vertices first."""
    corners = mesh.dim + 1
    if len(reference) == corners:
        return mesh.points
    points = np.empty((numbers.max() + 1, mesh.dim))
    points[numbers[:, corners:]] = np.moveaxis(cell_map(mesh, reference[corners:])[0], 0, -1)
    points[: len(mesh.points)] = mesh.points
    return points
