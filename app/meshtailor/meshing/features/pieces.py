"""Parts of cells or of labelled edges, with the boxes over which a search bounds an expression."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import cell_map, edge_map
from meshtailor.meshing.mesh import CORNERS, SIDES, TriangleMesh

#: By number of corners: the weights of the corners and then of the sides' midpoints, and the children.
_NODES = {2: np.array([[1, 0], [0, 1], [0.5, 0.5]]), 3: np.vstack([np.eye(3), np.eye(3)[SIDES].mean(axis=1)])}
_CHILDREN = {2: [[0, 2], [2, 1]], 3: [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]}


@dataclass(frozen=True, eq=False)
class Pieces:
    mesh: TriangleMesh
    #: The cell, or the row of `mesh.edges`, of each piece.
    items: Ints
    #: Reference coordinates: (pieces, 3, 2) in cells, and (pieces, 2, 1) on edges.
    corners: Floats
    depth: int = 0

    @classmethod
    def of_cells(cls, mesh: TriangleMesh, cells: Ints) -> Self:
        return cls(mesh, cells, np.broadcast_to(CORNERS, (len(cells), 3, 2)))

    @classmethod
    def of_edges(cls, mesh: TriangleMesh, rows: Ints) -> Self:
        return cls(mesh, rows, np.broadcast_to([[0.0], [1.0]], (len(rows), 2, 1)))

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, chosen: Ints | Bools) -> Self:
        return replace(self, items=self.items[chosen], corners=self.corners[chosen])

    def children(self) -> Self:
        count = self.corners.shape[1]
        corners = (_NODES[count] @ self.corners)[:, _CHILDREN[count]]
        items = np.repeat(self.items, corners.shape[1])
        return replace(self, items=items, corners=corners.reshape(-1, count, count - 1), depth=self.depth + 1)

    def at(self, weights: Floats) -> Floats:
        """The points (2, pieces, q) with these weights (q, corners)."""
        if self.corners.shape[1] == 2:
            return edge_map(self.mesh, (weights @ self.corners)[..., 0], self.items)[0]
        return cell_map(self.mesh, weights @ (self.corners if self.depth else CORNERS), self.items)[0]

    @cached_property
    def centres(self) -> Floats:
        return self.at(np.full((1, self.corners.shape[1]), 1 / self.corners.shape[1]))[..., 0]

    @cached_property
    def vertices(self) -> Floats:
        """The corners in space: (corners, 2, pieces)."""
        if self.depth == 0 and self.corners.shape[1] == 3:
            return self.mesh.points.T[:, self.mesh.cells[self.items].T].swapaxes(0, 1)
        return np.moveaxis(self.at(np.eye(self.corners.shape[1])), -1, 0)

    @cached_property
    def sizes(self) -> Floats:
        """The longest chord of each."""
        return np.hypot(*(self.vertices - np.roll(self.vertices, 1, axis=0)).swapaxes(0, 1)).max(axis=0)

    @cached_property
    def boxes(self) -> tuple[Floats, Floats]:
        """Lower and upper corners (2, pieces), with room for curved sides, and a little beyond the rim."""
        low, high = self.vertices.min(axis=0), self.vertices.max(axis=0)
        margin = 1e-6 * (high - low).max(axis=0)
        if self.mesh.curves:
            middles = _NODES[self.corners.shape[1]][self.corners.shape[1] :]
            bulges = self.at(middles) - np.moveaxis(self.vertices, 0, -1) @ middles.T
            margin = margin + 2 * np.hypot(*bulges).max(axis=-1)
        return low - margin, high + margin
