"""A new mesh of the same geometry, from a field of cell sizes.

The geometry is the mesh's own labelled edges and their curves, so labels, groups, cracks and
interior curves all survive, and the new mesh may be coarser than the old.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from meshtailor.errors import SolveError
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.gmsh_session import GmshError
from meshtailor.meshing.limits import check_cell_count
from meshtailor.meshing.mapping import cell_map, edge_lengths, edge_map, edge_turning, locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.outline import FINEST_SIZE, UNIT_CELL_AREA, Outline, SizeField, triangulate
from meshtailor.meshing.pinning import with_marks
from meshtailor.meshing.refine import without_ears
from meshtailor.meshing.topology import chains, clusters, corner_vertices, joints, topology
from meshtailor.meshing.untangle import folded_cells, untangled, with_flips

#: The most that a curve turns along one edge. The later values are tried if cells fold or edges cross.
_TURNS = np.radians([45, 22.5, 10, 4])
#: How fast sizes may grow with the distance from a short piece or a tight curve of the geometry.
_GROWTH = 0.7
#: Neighbouring edges of a boundary whose lengths differ by this factor make a fan of needles.
_ABRUPT = 16.0
#: A thin part gets no more than about this many cells for the sake of their shapes.
_COARSE_CELLS = 2000
#: A piece takes one more edge only if it is this much too long: no round number, which would cause ties.
_SPARE = 0.0913


def remesh(mesh: TriangleMesh, sizes: ArrayLike, at: str | None = None) -> TriangleMesh:
    """Mesh the geometry again, with edges about as long as `sizes`. Raises SolveError if Gmsh fails.

    `sizes` is one number, or one for each vertex or each cell; `at`, "vertices" or "cells", says
    which where their counts are equal. Cells are smaller where the geometry needs it, and never
    below a millionth of the domain: bisect to go further.
    """
    wanted = _vertex_sizes(mesh, np.asarray(sizes, dtype=float), at)
    check_cell_count((mesh.areas / wanted[mesh.cells].mean(axis=1) ** 2).sum() / UNIT_CELL_AREA, "remeshing")
    corners = corner_vertices(mesh)
    ends = joints(mesh.edges)
    pieces = chains(len(mesh.edges), ends[~np.isin(mesh.edges.ravel()[ends[:, 0]], corners)])
    cause = "curved cells fold"
    for turn in _TURNS if mesh.curves else _TURNS[:1]:
        try:
            result = _remeshed(mesh, pieces, np.minimum(wanted, _feature_sizes(mesh, pieces, turn)))
        except (GmshError, SolveError) as error:
            cause = str(error)
            continue
        if not len(folded_cells(result)):
            return result
    raise SolveError(f"the geometry could not be meshed again: {cause}")


def graded(mesh: TriangleMesh, isotropic: bool) -> TriangleMesh:
    """The mesh, or a new one if it has needles, whose shapes bisection would keep.

    Gmsh makes fans of them where long edges meet short ones. The flat cells of a thin part suit a
    high degree, and go only if the mesh is to be `isotropic`.
    """
    lengths, sizes, area = edge_lengths(mesh), mesh.diameters, mesh.areas.sum()
    pairs = np.repeat(lengths, 2)[joints(mesh.edges)]
    largest = max(4 * area / lengths.sum(), np.sqrt(area / _COARSE_CELLS)) if isotropic else np.inf
    if (pairs.max(axis=1) > _ABRUPT * pairs.min(axis=1)).any() or sizes.max() > 2 * largest:
        with suppress(SolveError):
            return remesh(mesh, np.minimum(sizes, largest), at="cells")
    return mesh


def parents_in(old: TriangleMesh, new: TriangleMesh) -> Ints:
    """For each new cell, the old cell under its centre, so that `data[parents]` carries cell data over."""
    centre = np.full((1, 2), 1 / 3)
    centres = cell_map(new, centre)[0][..., 0].T
    parents = locate(old, centres)[0]
    if (lost := parents < 0).any():
        parents[lost] = KDTree(cell_map(old, centre)[0][..., 0].T).query(centres[lost])[1]
    return parents


def _vertex_sizes(mesh: TriangleMesh, sizes: Floats, at: str | None) -> Floats:
    if not (sizes > 0).all():
        raise ValueError("cell sizes must be positive")
    extent = np.ptp(mesh.points, axis=0).max()
    sizes = sizes.clip(FINEST_SIZE * extent, 2 * extent)
    if at == "cells" or (at is None and sizes.size not in (1, len(mesh.points))):
        # The geometric mean of the cells round each vertex.
        logs = np.repeat(np.broadcast_to(np.log(sizes), len(mesh.cells)), 3)
        return np.exp(np.bincount(mesh.cells.ravel(), logs) / np.bincount(mesh.cells.ravel()))
    return np.broadcast_to(sizes, len(mesh.points))


def _feature_sizes(mesh: TriangleMesh, pieces: list[Ints], turn: float) -> Floats:
    """At each vertex, the largest size that suits the short pieces and the curves near it."""
    lengths = edge_lengths(mesh)
    limits = lengths * turn / np.maximum(edge_turning(mesh), 1e-12)
    for piece in pieces:
        limits[piece // 2] = np.minimum(limits[piece // 2], 2 * lengths[piece // 2].sum())
    count = len(mesh.points)
    seeds = np.full(count, np.inf)
    np.minimum.at(seeds, mesh.edges, limits[:, None])
    seeded = np.flatnonzero(np.isfinite(seeds))
    # The least of seed + growth × distance is a shortest path from an extra vertex joined to every seed.
    a, b = topology(mesh).edges.T
    weights = np.concatenate([_GROWTH * np.hypot(*(mesh.points[a] - mesh.points[b]).T), seeds[seeded]])
    graph = coo_array((weights, (np.append(a, seeded), np.append(b, 0 * seeded + count))), (count + 1,) * 2)
    finest = FINEST_SIZE * np.ptp(mesh.points, axis=0).max()
    return dijkstra(graph.tocsr(), directed=False, indices=count)[:count].clip(min=finest)


def _remeshed(mesh: TriangleMesh, pieces: list[Ints], sizes: Floats) -> TriangleMesh:
    links = topology(mesh)
    patch = np.append(clusters(len(mesh.cells), links.edge_cells[links.rows < 0]), -1)
    pieces = [_with_domain_on_left(mesh, piece) for piece in pieces]
    points, edges, parameters, entries = _divided(mesh, pieces, sizes)
    cells = links.edge_cells[links.labelled[entries // 2]]
    outline = Outline(points, edges, patch[cells])
    points, triangles, patches = triangulate(outline, SizeField(mesh.points[mesh.cells], sizes[mesh.cells]))
    regions = np.zeros(patch.max() + 1, dtype=mesh.regions.dtype)
    regions[patch[:-1]] = mesh.regions
    result = replace(
        mesh,
        points=points,
        cells=triangles,
        regions=regions[patches],
        edges=edges,
        edge_labels=mesh.edge_labels[entries // 2],
        edge_parameters=parameters,
    )
    if (topology(result).labelled < 0).any():
        raise GmshError("an edge of the geometry was lost")
    result = untangled(without_ears(with_flips(result)))
    return with_marks(result, np.array(mesh.marks)) if mesh.marks else result


def _with_domain_on_left(mesh: TriangleMesh, piece: Ints) -> Ints:
    """The chain, turned so that the first cell of its first edge is on its left."""
    links = topology(mesh)
    edge = links.labelled[piece[0] // 2]
    start = mesh.cells[links.edge_cells[edge, 0], (links.edge_sides[edge, 0] + 1) % 3]
    return piece if mesh.edges.ravel()[piece[0]] == start else piece[::-1] ^ 1


def _divided(mesh: TriangleMesh, pieces: list[Ints], sizes: Floats) -> tuple[Floats, Ints, Floats, Ints]:
    """New points, edges and parameters along the pieces, and the first old end of each edge's piece."""
    lengths = edge_lengths(mesh)
    vertices, old_parameters = mesh.edges.ravel(), mesh.edge_parameters.ravel()
    tips = vertices[[(piece[0], piece[-1] ^ 1) for piece in pieces]]
    corners, tips = np.unique(tips, return_inverse=True)
    # Pieces between the same two corners, such as the faces of a crack, need a vertex between them.
    _, twin, twins = np.unique(np.sort(tips, axis=1), axis=0, return_inverse=True, return_counts=True)
    fewest = np.where(tips[:, 0] == tips[:, 1], 3, np.minimum(twins[twin], 2))
    points, edges, parameters, entries = [mesh.points[corners]], [], [], []
    count = len(corners)
    for piece, (first, last), least in zip(pieces, tips, fewest, strict=True):
        at, s = _equidistribute(
            lengths[piece // 2], sizes[vertices[piece]], sizes[vertices[piece ^ 1]], least
        )
        ends = piece[at]
        points.append(edge_map(mesh, np.where(ends % 2, 1 - s, s)[:, None], ends // 2)[0][..., 0].T)
        inner = (1 - s) * old_parameters[ends] + s * old_parameters[ends ^ 1]
        t = np.concatenate([old_parameters[piece[:1]], inner, old_parameters[piece[-1:] ^ 1]])
        numbers = np.concatenate([[first], count + np.arange(len(s)), [last]])
        edges.append(np.column_stack([numbers[:-1], numbers[1:]]))
        parameters.append(np.column_stack([t[:-1], t[1:]]))
        entries.append(np.full(len(s) + 1, piece[0]))
        count += len(s)
    return np.vstack(points), np.vstack(edges), np.vstack(parameters), np.concatenate(entries)


def _equidistribute(lengths: Floats, start: Floats, end: Floats, fewest: int) -> tuple[Ints, Floats]:
    """Divide a chain, with sizes linear along each edge, into equal parts of ∫ds/size.

    Returns the edge of each inner vertex, and how far along the edge it is.
    """
    rate = np.log(end / start)
    rate[np.abs(rate) < 1e-20] = 1e-20
    weights = lengths / start * rate / np.expm1(rate)
    reached = np.concatenate([[0], np.cumsum(weights)])
    parts = max(int(np.ceil(reached[-1] - _SPARE)), fewest)
    targets = reached[-1] * np.arange(1, parts) / parts
    at = np.searchsorted(reached, targets) - 1
    return at, np.expm1(rate[at] * (targets - reached[at]) / weights[at]) / np.expm1(rate[at])
