"""Running a Gmsh script, and taking its mesh, groups and curves."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from meshtailor.errors import InputError, SolveError, warn
from meshtailor.fields import Floats, Ints
from meshtailor.meshing import checks
from meshtailor.meshing.assemble import assemble_triangles
from meshtailor.meshing.curves import fit_curve
from meshtailor.meshing.files.script import clean_copy
from meshtailor.meshing.geo_checks import check_crossings, check_size, is_discrete
from meshtailor.meshing.gmsh_session import (
    QUIET,
    GmshError,
    gmsh_model,
    nodes_by_tag,
    run_script,
    set_options,
    simplices,
)
from meshtailor.meshing.mapping import edge_turning, side_lengths
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.raw import RawMesh, Tagged, Trace
from meshtailor.meshing.refine import bisect_edges, without_ears
from meshtailor.meshing.remesh import remesh
from meshtailor.meshing.topology import topology
from meshtailor.meshing.untangle import folded_cells, untangled, with_flips

#: An edge along which its curve turns more than this is halved.
_SHARPEST_TURN, _MOST_HALVINGS = np.radians(61), 5
#: A node is on its curve if it is within this share of the curve's extent: OpenCASCADE is no closer.
_ON_CURVE = 1e-5


def mesh_script(path: Path, size: float | None) -> TriangleMesh:
    """The mesh of a `.geo` file; see `generate.geo_mesh`."""
    with tempfile.TemporaryDirectory() as folder:
        copies: dict[Path, Path] = {}
        script = clean_copy(path, Path(folder), copies)
        try:
            with gmsh_model() as gmsh:
                run_script(gmsh, script)
                set_options(gmsh, QUIET)
                if size is not None and re.search(
                    r"^\s*Plugin\s*\(", script.read_text("utf-8"), re.MULTILINE
                ):
                    raise InputError(f"{path} changes its mesh with a plugin, which mesh.size would undo")
                mesh = _mesh_model(gmsh, size, str(path))
        except GmshError as error:
            message = str(error)
            for original, copy in copies.items():
                message = message.replace(str(copy), original.name)
            raise InputError(f"{path}: Gmsh reports: {message}") from None
    try:
        mesh = _following_curves(mesh)
    except SolveError as error:
        raise InputError(f"{path}: {error}; check that no curves cross, or ask for a smaller size") from None
    checks.check_overlap(mesh, str(path))
    return mesh


def _mesh_model(gmsh: Any, size: float | None, source: str) -> TriangleMesh:
    surfaces, scale = _surfaces(gmsh, source), gmsh.option.getNumber("Mesh.ScalingFactor")
    if not scale > 0:
        raise InputError(f"{source} sets a Mesh.ScalingFactor that is not positive")
    # A script that meshes by itself may go on to refine that mesh, or to open cracks in it.
    is_meshed = size is None and all(len(gmsh.model.mesh.getElementTypes(2, tag)) for tag in surfaces)
    set_options(gmsh, {"Mesh.ElementOrder": 1, "Mesh.MaxNumThreads1D": 1, "Mesh.MaxNumThreads2D": 1})
    if size is not None:
        sizes = {"Mesh.MeshSizeMin": 0, "Mesh.MeshSizeFactor": 1, "Mesh.MeshSizeFromPoints": 0}
        set_options(gmsh, {**sizes, "Mesh.MeshSizeMax": size / scale})
    if is_meshed:
        gmsh.model.mesh.setOrder(1)
    else:
        check_crossings(gmsh, surfaces, source)
        check_size(gmsh, surfaces, size, source)
        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(2)
    return assemble_triangles(_raw_mesh(gmsh, surfaces, scale, source), source)


def _following_curves(mesh: TriangleMesh) -> TriangleMesh:
    """Gmsh meshes with straight sides. Mend the cells that are too large to bend with their curves."""
    try:
        mended = untangled(without_ears(with_flips(mesh)))
        for _ in range(_MOST_HALVINGS):
            if (bent := edge_turning(mended) > _SHARPEST_TURN).any():
                mended = bisect_edges(mended, topology(mended).labelled[bent])[0]
        if not len(folded_cells(mended)):
            return mended
    except SolveError:
        pass
    return remesh(mesh, side_lengths(mesh).mean(axis=1), at="cells")


def _surfaces(gmsh: Any, source: str) -> list[int]:
    """The surfaces that Gmsh itself would save: those in physical groups, if there are any."""
    if gmsh.model.getEntities(3):
        raise InputError(f"{source} is a 3D geometry, with volumes; only plane geometries can be meshed")
    every = [tag for _, tag in gmsh.model.getEntities(2)]
    if not every:
        raise InputError(f"{source} defines no surface; a Plane Surface is needed")
    named = [tag for tag in every if len(gmsh.model.getPhysicalGroupsForEntity(2, tag))]
    if not named or gmsh.option.getNumber("Mesh.SaveAll"):
        return every
    if left_out := sorted(set(every) - set(named)):
        warn(f"{source}: surfaces {left_out} are in no Physical Surface and are left out, as Gmsh does")
    return named


def _raw_mesh(gmsh: Any, surfaces: list[int], scale: float, source: str) -> RawMesh:
    if any(kind != 2 for tag in surfaces for kind in gmsh.model.mesh.getElementTypes(2, tag)):
        raise InputError(f"{source} makes quadrilaterals, and only triangles are supported; remove Recombine")
    blocks = [simplices(gmsh, 2, tag) for tag in surfaces]
    for tag, block in zip(surfaces, blocks, strict=True):
        if not len(block):
            raise InputError(f"{source}: Gmsh made no triangles in surface {tag}; check its curve loops")
    cells = np.concatenate(blocks)
    rows = dict(
        zip(surfaces, np.split(np.arange(len(cells)), np.cumsum([len(b) for b in blocks])), strict=False)
    )
    lines = {tag: simplices(gmsh, 1, tag) for _, tag in gmsh.model.getEntities(1)}
    points, used = scale * nodes_by_tag(gmsh), np.unique(cells)
    on_mesh = {tag: pairs for tag, pairs in lines.items() if len(pairs) and np.isin(pairs, used).all()}
    traces = [_trace(gmsh, tag, pairs, points, scale) for tag, pairs in on_mesh.items()]
    for index, tag in enumerate(on_mesh):
        if is_discrete(gmsh, tag):
            traces[index] = _as_crack_face(traces[index], traces, points)
    if gmsh.model.getPhysicalGroups():
        regions, curves = _groups(gmsh, 2, rows), _groups(gmsh, 1, lines)
    else:
        regions, curves = (
            [Tagged(tag, None, part) for tag, part in parts.items()] for parts in (rows, on_mesh)
        )
    return RawMesh(points, cells, regions, curves, traces=traces)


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


def _groups(gmsh: Any, dim: int, members: dict[int, Any]) -> list[Tagged]:
    groups = []
    for _, tag in gmsh.model.getPhysicalGroups(dim):
        entities = gmsh.model.getEntitiesForPhysicalGroup(dim, tag)
        if parts := [members[entity] for entity in entities if entity in members]:
            groups.append(Tagged(tag, gmsh.model.getPhysicalName(dim, tag) or None, np.concatenate(parts)))
    return groups


def _trace(gmsh: Any, tag: int, pairs: Ints, points: Floats, scale: float) -> Trace:
    """The edges of a Gmsh curve, on a polynomial copy of it. Its inner `points` are put on that copy."""
    polygon = Trace(pairs, np.zeros(pairs.shape), None)
    if gmsh.model.getType(1, tag) == "Line" or is_discrete(gmsh, tag):
        return polygon
    (low,), (high,) = gmsh.model.getParametrizationBounds(1, tag)
    curve = fit_curve(
        lambda t: scale * gmsh.model.getValue(1, tag, low + t * (high - low)).reshape(-1, 3)[:, :2]
    )
    inner, _, at_inner = gmsh.model.mesh.getNodes(1, tag)
    if len(curve.coefficients) == 2 == len(curve.breaks) or len(at_inner) != len(inner):
        return polygon
    known = np.full(len(points), np.nan)
    known[inner] = (at_inner - low) / (high - low)
    parameters = known[pairs]
    # Each end point takes the end of the curve that it is at; on a closed curve, the one nearer its edge.
    for row, end in zip(*np.nonzero(np.isnan(parameters)), strict=True):
        gaps = np.hypot(*(curve(np.array([0.0, 1.0])) - points[pairs[row, end], :2]).T)
        is_closed = pairs[np.isnan(known[pairs])].min() == pairs[np.isnan(known[pairs])].max()
        parameters[row, end] = parameters[row, 1 - end] > 0.5 if is_closed else gaps.argmin()
    nodes = points[pairs, :2]
    if not np.abs(curve(parameters) - nodes).max() <= _ON_CURVE * np.ptp(nodes, axis=(0, 1)).max():
        warn(f"the nodes of curve {tag} are not on it, so their polygon is taken as the geometry")
        return polygon
    points[inner, :2] = curve(known[inner])
    return Trace(pairs, parameters, curve)
