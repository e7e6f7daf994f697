"""Strips: rows of stretched cells along labelled edges, for a thin layer or a singular line.

The cells at such an edge draw back from it, and the gap is filled with right triangles, whose largest
angle stays far from π however flat they are. Where strips turn or end, a tensor-product *patch* joins them.

Gmsh's boundary layers and BAMG will not do: they tell points apart only to about 1e-6 of the domain, give
the long edges no curves, and remesh the whole domain for each change.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import EPSILON, edge_map, side_lengths, smallest_jacobians
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import Sides, fans, labelled_sides, topology

#: A cell that draws back keeps this share of its Jacobian, and moves by at most this share of its size.
KEPT, REACH = 0.3, 0.4
#: A wider angle than this is shared among several patches.
WIDEST = np.radians(125)
#: In a sharp corner a patch is longer than its strips are deep, by at most this factor.
MOST_SLANT = 6.0
#: A cell is flat if its area is below this share of its longest side squared.
FLAT = 0.02
#: A label from this on is no part of the geometry. It only bends edges as the label this much lower does.
BENT = 2**20


def side_heights(mesh: TriangleMesh, sides: Sides) -> Floats:
    """The height of each side's cell over it."""
    return 2 * mesh.areas[sides.cells] / np.hypot(*np.subtract(*mesh.points[sides.ends.T]).T)


def roundings_across(mesh: TriangleMesh, ends: Ints, curved: Bools) -> Floats:
    """How far rounding moves a point of each edge (n, 2) across it: not at all on an axis."""
    start, end = mesh.points[ends.T]
    normals = np.abs(end - start)[:, ::-1] / np.hypot(*(end - start).T)[:, None]
    normals[curved] = 1
    return EPSILON * (normals * np.maximum(np.abs(start), np.abs(end))).sum(axis=1)


def side_roundings(mesh: TriangleMesh, sides: Sides) -> Floats:
    return roundings_across(mesh, sides.ends, np.isin(mesh.edge_labels[sides.rows], list(mesh.curves)))


def flat_cells(mesh: TriangleMesh, cells: Ints | None = None) -> Ints:
    """The places of the flat ones among some cells, or all."""
    areas = mesh.areas if cells is None else mesh.areas[cells]
    return np.flatnonzero(areas < FLAT * side_lengths(mesh, cells).max(axis=1) ** 2)


def distances_from(mesh: TriangleMesh, labels: Iterable[int]) -> Floats:
    """For each vertex, the length of the shortest path of edges to one of the labels."""
    ends = topology(mesh).edges.T
    graph = coo_array((np.hypot(*np.subtract(*mesh.points[ends]).T), ends), (len(mesh.points),) * 2)
    seeds = np.unique(labelled_sides(mesh, labels).ends)
    return dijkstra(graph.tocsr(), directed=False, indices=seeds, min_only=True)


class Sectors:
    """The angles between labelled edges. Sector i lies at the end of the i-th of the `labelled_sides`.

    Sides run anticlockwise round their cells here. Vectors are complex numbers.
    """

    def __init__(self, mesh: TriangleMesh) -> None:
        self.mesh, self.sides = mesh, labelled_sides(mesh)
        sides, numbers = self.sides, fans(mesh, topology(mesh).rows >= 0)
        start, end = ((sides.cells, (sides.sides + turn) % 3) for turn in (1, 2))
        index = np.full(numbers.max() + 1, -1)
        index[numbers[end]] = np.arange(len(sides))
        #: The sector of each corner of each cell, or −1.
        self.of_corners: Ints = index[numbers]
        #: The sector at the start of each side, and the side that leaves each sector.
        self.preceding: Ints = self.of_corners[start]
        self.following: Ints = np.argsort(self.preceding)
        self.vertices: Ints = mesh.cells[end]
        x, y = edge_map(mesh, np.array([0.0, 1.0]), sides.rows)[1]
        tangents = np.where(sides.forward[:, None], x + 1j * y, -(x + 1j * y)[:, ::-1])
        #: Unit tangents (sides, 2) at the start and the end. Times i, they point into the cell.
        self.tangents = tangents / np.abs(tangents)
        self.incoming, self.outgoing = self.tangents[:, 1], self.tangents[self.following, 0]

    @cached_property
    def turns(self) -> Floats:
        """The angle, either way, between the tangents of each sector's sides."""
        return np.abs(np.angle(self.outgoing / self.incoming))

    def spokes(self, vertices: Ints) -> Ints:
        """The edges (n, 2) from these vertices that divide their wide sectors most evenly."""
        mesh, links, found = self.mesh, topology(self.mesh), [np.zeros((0, 2), dtype=int)]
        for sector in np.flatnonzero(np.isin(self.vertices, vertices)):
            cells, corner = np.nonzero(self.of_corners == sector)
            tip, first, second = (mesh.cells[cells, (corner + turn) % 3] for turn in range(3))
            a, b = ((mesh.points[ends] - mesh.points[tip]) @ [1, 1j] for ends in (first, second))
            whole, free = np.angle(b / a).sum(), links.rows[links.cell_edges[cells, (corner + 2) % 3]] < 0
            if (parts := int(np.ceil(whole / WIDEST))) > 1 and free.any():
                angles = np.angle(a[free] / self.outgoing[sector]) % (2 * np.pi)
                misses = np.abs(angles - whole * np.arange(1, parts)[:, None] / parts).round(6)
                found.append(np.column_stack([tip, first])[free][np.unique(misses.argmin(axis=1))])
        return np.vstack(found)


