"""u at the equispaced nodes of a mesh, and at points that stay put while the mesh moves."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from meshtailor.fem.basis import element_modes, mode_table, mode_values
from meshtailor.fem.lagrange.geometry import Isoparametric, interpolated_map
from meshtailor.fem.space import Space
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import curved_cells, solve_two
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import cell_nodes, equispaced_element, lagrange_nodes, reference_nodes
from meshtailor.parallel import summed

#: From the straight cell's answer, this many steps reach rounding on any valid curved cell.
_NEWTON_STEPS = 6


class Located(NamedTuple):
    """Where points lie in a batch of geometries."""

    cells: Ints  # (batch, n)
    barycentric: Floats  # (batch, n, 3), with the cell's sides taken straight


class NodalValues:
    """Takes states to u, without bubbles, at the `lagrange_nodes` of the whole mesh. Collective."""

    def __init__(self, space: Space, mesh: TriangleMesh) -> None:
        degree = max(space.comm.allgather(int(space.degrees.max(initial=1))))
        self._comm = space.comm
        count = space.unknowns[0].size
        basis = space.basis(degree)
        numbers = cell_nodes(mesh, degree)
        cell, node = np.divmod(np.unique(numbers, return_index=True)[1], numbers.shape[1])
        local = np.full(len(numbers), -1)
        local[space.global_cells[space.cells]] = space.cells
        mine, shapes = np.flatnonzero(local[cell] >= 0), np.flatnonzero(basis.components < count)
        table = mode_table(basis.degree, reference_nodes(2, degree))[0] @ basis.modes[shapes].T
        table = np.where(np.abs(table - np.rint(table)) < 1e-12, np.rint(table), table)[node[mine]]
        rows = basis.components[shapes] * len(cell) + mine[:, None]
        columns = space.dofs(local[cell[mine]])[0][:, shapes]
        entries = table[table != 0], (rows[table != 0], columns[table != 0])
        self._matrix, self._count = sparse.csr_array(entries, shape=(count * len(cell), space.size)), count

    def __call__(self, states: Floats) -> Floats:
        """From states (batch, size) to (batch, components, nodes). Collective."""
        return summed(self._comm, (self._matrix @ states.T).T).reshape(len(states), self._count, -1)


class Probes:
    """Fixed points (n, 2), with their `cells` in the unmoved mesh, at which functions of a degree are read.

    A point between a curve and its interpolant takes the value that its cell's polynomial has there.
    """

    def __init__(self, mesh: TriangleMesh, degree: int, points: Floats, cells: Ints) -> None:
        self.degree, self.points, self.cells, self._nodes = degree, points, cells, cell_nodes(mesh, degree)
        #: For each point an earlier one that is a vertex of its cell, from which a search may start, or −1.
        self.leaders = np.full(len(points), -1)

    @classmethod
    def at_nodes(cls, mesh: TriangleMesh, degree: int) -> "Probes":
        """Probes at `lagrange_nodes`. No leader lies on a crack or an interface, where it has two sides."""
        points, numbers = lagrange_nodes(mesh, degree)
        vertices = np.arange(len(mesh.points))
        vertices[mesh.edges] = len(points)
        lowest = vertices[mesh.cells].min(axis=1)
        order, homes = np.argsort(-lowest), np.empty(len(points), dtype=np.int64)
        homes[numbers[order]] = order[:, None]
        probes = cls(mesh, degree, points, homes)
        probes.leaders = np.where(lowest[homes] < np.arange(len(points)), lowest[homes], -1)
        return probes

    def read(self, values: Floats, geometry: Isoparametric, located: Located) -> Floats:
        """From `NodalValues` (batch, components, nodes) in moved geometries to (batch, components, n)."""
        nodes, basis = self._nodes.take(located.cells, axis=0), self._basis(geometry, located)
        found = np.empty((*values.shape[:2], len(self.points)))
        for sample, own, shapes, out in zip(values, nodes, basis, found, strict=True):
            np.matmul(sample.take(own, axis=1) * shapes, np.ones(own.shape[1]), out=out)
        return found

    def _basis(self, geometry: Isoparametric, located: Located) -> Floats:
        if self.degree == 1:
            return located.barycentric
        modes = mode_values(self.degree, self.reference(geometry, located).reshape(-1, 2)).T
        return (modes @ element_modes(equispaced_element(2, self.degree)).T).reshape(*located.cells.shape, -1)

    def reference(self, geometry: Isoparametric, located: Located) -> Floats:
        """The points' places (batch, n, 2) in their cells."""
        cells, barycentric = located
        reference = barycentric[..., 1:].copy()
        if geometry.degree > 1:
            sample, point = np.nonzero(np.isin(cells, curved_cells(geometry.mesh)))
            coordinates = geometry.nodes[:, sample, geometry.cell_nodes[cells[sample, point]].T]
            for _ in range(_NEWTON_STEPS if len(sample) else 0):
                x, jacobian = interpolated_map(self.degree, coordinates, reference[sample, point, None])
                reference[sample, point] += solve_two(jacobian[..., 0], self.points[point].T - x[..., 0]).T
        return reference
