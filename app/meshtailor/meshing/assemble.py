"""From a raw mesh to a checked one: counter-clockwise, without unused nodes, and labelled."""

from dataclasses import replace

import numpy as np

from meshtailor.errors import InputError, warn
from meshtailor.fields import Floats, Ints
from meshtailor.meshing import checks
from meshtailor.meshing.labels import groups_of, label_edges, memberships
from meshtailor.meshing.limits import check_cell_count, check_coordinates
from meshtailor.meshing.mapping import format_point, locate
from meshtailor.meshing.mesh import IntervalMesh, Mesh, PointGroup, TriangleMesh
from meshtailor.meshing.raw import RawMesh, Tagged
from meshtailor.meshing.topology import topology
from meshtailor.meshing.untangle import folded_cells, untangled

#: A mesh is flat if z varies by less than this share of its extent.
_FLAT = 1e-9


def assemble(raw: RawMesh, source: str) -> Mesh:
    """Check and label a mesh, or raise InputError about `source`.

    Triangles keep their order, and so do the nodes that are vertices. A clockwise triangle has
    its last two vertices exchanged.
    """
    if raw.cells.shape[1] == 2:
        return _interval(raw, source)
    mesh = untangled(assemble_triangles(raw, source))
    if len(folded := folded_cells(mesh)):
        raise InputError(f"{source} has a curved triangle that folds over itself {checks.near(mesh, folded)}")
    checks.check_overlap(mesh, source)
    return mesh


def assemble_triangles(raw: RawMesh, source: str) -> TriangleMesh:
    """The part of `assemble` that judges cells by their straight sides and their neighbours alone."""
    points = _used_points(raw, 2, source)
    used = np.flatnonzero(np.bincount(raw.cells[:, :3].ravel(), minlength=len(points)))
    number = np.full(len(points), -1)
    number[used] = np.arange(len(used))
    regions, region_members = memberships(len(raw.cells), [group.members for group in raw.regions])
    regions = _numbered_like_tags(regions, region_members, raw.regions)
    no_edges = np.zeros((0, 2), dtype=np.int64)
    mesh = TriangleMesh(
        points[used], number[raw.cells[:, :3]], regions, no_edges, no_edges[:, 0], no_edges.astype(float)
    )
    checks.check_shapes(mesh, source)
    mesh = replace(
        mesh,
        cells=np.where(mesh.areas[:, None] < 0, mesh.cells[:, [0, 2, 1]], mesh.cells),
        region_groups=groups_of(raw.regions, [regions[members] for members in region_members]),
        point_groups=tuple(
            PointGroup(tag, name, tuple(map(tuple, points[np.unique(nodes)].tolist())))
            for tag, name, nodes in raw.marked_points
            if len(nodes) and 0 <= nodes.min() <= nodes.max() < len(points)
        ),
    )
    checks.check_neighbours(mesh, source)
    curves = [_on_edges(mesh, group, points, number, source) for group in raw.curves]
    traces = [trace._replace(pairs=number[trace.pairs]) for trace in raw.traces]
    return label_edges(mesh, curves, traces, _side_points(mesh, raw, points, number), raw.side_nodes)


def _used_points(raw: RawMesh, dim: int, source: str) -> Floats:
    """The first `dim` coordinates of all nodes, once those in cells are known to be sound."""
    if not len(raw.cells):
        raise InputError(f"{source} holds no triangles")
    check_cell_count(len(raw.cells), source)
    for nodes in (
        raw.cells,
        *(group.members for group in raw.curves),
        *(trace.pairs for trace in raw.traces),
    ):
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(raw.points):
            raise InputError(f"{source} has an element that refers to a node which does not exist")
    if raw.points.shape[1] < dim:
        raise InputError(f"{source} has triangles, but only one coordinate for each node")
    used = raw.points[np.bincount(raw.cells.ravel(), minlength=len(raw.points)) > 0]
    check_coordinates(used, source)
    low, high = used.min(axis=0), used.max(axis=0)
    for axis in range(dim, used.shape[1]):
        if high[axis] - low[axis] > _FLAT * (high - low).max():
            fault = (
                "is not flat in the x-y plane"
                if dim == 2
                else "holds lines but no triangles (Gmsh saves only surfaces that are in a Physical Surface)"
            )
            raise InputError(f"{source} {fault}: {'xyz'[axis]} runs from {low[axis]:.6g} to {high[axis]:.6g}")
    return np.ascontiguousarray(raw.points[:, :dim], dtype=float)


def _numbered_like_tags(classes: Ints, members: list[Ints], groups: list[Tagged]) -> Ints:
    """Region labels. Where groups do not overlap they are the tags, which pictures and files then show."""
    tags = [group.tag for group in groups]
    if len(set(tags)) < len(tags) or not all(0 <= tag < 2**31 - 1 for tag in tags):
        return (classes + 1).astype(np.int32)
    labels = np.full(len(classes), max(tags, default=0) + 1, dtype=np.int32)
    for tag, cells in zip(tags, members, strict=True):
        labels[cells] = tag
    overlapping = sum(map(len, members)) > (labels <= max(tags, default=0)).sum()
    return (classes + 1).astype(np.int32) if overlapping else labels


def _on_edges(mesh: TriangleMesh, group: Tagged, points: Floats, number: Ints, source: str) -> Tagged:
    """A group of lines, with edges of the mesh for members."""
    edges = topology(mesh).find(number[group.members])
    if (edges < 0).any():
        name = repr(group.name) if group.name else group.tag
        with np.errstate(all="ignore"):
            middles = points[group.members[edges < 0]].mean(axis=1)
        inside = locate(mesh, middles)[0] >= 0
        if inside.any():
            raise InputError(
                f"{source}: curve {name} does not follow the sides of the triangles near "
                f"{format_point(middles[inside][0])}; in Gmsh, embed it with Curve{{...}} In Surface{{...}}"
            )
        warn(f"{source}: {len(middles)} lines of curve {name} lie outside the triangles and are left out")
    return group._replace(members=edges[edges >= 0])


def _side_points(mesh: TriangleMesh, raw: RawMesh, points: Floats, number: Ints) -> Floats:
    """The inner nodes of every edge, from its lower vertex: (edges, order − 1, 2)."""
    links = topology(mesh)
    inner = raw.cells.shape[1] // 3 - 1
    nodes = np.zeros((len(links.edges), inner), dtype=np.int64)
    if inner:
        pairs = number[raw.cells[:, [[0, 1], [1, 2], [2, 0]]]].reshape(-1, 2)
        along = raw.cells[:, 3:].reshape(-1, inner)
        nodes[links.find(pairs)] = np.where(pairs[:, :1] < pairs[:, 1:], along, along[:, ::-1])
    return points[nodes]


def _interval(raw: RawMesh, source: str) -> IntervalMesh:
    ends = np.sort(_used_points(raw, 1, source)[raw.cells, 0], axis=1)
    ends = ends[np.argsort(ends[:, 0], kind="stable")]
    if (ends[:, 0] == ends[:, 1]).any():
        raise InputError(f"{source} has a degenerate cell of length zero")
    if (ends[1:, 0] != ends[:-1, 1]).any():
        raise InputError(f"{source} holds no triangles, and its lines do not join into one interval")
    return IntervalMesh(np.append(ends[:, 0], ends[-1, 1]))
