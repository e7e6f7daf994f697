"""Choosing parts of labelled edges by position, as `where` does in a case."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from meshtailor.errors import InputError
from meshtailor.fields import Bools, Field, Floats, Ints
from meshtailor.meshing.mapping import edge_map, format_point, smallest_jacobians
from meshtailor.meshing.mesh import IntervalMesh, TriangleMesh
from meshtailor.meshing.refine import bisect_edges
from meshtailor.meshing.topology import clusters, corner_vertices, joints, topology

#: Points (dim, n) in, one truth value for each out. A `Field` holds where it is not zero.
type Predicate = Callable[[Floats], ArrayLike]
#: A label, a point on its edges, and the curve's parameter there.
type Place = tuple[int, Floats, float]

#: A switch this near a corner, relative to the domain, is the margin of a test such as x < 1e-4.
_MARGIN = 1.1e-4
#: The same where the piece that it cuts off continues no longer one, and so may be meant.
_LEAST_PIECE = 2e-6
#: But never more than this share of the edge.
_MARGIN_OF_EDGE = 0.1
#: Where no margin is meant, a switch is at a corner only within this share of the edge.
_SAME = 1e-7
#: The number of points at which a predicate is first tried, and the fewest on one edge.
_SAMPLES, _SAMPLES_AN_EDGE = 20_000, 16
_MOST_SWITCHES = 2000
#: Between two points where the bounds of a `Field` allow a switch, it is tried at so many more.
_CLOSER_SAMPLES = 256
#: A vertex may slide if every cell round it keeps this share of its Jacobian.
_KEPT = 0.4
#: Not the midpoint, where a test such as x == 0.5 is likely to hold by accident.
_INSIDE = np.array([0.4871])


def split_where[M: (TriangleMesh, IntervalMesh)](
    mesh: M, selections: Sequence[tuple[Iterable[int], Predicate | None]]
) -> tuple[M, list[frozenset[int]]]:
    """Give the mesh a vertex and a change of label wherever a predicate switches along its labels.

    Returns the mesh and, for each selection, the new labels on which it holds; a predicate of None
    holds everywhere. Groups and curves pass to the new labels. The nearest vertex slides to a switch
    where it can, which keeps the number of cells; otherwise the edge is bisected until one can.
    """
    if isinstance(mesh, IntervalMesh):
        ends = {mesh.LEFT: mesh.nodes[None, :1], mesh.RIGHT: mesh.nodes[None, -1:]}
        return mesh, [
            frozenset(label for label in labels if test is None or _holds(test, ends[label]).all())
            for labels, test in selections
        ]
    chosen = [frozenset(labels) for labels, _ in selections]
    for index, (_, predicate) in enumerate(selections):
        if predicate is None or not chosen[index]:
            continue
        switches, margins = _switches(mesh, _rows(mesh, chosen[index]), predicate)
        mesh = _with_vertices(mesh, switches, margins, _MARGIN_OF_EDGE)[0]
        rows = _rows(mesh, chosen[index])
        holds = np.zeros(len(mesh.edges), dtype=bool)
        holds[rows] = _holds(predicate, edge_map(mesh, _INSIDE, rows)[0])[:, 0]
        mesh, origins = _relabelled(mesh, holds)
        chosen = [with_offspring(labels, origins) for labels in chosen]
        chosen[index] = frozenset(mesh.edge_labels[holds].tolist())
    return mesh, chosen


def _rows(mesh: TriangleMesh, labels: Iterable[int]) -> Ints:
    return np.flatnonzero(np.isin(mesh.edge_labels, list(labels)))


def _holds(predicate: Predicate, x: Floats) -> Bools:
    flat = x.reshape(len(x), -1)
    return np.broadcast_to(np.asarray(predicate(flat), dtype=bool), flat.shape[1:]).reshape(x.shape[1:])


def _switches(mesh: TriangleMesh, rows: Ints, predicate: Predicate) -> tuple[list[Place], Floats]:
    """Every switch of the predicate, those at vertices first, and how near a corner each counts as there."""
    count = max(_SAMPLES // max(len(rows), 1), _SAMPLES_AN_EDGE)
    samples = np.concatenate([[1e-12], (np.arange(count) + _INSIDE) / count, [1 - 1e-12]])
    x = edge_map(mesh, samples, rows)[0]
    values = _holds(predicate, x)
    ends, at_ends = mesh.edges[rows], values[:, [0, -1]]
    beside, end = np.nonzero(at_ends & np.isin(ends, ends[~at_ends]))
    inside, step = np.nonzero((values[:, :-1] != values[:, 1:]) | _may_switch(predicate, x))
    inside, low, high = _narrowed(mesh, rows[inside], samples[step], samples[step + 1], predicate)
    first = slice(_MOST_SWITCHES)
    found = _bisected(mesh, inside[first], low[first], high[first], predicate)
    if len(inside) > _MOST_SWITCHES:
        raise InputError(f"`where` switches more than {_MOST_SWITCHES} times along the boundary")
    rows, s = np.concatenate([rows[beside], inside]), np.concatenate([end.astype(float), found])
    points = edge_map(mesh, s[:, None], rows)[0][..., 0].T
    start, stop = mesh.edge_parameters[rows].T
    places = zip(mesh.edge_labels[rows].tolist(), points, start + s * (stop - start), strict=True)
    return list(places), _margins(mesh, ends, rows, points)


def _may_switch(predicate: Predicate, x: Floats) -> Bools | bool:
    """Between neighbouring points (2, rows, n). Along a slanted limit, bounds allow too many to look at."""
    low, high = np.minimum(x[..., :-1], x[..., 1:]), np.maximum(x[..., :-1], x[..., 1:])
    if not isinstance(predicate, Field) or not (bounds := predicate.bounds(low, high)):
        return False
    is_open = (bounds[0] <= 0) & (bounds[1] >= 0) & (bounds[0] < bounds[1])
    return is_open & (np.sum(is_open) <= _MOST_SWITCHES)


def _narrowed(
    mesh: TriangleMesh, rows: Ints, low: Floats, high: Floats, predicate: Predicate
) -> tuple[Ints, Floats, Floats]:
    """The parts of these intervals of rows in which the predicate switches."""
    if not 0 < len(rows) <= _MOST_SWITCHES:
        return rows, low, high
    s = np.linspace(low, high, _CLOSER_SAMPLES, axis=1)
    values = _holds(predicate, edge_map(mesh, s, rows)[0])
    which, step = np.nonzero(values[:, :-1] != values[:, 1:])
    return rows[which], s[which, step], s[which, step + 1]


def _margins(mesh: TriangleMesh, selected: Ints, rows: Ints, points: Floats) -> Floats:
    """For switches at `points` of `rows`, among the `selected` edges (n, 2).

    A margin is the end of a long piece that reaches just past a corner. Beside another switch, or beside
    an end of the selection, the short piece is one of its own.
    """
    extent, (vertices, counts) = _extent(mesh), np.unique(selected, return_counts=True)
    ends = mesh.edges[rows]
    is_near = np.linalg.norm(mesh.points[ends] - points[:, None], axis=2) <= _MARGIN * extent
    is_own = (is_near & np.isin(ends, vertices[counts == 1])).any(axis=1)
    pairs = KDTree(points).query_pairs(2 * _MARGIN * extent, output_type="ndarray")
    is_own[pairs[(ends[pairs[:, 0], :, None] == ends[pairs[:, 1], None]).any(axis=(1, 2))]] = True
    return extent * np.where(is_own, _LEAST_PIECE, _MARGIN)


def _bisected(mesh: TriangleMesh, rows: Ints, low: Floats, high: Floats, predicate: Predicate) -> Floats:
    """Where the predicate switches along each row, between `low` and `high`."""

    def holds(s: Floats) -> Bools:
        return _holds(predicate, edge_map(mesh, s, rows)[0])

    nearby = holds((low[:, None] + np.linspace(-1, 2, 64) * (high - low)[:, None]).clip(0, 1))
    if (flickers := (nearby[:, :-1] != nearby[:, 1:]).sum(axis=1) > 4).any():
        place = format_point(edge_map(mesh, low[:, None], rows)[0][:, flickers.argmax(), 0])
        raise InputError(
            f"`where` depends on rounding near {place}, since the boundary runs along its limit; "
            "leave a margin, as in abs(x + y - 1) < 1e-9"
        )
    return bisected(holds, low, high)


def bisected(holds: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """Where each of n tests switches between `low` and `high` (n,). They take and give arrays (n, 1)."""
    if not len(low):
        return low
    low, high = low[:, None], high[:, None]
    before = holds(low)
    for _ in range(50):
        middle = (low + high) / 2
        unchanged = holds(middle) == before
        low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
    return high[:, 0]


def margin_at_corners(mesh: TriangleMesh, lengths: Floats) -> Floats:
    """How near a corner, on edges of these lengths, a switch is taken to be the margin of a test."""
    return np.minimum(_MARGIN * _extent(mesh), _MARGIN_OF_EDGE * lengths)


def _extent(mesh: TriangleMesh) -> float:
    return float(np.ptp(mesh.points[mesh.edges.ravel()], axis=0).max())


def with_corners_at(mesh: TriangleMesh, places: list[Place]) -> tuple[TriangleMesh, dict[int, int]]:
    """A vertex and a change of label at each place. Also the labels' origins."""
    mesh, vertices = _with_vertices(mesh, places, np.full(len(places), np.inf), _SAME)
    return _relabelled(mesh, np.zeros(len(mesh.edges), dtype=bool), vertices)