@dataclass(frozen=True)
class Stripped:
    """A mesh with strips. The old vertices and cells keep their numbers. Arrays are by cell; −1 is none."""

    mesh: TriangleMesh
    #: The old cell that each cell is, or lies beside.
    parents: Ints
    #: The one of the old `labelled_sides` that a strip lies along, and the vertex that a patch lies at.
    sides: Ints
    centres: Ints
    #: The index of the cell's greatest depth.
    levels: Ints


def insert_strips(
    mesh: TriangleMesh, depths: Floats, wanted: Bools, patches: Mapping[int, Bools]
) -> Stripped:
    """Put lines of the mesh at those of the rising `depths` that each of the `labelled_sides` has `wanted`.

    Depths for which the cells have no room are left out. At the vertices of `patches`, strips run into the
    next labelled edge and cross those along it, and the depths given there are added both ways. No spoke of
    such a vertex may end on a labelled edge. At any other vertex, strips meet in a mitre.
    """
    old, spokes = labelled_sides(mesh), Sectors(mesh).spokes(np.array(list(patches), dtype=int))
    sectors = Sectors(
        replace(
            mesh,
            edges=np.vstack([mesh.edges, spokes]),
            edge_labels=np.append(mesh.edge_labels, np.full(len(spokes), -1)),
            edge_parameters=np.vstack([mesh.edge_parameters, np.zeros(spokes.shape)]),
        )
    )
    numbers = np.full(mesh.cells.shape, -1)
    numbers[old.cells, old.sides] = np.arange(len(old))
    origins = numbers[sectors.sides.cells, sectors.sides.sides]
    filling = _Filling(sectors, depths, wanted[origins] & (origins >= 0)[:, None], patches)
    result, sides, in_patch, levels = filling.filled()
    # The strips along a spoke taper off from a patch, and belong to it.
    at_start = np.isin(sectors.vertices[sectors.preceding[sides]], list(patches)) & ~in_patch
    centres = sectors.vertices[np.where(at_start, sectors.preceding[sides], sides)]
    along, none = np.where(in_patch, -1, origins[sides]), np.full(len(mesh.cells), -1)
    return Stripped(
        result,
        np.concatenate([np.arange(len(none)), sectors.sides.cells[sides]]),
        *(np.concatenate([none, each]) for each in (along, np.where(along < 0, centres, -1), levels)),
    )


