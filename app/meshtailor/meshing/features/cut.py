"""Making a level set a line of the mesh, with labels and exact curves."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from meshtailor.errors import SolveError
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.curves import interpolating_curve
from meshtailor.meshing.features.levels import Level
from meshtailor.meshing.features.search import ALONG
from meshtailor.meshing.mapping import angle_between, smallest_jacobians
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.select import bisected
from meshtailor.meshing.topology import chains, joints, topology
from meshtailor.meshing.untangle import folded_cells

#: A vertex moves onto the curve from within this share of an edge, if its cells keep this share of area.
_SNAP, _KEPT = 0.4, 0.3
#: Two new vertices become one if they are nearer than this share of the cells between them.
_NEEDLE = 0.1
#: A cell beside a new curve keeps this share of its straight Jacobian, so that its children do not fold.
_SOUND = 0.3
#: Rounds of bisection to get there. A curved film 1e-6 of the domain thick takes about 20.
_ROUNDS = 30
#: The degree of a curve on each edge, which gives an arc of 60° to rounding.
_DEGREE = 18


def cut_along(mesh: TriangleMesh, level: Level, pinned: Ints, most_cells: int) -> TriangleMesh:
    """The mesh with edges along the level set where it is in use. Raises SolveError if cells would fold.

    It must be simple in each cell, and have vertices where it meets labelled edges, and where it
    starts or stops being in use. The `pinned` vertices do not move.
    """
    for _ in range(_ROUNDS):
        cut, parents, signs = _split(*_snapped(mesh, level, pinned), level)
        cut, kept, signs = _without_needles(cut, signs, len(mesh.points))
        cut, bad = _labelled(cut, level, signs, pinned)
        if not len(bad):
            return cut
        if len(mesh.cells) > most_cells:
            break
        mesh = bisect(mesh, np.isin(np.arange(len(mesh.cells)), parents[kept[bad]]))[0]
    raise SolveError("cells would fold")


def _crossed(mesh: TriangleMesh, level: Level, signs: Floats) -> tuple[Ints, Floats, Floats]:
    """The unlabelled edges that the level set crosses where it is in use, how far along, and the points."""
    links = topology(mesh)
    edges = np.flatnonzero((signs[links.edges].prod(axis=1) < 0) & (links.rows < 0))
    edges = edges[level.expression.covers(mesh, links.edge_cells[edges, 0])]
    start, end = mesh.points[links.edges[edges]].transpose(1, 2, 0)
    s = bisected(
        lambda s: level.function(start + s[:, 0] * (end - start))[:, None] > 0, 0 * start[0], 0 * start[0] + 1
    )
    x = start + s * (end - start)
    used = level.changes(x, np.hypot(*(end - start)))[0] & (np.abs(level.distances(x)[0]) <= 4 * level.blur)
    return edges[used], s[used], x.T[used]


def _snapped(mesh: TriangleMesh, level: Level, pinned: Ints) -> tuple[TriangleMesh, Floats]:
    """The mesh with nearby free vertices moved onto the level set, and the side that each vertex is on."""
    links, count = topology(mesh), len(mesh.points)
    fixed = np.isin(np.arange(count), np.append(mesh.edges, pinned))
    shortest = np.full(count, np.inf)
    np.minimum.at(shortest, links.edges, np.hypot(*np.subtract(*mesh.points[links.edges.T]).T)[:, None])
    distance = level.distances(mesh.points.T)[0]
    signs = np.sign(np.nan_to_num(level.function(mesh.points.T)))
    signs[np.abs(distance) <= np.maximum(ALONG * shortest * fixed, 4 * level.blur)] = 0
    signs[pinned[np.isnan(distance[pinned])]] = 0

    edges, s, x = _crossed(mesh, level, signs)
    vertices, shares = links.edges[edges, np.rint(s).astype(int)], np.minimum(s, 1 - s)
    order = np.argsort(
        np.round(np.hypot(*(x - mesh.points[vertices]).T) / shortest[vertices], 9), kind="stable"
    )
    order = order[(shares[order] < _SNAP) & ~fixed[vertices[order]]]
    chosen = order[np.unique(vertices[order], return_index=True)[1]]
    targets, moves = mesh.points.copy(), np.zeros(count)
    targets[vertices[chosen]], moves[vertices[chosen]] = x[chosen], shares[chosen]
    patch = np.flatnonzero(moves[mesh.cells].any(axis=1))
    before, corners = smallest_jacobians(mesh, patch), mesh.cells[patch]
    while True:
        moved = replace(mesh, points=np.where(moves[:, None] > 0, targets, mesh.points))
        on_level = (signs == 0) | (moves > 0)
        poor = (smallest_jacobians(moved, patch) < _KEPT * before) | on_level[corners].all(axis=1)
        spoilt = corners[poor & moves[corners].any(axis=1)]
        if not len(spoilt):
            return moved, signs * ~on_level
        moves[spoilt[np.arange(len(spoilt)), moves[spoilt].argmax(axis=1)]] = 0


def _split(mesh: TriangleMesh, signs: Floats, level: Level) -> tuple[TriangleMesh, Ints, Floats]:
    """The mesh with a vertex at each crossing, each cell's parent, and the sides of the vertices."""
    links, (edges, _, x) = topology(mesh), _crossed(mesh, level, signs)
    new = np.full(len(links.edges), -1)
    new[edges] = len(mesh.points) + np.arange(len(edges))
    points, on_sides = np.vstack([mesh.points, x]), new[links.cell_edges]
    counts = (on_sides >= 0).sum(axis=1)
    # Turn each cell so that side 0 is the only one that is cut, or the only one that is not.
    turn = (((on_sides >= 0) == (counts == 1)[:, None]).argmax(axis=1)[:, None] + np.arange(3)) % 3
    nodes = np.hstack([np.take_along_axis(each, turn, axis=1) for each in (mesh.cells, on_sides)])
    whole, once, twice = (np.flatnonzero(counts == count) for count in range(3))
    options = nodes[twice][:, [[[0, 5, 4], [5, 1, 2], [5, 2, 4]], [[0, 5, 4], [5, 1, 4], [1, 2, 4]]]]
    corners = points[options[:, :, 1:]]
    angles = angle_between(np.roll(corners, 1, axis=3) - corners, np.roll(corners, -1, axis=3) - corners)
    thirds = options[np.arange(len(twice)), np.round(angles.max(axis=(2, 3)), 9).argmin(axis=1)]
    cells = np.vstack(
        [mesh.cells[whole], nodes[once][:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3), thirds.reshape(-1, 3)]
    )
    parents = np.concatenate([whole, np.repeat(once, 2), np.repeat(twice, 3)])
    cut = replace(mesh, points=points, cells=cells.astype(mesh.cells.dtype), regions=mesh.regions[parents])
    return cut, parents, np.append(signs, np.zeros(len(edges)))


