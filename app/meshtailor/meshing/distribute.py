"""From an array mesh, which every rank holds, to a DOLFINx mesh shared among the ranks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import Mesh, TriangleMesh
from meshtailor.meshing.nodes import cell_nodes, node_points
from meshtailor.meshing.topology import topology
from meshtailor.parallel import Comm


@dataclass(eq=False)
class Distributed:
    """A DOLFINx mesh, and the way back to the array mesh that it was made from.

    Local cell i is `mesh.cells[cells[i]]` with its vertices in the same order, so reference
    coordinates and side numbers are the same in both. Owned cells come first, and then one layer
    of ghosts across facets.
    """

    mesh: Mesh
    domain: Any
    geometry_degree: int
    cells: Ints  # (local cells,)
    owned: int  # the number of owned cells

    @cached_property
    def regions(self) -> Ints:
        """The region of each local cell."""
        return self.mesh.regions[self.cells]

    @cached_property
    def local_cells(self) -> Ints:
        """For each cell of the array mesh, its local index, or −1."""
        local = np.full(len(self.mesh.regions), -1, dtype=np.int32)
        local[self.cells] = np.arange(len(self.cells))
        return local

    @cached_property
    def nodes(self) -> Ints:
        """For each row of `domain.geometry.x`, its node in the array mesh; at degree 1, its vertex."""
        return np.asarray(self.domain.geometry.input_global_indices)

    @cached_property
    def cell_tags(self) -> Any:
        """The regions, as DOLFINx tags."""
        local = np.arange(len(self.cells), dtype=np.int32)
        return dolfinx.mesh.meshtags(self.domain, self.mesh.dim, local, self.regions.astype(np.int32))

    @cached_property
    def facet_tags(self) -> Any:
        """The labels of the local facets that have one, ghosts included, as DOLFINx tags."""
        labels, cells, sides = self._labelled
        local = np.where(cells >= 0, self.local_cells[cells], -1)
        row, which = np.nonzero(local >= 0)
        dim = self.mesh.dim
        cell_facets = self.domain.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
        facets, first = np.unique(cell_facets[local[row, which], sides[row, which]], return_index=True)
        return dolfinx.mesh.meshtags(self.domain, dim - 1, facets, labels[row[first]].astype(np.int32))

    def facets(self, labels: Iterable[int]) -> Ints:
        """The local facets with these labels, ghosts included, in increasing order."""
        return self.facet_tags.indices[np.isin(self.facet_tags.values, list(labels))]

    def sides(self, labels: Iterable[int]) -> Ints:
        """Pairs (owned cell, side) on these labels, of shape (n, 2), sorted by cell.

        Over all ranks each edge comes once, on interior curves too. Flattened, they are the
        integration entities of a `ds` measure.
        """
        all_labels, cells, sides = self._labelled
        local = self.local_cells[cells[:, 0]]
        chosen = np.isin(all_labels, list(labels)) & (local >= 0) & (local < self.owned)
        pairs = np.column_stack([local[chosen], sides[chosen, 0]]).astype(np.int32)
        return pairs[np.lexsort(pairs.T[::-1])]

    @cached_property
    def _labelled(self) -> tuple[Ints, Ints, Ints]:
        """The label (n,) of each labelled facet, its cells (n, 2), and which side of each it is."""
        mesh = self.mesh
        if isinstance(mesh, TriangleMesh):
            links = topology(mesh)
            return mesh.edge_labels, links.edge_cells[links.labelled], links.edge_sides[links.labelled]
        cells = np.array([[0, -1], [len(mesh.nodes) - 2, -1]])
        return np.array([mesh.LEFT, mesh.RIGHT]), cells, np.array([[0, -1], [1, -1]])

    def move(self, mesh: Mesh) -> None:
        """Take the geometry of `mesh`, a copy with moved points. Nothing is communicated."""
        self.mesh = mesh
        reference = _coordinate_element(mesh.dim, self.geometry_degree).basix_element.points
        points = node_points(mesh, cell_nodes(mesh, self.geometry_degree), reference)
        self.domain.geometry.x[:, : mesh.dim] = points[self.nodes]


def distribute(mesh: Mesh, comm: Comm, geometry_degree: int = 1) -> Distributed:
    """Share a mesh among the ranks, some of which may get no cells. Collective.

    Curved cells are interpolated at `geometry_degree`. A mesh without curves always gets degree 1.
    """
    degree = geometry_degree if isinstance(mesh, TriangleMesh) and mesh.curves else 1
    element = _coordinate_element(mesh.dim, degree)
    numbers = cell_nodes(mesh, degree)
    points = node_points(mesh, numbers, element.basix_element.points)
    partitioner = None
    if comm.size > 1:
        destinations = np.array_split(_destinations(mesh, comm.size), comm.size)[comm.rank]
        numbers = np.array_split(numbers, comm.size)[comm.rank]
        points = np.array_split(points, comm.size)[comm.rank]
        offsets = np.concatenate([[0], np.cumsum((destinations >= 0).sum(axis=1))]).astype(np.int32)

        def partitioner(*_: object) -> Any:
            return dolfinx.cpp.graph.AdjacencyList_int32(destinations[destinations >= 0], offsets)

    domain = dolfinx.mesh.create_mesh(comm, numbers, ufl.Mesh(element), points, partitioner)
    domain.topology.create_connectivity(mesh.dim - 1, mesh.dim)
    domain.topology.create_connectivity(mesh.dim, mesh.dim - 1)
    cells = np.array(domain.topology.original_cell_index)
    return Distributed(mesh, domain, degree, cells, domain.topology.index_map(mesh.dim).size_local)


def _coordinate_element(dim: int, degree: int) -> Any:
    return basix.ufl.element("Lagrange", "triangle" if dim == 2 else "interval", degree, shape=(dim,))


def _destinations(mesh: Mesh, ranks: int) -> Ints:
    """For each cell, its owner and then the other ranks that own a neighbour, padded with −1."""
    owners = partition(mesh.points[mesh.cells.T].mean(axis=0), ranks)
    if isinstance(mesh, TriangleMesh):
        neighbours = topology(mesh).neighbours
    else:
        neighbours = np.arange(len(owners))[:, None] + np.array([-1, 1])
    others = np.append(owners, -1)[neighbours]
    others[others == owners[:, None]] = -1
    others.sort(axis=1)
    others[:, 1:][others[:, 1:] == others[:, :-1]] = -1
    return np.column_stack([owners, others]).astype(np.int32)


def partition(centres: Floats, parts: int, weights: Floats | None = None) -> Ints:
    """Give each of the points (n, dim) a part, by recursive bisection across the longer extent.

    Unlike a graph partitioner it gives the same answer everywhere, and accepts more parts than points.
    """
    weights = np.ones(len(centres)) if weights is None else weights
    owners = np.zeros(len(centres), dtype=np.int32)
    pending = [(np.arange(len(centres)), 0, parts)]
    while pending:
        members, first, count = pending.pop()
        if count == 1 or len(members) < 2:
            owners[members] = first
            continue
        axis = np.ptp(centres[members], axis=0).argmax()
        members = members[np.argsort(centres[members, axis], kind="stable")]
        load, half = np.cumsum(weights[members]), count // 2
        cut = np.searchsorted(load - weights[members] / 2, load[-1] * half / count)
        pending += [(members[:cut], first, half), (members[cut:], first + half, count - half)]
    return owners