def _with_vertices(
    mesh: TriangleMesh, switches: list[Place], margins: Floats, share: float
) -> tuple[TriangleMesh, list[int]]:
    """Put a vertex at each switch, unless a corner is within its margin and that `share` of its edge."""
    pinned, vertices = set(corner_vertices(mesh).tolist()), []
    for (label, point, parameter), margin in zip(switches, margins, strict=True):
        while True:
            row, s = _edge_at(mesh, label, point, parameter)
            end = int(s > 0.5)
            vertex, other = mesh.edges[row, [end, 1 - end]].tolist()
            gap, length = np.hypot(*(mesh.points[vertex] - [point, mesh.points[other]]).T)
            rounding = 1e-11 * length + 8 * np.finfo(float).eps * np.abs(point).max()
            if gap <= max(rounding, min(margin, share * length) if vertex in pinned else 0):
                break
            if vertex in pinned:
                vertex = other
            if vertex not in pinned and (moved := _slid(mesh, vertex, point, parameter)):
                mesh = moved
                break
            mesh = bisect_edges(mesh, topology(mesh).labelled[[row]])[0]
        pinned.add(vertex)
        vertices.append(vertex)
    return mesh, vertices


def _edge_at(mesh: TriangleMesh, label: int, point: Floats, parameter: float) -> tuple[int, float]:
    """The row of `mesh.edges` that holds a point of this label, and how far along it the point is."""
    rows = _rows(mesh, [label])
    if label in mesh.curves:
        start, end = mesh.edge_parameters[rows].T
        s = (parameter - start) / (end - start)
    else:
        start, end = mesh.points[mesh.edges[rows].T]
        s = ((point - start) * (end - start)).sum(axis=1) / ((end - start) ** 2).sum(axis=1)
    best = np.abs(s - 0.5).argmin()
    return rows[best], s[best]