def _without_needles(mesh: TriangleMesh, signs: Floats, old: int) -> tuple[TriangleMesh, Ints, Floats]:
    """Collapse the short edges between new vertices, those from `old` on. Also the cells and signs kept.

    Beside a thin film, all the edges from a vertex on one face cross the other close together.
    """
    kept = np.arange(len(mesh.cells))
    while True:
        links = topology(mesh)
        edges = np.flatnonzero(links.edges[:, 0] >= old)
        pairs, cells = links.edges[edges], links.edge_cells[edges]
        tips = mesh.points[mesh.cells[cells, links.edge_sides[edges]]]
        reaches = np.linalg.norm(tips[:, None] - mesh.points[pairs][:, :, None], axis=-1)
        short = np.hypot(*np.subtract(*mesh.points[pairs.T]).T) < _NEEDLE * reaches.max(axis=(1, 2))
        # The vertex that stays is the one most nearly opposite the film's other face.
        stays, goes = np.where(np.diff(reaches.min(axis=2)) >= 0, pairs, pairs[:, ::-1])[short].T
        # No cell may take part in two collapses.
        rank = np.full(len(mesh.points), len(goes))
        np.minimum.at(rank, np.append(goes, stays), np.tile(np.arange(len(goes)), 2))
        first = rank.copy()
        np.minimum.at(first, mesh.cells, rank[mesh.cells].min(axis=1, keepdims=True))
        target = np.arange(len(mesh.points))
        is_first = first[goes] == np.arange(len(goes))
        target[goes[is_first]] = stays[is_first]
        spoilt = (replace(mesh, cells=target[mesh.cells]).areas < _KEPT * mesh.areas) & _is_whole(
            target[mesh.cells]
        )
        target[mesh.cells[spoilt]] = mesh.cells[spoilt]
        remains, whole = target == np.arange(len(target)), _is_whole(target[mesh.cells])
        if remains.all():
            return mesh, kept, signs
        cells = (np.cumsum(remains) - 1)[target[mesh.cells[whole]]].astype(mesh.cells.dtype)
        mesh = replace(mesh, points=mesh.points[remains], cells=cells, regions=mesh.regions[whole])
        kept, signs = kept[whole], signs[remains]


def _is_whole(cells: Ints) -> Bools:
    return (cells != np.roll(cells, 1, axis=1)).all(axis=1)


