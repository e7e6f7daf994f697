"""Values of finite element functions at points that stay put while the mesh moves."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import curved_cells
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.physics.lagrange import LagrangeSpace, solve_two, tabulate

#: From the straight cell's answer, this many steps reach rounding on any valid curved cell.
_NEWTON_STEPS = 6


class Located(NamedTuple):
    """Where points lie in a batch of geometries."""

    cells: Ints  # (batch, n)
    barycentric: Floats  # (batch, n, 3), with the cell's sides taken straight


class Probes:
    """Fixed points (n, 2) at which functions of the space are read, and their `cells` in its mesh.

    A point between a curve and its interpolant takes the value that its cell's polynomial has there.
    """

    def __init__(self, space: LagrangeSpace, points: Floats, cells: Ints) -> None:
        self.space, self.points, self.cells = space, points, cells
        #: For each point an earlier one that is a vertex of its cell, from which a search may start, or −1.
        self.leaders = np.full(len(points), -1)

    @classmethod
    def at_nodes(cls, space: LagrangeSpace) -> "Probes":
        """Probes at `lagrange_nodes`. No leader lies on a crack or an interface, where it has two sides."""
        mesh = space.mesh
        points, numbers = lagrange_nodes(mesh, space.degree)
        vertices = np.arange(len(mesh.points))
        vertices[mesh.edges] = len(points)
        lowest = vertices[mesh.cells].min(axis=1)
        order, homes = np.argsort(-lowest), np.empty(len(points), dtype=np.int64)
        homes[numbers[order]] = order[:, None]
        probes = cls(space, points, homes)
        probes.leaders = np.where(lowest[homes] < np.arange(len(points)), lowest[homes], -1)
        return probes

    def read(self, values: Floats, nodes: Floats, located: Located | None = None) -> Floats:
        """Functions (batch, size) at the points: (batch, n). Moved geometries need `located`."""
        if located is None:
            return (self._unmoved @ values.T).T
        dofs = self.space.dofs.take(located.cells, axis=0)
        local = np.stack([sample.take(own) for sample, own in zip(values, dofs, strict=True)])
        return (local * self._basis(nodes, located)) @ np.ones(dofs.shape[-1])

    @cached_property
    def _unmoved(self) -> sparse.csr_array:
        space = self.space
        corners = space.mesh.points[space.mesh.cells[self.cells]].T
        xi, eta = solve_two(corners[:, 1:] - corners[:, :1], self.points.T - corners[:, 0])
        located = Located(self.cells[None], np.column_stack([1 - xi - eta, xi, eta])[None])
        basis = self._basis(space.nodes, located)[0]
        rows = basis.ravel(), space.dofs[self.cells].ravel(), np.arange(0, basis.size + 1, basis.shape[1])
        return sparse.csr_array(rows, shape=(len(basis), space.size))

    def _basis(self, nodes: Floats, located: Located) -> Floats:
        space, (cells, barycentric) = self.space, located
        if space.degree == 1:
            return barycentric
        reference = barycentric[..., 1:].copy()
        if space.geometry_degree > 1:
            sample, point = np.nonzero(np.isin(cells, curved_cells(space.mesh)))
            spans = nodes[sample[:, None], :, space.cell_nodes[cells[sample, point]]]
            targets, spans = (self.points[point] - spans[:, 0]).T, spans - spans[:, :1]
            for _ in range(_NEWTON_STEPS):
                mapped = np.einsum("dnk,nki->idn", tabulate(space.degree, reference[sample, point], 1), spans)
                reference[sample, point] += solve_two(mapped[:, 1:], targets - mapped[:, 0]).T
        return tabulate(space.degree, reference)[0]
