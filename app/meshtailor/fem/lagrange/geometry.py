"""Isoparametric cells, in one geometry or in a batch of moved ones."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meshtailor.fem.basis import combine, element_modes, lagrange_element, mode_table
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import barycentric, cell_map, curved_cells, curved_copies, determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import cell_nodes, node_points


@dataclass(frozen=True, eq=False)
class Isoparametric:
    """Curves interpolated at `degree`, as in DOLFINx. `nodes` is (2, ..., n), the vertices first."""

    mesh: TriangleMesh
    degree: int
    cell_nodes: Ints
    nodes: Floats

    @classmethod
    def of(cls, mesh: TriangleMesh, degree: int) -> Self:
        degree = degree if mesh.curves else 1
        if not len(mesh.cells):
            return cls(
                mesh, degree, np.zeros((0, lagrange_element(degree).dim), dtype=np.int64), np.zeros((2, 0))
            )
        numbers = cell_nodes(mesh, degree) if degree > 1 else mesh.cells
        return cls(
            mesh,
            degree,
            numbers,
            np.ascontiguousarray(node_points(mesh, numbers, lagrange_element(degree).points).T),
        )

    def moved(self, points: Floats, edge_parameters: Floats) -> Self:
        """The batch with these vertices (batch, n, 2) and parameters (batch, edges, 2)."""
        vertices = np.ascontiguousarray(points.swapaxes(1, 2)).swapaxes(0, 1)
        if self.degree == 1:
            return replace(self, nodes=vertices)
        reference, curved = lagrange_element(self.degree).points[3:], curved_cells(self.mesh)
        nodes = np.empty((len(points), 2, self.nodes.shape[-1])).swapaxes(0, 1)
        nodes[..., : points.shape[1]] = vertices
        nodes[..., self.cell_nodes[:, 3:]] = combine(vertices[..., self.mesh.cells], barycentric(reference))
        on_curves = cell_map(curved_copies(self.mesh, points, edge_parameters), reference)[0]
        nodes[..., self.cell_nodes[curved, 3:]] = on_curves.reshape(
            2, len(points), len(curved), len(reference)
        )
        return replace(self, nodes=nodes)

    def map(self, reference: Floats, cells: Ints) -> tuple[Floats, Floats]:
        return interpolated_map(self.degree, self._coordinates(cells), reference)

    def positions(self, reference: Floats, cells: Ints) -> Floats:
        """x alone."""
        shapes = node_shapes(self.degree, reference)[0]
        return _combined(np.ascontiguousarray(self._coordinates(cells)), shapes)

    def upright(self, cells: Ints) -> Bools:
        """For each cell (..., cells), whether it is neither inverted nor folded by its curved side."""
        probes = lagrange_element(2 * self.degree - 1).points[: 1 if self.degree == 1 else None]
        values = determinant(self.map(probes, cells)[1])
        # Where two curves touch, det J is zero at a vertex, and interpolation takes up to 3 % off that.
        values[..., :3] += 0.05 * values.max(axis=-1, keepdims=True)
        return values.min(axis=-1) > 0

    def _coordinates(self, cells: Ints) -> Floats:
        # In memory each geometry of a batch stays whole, as the random field wants its points.
        return self.nodes.swapaxes(0, -2).take(self.cell_nodes[cells].T, axis=-1).swapaxes(0, -3)


def node_shapes(degree: int, reference: Floats) -> Floats:
    """The shape functions of a cell's nodes, and their two derivatives: (3, ..., q, nodes)."""
    return mode_table(degree, reference) @ element_modes(lagrange_element(degree)).T


def interpolated_map(degree: int, coordinates: Floats, reference: Floats) -> tuple[Floats, Floats]:
    """x and the Jacobian, from the nodes (2, ..., nodes of a cell, cells).

    The cells are innermost, where NumPy's loops are long.
    """
    spans = coordinates[..., 1:, :] - coordinates[..., :1, :]
    if degree == 1:
        jacobian = np.moveaxis(spans, -2, 1)[..., None]
        return _combined(coordinates, barycentric(reference)), jacobian
    table = node_shapes(degree, reference)
    return _combined(coordinates, table[0]), np.stack(
        [_combined(spans, slope[..., 1:]) for slope in table[1:]], axis=1
    )


def _combined(coordinates: Floats, table: Floats) -> Floats:
    if table.ndim == 3:
        return np.einsum("...kc,cqk->...cq", coordinates, table)
    return coordinates.swapaxes(-2, -1) @ table.T
