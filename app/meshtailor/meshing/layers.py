"""Geometric layers: rings of ever smaller cells, cut into the cells round a vertex."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import edge_map
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology


@dataclass(frozen=True)
class Layered:
    """A mesh with layers. Old vertices keep their numbers, and labels and curves are kept."""

    mesh: TriangleMesh
    #: For each cell, the cell that it was cut from, and the cuts between it and that cell's far side.
    parents: Ints
    depths: Ints


def cut_layers(mesh: TriangleMesh, fractions: Mapping[int, Floats]) -> Layered:
    """Cut every edge from each vertex at its `fractions`, which fall from below 1 towards 0.

    Each cell at the vertex becomes a smaller copy of itself, and two triangles for each fraction.
    No other cell changes.
    """
    result = Layered(mesh, np.arange(len(mesh.cells)), np.zeros(len(mesh.cells), dtype=int))
    waiting = sorted(vertex for vertex, cuts in fractions.items() if len(cuts))
    while waiting:
        chosen = np.zeros(len(result.mesh.points), dtype=bool)
        chosen[waiting] = True
        edges = topology(result.mesh).edges
        chosen[edges[chosen[edges].all(axis=1), 1]] = False  # of two neighbours, the later one waits
        step = _cut_apart(result.mesh, {vertex: fractions[vertex] for vertex in waiting if chosen[vertex]})
        result = Layered(step.mesh, result.parents[step.parents], result.depths[step.parents] + step.depths)
        waiting = [vertex for vertex in waiting if not chosen[vertex]]
    return result


def _expand(counts: Ints) -> tuple[Ints, Ints]:
    """Each index repeated by its count, and the position within that run."""
    items = np.repeat(np.arange(len(counts)), counts)
    return items, np.arange(len(items)) - (np.cumsum(counts) - counts)[items]


def _cut_apart(mesh: TriangleMesh, fractions: Mapping[int, Floats]) -> Layered:
    """`cut_layers` for vertices of which no two share a cell."""
    counts, first = np.zeros((2, len(mesh.points)), dtype=int)
    vertices = list(fractions)
    counts[vertices] = [len(cuts) for cuts in fractions.values()]
    first[vertices] = np.cumsum(counts[vertices]) - counts[vertices]
    flip = counts[mesh.edges[:, 1:]] > 0  # an edge is most accurate near its start
    mesh = replace(
        mesh,
        edges=np.where(flip, mesh.edges[:, ::-1], mesh.edges),
        edge_parameters=np.where(flip, mesh.edge_parameters[:, ::-1], mesh.edge_parameters),
    )
    links = topology(mesh)
    near, far = np.where(counts[links.edges[:, 1:]] > 0, links.edges[:, ::-1], links.edges).T
    edge, depth = _expand(counts[near])
    s = np.concatenate(list(fractions.values()))[first[near[edge]] + depth]
    points = mesh.points[near[edge]] + s[:, None] * (mesh.points[far[edge]] - mesh.points[near[edge]])
    row = links.rows[edge]
    points[row >= 0] = edge_map(mesh, s[row >= 0, None], row[row >= 0])[0][..., 0].T
    start = len(mesh.points) + np.cumsum(counts[near]) - counts[near]

    def node(edges: Ints, depths: Ints) -> Ints:
        return np.where(depths == 0, far[edges], start[edges] + depths - 1)

    parents, corner = np.nonzero(counts[mesh.cells])
    tips = mesh.cells[parents, corner]
    left, right = (links.cell_edges[parents, (corner + turn) % 3] for turn in (2, 1))
    cells, depths = mesh.cells.copy(), np.zeros(len(mesh.cells), dtype=int)
    cells[parents] = np.column_stack([tips, node(left, counts[tips]), node(right, counts[tips])])
    depths[parents] = counts[tips]
    at, ring = _expand(counts[tips])
    (a, b), (c, d) = ((node(left[at], ring + inner), node(right[at], ring + inner)) for inner in (0, 1))
    lengths = np.hypot(*(mesh.points[far] - mesh.points[near]).T)
    from_left = lengths[left[at]] >= lengths[right[at]] * (1 - 1e-9)  # the shorter diagonal
    rings = np.where(from_left, [[c, a, b], [c, b, d]], [[c, a, d], [a, b, d]]).transpose(0, 2, 1)
    parents = np.concatenate([np.arange(len(cells)), parents[at], parents[at]])

    edge, depth, s, row = edge[row >= 0], depth[row >= 0], s[row >= 0], row[row >= 0]
    inner = mesh.edge_parameters[row, 0] + s * np.diff(mesh.edge_parameters[row])[:, 0]
    outer = np.where(depth == 0, mesh.edge_parameters[row, 1], np.roll(inner, 1))
    edges, parameters, last = mesh.edges.copy(), mesh.edge_parameters.copy(), depth + 1 == counts[near[edge]]
    edges[row[last], 1], parameters[row[last], 1] = node(edge, depth + 1)[last], inner[last]
    layered = replace(
        mesh,
        points=np.vstack([mesh.points, points]),
        cells=np.vstack([cells, *rings]).astype(mesh.cells.dtype),
        regions=mesh.regions[parents],
        edges=np.vstack([edges, np.column_stack([node(edge, depth + 1), node(edge, depth)])]).astype(
            edges.dtype
        ),
        edge_labels=np.concatenate([mesh.edge_labels, mesh.edge_labels[row]]),
        edge_parameters=np.vstack([parameters, np.column_stack([inner, outer])]),
    )
    return Layered(layered, parents, np.concatenate([depths, ring, ring]))
