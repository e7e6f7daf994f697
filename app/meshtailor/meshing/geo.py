"""Running a Gmsh script, and meshing its surfaces with triangles."""

import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from meshtailor.errors import InputError, SolveError, warn
from meshtailor.meshing import checks
from meshtailor.meshing.assemble import assemble_triangles
from meshtailor.meshing.files.script import REPEATED_POINT, Script
from meshtailor.meshing.geo_checks import check_crossings, check_size, open_slits
from meshtailor.meshing.geo_model import raw_mesh
from meshtailor.meshing.gmsh_session import QUIET, GmshError, gmsh_model, set_options
from meshtailor.meshing.isolation import Remote
from meshtailor.meshing.mapping import cell_areas, edge_lengths, edge_turning, side_lengths
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.refine import bisect_edges, without_ears
from meshtailor.meshing.remesh import remesh
from meshtailor.meshing.topology import topology
from meshtailor.meshing.untangle import folded_cells, untangled, with_flips

#: An edge along which its curve turns more than this is halved.
_SHARPEST_TURN, _MOST_HALVINGS = np.radians(61), 5
#: For each option, the value that asks for quadrilaterals, and the default.
_QUADRILATERALS = {
    "Mesh.RecombineAll": (1, 0),
    "Mesh.SubdivisionAlgorithm": (1, 0),
    "Mesh.Algorithm": (11, 6),
}


def mesh_script(path: Path, size: float | None) -> TriangleMesh:
    """The mesh of a `.geo` file; see `generate.geo_mesh`."""
    mesh, script = _meshed(path, size, keep_compounds=False)
    if "compound" in script.left_out:
        # A compound may lose curves and move interfaces, so its mesh is taken only where it did neither.
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            compound = _meshed(path, size, keep_compounds=True)[0]
            own, exact = _measures(compound), _measures(mesh)
            if len(own) == len(exact) and np.allclose(own, exact, rtol=1e-10, atol=0):
                return compound
    return mesh


def _measures(mesh: TriangleMesh) -> list[float]:
    """The length of all boundaries and interfaces, the area, and the measure of each group."""
    links, areas, lengths = topology(mesh), cell_areas(mesh), edge_lengths(mesh)
    left, right = np.append(mesh.regions, -1)[links.edge_cells[links.labelled].T]
    return [
        lengths[left != right].sum(),
        areas.sum(),
        *(areas[np.isin(mesh.regions, list(group.labels))].sum() for group in mesh.region_groups),
        *(lengths[np.isin(mesh.edge_labels, list(group.labels))].sum() for group in mesh.edge_groups),
    ]


def _meshed(path: Path, size: float | None, keep_compounds: bool) -> tuple[TriangleMesh, Script]:
    with tempfile.TemporaryDirectory() as folder:
        script = Script(path, Path(folder), keep_compounds)
        if size is not None and script.has_plugin:
            raise InputError(f"{path} changes its mesh with a plugin, which mesh.size would undo")
        try:
            with gmsh_model() as gmsh:
                _run(gmsh, script, str(path))
                mesh, is_recombined = _mesh_model(gmsh, size, str(path))
        except GmshError as error:
            raise InputError(f"{path}: {script.about_originals(str(error))}") from None
    if is_recombined or "recombination" in script.left_out:
        warn(f"{path} asks for quadrilaterals, and is meshed with triangles")
    try:
        mesh = _following_curves(mesh)
    except SolveError as error:
        raise InputError(
            f"{path}: {error}; check that no curves cross, or ask for a smaller size. Where a curve touches "
            "another from inside with nearly the same radius, leave a gap"
        ) from None
    checks.check_overlap(mesh, str(path))
    return mesh, script


def _run(gmsh: Remote, script: Script, source: str) -> None:
    log = gmsh.run_script(str(script.path))
    if errors := [line for line in log if line.startswith("Error")]:
        raise GmshError(f"Gmsh reports: {' '.join(errors[0].partition(':')[2].split())}")
    if any(REPEATED_POINT in line for line in log):
        warn(f"{source}: {REPEATED_POINT}")
    set_options(gmsh, QUIET)


def _mesh_model(gmsh: Remote, size: float | None, source: str) -> tuple[TriangleMesh, bool]:
    """The mesh, and whether the model asked for quadrilaterals."""
    surfaces, scale = _surfaces(gmsh, source), gmsh.option.getNumber("Mesh.ScalingFactor")
    if not scale > 0:
        raise InputError(f"{source} sets a Mesh.ScalingFactor that is not positive")
    # A script that meshes by itself may go on to refine that mesh, or to open cracks in it.
    is_meshed = size is None and all(len(gmsh.model.mesh.getElementTypes(2, tag)) for tag in surfaces)
    set_options(gmsh, {"Mesh.ElementOrder": 1, "Mesh.MaxNumThreads1D": 1, "Mesh.MaxNumThreads2D": 1})
    if size is not None:
        sizes = {"Mesh.MeshSizeMin": 0, "Mesh.MeshSizeFactor": 1, "Mesh.MeshSizeFromPoints": 0}
        set_options(gmsh, {**sizes, "Mesh.MeshSizeMax": size / scale})
    is_recombined, subdivides = _without_quadrilaterals(gmsh)
    if is_meshed:
        gmsh.model.mesh.setOrder(1)
    else:
        check_crossings(gmsh, surfaces, source)
        with open_slits(gmsh, surfaces, source):
            check_size(gmsh, surfaces, size, source)
            _generate(gmsh, subdivides)
    raw = raw_mesh(gmsh, surfaces, scale, source)
    try:
        mesh = assemble_triangles(raw, source)
    except InputError:
        if is_meshed or not any(trace.curve for trace in raw.traces):
            raise
        # Two circles that touch and have equally many chords give a flat cell. A size parts those counts.
        longest = np.linalg.norm(np.diff(raw.points[raw.cells], axis=1), axis=2).max() / scale
        set_options(gmsh, {"Mesh.MeshSizeMax": longest / 2 / gmsh.option.getNumber("Mesh.MeshSizeFactor")})
        _generate(gmsh, subdivides)
        mesh = assemble_triangles(raw_mesh(gmsh, surfaces, scale, source), source)
    return mesh, is_recombined or raw.quadrilaterals > 0


def _without_quadrilaterals(gmsh: Remote) -> tuple[bool, bool]:
    """Switch off the options that make them. Returns whether any was on, and whether it was subdivision."""
    found = [name for name, (on, _) in _QUADRILATERALS.items() if gmsh.option.getNumber(name) == on]
    set_options(gmsh, {name: _QUADRILATERALS[name][1] for name in found})
    return bool(found), "Mesh.SubdivisionAlgorithm" in found


def _generate(gmsh: Remote, subdivides: bool) -> None:
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(2)
    if subdivides:
        gmsh.model.mesh.refine()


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


def _surfaces(gmsh: Remote, source: str) -> list[int]:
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
