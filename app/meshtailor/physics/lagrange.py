"""Isoparametric Lagrange elements on an array mesh, and on a batch of moved copies of it.

The basis and the geometry are those of DOLFINx on the distributed mesh; the numbering is that of
`meshing.nodes`, the same on every rank. A geometry is given by its `nodes`, of shape (batch, 2, n).
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import basix
import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Field, Floats, Ints
from meshtailor.meshing.mapping import cell_map, curved_cells, curved_rows, determinant
from meshtailor.meshing.mesh import SIDES, TriangleMesh
from meshtailor.meshing.nodes import cell_nodes, node_points
from meshtailor.meshing.topology import topology

CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
#: Data that may jump across an edge are taken this far inside the cell, in lengths of the edge.
INSIDE = 1e-12
#: Tables of up to this many coordinates are kept, since every batch asks for the same few.
_REMEMBERED_SIZE = 256


@cache
def lagrange_element(degree: int, dim: int = 2) -> Any:
    """Basix's element on Gauss–Lobatto points, which DOLFINx uses by default."""
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.interval
    return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped)


@cache
def quadrature_rule(degree: int, dim: int = 2) -> tuple[Floats, Floats]:
    """Points (q, dim) and weights (q,) on the reference cell, exact to this degree."""
    return basix.make_quadrature(basix.CellType.triangle if dim == 2 else basix.CellType.interval, degree)


def tabulate(degree: int, reference: Floats, derivatives: int = 0) -> Floats:
    """The basis at points (*n, dim), and then its first derivatives if asked for: (1 + dim, *n, k).

    Small tables are remembered, so do not write to the result.
    """
    reference = np.ascontiguousarray(reference, dtype=float)
    tabulator = _remembered if reference.size <= _REMEMBERED_SIZE else _remembered.__wrapped__
    return tabulator(degree, reference.tobytes(), reference.shape, derivatives)


@lru_cache(maxsize=128)
def _remembered(degree: int, points: bytes, shape: tuple[int, ...], derivatives: int) -> Floats:
    element = lagrange_element(degree, shape[-1])
    table = element.tabulate(derivatives, np.frombuffer(points).reshape(-1, shape[-1]))
    return table.reshape(len(table), *shape[:-1], element.dim)


def combine(coefficients: Floats, basis: Floats) -> Floats:
    """Sum coefficients (..., cells, k) over a basis (q, k) or (cells, q, k), giving (..., cells, q)."""
    if basis.ndim == 3:
        return np.einsum("...ck,cqk->...cq", coefficients, basis)
    flat = coefficients.reshape(-1, basis.shape[1]) @ basis.T
    return flat.reshape(*coefficients.shape[:-1], len(basis))


def solve_two(matrix: Floats, right: Floats) -> Floats:
    """Solve 2 × 2 systems (2, 2, ...) with right-hand sides (2, ...)."""
    (a, b), (c, d) = matrix
    return np.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / determinant(matrix)


class CellMaps(NamedTuple):
    """The maps from the reference cell to cells of a batch of geometries.

    In memory the results have the cells innermost, where NumPy's loops are long.
    """

    degree: int
    coordinates: Floats  # (2, batch, nodes of a cell, cells)

    def points(self, reference: Floats) -> Floats:
        """x, of shape (2, batch, cells, q)."""
        return self._mapped(tabulate(self.degree, reference)[0], self.coordinates).swapaxes(2, 3)

    def jacobian(self, reference: Floats) -> Floats:
        """∂xᵢ/∂ξⱼ, of shape (2, 2, batch, cells, q), with 1 in place of q if the maps are affine."""
        spans = self.coordinates[:, :, 1:] - self.coordinates[:, :, :1]
        if self.degree == 1:
            return spans.swapaxes(1, 2)[..., None]
        slopes = tabulate(self.degree, reference, 1)[1:, ..., 1:]
        return np.stack([self._mapped(slope, spans) for slope in slopes], axis=1).swapaxes(3, 4)

    @staticmethod
    def _mapped(table: Floats, coordinates: Floats) -> Floats:
        return table @ coordinates if table.ndim == 2 else np.einsum("cqk,ibkc->ibqc", table, coordinates)