def _labelled(mesh: TriangleMesh, level: Level, signs: Floats, pinned: Ints) -> tuple[TriangleMesh, Ints]:
    """The mesh with a label for each smooth piece of the level set, and the cells that this spoils."""
    links = topology(mesh)
    edges = np.flatnonzero(~signs[links.edges].any(axis=1) & (links.rows < 0))
    beside = mesh.cells[links.edge_cells[edges]]
    sides = signs[beside].sum(axis=2)
    sides = np.where(sides == 0, level.function(mesh.points[beside].mean(axis=2).transpose(2, 0, 1)), sides)
    edges = edges[(sides.prod(axis=1) < 0) & level.expression.covers(mesh, links.edge_cells[edges, 0])]
    start, end = mesh.points[links.edges[edges]].transpose(1, 2, 0)
    edges = edges[level.changes(level.projected((start + end) / 2), np.hypot(*(end - start)))[0]]
    if not len(edges):
        return mesh, edges
    pairs = links.edges[edges]
    nodes = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
    arcs, lengths, is_bent = _arcs(level, mesh.points[pairs[:, 0]], mesh.points[pairs[:, 1]], nodes)
    if (lost := np.isnan(lengths)).any():
        return mesh, links.edge_cells[edges[lost]].ravel()

    ends = joints(pairs)
    ends = ends[~np.isin(pairs.ravel()[ends[:, 0]], np.append(mesh.edges, pinned))]
    labels, parameters = np.zeros(len(pairs), dtype=mesh.edge_labels.dtype), np.zeros(pairs.shape)
    curves = dict(mesh.curves)
    for label, chain in enumerate(chains(len(pairs), ends), int(mesh.edge_labels.max()) + 1):
        rows, backward = chain // 2, chain[:, None] % 2 == 1
        labels[rows] = label
        if is_bent[rows].any():
            breaks = np.append(0, np.cumsum(lengths[rows])) / np.cumsum(lengths[rows])[-1]
            curves[label] = interpolating_curve(
                breaks, nodes, np.where(backward[..., None], arcs[rows, ::-1], arcs[rows])
            )
            spans = np.column_stack([breaks[:-1], breaks[1:]])
            parameters[rows] = np.where(backward, spans[:, ::-1], spans)
    cut = replace(
        mesh,
        edges=np.vstack([mesh.edges, pairs]).astype(mesh.edges.dtype),
        edge_labels=np.append(mesh.edge_labels, labels),
        edge_parameters=np.vstack([mesh.edge_parameters, parameters]),
        curves=curves,
    )
    near = np.flatnonzero(np.isin(mesh.cells, pairs).any(axis=1))
    poor = np.intersect1d(folded_cells(cut, _SOUND), links.edge_cells[edges[is_bent]])
    return cut, np.union1d(poor, np.intersect1d(folded_cells(cut), near))


def _arcs(level: Level, start: Floats, end: Floats, nodes: Floats) -> tuple[Floats, Floats, Bools]:
    """The level set between pairs of its points (n, 2): points (n, nodes, 2), lengths, and whether it bends.

    The points lie at the `nodes` in arc length, so that the arcs join into a curve with a smooth parameter.
    Each arc is a graph x(u) = start + u chord + h(u) chord⊥, of length |chord| ∫ √(1 + h′²) du.
    """
    chord = (end - start).T[..., None]
    across, size = chord[::-1] * np.array([-1, 1])[:, None, None], np.hypot(*chord)
    series = np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1))
    derivative, integral = (
        chebyshev.chebval(2 * nodes - 1, each)
        for each in (chebyshev.chebder(series) * 2, chebyshev.chebint(series, lbnd=-1) / 2)
    )
    u, h, inner = np.tile(nodes, (len(start), 1)), np.zeros((len(start), len(nodes))), np.s_[..., 1:-1]
    with np.errstate(all="ignore"):
        for _ in range(12):
            for _ in range(2):
                distance, normal = level.distances((start.T[..., None] + u * chord + h * across)[inner])
                h[inner] -= distance / (normal * across).sum(axis=0)
            arcs = start.T[..., None] + u * chord + h * across
            du, dh = u @ derivative, h @ derivative
            reached = np.hypot(du, dh) @ integral
            excess = (reached - nodes * reached[:, -1:]) / np.hypot(du, dh)
            if not (np.abs(excess) * size > level.blur).any() and not (np.abs(distance) > level.blur).any():
                break
            u[inner], h[inner] = (u - excess * du)[inner], (h - excess * dh)[inner]
    found = (np.abs(distance) <= level.blur).all(axis=1) & (np.abs(h).max(axis=1) < 0.5)
    # A vertex that was taken to be on the level set may be a little off it.
    is_bent = np.abs(h[:, 1] + h[:, -2] - 2 * h[:, len(nodes) // 2]) * size[:, 0] > level.blur
    return np.moveaxis(arcs, 0, -1), np.where(found, reached[:, -1] * size[:, 0], np.nan), is_bent
