"""The mesh, groups and exact curves of a model that Gmsh has meshed."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from meshtailor.errors import InputError, warn
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.curves import fit_curve
from meshtailor.meshing.faces import as_faces, joined, triangulated
from meshtailor.meshing.gmsh_session import DISCRETE, curve_types, elements, nodes_by_tag
from meshtailor.meshing.isolation import Remote
from meshtailor.meshing.raw import RawMesh, Tagged, Trace
from meshtailor.meshing.topology import clusters

#: A node is on its curve if it is within this share of the curve's extent: OpenCASCADE is no closer.
_ON_CURVE = 1e-5
#: An edge shorter than this share of the longest one joins a point to its repeat.
_NO_LENGTH = 1e-12


def raw_mesh(gmsh: Remote, surfaces: list[int], scale: float, source: str) -> RawMesh:
    points = scale * nodes_by_tag(gmsh)
    lines = {tag: elements(gmsh, 2, tag) for _, tag in gmsh.model.getEntities(1)}
    merged = _merged_repeats(points, lines)
    lines = {tag: _not_collapsed(merged[pairs], 2) for tag, pairs in lines.items()}
    blocks = [merged[joined([as_faces(elements(gmsh, n, tag), n) for n in (3, 4)])] for tag in surfaces]
    blocks = [_not_collapsed(block, 3) for block in blocks]
    for tag, block in zip(surfaces, blocks, strict=True):
        if not len(block):
            raise InputError(f"{source}: Gmsh made no triangles in surface {tag}; check its curve loops")
    cells = np.concatenate(blocks)
    rows = dict(
        zip(surfaces, np.split(np.arange(len(cells)), np.cumsum([len(b) for b in blocks])), strict=False)
    )
    used = np.unique(cells)
    on_mesh = {tag: pairs for tag, pairs in lines.items() if len(pairs) and np.isin(pairs, used).all()}
    types = curve_types(gmsh, on_mesh)
    traces = [_trace(gmsh, tag, types[tag], pairs, points, scale, source) for tag, pairs in on_mesh.items()]
    for index, tag in enumerate(on_mesh):
        if types[tag] == DISCRETE:
            traces[index] = _as_crack_face(traces[index], traces, points)
    if gmsh.model.getPhysicalGroups():
        regions, curves = _groups(gmsh, 2, rows), _groups(gmsh, 1, lines)
    else:
        regions, curves = (
            [Tagged(tag, None, part) for tag, part in parts.items()] for parts in (rows, on_mesh)
        )
    named = {
        entity: np.array(gmsh.model.mesh.getNodes(0, entity)[0], dtype=np.int64)
        for _, tag in gmsh.model.getPhysicalGroups(0)
        for entity in gmsh.model.getEntitiesForPhysicalGroup(0, tag)
    }
    return triangulated(RawMesh(points, cells, regions, curves, _groups(gmsh, 0, named), traces))


def _merged_repeats(points: Floats, lines: dict[int, Ints]) -> Ints:
    """The node that stands for each node: the ends of a line of no length become one."""
    pairs = np.vstack([np.zeros((0, 2), dtype=np.int64), *lines.values()])
    ends = points[pairs]
    gaps = np.abs(ends[:, 0] - ends[:, 1]).max(axis=1)
    classes = clusters(len(points), pairs[gaps <= _NO_LENGTH * gaps.max(initial=0)])
    return np.unique(classes, return_index=True)[1][classes]


def _not_collapsed(rows: Ints, corners: int) -> Ints:
    """The elements that have at least so many different nodes."""
    return rows[np.count_nonzero(np.diff(np.sort(rows, axis=1), axis=1), axis=1).ravel() + 1 >= corners]


def _as_crack_face(face: Trace, traces: list[Trace], points: Floats) -> Trace:
    """Give a copy of edges, such as Gmsh's crack plugin makes, the curve of the edges that it lies on."""
    ends = points[face.pairs]
    for trace in (trace for trace in traces if trace.curve is not None):
        own = points[trace.pairs]
        gaps, rows = KDTree(own.mean(axis=1)).query(ends.mean(axis=1))
        if gaps.max() <= _ON_CURVE * np.ptp(own, axis=(0, 1)).max():
            forward = (np.diff(ends, axis=1) * np.diff(own[rows], axis=1)).sum(axis=2) > 0
            parameters = np.where(forward, trace.parameters[rows], trace.parameters[rows, ::-1])
            return Trace(face.pairs, parameters, trace.curve)
    return face


def _groups(gmsh: Remote, dim: int, members: Mapping[int, Ints]) -> list[Tagged]:
    groups = []
    for _, tag in gmsh.model.getPhysicalGroups(dim):
        entities = gmsh.model.getEntitiesForPhysicalGroup(dim, tag)
        if parts := [members[entity] for entity in entities if entity in members]:
            groups.append(Tagged(tag, gmsh.model.getPhysicalName(dim, tag) or None, np.concatenate(parts)))
    return groups


def _trace(
    gmsh: Remote, tag: int, kind: str, pairs: Ints, points: Floats, scale: float, source: str
) -> Trace:
    """The edges of a Gmsh curve, on a polynomial copy of it. Its inner `points` are put on that copy."""
    polygon = Trace(pairs, np.zeros(pairs.shape), None)
    if kind == DISCRETE:
        return polygon
    if kind == "Line":
        samples = np.array(gmsh.curve_points(tag, np.linspace(0, 1, 8)))
        length, width = np.linalg.svd(samples - samples[0], compute_uv=False)
        if width > _ON_CURVE * length:
            warn(f"{source}: the mesh may cut the corners of Line {tag}; give each side its own Line")
        return polygon
    curve = fit_curve(lambda t: scale * np.array(gmsh.curve_points(tag, t)))
    if len(curve.coefficients) == 2 == len(curve.breaks):
        return polygon
    lost = f"{source}: the nodes of curve {tag} are not on it, so their polygon is taken as the geometry"
    (low,), (high,) = gmsh.model.getParametrizationBounds(1, tag)
    inner, _, at_inner = gmsh.model.mesh.getNodes(1, tag)
    if len(at_inner) != len(inner):
        warn(lost)
        return polygon
    known = np.full(len(points), np.nan)
    known[inner] = (np.array(at_inner) - low) / (high - low)
    parameters = known[pairs]
    # Each end point takes the end of the curve that it is at; on a closed curve, the one nearer its edge.
    for row, end in zip(*np.nonzero(np.isnan(parameters)), strict=True):
        gaps = np.hypot(*(curve(np.array([0.0, 1.0])) - points[pairs[row, end], :2]).T)
        is_closed = pairs[np.isnan(known[pairs])].min() == pairs[np.isnan(known[pairs])].max()
        parameters[row, end] = parameters[row, 1 - end] > 0.5 if is_closed else gaps.argmin()
    nodes = points[pairs, :2]
    if not np.abs(curve(parameters) - nodes).max() <= _ON_CURVE * np.ptp(nodes, axis=(0, 1)).max():
        warn(lost)
        return polygon
    points[inner, :2] = curve(known[inner])
    return Trace(pairs, parameters, curve)
