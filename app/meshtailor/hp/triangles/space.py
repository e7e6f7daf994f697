"""The conforming space with a degree for each cell, together with its enrichment.

An edge has the lower degree of its two cells. The enriched space has ENRICHMENT degrees more
everywhere, and serves to estimate the error. The unknowns on vertices and edges form the
*skeleton*. They are numbered for the enriched space, and a mask picks out the space itself.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.hp.triangles.basis import INTERIOR, mode_count, shapes
from meshtailor.meshing.mesh import SIDES, TriangleMesh
from meshtailor.meshing.topology import clusters, topology

#: Two, because symmetry can hide the error from one.
ENRICHMENT = 2


@dataclass(frozen=True)
class Layout:
    """The order of one cell's shape functions, over all fields, in the enriched space.

    First come the space's own functions on the skeleton, then the enrichment's there, then the
    enrichment's bubbles, and last the own bubbles. So condensing always removes the end of the list.
    """

    fields: Ints
    entities: Ints
    degrees: Ints
    #: (shapes, modes), with the modes of the enriched degree.
    modes: Floats
    #: Where the first three of those groups end.
    own_skeleton: int
    skeleton: int
    enrichment: int


@cache
def layout(degree: int, drops: tuple[int, ...]) -> Layout:
    """For a cell of this degree, on which field i has `drops[i]` degrees less."""
    parts = [shapes(degree + ENRICHMENT - drop) for drop in drops]
    width = mode_count(degree + ENRICHMENT)
    fields = np.repeat(np.arange(len(drops)), [len(part.degrees) for part in parts])
    entities = np.concatenate([part.entities for part in parts])
    degrees = np.concatenate([part.degrees for part in parts])
    modes = np.vstack([np.pad(part.modes, ((0, 0), (0, width - part.modes.shape[1]))) for part in parts])
    added = degrees + np.array(drops)[fields] > degree
    groups = np.where(entities == INTERIOR, 3 - added, added)
    order, ends = np.argsort(groups, kind="stable"), np.bincount(groups, minlength=4).cumsum().tolist()
    return Layout(fields[order], entities[order], degrees[order], modes[order], *ends[:3])


class Space:
    """The numbering of the skeleton, the same on every rank.

    Field i has `drops[i]` degrees less than its cell. Fields with a drop are pressures, and may
    jump across the edges of the topology that `cuts` marks.
    """

    def __init__(
        self, mesh: TriangleMesh, degrees: Ints, drops: tuple[int, ...], cuts: Bools | None = None
    ) -> None:
        self.mesh, self.degrees, self.drops = mesh, degrees, drops
        links = topology(mesh)
        across = np.where(links.edge_cells < 0, links.edge_cells[:, :1], links.edge_cells)
        self.edge_degrees = degrees[across].min(axis=1)
        self._side_degrees = self.edge_degrees[links.cell_edges]
        self._reversed = mesh.cells[:, SIDES[:, 0]] > mesh.cells[:, SIDES[:, 1]]
        #: For each field, the first unknown on each vertex and side of each cell: (fields, cells, 6).
        self.first = np.empty((len(drops), len(degrees), 6), dtype=np.int64)
        own, fields = [], []
        self.size = 0
        for field, drop in enumerate(drops):
            vertices, sides = _entities(mesh, cuts if drop else None)
            counts = np.empty(sides.max() + 1, dtype=np.int64)
            counts[sides] = self._side_degrees + ENRICHMENT - drop - 1
            starts, hats = np.cumsum(counts) - counts, int(vertices.max()) + 1
            self.first[field] = self.size + np.hstack([vertices, hats + starts[sides]])
            remaining = np.repeat(starts + counts, counts) - np.arange(counts.sum())
            own += [np.ones(hats, dtype=bool), remaining > ENRICHMENT]
            fields.append(np.full(hats + len(remaining), field))
            self.size += hats + len(remaining)
        #: For each unknown, whether it is in the space itself, and its field.
        self.own: Bools = np.concatenate(own)
        self.fields: Ints = np.concatenate(fields)

    @property
    def bubbles(self) -> int:
        """The number of unknowns inside cells, without the enrichment."""
        return sum(
            int(((self.degrees - drop - 1) * (self.degrees - drop - 2)).sum()) // 2 for drop in self.drops
        )

    def cell_unknowns(self, cells: Ints) -> tuple[Ints, Floats]:
        """Numbers and signs (cells, skeleton) for cells of one degree. An absent function has sign 0."""
        local = layout(int(self.degrees[cells[0]]), self.drops)
        fields, entities, degrees = (
            a[: local.skeleton] for a in (local.fields, local.entities, local.degrees)
        )
        on_side, side = entities >= 3, entities % 3
        numbers = self.first[:, cells][fields, :, entities].T + on_side * (degrees - 2)
        highest = self._side_degrees[cells][:, side] + ENRICHMENT - np.array(self.drops)[fields]
        flipped = self._reversed[cells][:, side] & on_side & (degrees % 2 == 1)
        return _signed(numbers, flipped, degrees <= highest)

    def edge_unknowns(self, rows: Ints, field: int, degree: int) -> tuple[Ints, Floats]:
        """Numbers and signs (rows, degree + 1) on rows of `mesh.edges`, for a field with no drop."""
        links, ends = topology(self.mesh), self.mesh.edges[rows]
        edges, k = links.labelled[rows], np.arange(degree + 1)
        numbers = (
            self.first[field, links.edge_cells[edges, 0], 3 + links.edge_sides[edges, 0]][:, None] + k - 2
        )
        numbers[:, :2] = ends + self.first[field, 0, 0] - self.mesh.cells[0, 0]
        flipped = (ends[:, :1] > ends[:, 1:]) & (k > 2) & (k % 2 == 1)
        return _signed(numbers, flipped, k <= self.edge_degrees[edges, None] + ENRICHMENT)

    def hats(self, field: int, cells: Ints | slice = slice(None)) -> Ints:
        """The unknowns of a field at the corners of cells: (cells, 3)."""
        return self.first[field, cells, :3]


def _signed(numbers: Ints, flipped: Bools, present: Bools) -> tuple[Ints, Floats]:
    return numbers * present, np.where(flipped, -1.0, 1.0) * present


def _entities(mesh: TriangleMesh, cuts: Bools | None) -> tuple[Ints, Ints]:
    """Numbers (cells, 3) for the vertices and sides of each cell, which differ across a cut."""
    links = topology(mesh)
    if cuts is None or not (cuts & ~links.on_boundary).any():
        return mesh.cells, links.cell_edges
    joined = ~cuts & ~links.on_boundary
    cells, sides = links.edge_cells[joined], links.edge_sides[joined]
    corners = 3 * cells[..., None] + SIDES[sides]
    corners = np.take_along_axis(corners, np.argsort(mesh.cells.ravel()[corners], axis=2), axis=2)
    vertices = clusters(mesh.cells.size, corners.transpose(0, 2, 1).reshape(-1, 2))
    return vertices.reshape(-1, 3), clusters(mesh.cells.size, 3 * cells + sides).reshape(-1, 3)
