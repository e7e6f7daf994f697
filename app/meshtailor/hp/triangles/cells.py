"""Cells of one degree, handled together: their matrices, loads and norms.

Functions on a batch are arrays of modes, of shape (fields, cells, modes), at the enriched degree.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from meshtailor.fields import Field, Floats, Ints
from meshtailor.hp.triangles.basis import CORNERS, derivatives, mode_count, mode_degrees, mode_values, rule
from meshtailor.hp.triangles.equation import GRADIENT, Equation, Term, stacked
from meshtailor.hp.triangles.projection import Projection, Simplices, map_pieces, project
from meshtailor.hp.triangles.space import ENRICHMENT, layout
from meshtailor.meshing.mapping import cell_map, curved_cells, determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm

#: Matrix entries in one batch: enough to hide Python's overhead, and few enough to bound memory.
BATCH_ENTRIES = 600_000
CENTRE = np.full((1, 2), 1 / 3)
#: A polynomial of degree k on a cell of unit area varies about as a wave of number k × this.
WAVENUMBER = 1.8

type Signature = tuple[tuple[int, int, int, int], ...]


def share_cells(mesh: TriangleMesh, degrees: Ints, fields: int, comm: Comm) -> Iterator[tuple[Ints, bool]]:
    """This rank's cells, in batches of one degree, each with whether its cells are curved."""
    kinds = 2 * degrees
    kinds[curved_cells(mesh)] += 1
    for kind in np.unique(kinds).tolist():
        cells = np.array_split(np.flatnonzero(kinds == kind), comm.size)[(comm.rank + kind // 2) % comm.size]
        step = max(BATCH_ENTRIES // (fields * mode_count(kind // 2 + ENRICHMENT)) ** 2, 1)
        for start in range(0, len(cells), step):
            yield cells[start : start + step], kind % 2 == 1


def adjugate(jacobian: Floats) -> Floats:
    """det J times the inverse of J, for matrices (2, 2, ...)."""
    return np.array([[jacobian[1, 1], -jacobian[0, 1]], [-jacobian[1, 0], jacobian[0, 0]]])


def pull_back(terms: list[Term], jacobian: Floats) -> list[Term]:
    """The terms in reference coordinates, each times the cell's measure."""
    measure = determinant(jacobian)
    inverse = adjugate(jacobian) / measure
    pulled = []
    for term in terms:
        values = term.values * (measure / 2)
        if values.shape[0] == GRADIENT:
            values = inverse[:, :1] * values[0] + inverse[:, 1:] * values[1]
        if values.shape[1] == GRADIENT:
            values = inverse[:, 0] * values[:, :1] + inverse[:, 1] * values[:, 1:]
        pulled.append(Term(term.test, term.trial, values))
    return pulled


class Batch:
    """Some cells of one degree, with the equation's coefficients on them.

    Where the cells are straight and the coefficients constant in each, the batch is *uniform*: its
    terms have one point a cell, and its matrices are combinations of reference matrices.
    """

    def __init__(
        self, mesh: TriangleMesh, cells: Ints, degree: int, curved: bool, equation: Equation
    ) -> None:
        self.mesh, self.cells, self.degree, self.curved, self.equation = mesh, cells, degree, curved, equation
        self.enriched = degree + ENRICHMENT
        self.layout = layout(degree, equation.drops)
        self.areas = mesh.areas[cells]
        constant = not curved and all(field.piecewise_constant for field, _ in equation.materials)
        x, jacobian = cell_map(mesh, CENTRE if constant else rule(self.enriched).points, cells)
        regions = mesh.regions[cells, None]
        form = equation.form(x, regions)
        self.uniform = constant or (not curved and all((t.values == t.values[..., :1]).all() for t in form))
        if self.uniform:
            x, jacobian = x[..., :1], jacobian[..., :1]
            form = [Term(term.test, term.trial, term.values[..., :1]) for term in form]
        self._jacobians = determinant(jacobian)
        self.character, self.scales = equation.character(form), equation.scales(form)
        self.form, self.norm = pull_back(form, jacobian), pull_back(equation.norm(x, regions), jacobian)

    def matrices(self) -> Floats:
        """Matrices (cells, shapes, shapes) in the enriched space."""
        size = len(self.layout.fields)
        if self.uniform:
            signature = tuple((term.test, term.trial, *term.values.shape[:2]) for term in self.form)
            weights = np.vstack([term.values.reshape(-1, len(self.cells)) for term in self.form]).T
            table = _reference_matrices(self.degree, self.equation.drops, signature)
            return (weights @ table).reshape(-1, size, size)
        matrices, quadrature = np.zeros((len(self.cells), size, size)), rule(self.enriched)
        for term in self.form:
            rows, columns = (np.flatnonzero(self.layout.fields == field) for field in (term.test, term.trial))
            test = _operated(self.layout.modes[rows], term.values.shape[0]) @ quadrature.modes
            trial = _operated(self.layout.modes[columns], term.values.shape[1]) @ quadrature.modes
            weighted = np.einsum("abcq,bjq->cjaq", term.values * quadrature.weights, trial)
            block = weighted.reshape(len(self.cells) * len(columns), -1) @ np.hstack(list(test)).T
            matrices[:, rows[:, None], columns] += block.reshape(-1, len(columns), len(rows)).swapaxes(1, 2)
        return matrices

    def loads(self, simplices: Simplices, accuracy: float) -> tuple[Floats, Floats]:
        """Load vectors (cells, shapes), and three errors (3, cells) in the norm of the solution.

        The first is caused by the part of the load that the enriched space cannot feel, and the
        second by quadrature, which aims at `accuracy`. The third is the source's `Projection.drift`.
        """
        equation, scales, count = self.equation, self.scales, len(self.cells)
        moments = np.zeros((equation.components, count, mode_count(self.enriched)))
        unseen, doubt, drift = errors = np.zeros((3, count))
        if not equation.source.is_zero:
            wavenumber = WAVENUMBER * self.enriched
            stiffness = np.sqrt(
                scales.stiffness * (scales.stiffness + scales.mass * self.areas / wavenumber**2)
            )
            weight = self.areas * scales.gauge / stiffness
            source = self._project(equation.source, simplices, -1, accuracy / weight, False)
            moments[..., : source.modes.shape[-1]] += source.modes * self.areas[:, None]
            unseen += source.beyond(self.enriched - 2) * weight / wavenumber
            doubt += source.doubt * weight / wavenumber
            drift += source.drift * weight
        if equation.source_flux is not None:
            weight = np.sqrt(self.areas) * scales.gauge / scales.stiffness
            flux = self._project(equation.source_flux, simplices, 0, accuracy / weight, True)
            modes = flux.modes.reshape(equation.components, 2, count, -1)
            pulled = np.einsum("rac,iacm->ircm", adjugate(self._chords()) / 2, modes)
            moments += (pulled @ derivatives(self.enriched)[..., : modes.shape[-1]].swapaxes(1, 2)).sum(
                axis=1
            )
            unseen += flux.beyond(self.enriched - 1) * weight
            doubt += flux.doubt * weight
        loads = np.zeros((count, len(self.layout.fields)))
        for field, moment in enumerate(moments):
            chosen = self.layout.fields == field
            loads[:, chosen] = moment @ self.layout.modes[chosen].T
        return loads, errors

    def _chords(self) -> Floats:
        """The Jacobians (2, 2, cells) of the cells with straight sides."""
        corners = self.mesh.points.T[:, self.mesh.cells[self.cells]]
        return (corners[..., 1:] - corners[..., :1]).transpose(0, 2, 1)

    def _project(
        self, field: Field, simplices: Simplices, order: int, accuracy: Floats, is_flux: bool
    ) -> Projection:
        """A source or a flux, carried from a curved cell to the straight one with its integrals kept."""
        mesh = self.mesh

        def sample(items: Ints, corners: Floats, weights: Floats) -> Floats:
            cells = self.cells[items]
            x, jacobian = map_pieces(mesh, cells, corners, weights, self.curved)
            values = stacked(field(x, mesh.regions[cells, None]))
            if not self.curved:
                return values
            if not is_flux:
                return values * determinant(jacobian) / (2 * self.areas[items, None])
            piola = np.einsum(
                "arc,rbcq->abcq", self._chords()[..., items] / (2 * self.areas[items]), adjugate(jacobian)
            )
            return stacked(np.einsum("abcq,ibcq->iacq", piola, values.reshape(-1, *x.shape)))

        if field.piecewise_constant and not self.curved:
            centres = cell_map(mesh, CENTRE, self.cells)[0]
            return Projection.exact(stacked(field(centres, mesh.regions[self.cells, None])))
        return project(
            sample, simplices[self.cells], self.enriched, order, accuracy, not field.piecewise_constant
        )

    def material_errors(self, simplices: Simplices, modes: Floats, norms: Floats) -> Floats:
        """The error in each cell from the part of the coefficients that its quadrature cannot resolve."""
        mesh, scales, errors = self.mesh, self.scales, np.zeros(len(self.cells))
        for field, gradients in self.equation.materials:
            if field.piecewise_constant:
                continue

            def sample(items: Ints, corners: Floats, weights: Floats, field: Field = field) -> Floats:
                x = map_pieces(mesh, self.cells[items], corners, weights, self.curved)[0]
                return stacked(field(x, mesh.regions[self.cells[items], None]))

            rest = project(sample, simplices[self.cells], self.enriched, 0, np.full(len(errors), np.inf)).rest
            wavelength = np.sqrt(self.areas) / (WAVENUMBER * self.enriched)
            if gradients:
                errors += rest / scales.stiffness * wavelength ** (2 - gradients) * norms
            else:
                size = np.sqrt(self.areas) * np.linalg.norm(modes[0], axis=1)
                errors += rest * size * wavelength / np.sqrt(scales.stiffness + scales.mass * wavelength**2)
        return errors

    def integrals(self, terms: list[Term], modes: Floats) -> Floats:
        """For each cell, the form or the norm with this function in both places."""
        if self.uniform:
            return sum(_by_mode(term, modes).sum(axis=1) for term in terms) + np.zeros(len(self.cells))
        quadrature, total = rule(self.enriched), np.zeros(len(self.cells))
        for term in terms:
            test = _operated(modes[term.test], term.values.shape[0]) @ quadrature.modes
            trial = _operated(modes[term.trial], term.values.shape[1]) @ quadrature.modes
            total += np.einsum("acq,abcq,bcq->cq", test, term.values, trial) @ quadrature.weights
        return total

    def totals(self, modes: Floats) -> Floats:
        """The integral over each cell of one field, given by its modes (cells, modes)."""
        if not self.curved:
            return modes[:, 0] * self.areas
        quadrature = rule(self.enriched)
        return (modes @ quadrature.modes * self._jacobians) @ quadrature.weights / 2

    def spectrum(self, modes: Floats) -> Floats:
        """The squared norm that each degree 1, 2, … adds to a function: (cells, enriched degree)."""
        degrees, parts = mode_degrees(self.enriched), np.zeros((len(self.cells), self.enriched))
        for term in self.norm:
            needed = np.maximum(degrees + (term.values.shape[0] == GRADIENT), 1)
            parts += _by_mode(term, modes) @ (needed[:, None] == np.arange(1, self.enriched + 1))
        return np.maximum(parts, 0)

    def corner_densities(self, modes: Floats) -> Floats:
        """The square of a function's gradient at the three corners of each cell, in its norm: (cells, 3)."""
        total = np.zeros((len(self.cells), 3))
        for term in self.norm:
            if term.values.shape[0] == GRADIENT:
                slopes = modes[term.test] @ _corner_slopes(self.enriched)
                total += np.einsum("ack,abc,bck->ck", slopes, term.values.mean(axis=-1), slopes)
        return total


def _operated(modes: Floats, operator: int) -> Floats:
    """The modes (operator, n, modes) of the values or of the reference gradients of n functions."""
    degree = int(np.sqrt(2 * modes.shape[-1])) - 1
    return modes @ derivatives(degree) if operator == GRADIENT else modes[None]


def _by_mode(term: Term, modes: Floats) -> Floats:
    """Each mode's part (cells, modes) of a term, with its coefficient averaged over the cell."""
    test = _operated(modes[term.test], term.values.shape[0])
    alike = term.test == term.trial and term.values.shape[0] == term.values.shape[1]
    trial = test if alike else _operated(modes[term.trial], term.values.shape[1])
    mean = term.values.mean(axis=-1)[..., None]
    return sum(test[a] * trial[b] * mean[a, b] for a, b in np.ndindex(mean.shape[:2])) + np.zeros(1)


@cache
def _corner_slopes(degree: int) -> Floats:
    return derivatives(degree) @ mode_values(degree, CORNERS[2])


@cache
def _reference_matrices(degree: int, drops: tuple[int, ...], signature: Signature) -> Floats:
    """One flattened matrix for each entry of each term."""
    local, matrices = layout(degree, drops), []
    for test, trial, test_operator, trial_operator in signature:
        rows = _operated(local.modes * (local.fields == test)[:, None], test_operator)
        columns = _operated(local.modes * (local.fields == trial)[:, None], trial_operator)
        matrices.append((rows[:, None] @ columns.swapaxes(1, 2)).reshape(test_operator * trial_operator, -1))
    return np.vstack(matrices)
