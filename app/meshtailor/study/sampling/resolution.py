"""Whether a mesh resolves the material, random or given, and what it may hide if it does not.

Cells much wider than the material's variation conduct like its arithmetic mean, on every such mesh alike.
The truth may be as low as the harmonic mean, which for a log-variance σ² is exp(σ²) times smaller.
"""

import basix
import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.interval.data import IntervalData
from meshtailor.meshing.mapping import cell_areas, cell_map
from meshtailor.meshing.mesh import IntervalMesh, Mesh
from meshtailor.problem import Diffusion
from meshtailor.stochastic.fields.inputs import RandomInputs
from meshtailor.stochastic.fields.lognormal import LognormalField
from meshtailor.stochastic.fields.two_phase import TwoPhaseField
from meshtailor.study.setup import Setup

#: Nodes may be as far apart as the correlation takes to fall to 1/e. That is `length`, or this share of it.
#: A wave of the Gaussian covariance's mean wavenumber then has 4.4 nodes.
SPACINGS = {"spherical": 0.46}
#: An interface needs cells of half that, whatever their degree, and so many across the rarer phase.
TWO_PHASE_SPACING, CELLS_ACROSS = 0.5, 3
#: So small a share of the variance may lie in cells that are too coarse.
COARSE_SHARE = 0.02
#: A given material is resolved where a cell's polynomials hold all but this share of its variation there.
LEFT_OVER = 0.1
#: Points at which a given material is read, as far as no cell has more than the second count across.
READINGS, MOST_ACROSS = 2**16, 16


class Resolution:
    def __init__(self, setup: Setup, inputs: RandomInputs) -> None:
        assert setup.case.random
        self.inputs, self.material, dim = inputs, setup.material, setup.mesh.dim
        #: The farthest that nodes may be apart along each of the `directions`.
        self.spacings, self.directions = np.full(dim, np.inf), np.eye(dim)
        #: The field's correlation lengths along them.
        self.lengths = self.spacings
        #: On an interval, the given material is smooth between these points, however narrow its features.
        self.breaks = np.empty(0)
        if isinstance(setup.mesh, IntervalMesh) and not self.material.piecewise_constant:
            ends = float(setup.mesh.nodes[0]), float(setup.mesh.nodes[-1])
            self.breaks = IntervalData(Diffusion(conductivity=self.material), ends).edges
        if field := inputs.field:
            self.lengths = field.lengths * SPACINGS.get(setup.case.random.covariance, 1)
            self.directions = field.directions
            self.spacings = self.lengths
        if isinstance(field, TwoPhaseField):
            self.spacings = self.lengths * min(TWO_PHASE_SPACING, field.chord / CELLS_ACROSS)

    def widths(self, degree: int) -> Floats:
        """The widest cells of this degree that resolve the field, along each of the `directions`."""
        return self.spacings * (1 if self.inputs.is_two_phase else degree)

    def field_hides(self, mesh: Mesh, degree: int) -> float:
        """The relative error that the random field may cause unseen: exp(σ²) − 1, or 0 if it is resolved."""
        if not (coarse := too_wide(mesh, self.directions, self.widths(degree))).any():
            return 0.0
        variances, areas = self.log_variances(mesh), cell_areas(mesh)
        if (variances * areas)[coarse].sum() <= COARSE_SHARE * variances @ areas:
            return 0.0
        return float(np.expm1(variances[coarse].max()))  # a thin layer may hold all the resistance

    def log_variances(self, mesh: Mesh) -> Floats:
        """By cell. Two phases count as the lognormal field whose means are as far apart."""
        variances, field = np.zeros(len(mesh.cells)), self.inputs.field
        if isinstance(field, TwoPhaseField):
            variances[:] = np.log1p(field.spread)
        elif isinstance(field, LognormalField):
            variances[:] = field.deviation(mesh.points[mesh.cells].mean(axis=1).T, mesh.regions) ** 2
        return variances

    def material_hides(self, mesh: Mesh, degree: int) -> float:
        """The arithmetic over the harmonic mean, less 1, of what polynomials leave of the given material."""
        if self.material.piecewise_constant:
            return 0.0
        cells, x, weights, basis = self._readings(mesh, degree)
        starts = np.searchsorted(cells, np.arange(len(mesh.cells)))

        def mean(values: Floats) -> Floats:
            return np.add.reduceat(weights * values, starts, axis=-1)

        logs = np.log(self.material(x, mesh.regions[cells]).clip(min=1e-300))
        left = (logs - (mean(logs * basis)[:, cells] * basis).sum(axis=0)).clip(-50, 50)
        is_missed = mean(left**2) > LEFT_OVER * mean((logs - mean(logs)[cells]) ** 2) + 1e-12
        excess = mean(np.exp(left)) * mean(np.exp(-left)) - 1
        return float(np.average(np.where(is_missed, excess, 0), weights=cell_areas(mesh)))

    def hides(self, mesh: Mesh, degree: int) -> float:
        return self.field_hides(mesh, degree) + self.material_hides(mesh, degree)

    def _readings(self, mesh: Mesh, degree: int) -> tuple[Ints, Floats, Floats, Floats]:
        """Gauss points, cell by cell: their cells, places, weights of sum 1, and orthonormal polynomials."""
        across = int(np.clip((READINGS / len(mesh.cells)) ** (1 / mesh.dim), degree + 2, MOST_ACROSS))
        kind = basix.CellType.triangle if mesh.dim == 2 else basix.CellType.interval
        reference, weights = basix.make_quadrature(kind, 2 * across - 1)
        if isinstance(mesh, IntervalMesh):
            ends, lengths = np.union1d(mesh.nodes, self.breaks), np.diff(mesh.nodes)
            cells = np.repeat(np.searchsorted(mesh.nodes, ends[:-1], side="right") - 1, len(weights))
            x = (ends[:-1, None] + np.diff(ends)[:, None] * reference.T).reshape(1, -1)
            weights = np.outer(np.diff(ends), weights).ravel() / lengths[cells]
            inside = ((x - mesh.nodes[cells]) / lengths[cells]).reshape(-1, 1)
            return (
                cells,
                x,
                weights,
                basix.tabulate_polynomials(basix.PolynomialType.legendre, kind, degree, inside),
            )
        count, basis = (
            len(mesh.cells),
            basix.tabulate_polynomials(basix.PolynomialType.legendre, kind, degree, reference),
        )
        x, cells = cell_map(mesh, reference)[0].reshape(2, -1), np.repeat(np.arange(count), len(weights))
        return cells, x, np.tile(2 * weights, count), np.tile(basis / np.sqrt(2), count)


def too_wide(mesh: Mesh, directions: Floats, widths: Floats) -> Bools:
    """The cells that are wider than `widths` along one of the `directions`."""
    return (np.ptp(mesh.points[mesh.cells] @ directions.T, axis=1) > widths * (1 + 1e-9)).any(axis=1)
