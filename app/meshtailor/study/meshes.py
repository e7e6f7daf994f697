"""The [mesh] table as a mesh."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from meshtailor.case.case import Case
from meshtailor.case.tables import MeshTable
from meshtailor.errors import InputError
from meshtailor.meshing.limits import check_cell_count
from meshtailor.meshing.mesh import IntervalMesh, Mesh
from meshtailor.meshing.structured import (
    RECTANGLE_SIDES,
    quadrilateral_mesh,
    rectangle_corners,
    rectangle_mesh,
)
from meshtailor.parallel import Comm

#: Cells across a domain whose case gives no resolution. Refinement does best from a coarse start.
CELLS_ACROSS, CELLS_ACROSS_TO_REFINE, CELLS_ALONG = 16, 4, 10


def mesh_maker(table: MeshTable, comm: Comm, to_refine: bool = False) -> Callable[[], Mesh]:
    """What makes the mesh on rank 0. Collective, on the communicator of a DOLFINx mesh too."""
    if table.dolfinx is None:
        return lambda: _described_mesh(table, to_refine)
    from meshtailor.meshing.foreign import from_dolfinx, gathered_on_root

    given = table.dolfinx, table.cell_tags, table.facet_tags
    if MPI.Comm.Compare(table.dolfinx.comm, comm) in (MPI.IDENT, MPI.CONGRUENT):
        return gathered_on_root(*given)
    mesh = from_dolfinx(*given).mesh
    return lambda: mesh


def fit_to_refine(case: Case, mesh: Mesh, is_automatic: bool) -> Mesh:
    """A first mesh with cells of better shapes, where that pays and the case leaves the mesh open."""
    table, adapt = case.mesh, case.adapt
    if isinstance(mesh, IntervalMesh) or table.is_meshed or table.given("size", "cells"):
        return mesh
    if case.random:  # a checkpoint belongs to its mesh
        return mesh
    from meshtailor.meshing.remesh import graded

    if adapt.method == "h":
        return graded(mesh, isotropic=True)
    if is_automatic and not table.file:
        return _described_mesh(table, to_refine=True)
    for_outputs = is_automatic or (adapt.goal == "outputs" and adapt.method != "p")
    return graded(mesh, isotropic=False) if for_outputs and table.file else mesh


def _described_mesh(table: MeshTable, to_refine: bool) -> Mesh:
    if table.interval:
        return _interval_mesh(table, *table.interval)
    if table.file:
        return file_mesh(Path(table.file), table.size)
    if table.rectangle and table.cells:
        return rectangle_mesh(table.rectangle, (table.cells[0], table.cells[-1]), table.diagonal)
    corners = rectangle_corners(table.rectangle) if table.rectangle else np.array(table.polygon)
    sides = table.sides if table.polygon else RECTANGLE_SIDES
    if table.cells:
        return quadrilateral_mesh(corners, (table.cells[0], table.cells[-1]), table.diagonal, sides)
    from meshtailor.meshing.generate import polygon_mesh

    across = CELLS_ACROSS_TO_REFINE if to_refine else CELLS_ACROSS
    return polygon_mesh(corners, table.size or float(np.ptp(corners, axis=0).max()) / across, sides)


def file_mesh(path: Path, size: float | None = None) -> Mesh:
    if path.suffix.lower() == ".geo":
        from meshtailor.meshing.generate import geo_mesh

        return geo_mesh(path, size)
    from meshtailor.meshing.files.read import read_mesh

    return read_mesh(path)


def _interval_mesh(table: MeshTable, a: float, b: float) -> IntervalMesh:
    count = (b - a) / table.size if table.size else table.cells[0] if table.cells else CELLS_ALONG
    check_cell_count(count, "mesh.size" if table.size else "mesh.cells")
    # The factor keeps a size that divides the interval from gaining a cell by rounding.
    nodes = np.linspace(a, b, max(math.ceil(count * (1 - 1e-12)), 1) + 1)
    if not (np.diff(nodes) > 0).all():
        raise InputError(
            f"mesh.interval: [{a}, {b}] cannot be divided into {len(nodes) - 1} cells in floating point"
        )
    return IntervalMesh(nodes)


def fingerprint(mesh: Mesh) -> str:
    """A digest of the mesh that ignores the last digits of its coordinates."""
    extent = np.ptp(mesh.points, axis=0).max()
    # An odd scale keeps round coordinates away from the places where rounding could go either way.
    grid = np.rint((mesh.points - mesh.points.min(axis=0)) / extent * 1_000_003 + 0.123)
    parts = [grid, mesh.cells, mesh.regions]
    names = [
        (group.tag, group.name, sorted(map(int, group.labels)))
        for group in mesh.region_groups + mesh.edge_groups
    ]
    data = (
        b"".join(np.ascontiguousarray(part, dtype="<i8").tobytes() for part in parts) + repr(names).encode()
    )
    return hashlib.sha256(data + f"{extent:.6e}".encode()).hexdigest()[:32]
