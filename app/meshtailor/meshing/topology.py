"""How the cells, edges and vertices of a triangle mesh touch."""

import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from meshtailor.fields import Bools, Ints
from meshtailor.meshing.mesh import SIDES, Mesh, TriangleMesh


@dataclass(frozen=True, eq=False)
class Topology:
    """Every edge of a mesh. Side i of a cell lies opposite its vertex i. Treat the arrays as read-only."""

    edges: Ints  # (all edges, 2), the lower vertex first, in lexicographic order
    cell_edges: Ints  # (cells, 3)
    edge_cells: Ints  # (all edges, 2), the lower cell first; the second is −1 on the boundary
    edge_sides: Ints  # (all edges, 2): which side of each of those cells the edge is, or −1
    labelled: Ints  # (len(mesh.edges),): the index in `edges` of each row of `mesh.edges`

    @cached_property
    def on_boundary(self) -> Bools:
        """For every edge, whether it has only one cell."""
        return self.edge_cells[:, 1] < 0

    @cached_property
    def rows(self) -> Ints:
        """For every edge, its row in `mesh.edges`, or −1."""
        rows = np.full(len(self.edges), -1)
        rows[self.labelled] = np.arange(len(self.labelled))
        return rows

    @cached_property
    def neighbours(self) -> Ints:
        """The cell across each side, or −1: (cells, 3)."""
        return self.edge_cells.sum(axis=1)[self.cell_edges] - np.arange(len(self.cell_edges))[:, None]

    def find(self, pairs: Ints) -> Ints:
        """The edge between each pair of vertices (n, 2), or −1 where there is none."""
        return _find(edge_keys(self.edges), pairs)


def _remembered[T](compute: Callable[[TriangleMesh], T]) -> Callable[[TriangleMesh], T]:
    """Computed once for a mesh, and shared by its moved and relabelled copies."""
    known: dict[tuple[int, int], T] = {}

    @wraps(compute)
    def look_up(mesh: TriangleMesh) -> T:
        key = id(mesh.cells), id(mesh.edges)
        if key not in known:
            known[key] = compute(mesh)
            for array in (mesh.cells, mesh.edges):
                weakref.finalize(array, known.pop, key, None)
        return known[key]

    return look_up


@_remembered
def topology(mesh: TriangleMesh) -> Topology:
    return connect(mesh.cells, mesh.edges)


@dataclass(frozen=True, eq=False)
class Sides:
    """Sides of cells on labelled edges. An edge inside the domain is a side of two cells."""

    cells: Ints
    sides: Ints
    rows: Ints  # of `mesh.edges`
    ends: Ints  # (n, 2): the vertices, in the order of the row
    outer: Bools  # whether the edge has only this cell
    #: Whether the row runs anticlockwise round the cell.
    forward: Bools

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Ints | Bools) -> "Sides":
        return Sides(*(values[chosen] for values in vars(self).values()))

    @property
    def first(self) -> Bools:
        """One side of each edge, whatever the order of the cells."""
        return self.outer | self.forward


@_remembered
def _labelled_sides(mesh: TriangleMesh) -> Sides:
    """From the cells along those edges alone, which on a large mesh is far cheaper than its topology."""
    on_edges = np.zeros(len(mesh.points), dtype=np.int8)
    on_edges[mesh.edges] = 1
    near = np.flatnonzero(sum(on_edges[column] for column in mesh.cells.T) > 1)
    keys = edge_keys(mesh.edges)
    order = np.argsort(keys)
    found = _find(keys[order], mesh.cells[near][:, SIDES]) if len(near) else np.zeros((0, 3), dtype=int)
    cell, sides = np.nonzero(found >= 0)
    cells, rows = near[cell], order[found[cell, sides]]
    forward = mesh.cells[cells, (sides + 1) % 3] == mesh.edges[rows, 0]
    return Sides(cells, sides, rows, mesh.edges[rows], np.bincount(rows)[rows] == 1, forward)[
        np.argsort(rows)
    ]


def labelled_sides(mesh: TriangleMesh, labels: Iterable[int] | None = None) -> Sides:
    """The sides on these labels, or on any, by row."""
    sides = _labelled_sides(mesh)
    return sides if labels is None else sides[np.isin(mesh.edge_labels[sides.rows], list(labels))]


def edge_sides(mesh: TriangleMesh, labels: Iterable[int] | None = None) -> Sides:
    """One side for each edge with these labels, or with any."""
    sides = labelled_sides(mesh, labels)
    return sides[sides.first]


def connect(cells: Ints, labelled: Ints) -> Topology:
    """The topology of triangles of which at most two share an edge."""
    keys = edge_keys(cells[:, SIDES]).ravel()
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    is_first = np.concatenate([[True], keys[1:] != keys[:-1]])
    edge = np.cumsum(is_first) - 1
    cell_edges = np.empty_like(edge)
    cell_edges[order] = edge
    keys = keys[is_first]
    slots = np.full((len(keys), 2), -1)
    slots[:, 0] = order[is_first]
    slots[edge[~is_first], 1] = order[~is_first]
    edge_cells = slots // 3
    return Topology(
        edges=np.column_stack([keys >> 32, keys & 0xFFFFFFFF]),
        cell_edges=cell_edges.reshape(-1, 3),
        edge_cells=edge_cells,
        edge_sides=np.where(slots < 0, -1, slots - 3 * edge_cells),
        labelled=_find(keys, labelled),
    )


