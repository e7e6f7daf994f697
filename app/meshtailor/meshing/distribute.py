"""From the array mesh on rank 0 to a DOLFINx mesh shared among the ranks, and to each rank's own part."""

from dataclasses import dataclass, replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import Mesh, TriangleMesh
from meshtailor.meshing.nodes import cell_nodes, node_points
from meshtailor.meshing.topology import labelled_sides
from meshtailor.parallel import Comm


@dataclass(frozen=True, eq=False)
class Distributed:
    """A DOLFINx mesh, and the way back to the array mesh that it was made from.

    Local cell i is cell `cells[i]` of that mesh, with its vertices in the same order. The `owned` cells come
    first, and then as ghosts all that share a vertex with them, so a rank sees all round its own vertices.
    """

    domain: Any
    cells: Ints
    owned: int
    #: On rank 0 of several: the ranks that got each cell, its owner first, as an array and its offsets.
    destinations: tuple[Ints, Ints] | None


def distribute(
    mesh: Mesh, comm: Comm, geometry_degree: int = 1, like: Distributed | None = None
) -> Distributed:
    """Share rank 0's mesh among the ranks, some of which may get no cells. Collective.

    Curved cells are interpolated at `geometry_degree`; a mesh without curves always gets degree 1.
    Each rank gets the cells that it got in `like`, if that is given.
    """
    degree = comm.bcast(geometry_degree if isinstance(mesh, TriangleMesh) and mesh.curves else 1)
    element = basix.ufl.element("Lagrange", ("interval", "triangle")[mesh.dim - 1], degree, shape=(mesh.dim,))
    nodes, destinations = element.basix_element.points, None
    numbers: Ints = np.zeros((0, len(nodes)), dtype=np.int64)
    points = np.zeros((0, mesh.dim))
    if comm.rank == 0:
        numbers = cell_nodes(mesh, degree)
        points = node_points(mesh, numbers, nodes)
        if comm.size > 1:
            destinations = like.destinations if like else _destinations(mesh, comm.size)

    def partitioner(*_: object) -> Any:
        ranks, offsets = destinations or (np.zeros(0, dtype=np.int32), np.zeros(1, dtype=np.int32))
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks, offsets)

    # The call of DOLFINx's demo of mixed cells. `mesh.create_mesh` takes 2.5 times as long, since its binding
    # first tries each cell as a list of its own.
    coordinates = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
    arrays = [numbers.astype(np.int64).ravel()], [coordinates], np.ascontiguousarray(points, dtype=float)
    built = dolfinx.cpp.mesh.create_mesh(comm, *arrays, partitioner if comm.size > 1 else None, 2)
    domain = dolfinx.mesh.Mesh(built, ufl.Mesh(element))
    owned = domain.topology.index_map(mesh.dim).size_local
    return Distributed(domain, np.asarray(domain.topology.original_cell_index), owned, destinations)


def _destinations(mesh: Mesh, ranks: int) -> tuple[Ints, Ints]:
    owners, count = partition(mesh.points[mesh.cells.T].mean(axis=0), ranks), len(mesh.cells)
    corners = csr_array(
        (np.ones(mesh.cells.size, dtype=bool), mesh.cells.ravel(), np.arange(count + 1) * (mesh.dim + 1))
    )
    owning = csr_array((np.ones(count, dtype=bool), owners, np.arange(count + 1)), shape=(count, ranks))
    near = corners @ (corners.T @ owning)
    targets, offsets = near.indices.astype(np.int32), near.indptr.astype(np.int32)
    targets[targets == np.repeat(owners, np.diff(offsets))] = targets[offsets[:-1]]
    targets[offsets[:-1]] = owners
    return targets, offsets


def submesh(mesh: TriangleMesh, cells: Ints) -> tuple[TriangleMesh, Ints, Ints]:
    """Some cells with their labelled edges, and the old numbers of its vertices and of its rows of edges.

    Where it is cut out, its rim has no labels.
    """
    used, chosen = np.zeros(len(mesh.points), dtype=bool), np.zeros(len(mesh.cells), dtype=bool)
    used[mesh.cells[cells]] = chosen[cells] = True
    sides, renumbered = labelled_sides(mesh), np.cumsum(used, dtype=np.int32) - 1
    rows = np.unique(sides.rows[chosen[sides.cells]])
    part = replace(
        mesh,
        points=mesh.points[used],
        cells=renumbered[mesh.cells[cells]],
        regions=mesh.regions[cells],
        edges=renumbered[mesh.edges[rows]],
        edge_labels=mesh.edge_labels[rows],
        edge_parameters=mesh.edge_parameters[rows],
    )
    return part, np.flatnonzero(used), rows


def border(mesh: TriangleMesh) -> TriangleMesh:
    """The cells along the labelled edges. They have all the mesh's labels, regions, groups and extent."""
    return submesh(mesh, np.unique(labelled_sides(mesh).cells))[0]


def partition(centres: Floats, parts: int) -> Ints:
    """Give each of the points (n, dim) a part, by recursive bisection across the longer extent.

    Unlike a graph partitioner it gives the same answer everywhere, and accepts more parts than points.
    """
    owners = np.zeros(len(centres), dtype=np.int32)
    pending = [(np.arange(len(centres)), 0, parts)]
    while pending:
        members, first, count = pending.pop()
        if count == 1 or len(members) < 2:
            owners[members] = first
            continue
        axis = np.argmax([np.ptp(coordinate[members]) for coordinate in centres.T])
        members, half = members[np.argsort(centres[members, axis], kind="stable")], count // 2
        cut = round(len(members) * half / count)
        pending += [(members[:cut], first, half), (members[cut:], first + half, count - half)]
    return owners
