"""Whether a mesh resolves the material, random or given, and what it may hide if it does not.

Cells much wider than the material's variation conduct like its arithmetic mean, on every such mesh alike.
The truth may be as low as the harmonic mean, which for a log-variance σ² is exp(σ²) times smaller.
"""

import basix
import numpy as np

from meshtailor.fields import Bools, Field, Floats
from meshtailor.meshing.mapping import cell_areas, cell_map
from meshtailor.meshing.mesh import Mesh
from meshtailor.stochastic.fields.inputs import RandomInputs
from meshtailor.stochastic.fields.lognormal import LognormalField
from meshtailor.study.setup import Setup

#: Nodes may be as far apart as the correlation takes to fall to 1/e. That is `length`, or this share of it.
#: A wave of the Gaussian covariance's mean wavenumber then has 4.4 nodes.
SPACINGS = {"spherical": 0.46}
#: An interface needs cells of half that, whatever their degree.
TWO_PHASE_SPACING = 0.5
#: So small a share of the variance may lie in cells that are too coarse.
COARSE_SHARE = 0.02
#: A given material is resolved where a cell's polynomials hold all but this share of its variation there.
LEFT_OVER = 0.1
#: Points at which a given material is read, as far as a cell has no more than the second count across.
READINGS, MOST_ACROSS = 2**16, 64


class Resolution:
    def __init__(self, setup: Setup, inputs: RandomInputs) -> None:
        assert setup.case.random
        self.inputs, self.material, dim = inputs, setup.material, setup.mesh.dim
        #: The farthest that nodes may be apart along each of the `directions`.
        self.spacings, self.directions = np.full(dim, np.inf), np.eye(dim)
        #: The field's correlation lengths along them.
        self.lengths = self.spacings
        if field := inputs.field:
            self.lengths = field.lengths * SPACINGS.get(setup.case.random.covariance, 1)
            self.directions = field.directions
            self.spacings = self.lengths * (TWO_PHASE_SPACING if inputs.is_two_phase else 1)

    def widths(self, degree: int) -> Floats:
        """The widest cells of this degree that resolve the field, along each of the `directions`."""
        return self.spacings * (1 if self.inputs.is_two_phase else degree)

    def field_hides(self, mesh: Mesh, degree: int) -> float:
        """The relative error that the random field may cause unseen: exp(σ²) − 1, or 0 if it is resolved."""
        if not (coarse := too_wide(mesh, self.directions, self.widths(degree))).any():
            return 0.0
        variances, areas = np.full(len(coarse), self.inputs.log_variance), cell_areas(mesh)
        if isinstance(field := self.inputs.field, LognormalField):
            variances[:] = field.deviation(mesh.points[mesh.cells].mean(axis=1).T, mesh.regions) ** 2
        if (variances * areas)[coarse].sum() <= COARSE_SHARE * variances @ areas:
            return 0.0
        return float(np.expm1(np.average(variances[coarse], weights=areas[coarse])))

    def hides(self, mesh: Mesh, degree: int) -> float:
        return self.field_hides(mesh, degree) + material_hides(self.material, mesh, degree)


def too_wide(mesh: Mesh, directions: Floats, widths: Floats) -> Bools:
    """The cells that are wider than `widths` along one of the `directions`."""
    return (np.ptp(mesh.points[mesh.cells] @ directions.T, axis=1) > widths * (1 + 1e-9)).any(axis=1)


def material_hides(material: Field, mesh: Mesh, degree: int) -> float:
    """The arithmetic over the harmonic mean, less 1, of what the cells' polynomials leave of it."""
    if material.piecewise_constant:
        return 0.0
    across = int(
        np.clip((READINGS / len(mesh.cells)) ** (1 / mesh.dim), degree + 2, MOST_ACROSS / mesh.dim**2)
    )
    kind = basix.CellType.triangle if mesh.dim == 2 else basix.CellType.interval
    reference, weights = basix.make_quadrature(kind, 2 * across - 1)
    basis = basix.tabulate_polynomials(basix.PolynomialType.legendre, kind, degree, reference)
    logs = np.log(material(cell_map(mesh, reference)[0], mesh.regions[:, None]).clip(min=1e-300))
    left, weights = logs - (logs * weights) @ basis.T @ basis, weights / weights.sum()
    is_missed = left**2 @ weights > LEFT_OVER * (logs - (logs @ weights)[:, None]) ** 2 @ weights + 1e-12
    left = left.clip(-50, 50)
    excess = (np.exp(left) @ weights) * (np.exp(-left) @ weights) - 1
    return float(np.average(np.where(is_missed, excess, 0), weights=cell_areas(mesh)))