def _slid(mesh: TriangleMesh, vertex: int, point: Floats, parameter: float) -> TriangleMesh | None:
    """The mesh with the vertex at the point, or None if a cell would suffer."""
    points = mesh.points.copy()
    points[vertex] = point
    parameters = np.where(mesh.edges == vertex, parameter, mesh.edge_parameters)
    moved = replace(mesh, points=points, edge_parameters=parameters)
    patch = np.flatnonzero(mesh.cells.ravel() == vertex) // 3
    sound = (
        smallest_jacobians(moved, patch) >= _KEPT * smallest_jacobians(mesh, patch) - 1e-9 * mesh.areas[patch]
    )
    return moved if sound.all() else None


def _relabelled(
    mesh: TriangleMesh, holds: Bools, vertices: Sequence[int] = ()
) -> tuple[TriangleMesh, dict[int, int]]:
    """Split the labels where `holds` changes, and at the vertices. Also the old label of each new one."""
    old = mesh.edge_labels
    ends = joints(mesh.edges)
    one, other = ends.T // 2
    parted = (old[one] == old[other]) & np.isin(mesh.edges.ravel()[ends[:, 0]], vertices)
    alike = (old[one] == old[other]) & (holds[one] == holds[other]) & ~parted
    runs = clusters(len(old), np.column_stack([one, other])[alike])
    labels, origins, unused = old.copy(), {}, int(old.max()) + 1
    for label in np.union1d(np.intersect1d(old[holds], old[~holds]), old[one[parted]]).tolist():
        for run in np.unique(runs[old == label])[1:]:
            labels[runs == run], origins[unused] = unused, label
            unused += 1
    curves = {new: mesh.curves[label] for new, label in origins.items() if label in mesh.curves}
    groups = tuple(replace(group, labels=with_offspring(group.labels, origins)) for group in mesh.edge_groups)
    return replace(mesh, edge_labels=labels, curves={**mesh.curves, **curves}, edge_groups=groups), origins


def with_offspring(labels: frozenset[int], origins: dict[int, int]) -> frozenset[int]:
    return labels | {new for new, old in origins.items() if old in labels}
