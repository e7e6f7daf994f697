"""Conforming refinement that keeps labels and puts new vertices on the curves.

Old vertices keep their numbers, and the children of each cell follow one another in the order of
their parents.
"""

from dataclasses import replace
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from meshtailor.errors import SolveError
from meshtailor.fields import Bools, Ints
from meshtailor.meshing.limits import check_cell_count
from meshtailor.meshing.mapping import angle_between, cell_map, cross, edge_map, format_point, side_lengths
from meshtailor.meshing.mesh import IntervalMesh, Mesh, TriangleMesh
from meshtailor.meshing.topology import joints, topology
from meshtailor.meshing.untangle import SOUND, folded_cells, untangled

#: Sides this close in length count as equal, so that rounding does not choose between them.
_TIE = 1e-9
#: An angle wider than this between two pieces of the geometry is too flat for one cell.
_FLAT = np.radians(160)
_RETRIES = 3

# A cell has the vertices 0 to 2, and the midpoint of side i is 3 + i. With side 0 cut first, these are
# its possible children: whole; the half at vertex 1, whole or cut; the half at vertex 2, whole or cut.
_CHILDREN = np.array([[0, 1, 2], [0, 1, 3], [0, 5, 3], [5, 1, 3], [0, 3, 2], [0, 3, 4], [4, 3, 2]])
_GENERATIONS = np.array([0, 1, 2, 2, 1, 2, 2])
_QUARTERS = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]])


def bisect(mesh: TriangleMesh, rounds: ArrayLike) -> tuple[TriangleMesh, Ints]:
    """Halve each cell as often as `rounds` says, and return the mesh and the parent of each cell.

    `rounds` holds a count or a truth value for each cell. Cells are cut across their longest side,
    and so are neighbours as conformity needs, which keeps every angle above half the smallest one
    (Rivara). Raises SolveError where floating point cannot hold a smaller cell.
    """
    remaining = np.broadcast_to(np.asarray(rounds, dtype=np.int64), len(mesh.cells)).clip(min=0)
    check_cell_count(np.exp2(remaining.clip(max=100)).sum(), "refinement")
    parents = np.arange(len(mesh.cells))
    while (remaining > 0).any():
        longest = _longest_sides(mesh)
        marked = np.flatnonzero(remaining > 0)
        mesh, step, generations = _cut(mesh, topology(mesh).cell_edges[marked, longest[marked]], longest)
        parents, remaining = parents[step], remaining[step] - generations
    return mesh, parents


def bisect_edges(mesh: TriangleMesh, edges: Ints) -> tuple[TriangleMesh, Ints]:
    """Halve these edges of `topology(mesh)`, and whichever others keep the cells in shape."""
    return _cut(mesh, edges, _longest_sides(mesh))[:2]


@overload
def refine_uniformly(mesh: TriangleMesh) -> tuple[TriangleMesh, Ints]: ...
@overload
def refine_uniformly(mesh: IntervalMesh) -> tuple[IntervalMesh, Ints]: ...
def refine_uniformly(mesh: Mesh) -> tuple[Mesh, Ints]:
    """Cut every triangle into four like it, or every interval in two. Returns the parents too."""
    children = 2**mesh.dim
    check_cell_count(children * len(mesh.regions), "refinement")
    parents = np.repeat(np.arange(len(mesh.regions)), children)
    if isinstance(mesh, IntervalMesh):
        nodes = np.repeat(mesh.nodes, 2)
        return IntervalMesh((nodes[:-1] + nodes[1:]) / 2), parents
    finer, midpoints = _with_midpoints(mesh, np.ones(len(topology(mesh).edges), dtype=bool))
    cells = np.hstack([mesh.cells, midpoints])[:, _QUARTERS].reshape(-1, 3)
    return _checked(replace(finer, cells=cells, regions=mesh.regions[parents])), parents


def without_ears(mesh: TriangleMesh) -> TriangleMesh:
    """Cut the cells with two sides along one smooth curve, whose Jacobian vanishes between them."""
    if not mesh.curves:
        return mesh
    links = topology(mesh)
    ends = joints(mesh.edges)
    tangents = np.moveaxis(edge_map(mesh, np.array([0.0, 1.0]))[1], 0, -1) * [[1], [-1]]
    ends = ends[angle_between(*tangents.reshape(-1, 2)[ends.T]) > _FLAT]
    cells, tip = np.nonzero(np.isin(mesh.cells, mesh.edges.ravel()[ends[:, 0]]))
    labelled = links.rows[links.cell_edges[cells]] >= 0
    is_ear = labelled.sum(axis=1) - labelled[np.arange(len(cells)), tip] == 2
    if not is_ear.any():
        return mesh
    edges = links.cell_edges[cells[is_ear], tip[is_ear]]
    first = _longest_sides(mesh)
    touched = links.edge_cells[edges] >= 0
    first[links.edge_cells[edges][touched]] = links.edge_sides[edges][touched]
    return _cut(mesh, edges, first)[0]