class LagrangeSpace:
    """Continuous elements of one degree. Curved cells are interpolated at that degree.

    Reference points are (q, 2), or (cells, q, 2) to give each of `cells` points of its own.
    """

    def __init__(self, mesh: TriangleMesh, degree: int) -> None:
        self.mesh, self.degree = mesh, degree
        self.dofs = cell_nodes(mesh, degree)
        self.size = int(self.dofs.max()) + 1
        self.geometry_degree = degree if mesh.curves else 1
        self.cell_nodes = self.dofs if mesh.curves else mesh.cells
        self._copies: dict[int, TriangleMesh] = {}
        self.nodes = self.nodes_of(mesh)

    def nodes_of(self, mesh: TriangleMesh) -> Floats:
        """The geometry (1, 2, n) of the mesh or of one moved copy."""
        points = node_points(mesh, self.cell_nodes, lagrange_element(self.geometry_degree).points)
        return np.ascontiguousarray(points.T)[None]

    def moved_nodes(self, points: Floats, edge_parameters: Floats) -> Floats:
        """The geometry of copies with these points (batch, n, 2) and parameters (batch, edges, 2)."""
        vertices = np.ascontiguousarray(points.swapaxes(1, 2))
        if self.geometry_degree == 1:
            return vertices
        batch, reference = len(points), lagrange_element(self.degree).points[3:]
        nodes = np.empty((batch, 2, self.size))
        nodes[..., : points.shape[1]] = vertices
        nodes[..., self.dofs[:, 3:]] = combine(vertices[..., self.mesh.cells], tabulate(1, reference)[0])
        parameters = edge_parameters[:, curved_rows(self.mesh)].reshape(-1, 2)
        copies = replace(self._curved_copies(batch), points=points.reshape(-1, 2), edge_parameters=parameters)
        on_curves = cell_map(copies, reference)[0].reshape(2, batch, -1, len(reference))
        nodes[..., self.dofs[curved_cells(self.mesh), 3:]] = on_curves.swapaxes(0, 1)
        return nodes

    def _curved_copies(self, batch: int) -> TriangleMesh:
        """The curved cells of a whole batch as one mesh, so that one call maps them all."""
        if batch not in self._copies:
            mesh, cells, rows = self.mesh, curved_cells(self.mesh), curved_rows(self.mesh)
            offsets = len(mesh.points) * np.arange(batch)[:, None, None]
            self._copies[batch] = replace(
                mesh,
                cells=(mesh.cells[cells] + offsets).reshape(-1, 3),
                regions=np.tile(mesh.regions[cells], batch),
                edges=(mesh.edges[rows] + offsets).reshape(-1, 2),
                edge_labels=np.tile(mesh.edge_labels[rows], batch),
            )
        return self._copies[batch]

    def maps(self, nodes: Floats, cells: Ints | None = None) -> CellMaps:
        numbers = self._cell_nodes_by_node if cells is None else self.cell_nodes[cells].T
        return CellMaps(self.geometry_degree, nodes.swapaxes(0, 1).take(numbers, axis=2))

    @cached_property
    def _cell_nodes_by_node(self) -> Ints:
        return np.ascontiguousarray(self.cell_nodes.T, dtype=np.intp)

    def points(self, nodes: Floats, reference: Floats, cells: Ints | None = None) -> Floats:
        return self.maps(nodes, cells).points(reference)

    def jacobian(self, nodes: Floats, reference: Floats, cells: Ints | None = None) -> Floats:
        return self.maps(nodes, cells).jacobian(reference)

    def check_upright(self, nodes: Floats) -> None:
        """Raise SolveError if a cell of one geometry is inverted. DOLFINx would take |det J| in silence."""
        reference = lagrange_element(2 * self.geometry_degree - 1).points
        values = determinant(self.jacobian(nodes, reference))[0]
        # Where two curves touch, det J is zero at a vertex, and interpolation takes up to 3 % off that.
        smallest = (values + 0.05 * values.max(axis=1, keepdims=True) * (np.arange(len(reference)) < 3)).min(
            axis=1
        )
        if not (smallest > 0).all():
            x, y = nodes[0][:, self.mesh.cells[np.argmin(smallest > 0)]].mean(axis=1)
            raise SolveError(f"the cell at ({x:.6g}, {y:.6g}) is inverted or folded by its curved side")

    def gradient(self, nodes: Floats, values: Floats, reference: Floats, cells: Ints | None = None) -> Floats:
        """∇u (2, batch, cells, q) of functions (batch, size)."""
        local = values[:, self.dofs if cells is None else self.dofs[cells]]
        local = local - local[..., :1]
        slopes = np.stack([combine(local, slope) for slope in tabulate(self.degree, reference, 1)[1:]])
        return solve_two(self.jacobian(nodes, reference, cells).swapaxes(0, 1), slopes)

    def dof_integrals(self, nodes: Floats, cells: Ints | None = None) -> Floats:
        """∫φ over the cells, for every basis function: (batch, size)."""
        reference, weights = quadrature_rule(self.degree + 2 * self.geometry_degree - 2)
        areas = determinant(self.jacobian(nodes, reference, cells)) * weights
        integrals = combine(areas, tabulate(self.degree, reference)[0].T)
        return scatter(integrals, self.dofs if cells is None else self.dofs[cells], self.size)

    @cached_property
    def side_dofs(self) -> Ints:
        """The local dofs on each side (3, degree + 1): its ends, and then those between them."""
        inner = 3 + np.arange(3 * (self.degree - 1)).reshape(3, self.degree - 1)
        return np.concatenate([SIDES, inner], axis=1)


