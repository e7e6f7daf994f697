"""Fields that are polynomials on each reference cell."""

from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.hp.triangles.basis import derivatives, mode_count, mode_values
from meshtailor.hp.triangles.cells import adjugate
from meshtailor.meshing.mapping import cell_map, determinant
from meshtailor.meshing.mesh import TriangleMesh


@dataclass(frozen=True)
class Sampled:
    """Fields at points x (2, cells, q), with the determinant of the cell map there."""

    x: Floats
    regions: Ints  # (cells, 1)
    jacobians: Floats
    values: Floats  # (fields, cells, q)
    gradients: Floats  # (fields, 2, cells, q)

    @property
    def state(self) -> tuple[Floats, Ints, Floats, Floats]:
        """The arguments of `Equation.flux` and `Equation.derived`."""
        return self.x, self.regions, self.values, self.gradients


def placed(regions: Ints, x: Floats, jacobian: Floats, jets: Floats) -> Sampled:
    """From the cell map and `jets` (3, fields, cells, q): the values and the two reference derivatives."""
    measure = determinant(jacobian)
    inverse = adjugate(jacobian) / measure
    gradients = jets[1, :, None] * inverse[0] + jets[2, :, None] * inverse[1]
    return Sampled(x, regions[:, None], measure, jets[0], gradients)


@dataclass(frozen=True)
class Piecewise:
    """`modes` is (fields, cells, modes of the highest degree), and the same on every rank."""

    mesh: TriangleMesh
    degrees: Ints
    modes: Floats

    def jets(self, cells: Ints, degree: int) -> Floats:
        """The modes (3, fields, cells, modes) of the values and of the two reference derivatives."""
        modes = self.modes[:, cells, : mode_count(degree)]
        return np.stack([modes, *(modes @ derivative for derivative in derivatives(degree))])

    def at(self, cells: Ints, reference: Floats) -> Sampled:
        """At reference points (q, 2), or (cells, q, 2)."""
        degree = int(self.degrees[cells].max(initial=1))
        jets, table = self.jets(cells, degree), mode_values(degree, reference.reshape(-1, 2))
        if reference.ndim == 2:
            jets = jets @ table
        else:
            jets = np.einsum("dfcm,mcq->dfcq", jets, table.reshape(len(table), *reference.shape[:2]))
        return placed(self.mesh.regions[cells], *cell_map(self.mesh, reference, cells), jets)