class _Filling:
    """The new vertices and cells, as they are made.

    A side's strips are spanned between two *rays* of vertices, at its start and its end. A mitre is one ray
    for both sides of its sector. In a patch, a side's ray is a copy of the other side's edge, which is cut.
    """

    def __init__(self, sectors: Sectors, depths: Floats, wanted: Bools, patches: Mapping[int, Bools]) -> None:
        self.sectors, self.depths, self.mesh = sectors, depths, sectors.mesh
        sides, following, vertices = sectors.sides, sectors.following, sectors.vertices
        self.is_patch = is_patch = np.isin(vertices, list(patches))
        #: The ends of edges, as indices into `edges.ravel()`, that leave and enter each sector.
        self.ends = np.array([(2 * sides.rows + ~sides.forward)[following], 2 * sides.rows + sides.forward])
        cuts = np.zeros((self.mesh.edges.size, len(depths)), dtype=bool)
        for sector in np.flatnonzero(is_patch):
            cuts[self.ends[:, sector]] |= wanted[[sector, following[sector]]] | patches[vertices[sector]]
        self.slants = np.ones(len(self.mesh.points))
        bears = is_patch & (wanted | wanted[following]).any(axis=1)
        np.maximum.at(self.slants, vertices[bears], 1 / np.sin(sectors.turns[bears]).clip(1 / MOST_SLANT))
        mitres = 1j * (sectors.incoming + sectors.outgoing) / (1 + np.cos(sectors.turns.clip(max=2)))
        #: (2, sectors): a unit of depth on the ray of the incoming side, and on that of the outgoing one.
        self.steps = np.where(
            is_patch, np.array([sectors.outgoing, -sectors.incoming]) * self.slants[vertices], mitres
        )
        self.present = self._with_room(
            np.where(is_patch[:, None], cuts[self.ends], wanted | wanted[following])
        )
        self.points = [self.mesh.points]
        #: For each end of an edge that is cut: the vertices from it inwards, and their places on the row.
        self.chains: dict[int, tuple[Ints, Floats]] = {}
        #: New edges as rows of (start, end, the row that they follow, the places of their ends on it).
        self.parallels: list[Floats] = []

    def _with_room(self, present: Bools) -> Bools:
        """The depths (2, sectors, depths) that are left once no cell is squeezed."""
        mesh, vertices = self.mesh, self.sectors.vertices
        near = np.flatnonzero(np.append(present.any(axis=(0, 2)), False)[self.sectors.of_corners].any(axis=1))
        cells, sectors = mesh.cells[near], self.sectors.of_corners[near]
        corners = (mesh.points[cells] - mesh.points[cells[:, :1]]) @ [1, 1j]
        room = np.full(len(mesh.points), np.inf)
        np.minimum.at(room, mesh.edges, REACH * np.hypot(*np.subtract(*mesh.points[mesh.edges.T]).T)[:, None])
        room /= self.slants
        # A curve that bulges into a cell takes some of its Jacobian already.
        least = 2 * mesh.areas[near] - (1 - KEPT) * smallest_jacobians(mesh, near).clip(
            0, 2 * mesh.areas[near]
        )
        while True:
            present = present & (self.depths < room[vertices, None])
            tops = (present * self.depths).max(axis=2)
            moves = np.append((tops * self.steps).sum(axis=0) / (2 - self.is_patch), 0)[sectors]
            a, b, c = (corners + moves).T
            sizes = np.abs(moves) * ((np.conj(b - a) * (c - a)).imag < least)[:, None]
            if not len(blamed := sectors[sizes > 0.7 * sizes.max(axis=1, keepdims=True)]):
                return present
            np.minimum.at(room, vertices[blamed], tops.max(axis=0)[blamed])

    def _added(self, points: Floats) -> Ints:
        start = sum(map(len, self.points))
        self.points.append(points.reshape(-1, 2))
        return start + np.arange(len(self.points[-1])).reshape(points.shape[:-1])

    def _chain(self, end: int, present: Bools) -> tuple[Ints, Floats, Floats]:
        """An edge's end and the cuts beside it: vertices, places on the row, and offsets from the end."""
        near, far = self.mesh.edges.ravel()[[end, end ^ 1]]
        start, chord = self.mesh.points[near], self.mesh.points[far] - self.mesh.points[near]
        shares = np.append(0, self.depths[present]) * self.slants[near] / np.hypot(*chord)
        places, offsets = 1 - shares if end % 2 else shares, shares[:, None] * chord
        if self.mesh.edge_labels[end // 2] in self.mesh.curves:
            offsets[1:] = edge_map(self.mesh, places[1:], np.array([end // 2]))[0][:, 0].T - start
        if end not in self.chains:
            self.chains[end] = np.append(near, self._added(start + offsets[1:])), places
        return *self.chains[end], offsets

    def _follow(self, *columns: Floats | Ints | int) -> None:
        self.parallels.append(np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 5))

    def _patch(self, sector: int) -> tuple[Ints, Ints, Ints]:
        """The grid of vertices (along the outgoing side, along the incoming), the cells, and their levels."""
        present, rows = self.present[:, sector], self.ends[:, sector] // 2
        (first, s, u), (second, t, v) = map(self._chain, self.ends[:, sector].tolist(), present)
        grid = np.empty((len(s), len(t)), dtype=int)
        grid[:, 0], grid[0] = first, second
        grid[1:, 1:] = self._added(self.mesh.points[first[0]] + (u[1:, None] + v[1:]))
        a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
        s0, s1, t0, t1 = s[:-1, None], s[1:, None], t[:-1], t[1:]
        self._follow(d, c, rows[0], s0, s1)
        self._follow(b, c, rows[1], t0, t1)
        # The shorter diagonal, which bends as the longer side does.
        acute = self.sectors.turns[sector] > np.pi / 2 + 1e-6
        i, j = np.flatnonzero(present[0])[:, None], np.flatnonzero(present[1])
        start, end, t0, t1 = (d, b, t1, t0) if acute else (a, c, t0, t1)
        self._follow(start, end, *(np.where(i >= j, a, b) for a, b in (rows, (s0, t0), (s1, t1))))
        cells = np.array([[a, b, d], [c, d, b]] if acute else [[b, c, a], [d, a, c]])
        return grid, np.moveaxis(cells, 1, -1).reshape(-1, 3), np.tile(np.maximum(i, j).ravel(), 2)

    def filled(self) -> tuple[TriangleMesh, Ints, Bools, Ints]:
        """The mesh, and for each new cell its side or sector, whether it is in a patch, and its level."""
        mesh, sectors, present = self.mesh, self.sectors, self.present
        sides, preceding = sectors.sides, sectors.preceding
        rays = np.zeros((*present.shape[:2], len(self.depths) + 1), dtype=int)
        rays[..., 0] = sectors.vertices
        mitre, level = np.nonzero(present[0] & ~self.is_patch[:, None])
        offsets = (self.steps[0, mitre] * self.depths[level]).view(float).reshape(-1, 2)
        rays[:, mitre, level + 1] = self._added(mesh.points[sectors.vertices[mitre]] + offsets)
        used, parts = np.pad(present, ((0, 0), (0, 0), (1, 0)), constant_values=True), []
        for sector in np.flatnonzero(self.is_patch).tolist():
            grid, cells, levels = self._patch(sector)
            rays[0, sector, used[0, sector]], rays[1, sector, used[1, sector]] = grid[:, -1], grid[-1]
            parts.append((cells, np.full(len(cells), sector), levels))
        rays = np.take_along_axis(
            rays, np.maximum.accumulate(used * np.arange(used.shape[2]), axis=2), axis=2
        )

        # Each vertex of a side's two rays makes a triangle with the highest ones on them before it.
        side, level, at_end = np.nonzero(np.stack([present[1, preceding], present[0]], axis=2))
        start, end = rays[1, preceding[side], level + at_end], rays[0, side, level]
        new = np.where(at_end, rays[0, side, level + 1], rays[1, preceding[side], level + 1])
        # With the short side at corner 0, the Jacobian holds it without cancellation.
        parts.insert(0, (np.where(at_end, [end, new, start], [start, end, new]).T, side, level))
        ends, places = mesh.edges.copy(), np.tile([0.0, 1.0], (len(mesh.edges), 1))
        for key, (vertices, along) in self.chains.items():
            ends.flat[key], places.flat[key] = vertices[-1], along[-1]
        between = np.where(sides.forward[:, None], places[sides.rows], places[sides.rows, ::-1])
        self._follow(*np.where(at_end, [start, new], [new, end]), sides.rows[side], *between[side].T)

        cells, owners, levels = map(np.concatenate, zip(*parts, strict=True))
        drawn_back = np.where(sectors.of_corners < 0, mesh.cells, rays[0, sectors.of_corners, -1])
        result = replace(
            self._labelled(np.column_stack([ends, np.arange(len(ends)), places])),
            points=np.vstack(self.points),
            cells=np.vstack([drawn_back, cells]).astype(mesh.cells.dtype),
            regions=np.concatenate([mesh.regions, mesh.regions[sides.cells[owners]]]),
        )
        return result, owners, np.arange(len(cells)) >= len(side), levels

    def _labelled(self, middles: Floats) -> TriangleMesh:
        """The mesh with the parts of its labelled edges, and with the new edges that follow a curve.

        A cell's map takes only a curve's offset from its chord, so those share the curve, under a new label.
        """
        mesh = self.mesh
        cut = [
            np.column_stack([ends[:-1], ends[1:], np.full(len(s) - 1, key // 2), s[:-1], s[1:]])
            for key, (ends, s) in self.chains.items()
        ]
        parts, parallels = np.vstack([middles, *cut]), np.vstack(self.parallels)
        parts = parts[mesh.edge_labels[parts[:, 2].astype(int)] >= 0]
        parallels = parallels[np.isin(mesh.edge_labels[parallels[:, 2].astype(int)], list(mesh.curves))]
        table = np.vstack([parts, parallels])
        # Each keeps the direction of its row.
        table = np.where(table[:, 3:4] > table[:, 4:], table[:, [1, 0, 2, 4, 3]], table)
        rows, s = table[:, 2].astype(int), table[:, 3:]
        labels = mesh.edge_labels[rows] + BENT * (np.arange(len(rows)) >= len(parts))
        bent = {label: mesh.curves[label - BENT] for label in np.unique(labels[len(parts) :]).tolist()}
        return replace(
            mesh,
            edges=table[:, :2].astype(mesh.cells.dtype),
            edge_labels=labels.astype(mesh.edge_labels.dtype),
            edge_parameters=(1 - s) * mesh.edge_parameters[rows, :1] + s * mesh.edge_parameters[rows, 1:],
            curves={**mesh.curves, **bent},
        )
