"""The unknowns of an element on a mesh, and the functions that they stand for.

A *state* holds every unknown, and is the same on every rank: x and y at each Lagrange node, then
the pressures, then the bubbles. The ranks share the work on cells and the rows of the matrix.
The numbering is ours because DOLFINx has no space that is continuous except across chosen edges.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.distribute import partition
from meshtailor.meshing.mapping import determinant, locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import clusters, topology
from meshtailor.parallel import Comm, collectively
from meshtailor.physics.elasticity.elements import Element
from meshtailor.physics.lagrange import CORNERS, LagrangeSpace, combine, lagrange_element, quadrature_rule

#: Points that are worked on at a time, which bounds the memory of the temporaries.
_CHUNK_POINTS = 100_000
#: A point is on a side of its cell if it is this near, in barycentric coordinates.
_ON_SIDE = 1e-8


@dataclass(frozen=True, eq=False)
class Points:
    """The same number of points in each of some cells, on the geometry that the element sees."""

    cells: Ints  # (c,)
    regions: Ints  # (c, 1)
    reference: Floats  # (q, 2), or (c, q, 2)
    basis: Floats  # of the displacement: (3, q, functions), or (3, c, q, functions)
    x: Floats  # (2, c, q)
    jacobian: Floats  # (2, 2, c, q), with 1 in place of q if the cells are straight

    @cached_property
    def determinant(self) -> Floats:
        return determinant(self.jacobian)

    @cached_property
    def inverse(self) -> Floats:
        """[i, j] = ∂ξᵢ/∂xⱼ."""
        (a, b), (c, d) = self.jacobian
        return np.array([[d, -b], [-c, a]]) / self.determinant


@dataclass(frozen=True, eq=False)
class Space:
    """An element on a mesh. Above degree 1 the cells are isoparametric."""

    mesh: TriangleMesh
    element: Element
    comm: Comm
    lagrange: LagrangeSpace
    geometry: Floats  # the `nodes` of `lagrange`
    dofs: Ints  # (cells, element.size): places in the state
    pressures: slice  # of the state
    size: int
    owners: Ints  # (cells,): the rank that works on each
    cells: Ints  # those of this rank

    def moved(self, mesh: TriangleMesh) -> "Space":
        """The same unknowns on a copy of the mesh with moved points."""
        return replace(self, mesh=mesh, geometry=self.lagrange.nodes_of(mesh))

    @cached_property
    def node_points(self) -> Floats:
        """Where the displacement's Lagrange nodes are: (nodes, 2)."""
        if self.lagrange.geometry_degree == self.element.degree:
            return self.geometry[0].T
        points = np.empty((2, self.lagrange.size))
        reference = lagrange_element(self.element.degree).points
        points[:, self.lagrange.dofs] = self.lagrange.points(self.geometry, reference)[:, 0]
        return points.T

    @cached_property
    def local_dofs(self) -> Ints:
        return self.dofs[self.cells]

    def summed(self, values: Floats) -> Floats:
        """The sum over the ranks. Collective."""
        if self.comm.size == 1:
            return values
        total = np.empty(np.shape(values))
        self.comm.Allreduce(np.ascontiguousarray(values, dtype=float), total)
        return total

    def scatter(self, dofs: Ints, values: Floats) -> Floats:
        """A state with the values added at their places, on this rank alone."""
        return np.bincount(dofs.ravel(), values.ravel(), minlength=self.size).astype(float, copy=False)

    def at(self, reference: Floats, cells: Ints) -> Points:
        """Points in cells, from reference coordinates (q, 2) or (cells, q, 2)."""
        basis = self.element.displacement_basis(reference)
        x = self.lagrange.points(self.geometry, reference, cells)[:, 0]
        jacobian = self.lagrange.jacobian(self.geometry, reference, cells)[:, :, 0]
        return Points(cells, self.mesh.regions[cells, None], reference, basis, x, jacobian)

    def locate(self, x: tuple[float, ...]) -> Points | None:
        """A point in every cell that holds it, since stresses differ from cell to cell. None if outside."""
        if x not in self._located:
            self._located[x] = self._find(np.array(x, dtype=float))
        return self._located[x]

    @cached_property
    def _located(self) -> dict[tuple[float, ...], Points | None]:
        return {}

    def _find(self, x: Floats) -> Points | None:
        mesh = self.mesh
        (cell,), (reference,) = locate(mesh, x)
        if cell < 0:
            return None
        weights = np.array([1 - reference.sum(), *reference])
        vertices, weights = mesh.cells[cell, weights > _ON_SIDE], weights[weights > _ON_SIDE]
        cells = np.flatnonzero(np.isin(mesh.cells, vertices).sum(axis=1) == len(vertices))
        shares = (mesh.cells[cells, :, None] == vertices) @ (weights / weights.sum())
        points = self.at((shares @ CORNERS)[:, None], cells)
        for _ in range(2 if mesh.curves else 0):  # the element's cells only approximate the curves
            step = np.einsum("ijcq,jcq->cqi", points.inverse, x[:, None, None] - points.x)
            points = self.at(points.reference + step, cells)
        return points

    def chunks(self, reference: Floats, cells: Ints) -> Iterator[Points]:
        """`at`, some cells at a time. There is always at least one chunk."""
        for chunk in np.array_split(cells, len(cells) * len(reference) // _CHUNK_POINTS + 1):
            yield self.at(reference, chunk)

    def rule(self, degree: int, cells: Ints | None = None) -> Iterator[tuple[Points, Floats]]:
        """Chunks of quadrature points with their weights (c, q), by default on this rank's cells."""
        reference, weights = quadrature_rule(degree)
        for points in self.chunks(reference, self.cells if cells is None else cells):
            yield points, points.determinant * weights

    def cell_integrals(self, integrand: Callable[[Points], Floats], degree: int | None = None) -> Floats:
        """The integrals (..., cells) of values (..., c, q) over every cell. Collective."""
        degree = 2 * self.element.degree + 2 if degree is None else degree
        with collectively(self.comm):
            parts = [(integrand(points) * weights).sum(axis=-1) for points, weights in self.rule(degree)]
        integrals = np.zeros((*parts[0].shape[:-1], len(self.dofs)))
        integrals[..., self.cells] = np.concatenate(parts, axis=-1)
        return self.summed(integrals)

    def displacement(self, state: Floats, points: Points) -> tuple[Floats, Floats]:
        """u (2, c, q) and its gradient (2, 2, c, q)."""
        coefficients = state[self.displacement_dofs(points.cells)]
        u, first, second = (combine(coefficients, table) for table in points.basis)
        return u, first[:, None] * points.inverse[0] + second[:, None] * points.inverse[1]

    def pressure(self, state: Floats, points: Points) -> Floats:
        """The pressure unknown (c, q)."""
        values = state[self.dofs[points.cells, self.element.pressures]]
        return combine(values, self.element.pressure_basis(points.reference))

    def displacement_dofs(self, cells: Ints) -> Ints:
        """Places in the state, by component, cell and basis function: (2, c, functions)."""
        return self.dofs[cells[:, None], self.element.displacements.T[:, None]]


def build_space(mesh: TriangleMesh, element: Element, cuts: Bools, comm: Comm) -> Space:
    """Number the unknowns, with a pressure that may jump across the edges in `cuts`."""
    lagrange, count = LagrangeSpace(mesh, element.degree), len(mesh.cells)
    pressure = 2 * lagrange.size + _pressure_nodes(
        mesh, element.pressure_degree, cuts | (not element.is_mixed)
    )
    pressures = slice(2 * lagrange.size, int(pressure.max()) + 1)
    bubbles = pressures.stop + np.arange(2 * count * element.has_bubble).reshape(count, -1)
    dofs = np.hstack([(2 * lagrange.dofs[..., None] + np.arange(2)).reshape(count, -1), pressure, bubbles])
    owners = partition(mesh.points[mesh.cells.T].mean(axis=0), comm.size)
    mine = np.flatnonzero(owners == comm.rank)
    size = pressures.stop + bubbles.size
    return Space(mesh, element, comm, lagrange, lagrange.nodes, dofs, pressures, size, owners, mine)


def _pressure_nodes(mesh: TriangleMesh, degree: int, cuts: Bools) -> Ints:
    """Give each cell nodes of its own, and join those that meet across an edge that is not cut."""
    links, whole = topology(mesh), LagrangeSpace(mesh, degree)
    nodes = whole.dofs
    slots = links.edge_cells[~cuts].T[..., None] * nodes.shape[1] + whole.side_dofs[links.edge_sides[~cuts].T]
    slots = np.take_along_axis(slots, nodes.ravel()[slots].argsort(axis=2), axis=2)
    return clusters(nodes.size, slots.reshape(2, -1).T).reshape(nodes.shape).astype(np.int64)