def _longest_sides(mesh: TriangleMesh) -> Ints:
    lengths = side_lengths(mesh)
    return (lengths >= (1 - _TIE) * lengths.max(axis=1, keepdims=True)).argmax(axis=1)


def _cut(mesh: TriangleMesh, edges: Ints, first: Ints) -> tuple[TriangleMesh, Ints, Ints]:
    """Halve edges, cutting side `first` of any cell that is touched before its others.

    Returns the mesh, each cell's parent, and the number of cuts that made the cell.
    """
    finer, parents, generations = _children(mesh, edges, first)
    for _ in range(_RETRIES):
        if not len(poor := folded_cells(finer, SOUND)):
            return finer, parents, generations
        # A cut from the middle of another side can run into a curve that bulges into the cell.
        first = first.copy()
        first[parents[poor]] = _most_concave_sides(mesh, parents[poor], first[parents[poor]])
        finer, parents, generations = _children(mesh, edges, first)
    return _checked(finer), parents, generations


def _most_concave_sides(mesh: TriangleMesh, cells: Ints, otherwise: Ints) -> Ints:
    middles = np.moveaxis(cell_map(mesh, np.array([[0.5, 0.5], [0, 0.5], [0.5, 0]]), cells)[0], 0, -1)
    start, end = (mesh.points[np.roll(mesh.cells[cells], -shift, axis=1)] for shift in (1, 2))
    bulges = cross(end - start, middles - start) / mesh.areas[cells, None]
    return np.where(bulges.max(axis=1) > _TIE, bulges.argmax(axis=1), otherwise)


def _children(mesh: TriangleMesh, edges: Ints, first: Ints) -> tuple[TriangleMesh, Ints, Ints]:
    links = topology(mesh)
    halved = np.zeros(len(links.edges), dtype=bool)
    while len(edges):
        halved[edges] = True
        touched = links.edge_cells[edges].ravel()
        touched = touched[touched >= 0]
        edges = links.cell_edges[touched, first[touched]]
        edges = np.unique(edges[~halved[edges]])
    finer, midpoints = _with_midpoints(mesh, halved)

    turn = (np.where((midpoints >= 0).any(axis=1), first, 0)[:, None] + np.arange(3)) % 3
    nodes = np.hstack([np.take_along_axis(array, turn, axis=1) for array in (mesh.cells, midpoints)])
    cut0, cut1, cut2 = nodes[:, 3:].T >= 0
    parents, kind = np.nonzero(np.column_stack([~cut0, cut0 & ~cut2, cut2, cut2, cut0 & ~cut1, cut1, cut1]))
    finer = replace(finer, cells=nodes[parents[:, None], _CHILDREN[kind]], regions=mesh.regions[parents])
    return finer, parents, _GENERATIONS[kind]


def _with_midpoints(mesh: TriangleMesh, halved: Bools) -> tuple[TriangleMesh, Ints]:
    """The mesh with new points and labelled edges but its old cells, and each side's midpoint or −1."""
    links = topology(mesh)
    midpoint = np.where(halved, len(mesh.points) + np.cumsum(halved) - 1, -1)
    points = np.concatenate([mesh.points, mesh.points[links.edges[halved].T].mean(axis=0)])
    is_cut = halved[links.labelled]
    rows = np.flatnonzero(is_cut)
    middle = midpoint[links.labelled[rows]]
    if mesh.curves:
        points[middle] = edge_map(mesh, np.array([0.5]), rows)[0][..., 0].T

    source = np.repeat(np.arange(len(mesh.edges)), 1 + is_cut)
    edges, parameters = mesh.edges[source], mesh.edge_parameters[source]
    at = rows + np.arange(len(rows))
    edges[at, 1] = edges[at + 1, 0] = middle
    parameters[at, 1] = parameters[at + 1, 0] = mesh.edge_parameters[rows].mean(axis=1)
    labels = mesh.edge_labels[source]
    finer = replace(mesh, points=points, edges=edges, edge_labels=labels, edge_parameters=parameters)
    return finer, midpoint[links.cell_edges]


def _checked(mesh: TriangleMesh) -> TriangleMesh:
    mesh = untangled(mesh)
    folded = folded_cells(mesh)
    if len(folded):
        place = mesh.points[mesh.cells[folded[0]]].mean(axis=0)
        size = side_lengths(mesh, folded[:1]).max()
        at_rounding = size < 1e3 * np.finfo(float).eps * np.abs(place).max() or size**2 < np.finfo(float).tiny
        cause = "floating point cannot hold a smaller cell" if at_rounding else "a cell would fold"
        raise SolveError(f"the mesh cannot be refined at {format_point(place)}: {cause}")
    return mesh