def scatter(values: Floats, dofs: Ints, size: int) -> Floats:
    """Add values (batch, *n) at their dofs (*n), giving (batch, size)."""
    slots = size * np.arange(len(values))[:, None] + dofs.ravel()
    return np.bincount(slots.ravel(), values.ravel(), len(values) * size).reshape(len(values), size)


class EdgePoints(NamedTuple):
    """The points of an edge rule in a batch of geometries."""

    x: Floats  # (2, batch, edges, q)
    normal: Floats  # (2, batch, edges, q): of unit length, out of the edge's cell
    weights: Floats  # (batch, edges, q): they sum to each edge's length

    @property
    def inside(self) -> Floats:
        """The points, moved just into the cell."""
        return self.x - INSIDE * self.weights.sum(axis=-1, keepdims=True) * self.normal


class EdgeRule:
    """Gauss points on sides of cells. Every rank holds all of them, since edges are few."""

    def __init__(self, space: LagrangeSpace, cells: Ints, sides: Ints) -> None:
        self.space, self.cells, self.sides = space, cells, sides
        mesh, links = space.mesh, topology(space.mesh)
        self.labels = mesh.edge_labels[links.rows[links.cell_edges[cells, sides]]]
        self.regions = mesh.regions[cells, None]
        #: (edges, degree + 1), the two ends first.
        self.dofs = space.dofs[cells[:, None], space.side_dofs[sides]]
        self._s, self._weights = quadrature_rule(2 * space.degree + 5, 1)
        #: The basis functions of `dofs` at the points: (q, degree + 1).
        self.basis = tabulate(space.degree, self._s)[0]

    @classmethod
    def on(cls, space: LagrangeSpace, labels: Iterable[int]) -> "EdgeRule":
        """The rule on the labelled edges. One inside the domain is seen from one of its two cells."""
        links = topology(space.mesh)
        edges = links.labelled[np.isin(space.mesh.edge_labels, list(labels))]
        return cls(space, links.edge_cells[edges, 0], links.edge_sides[edges, 0])

    @cached_property
    def reference(self) -> Floats:
        """The points in the reference cell: (edges, q, 2)."""
        start, end = CORNERS[SIDES[self.sides].T][:, :, None]
        return start + self._s * (end - start)

    def place(self, nodes: Floats) -> EdgePoints:
        x, tangent = self._trace(nodes, self._s)
        speed = np.hypot(*tangent)
        outward = np.where(self.sides == 1, -1.0, 1.0)[:, None]  # side 1 runs clockwise
        return EdgePoints(x, outward * np.stack([tangent[1], -tangent[0]]) / speed, speed * self._weights)

    def interpolate(self, nodes: Floats, field: Field) -> Floats:
        """The field at the nodes of `dofs`: (*shape, batch, edges, degree + 1)."""
        return field(self._trace(nodes, lagrange_element(self.space.degree, 1).points)[0], self.regions)

    def moments(self, points: EdgePoints, values: Floats) -> Floats:
        """∫gφ on each edge for each of `dofs`, from g (..., batch, edges, q)."""
        return combine(values * points.weights, self.basis.T)

    def _trace(self, nodes: Floats, s: Floats) -> tuple[Floats, Floats]:
        """x and dx/ds. A side along an axis keeps its coordinate exactly, as data with a branch cut need."""
        start, end = nodes[..., self.dofs[:, 0], None], nodes[..., self.dofs[:, 1], None]
        chord, along = end - start, s[:, 0]
        x = np.where(along == 1, end, start + along * chord)
        tangent = np.broadcast_to(chord, x.shape)
        if self.space.geometry_degree > 1:
            between = lagrange_element(self.space.degree, 1).points[2:, 0]
            curved = np.isin(self.labels, list(self.space.mesh.curves))[:, None]
            bulge = curved * (nodes[..., self.dofs[:, 2:]] - start - between * chord)
            values, slopes = tabulate(self.space.degree, s, 1)[..., 2:]
            x = x + combine(bulge, values * (along * (1 - along) > 0)[:, None])
            tangent = tangent + combine(bulge, slopes)
        return x.swapaxes(0, 1), tangent.swapaxes(0, 1)
