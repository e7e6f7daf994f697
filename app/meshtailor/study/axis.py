"""The axis of a body of revolution, which is no boundary and needs no condition."""

from dataclasses import replace

import numpy as np

from meshtailor.case.case import Case
from meshtailor.case.tables import BoundaryTable
from meshtailor.case.values import is_zero
from meshtailor.errors import InputError
from meshtailor.meshing.mapping import bounds
from meshtailor.meshing.mesh import Mesh, TriangleMesh
from meshtailor.problem import Labels
from meshtailor.study.problems import BoundaryEntry

#: A vertex within this share of the domain is on the axis. OpenCASCADE is no more accurate.
_ON_AXIS = 1e-7
#: Zero for these says only what holds on the axis anyway.
_IMPLIED = ("flux", "displacement_x", "displacement_normal", "traction", "pressure")


def on_axis(mesh: Mesh) -> TriangleMesh:
    """The mesh with x = 0 exactly where it touches the axis. Refuses a negative radius."""
    if not isinstance(mesh, TriangleMesh):
        raise InputError("mesh.axisymmetric: needs a section of triangles, and this mesh is an interval")
    box = bounds(mesh)
    margin = _ON_AXIS * np.ptp(box[:, 0])
    if box[0, 0] < -margin:
        raise InputError(
            f"mesh.axisymmetric: x is the radius and cannot be negative, but the mesh reaches "
            f"x = {box[0, 0]:.6g}; give the half with x ≥ 0"
        )
    # Cells that are graded towards the axis, or a very thin bore, are no rounding.
    widths = np.full(len(mesh.points), np.inf)
    np.minimum.at(widths, mesh.cells, np.ptp(mesh.points[mesh.cells, 0], axis=1)[:, None])
    points = mesh.points.copy()
    points[points[:, 0] < np.minimum(1e-3 * margin, 1e-6 * widths), 0] = 0.0
    return replace(mesh, points=points)


def axis_labels(mesh: Mesh) -> Labels:
    assert isinstance(mesh, TriangleMesh)
    off_axis = mesh.edge_labels[mesh.points[mesh.edges, 0].any(axis=1)]
    return frozenset(mesh.edge_labels.tolist()) - set(off_axis.tolist()) - set(mesh.curves)


def with_axis(case: Case, mesh: Mesh, boundaries: list[BoundaryEntry]) -> list[BoundaryEntry]:
    """The conditions off the axis, and in elasticity uᵣ = 0 on it."""
    axis = axis_labels(mesh)
    for entry in boundaries:
        keys = [
            key
            for key in entry.table.model_fields_set - {"where"}
            if key not in _IMPLIED or not is_zero(getattr(entry.table, key))
        ]
        if entry.labels <= axis and keys and not case.has_exact and entry.key.lower() != "boundary.all":
            raise InputError(
                f"{entry.key}.{min(keys)}: this is the axis, a line that can carry no condition; "
                "leave it out, or give the body a bore"
            )
    entries = [replace(entry, labels=entry.labels - axis) for entry in boundaries if entry.labels - axis]
    if axis and case.elasticity:
        entries.append(BoundaryEntry("the axis", BoundaryTable(displacement_x=0.0), axis))
    return entries