def edge_keys(pairs: Ints) -> Ints:
    """One integer for each pair of vertices (..., 2), whichever way round it is."""
    a, b = pairs[..., 0].astype(np.int64), pairs[..., 1].astype(np.int64)
    return np.minimum(a, b) << 32 | np.maximum(a, b)


def _find(sorted_keys: Ints, pairs: Ints) -> Ints:
    wanted = edge_keys(pairs)
    at = np.searchsorted(sorted_keys, wanted).clip(max=len(sorted_keys) - 1)
    return np.where(sorted_keys[at] == wanted, at, -1)


def boundary_labels(mesh: Mesh) -> frozenset[int]:
    """The labels on the boundary, as opposed to those of interfaces and interior curves."""
    if not isinstance(mesh, TriangleMesh):
        return frozenset({mesh.LEFT, mesh.RIGHT})
    sides = labelled_sides(mesh)
    return frozenset(np.unique(mesh.edge_labels[sides.rows[sides.outer]]).tolist())


def components(mesh: TriangleMesh, through: str = "edges") -> Ints:
    """The connected part that each cell is in, from 0. Cells join through "edges" or "vertices"."""
    if through == "vertices":
        return clusters(len(mesh.points), mesh.cells[:, SIDES[1:]].reshape(-1, 2))[mesh.cells[:, 0]]
    links = topology(mesh)
    return clusters(len(mesh.cells), links.edge_cells[~links.on_boundary])


def clusters(count: int, pairs: Ints) -> Ints:
    """Number from 0 the connected parts of a graph of `count` items with the links `pairs` (n, 2)."""
    graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def fans(mesh: TriangleMesh, cuts: Bools) -> Ints:
    """A number (cells, 3) for each corner, shared by the cells round a vertex that no cut edge parts."""
    links = topology(mesh)
    joined = ~cuts & ~links.on_boundary
    corners = 3 * links.edge_cells[joined][..., None] + SIDES[links.edge_sides[joined]]
    corners = np.take_along_axis(corners, np.argsort(mesh.cells.ravel()[corners], axis=2), axis=2)
    return clusters(mesh.cells.size, corners.swapaxes(1, 2).reshape(-1, 2)).reshape(-1, 3)


def by_value(values: Ints) -> list[tuple[int, Ints]]:
    """Each distinct value, in increasing order, with the indices where it occurs."""
    order = np.argsort(values, kind="stable")
    distinct, first = np.unique(values[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, first[1:]), strict=False))


def corner_vertices(mesh: TriangleMesh) -> Ints:
    """The vertices that no mesh change may move: the `marks`, and where a label ends, meets another, or
    closes on itself.
    """
    ends, labels = mesh.edges.ravel(), np.repeat(mesh.edge_labels, 2)
    parameters = np.where(np.isin(labels, list(mesh.curves)), mesh.edge_parameters.ravel(), 0)
    one, other = joints(mesh.edges).T
    span = np.repeat(np.ptp(mesh.edge_parameters, axis=1), 2)[one]
    smooth = (labels[one] == labels[other]) & (np.abs(parameters[one] - parameters[other]) <= span / 2)
    return np.union1d(np.setdiff1d(ends, ends[one[smooth]]), marked_vertices(mesh))


def marked_vertices(mesh: TriangleMesh, marks: Sequence[Sequence[float]] | None = None) -> Ints:
    """The vertices at these marks, or at any of the mesh's. A mark on a slit has two."""
    places = [complex(*mark) for mark in (mesh.marks if marks is None else marks)]
    if not places:
        return np.zeros(0, dtype=mesh.cells.dtype)
    return np.flatnonzero(np.isin(mesh.points[:, 0] + 1j * mesh.points[:, 1], places))


def joints(edges: Ints) -> Ints:
    """Where exactly two of the edges (n, 2) meet: their two ends there, as indices into `edges.ravel()`."""
    order = np.argsort(edges.ravel(), kind="stable")
    _, first, count = np.unique(edges.ravel()[order], return_index=True, return_counts=True)
    return order[first[count == 2, None] + np.arange(2)]


def chains(count: int, joined: Ints) -> list[Ints]:
    """Line up `count` edges that are `joined` at some of their `joints`.

    Each chain lists the end by which it enters each edge, so `chain // 2` are its edges and
    `chain ^ 1` the ends by which it leaves them. Open chains come first, then closed ones.
    """
    partners = np.full(2 * count, -1)
    partners[joined] = joined[:, ::-1]
    partner, seen, found = partners.tolist(), [False] * count, []
    for end in [*np.flatnonzero(partners < 0).tolist(), *range(0, 2 * count, 2)]:
        chain = []
        while end >= 0 and not seen[end // 2]:
            seen[end // 2] = True
            chain.append(end)
            end = partner[end ^ 1]
        if chain:
            found.append(np.array(chain))
    return found
