"""The faults for which a user's triangles are refused. `source` names the file in each message."""

import numpy as np

from meshtailor.errors import InputError, warn
from meshtailor.fields import Ints
from meshtailor.meshing.mapping import cell_map, cells_holding, format_point, side_lengths
from meshtailor.meshing.mesh import SIDES, TriangleMesh
from meshtailor.meshing.topology import components, topology

_EPSILON = float(np.finfo(float).eps)
#: A triangle is degenerate if its height is below this share of its longest side.
_THINNEST = 1e-12
#: How far inside and outside the boundary other cells are looked for, as shares of a cell's height.
_INSIDE, _OUTSIDE = 1e-3, -1e-6
#: Where along each boundary edge they are looked for: no round numbers, which would hit other vertices.
_ALONG = np.array([0.0713, 0.4871, 0.9319])


def near(mesh: TriangleMesh, cells: Ints) -> str:
    """Words for the place of the first of these cells."""
    return f"near {format_point(mesh.points[mesh.cells[cells[0]]].mean(axis=0))}"


def check_shapes(mesh: TriangleMesh, source: str) -> None:
    """Refuse triangles without area, whichever way they turn."""
    longest = side_lengths(mesh).max(axis=1)
    rounding = _EPSILON * np.abs(mesh.points).max(axis=1)[mesh.cells[:, 0]]
    flat = np.flatnonzero(2 * np.abs(mesh.areas) <= longest * (_THINNEST * longest + rounding))
    if len(flat):
        raise InputError(
            f"{source} has degenerate triangles, with no area: {len(flat)}, the first {near(mesh, flat)}"
        )


def check_neighbours(mesh: TriangleMesh, source: str) -> None:
    """Refuse counter-clockwise triangles unless each edge has at most one on either side."""
    links = topology(mesh)
    leftward = mesh.cells[:, [1, 2, 0]] < mesh.cells[:, [2, 0, 1]]
    slots = 2 * links.cell_edges + leftward
    crowded = np.flatnonzero((np.bincount(slots.ravel())[slots] > 1).any(axis=1))
    if not len(crowded):
        return
    _, first, copies = np.unique(np.sort(mesh.cells[crowded]), axis=0, return_index=True, return_counts=True)
    if (copies > 1).any():
        raise InputError(f"{source} has duplicate triangles {near(mesh, crowded[first[copies > 1]])}")
    branching = np.flatnonzero((np.bincount(links.cell_edges.ravel())[links.cell_edges] > 2).any(axis=1))
    if len(branching):
        raise InputError(f"{source} is non-manifold: three triangles share an edge {near(mesh, branching)}")
    raise InputError(
        f"{source} has overlapping triangles: one is folded over its neighbour {near(mesh, crowded)}"
    )


def check_overlap(mesh: TriangleMesh, source: str) -> None:
    """Refuse parts that lie on one another, and warn of parts that touch without sharing vertices.

    Where neighbours agree, any area covered twice is bounded by the boundary, so only that is searched.
    """
    links = topology(mesh)
    cells, sides = (array[links.on_boundary, 0] for array in (links.edge_cells, links.edge_sides))
    reach = np.abs(mesh.points[mesh.cells[cells, 0]]).max(axis=1)
    resolved = 2 * mesh.areas[cells] / side_lengths(mesh, cells).max(axis=1) > 1e-8 * reach
    cells, sides = cells[resolved], sides[resolved]
    vertices = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    start, end = vertices[SIDES[sides].T][:, :, None]
    on_side = start + _ALONG[:, None] * (end - start)
    probes = np.hstack([on_side + depth * (vertices[sides, None] - on_side) for depth in (_INSIDE, _OUTSIDE)])
    points = cell_map(mesh, probes, cells)[0].reshape(2, -1).T
    probe, other, _ = cells_holding(mesh, points, 0.0)
    own, is_outside = cells[probe // (2 * len(_ALONG))], probe // len(_ALONG) % 2 == 1

    if len(covered := probe[~is_outside & (other != own)]):
        raise InputError(
            f"{source} has overlapping triangles near {format_point(points[covered[0]])}; in Gmsh, cut "
            "surfaces that overlap with BooleanFragments or BooleanDifference"
        )
    if is_outside.any():
        place = format_point(np.round(points[probe[is_outside][0]] / reach.max(), 5) * reach.max())
        part = components(mesh)
        if (part[own] != part[other])[is_outside].any():
            warn(
                f"{source} has parts that touch near {place} but share no edge, so nothing passes between "
                "them; to join them, merge their nodes (in Gmsh, with Coherence or BooleanFragments)"
            )
        else:
            warn(f"{source} has a crack or a hanging node near {place}; both sides are taken as boundary")
