"""A new mesh whose cells are stretched alike everywhere."""

from dataclasses import dataclass, replace

import numpy as np

from meshtailor.fields import Floats
from meshtailor.meshing.mesh import Curve, TriangleMesh
from meshtailor.meshing.pinning import with_marks
from meshtailor.meshing.remesh import remesh


@dataclass(frozen=True, eq=False)
class _MappedCurve:
    curve: Curve
    matrix: Floats

    def __call__(self, t: Floats, derivative: int = 0) -> Floats:
        return self.curve(t, derivative) @ self.matrix.T


def remesh_in_metric(mesh: TriangleMesh, matrix: Floats, sizes: Floats | float) -> TriangleMesh:
    """Mesh the geometry again, with edges e for which |matrix · e| is about `sizes`, given by cell.

    The matrix must have a positive determinant. Raises SolveError if Gmsh fails.
    """
    curves = {label: _MappedCurve(curve, matrix) for label, curve in mesh.curves.items()}
    mapped = remesh(replace(mesh, points=mesh.points @ matrix.T, curves=curves, marks=()), sizes, at="cells")
    found = replace(mapped, points=mapped.points @ np.linalg.inv(matrix).T, curves=mesh.curves)
    return with_marks(found, np.array(mesh.marks)) if mesh.marks else found
