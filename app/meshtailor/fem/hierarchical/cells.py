"""Cells of one degree, handled together: their matrices, loads and norms.

Functions on a batch are arrays of modes, of shape (components, cells, modes), at the enriched degree.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from meshtailor.fem.basis import derivatives, modal_rule, mode_count, mode_degrees, mode_values
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator, OperatorKind, operator_kind
from meshtailor.fem.hierarchical.graded import SingularSides, oscillation_shares, source_reaches
from meshtailor.fem.hierarchical.space import ENRICHMENT, HierarchicalSpace, Layout
from meshtailor.fem.lowering import Lowered
from meshtailor.fem.points import Positions
from meshtailor.fem.projection import Projection, Simplices, map_pieces, project
from meshtailor.fem.terms import GRADIENT, VALUE, Term, pulled_terms
from meshtailor.fields import Field, Floats, Ints
from meshtailor.meshing.mapping import adjugate, determinant
from meshtailor.meshing.mesh import CENTROID, CORNERS

#: A polynomial of degree k on a cell of unit area varies about as a wave of number k × this.
WAVENUMBER = 1.8

type Signature = tuple[tuple[int, int | None, int, int], ...]


class Scales(NamedTuple):
    """Typical values in each cell, which turn the size of left-out data into an error."""

    #: The coefficients of the second derivative and of the value, with the measure in them.
    stiffness: Floats
    mass: Floats
    #: The error's norm over the L² norm of its gradient.
    norm_factor: Floats


class CellBatch:
    """Some cells of one degree, with the equation's coefficients on them.

    Where the cells are straight and the coefficients constant in each, the batch is *uniform*: its
    terms have one point a cell, and its matrices are combinations of reference matrices.
    """

    def __init__(self, space: HierarchicalSpace, equation: Equation, cells: Ints, curved: bool) -> None:
        self.space, self.equation, self.cells, self.curved = space, equation, cells, curved
        self.degree = int(space.degrees[cells[0]])
        self.enriched, self.layout = self.degree + ENRICHMENT, space.basis(self.degree)
        self.measures = space.cell_measures(cells)
        self.areas, self._regions = space.mesh.areas[cells], space.mesh.regions[cells, None]
        # A nonlinear form comes later, from `linearise`.
        tangents = [
            equation.bilinear(each)
            for each in (
                equation.form if equation.is_linear else equation.inner_product,
                equation.inner_product,
            )
        ]
        constant = not curved and all(map(equation.is_constant, [*tangents, equation.typical_stiffness]))
        x, jacobian = space.map(CENTROID if constant else modal_rule(self.enriched).points, cells)
        evaluator = Evaluator(equation, Positions(x, self._regions))
        stiffness, (form, norm) = evaluator.scalar(equation.typical_stiffness), map(evaluator, tangents)
        self.uniform = constant or (
            not curved and all((each == each[..., :1]).all() for each in evaluator.data.values())
        )
        self.kind = operator_kind(equation, form)
        if self.uniform and not constant:
            evaluator.data = {name: values[..., :1] for name, values in evaluator.data.items()}
            form, norm = map(evaluator, tangents)
        self.scales = _scales(np.broadcast_to(stiffness, x.shape[1:]).mean(axis=1), norm)
        self.form = pulled_terms(form, jacobian)
        self.norm = self.form if tangents[0] is tangents[1] else pulled_terms(norm, jacobian)
        self._evaluator, self._jacobian = evaluator if equation.energy_norm is not None else None, jacobian
        #: k h / p for the wave number k of a negative reaction, and the enriched degree p.
        self.phases = _wavenumbers(form, self.scales.stiffness) * space.mesh.diameters[cells] / self.enriched

    def linearise(self, coefficients: Mapping[Any, Any], jacobian: Floats) -> None:
        """Take the tangent of a nonlinear form, at the points of the enriched degree's `modal_rule`."""
        self.form, self.kind = pulled_terms(coefficients, jacobian), OperatorKind.GENERAL

    def terms(self, energy: bool) -> list[Term]:
        """Those of the norm, or of the `energy_norm`."""
        if not energy or self._evaluator is None:
            return self.norm
        return pulled_terms(
            self._evaluator(self.equation.bilinear(self.equation.energy_norm)), self._jacobian
        )

    def matrices(self, shapes: Ints | None = None) -> Floats:
        """Matrices (cells, shapes, shapes) in the enriched space, for all shapes or for some."""
        local, count = self.layout, len(self.cells)
        chosen = slice(None) if shapes is None else shapes
        components, modes = local.components[chosen], local.modes[chosen]
        size = len(components)
        if self.uniform and shapes is None:
            signature = tuple((term.test, term.trial, *term.values.shape[:2]) for term in self.form)
            weights = np.vstack([term.values.reshape(-1, count) for term in self.form]).T
            return (weights @ _reference_matrices(local, signature)).reshape(-1, size, size)
        matrices, quadrature = np.zeros((count, size, size)), modal_rule(self.enriched)
        for term in self.form:
            rows, columns = (np.flatnonzero(components == each) for each in (term.test, term.trial))
            test = _operated(modes[rows], term.values.shape[0]) @ quadrature.modes
            trial = _operated(modes[columns], term.values.shape[1]) @ quadrature.modes
            weighted = np.einsum("abcq,bjq->cjaq", term.values * quadrature.weights, trial)
            block = weighted.reshape(count * len(columns), -1) @ np.hstack(list(test)).T
            matrices[:, rows[:, None], columns] += block.reshape(-1, len(columns), len(rows)).swapaxes(1, 2)
        return matrices

    def loads(self, simplices: Simplices, accuracy: float) -> tuple[Floats, Floats]:
        """Load vectors (cells, shapes), and three errors (3, cells) in the norm of the solution.

        The first is the data oscillation, from the part of the load that the enriched space cannot feel.
        The second is that of quadrature, which aims at `accuracy`, and the third its `truncation`.
        """
        scales, count, (source, flux, dilation) = self.scales, len(self.cells), self.equation.load_parts
        moments = np.zeros((len(self.space.degree_offsets), count, mode_count(self.enriched)))
        oscillation, quadrature_error, truncation = errors = np.zeros((3, count))
        if source.entries:
            wavenumber = WAVENUMBER * self.enriched
            stiffness = np.sqrt(
                scales.stiffness * (scales.stiffness + scales.mass * self.areas / wavenumber**2)
            )
            reaches = source_reaches(self.space.mesh, self.equation, self.cells, wavenumber)
            weight = np.sqrt(self.areas) * reaches * scales.norm_factor / stiffness
            found = self._project(source, simplices, VALUE, accuracy / weight, wavenumber / reaches)
            moments[: len(found.modes), :, : found.modes.shape[-1]] += found.modes * self.areas[:, None]
            shares = oscillation_shares(self.space.mesh, self.cells, found, reaches, self.enriched)
            oscillation += found.beyond(self.enriched - 2) * shares * weight / wavenumber
            quadrature_error += found.quadrature_error * weight / wavenumber
            truncation += found.truncation * weight
        if flux.entries:
            weight = np.sqrt(self.areas) * scales.norm_factor / scales.stiffness
            found = self._project(flux, simplices, GRADIENT, accuracy / weight)
            modes = found.modes.reshape(-1, 2, *found.modes.shape[1:])
            pulled = np.einsum("rac,iacm->ircm", adjugate(self._chords()) / 2, modes)
            moments[: len(modes)] += (
                pulled @ derivatives(self.enriched)[..., : modes.shape[-1]].swapaxes(1, 2)
            ).sum(axis=1)
            oscillation += found.beyond(self.enriched - 1) * weight
            quadrature_error += found.quadrature_error * weight
        if dilation.entries:  # which is a strain, where the flux is a stress
            weight = np.sqrt(self.areas) * scales.norm_factor / self.measures
            found = self._project(dilation, simplices, VALUE, accuracy / weight)
            moments[: len(found.modes), :, : found.modes.shape[-1]] += found.modes * self.areas[:, None]
            quadrature_error += found.quadrature_error * weight
        return np.tensordot(moments, self.layout.spread, ((0, 2), (1, 2))), errors

    def _chords(self) -> Floats:
        """The Jacobians (2, 2, cells) of the cells with straight sides."""
        corners = self.space.nodes[:, self.space.mesh.cells[self.cells]]
        return (corners[..., 1:] - corners[..., :1]).transpose(0, 2, 1)

    def _project(
        self,
        load: Lowered,
        simplices: Simplices,
        operator: int,
        accuracy: Floats,
        rates: Floats | None = None,
    ) -> Projection:
        """A source or a flux, carried from a curved cell to the straight one with its integrals kept."""
        rows = [operator * leaf.component + max(leaf.derivative - 1, 0) for _, leaf in load.entries]

        def values_at(x: Floats, regions: Ints) -> Floats:
            found = Evaluator(self.equation, Positions(x, regions)).array(load)
            if rows == list(range(len(rows))) and len(rows) % operator == 0:
                return found
            values = np.zeros((operator * (max(rows) // operator + 1), *x.shape[1:]))
            values[rows] = found
            return values

        def sample(items: Ints, corners: Floats, weights: Floats) -> Floats:
            x, jacobian = map_pieces(self.space.map, self.cells[items], corners, weights, self.curved)
            values = values_at(x, self._regions[items])
            if not self.curved:
                return values
            if operator == VALUE:
                return values * determinant(jacobian) / (2 * self.areas[items, None])
            piola = np.einsum(
                "arc,rbcq->abcq", self._chords()[..., items] / (2 * self.areas[items]), adjugate(jacobian)
            )
            return np.einsum("abcq,ibcq->iacq", piola, values.reshape(-1, *x.shape)).reshape(values.shape)

        constant = self.equation.is_constant(load)
        if constant and not self.curved:
            return Projection.exact(values_at(self.space.map(CENTROID, self.cells)[0], self._regions))
        singular = SingularSides(self.space.mesh, self.cells, sample)
        accuracy = np.where(singular.graded, np.inf, accuracy)
        plain = project(sample, simplices[self.cells], self.enriched, operator - 2, accuracy, not constant)
        return singular.put_into(plain, self.enriched, rates)

    def material_errors(self, simplices: Simplices, modes: Floats, norms: Floats) -> Floats:
        """The error in each cell from the part of the coefficients that its quadrature cannot resolve."""
        scales, errors = self.scales, np.zeros(len(self.cells))
        for field, gradients in self.equation.rough_materials:
            rest = (
                project(
                    self._sampler(field),
                    simplices[self.cells],
                    self.enriched,
                    0,
                    np.full(len(errors), np.inf),
                ).rest
                * self.measures
            )
            wavelength = np.sqrt(self.areas) / (WAVENUMBER * self.enriched)
            if gradients:
                errors += rest / scales.stiffness * wavelength ** (2 - gradients) * norms
            else:
                size = np.sqrt(self.areas) * np.linalg.norm(modes[0], axis=1)
                errors += rest * size * wavelength / np.sqrt(scales.stiffness + scales.mass * wavelength**2)
        return errors

    def _sampler(self, field: Field) -> Callable[[Ints, Floats, Floats], Floats]:
        def sample(items: Ints, corners: Floats, weights: Floats) -> Floats:
            x = map_pieces(self.space.map, self.cells[items], corners, weights, self.curved)[0]
            return field(x, self._regions[items]).reshape(-1, *x.shape[1:])

        return sample

    def squared_norms(self, modes: Floats, norm: list[Term]) -> Floats:
        """Of a function, in each cell."""
        if self.uniform:
            return np.maximum(sum(_by_mode(term, modes).sum(axis=1) for term in norm), 0.0)
        return self.pairings(modes, modes, norm).clip(0)

    def pairings(self, test: Floats, trial: Floats, terms: list[Term]) -> Floats:
        """A bilinear form of two functions, in each cell."""
        quadrature, total = modal_rule(self.enriched), np.zeros(len(self.cells))
        for term in terms:
            left = _operated(test[term.test], term.values.shape[0]) @ quadrature.modes
            right = _operated(trial[term.trial], term.values.shape[1]) @ quadrature.modes
            total += np.einsum("acq,abcq,bcq->cq", left, term.values, right) @ quadrature.weights
        return total

    def spectrum(self, modes: Floats, norm: list[Term]) -> Floats:
        """The squared norm that each degree 1, 2, … adds to a function: (cells, enriched degree)."""
        degrees, parts = mode_degrees(self.enriched), np.zeros((len(self.cells), self.enriched))
        for term in norm:
            needed = np.maximum(
                degrees + (term.values.shape[0] == GRADIENT) + self.space.degree_offsets[term.test], 1
            )
            parts += _by_mode(term, modes) @ (needed[:, None] == np.arange(1, self.enriched + 1))
        return np.maximum(parts, 0)

    def variations(self, modes: Floats, norm: list[Term]) -> Floats:
        """The squared norm (3, cells) of the derivative along each side of what a function has beyond p."""
        along_2, along_1 = modes @ derivatives(self.enriched)[:, None]
        slopes = along_1 - along_2, along_1, along_2
        return np.array([self.spectrum(each, norm)[:, self.degree - 1 :].sum(axis=1) for each in slopes])

    def corner_densities(self, modes: Floats, norm: list[Term]) -> Floats:
        """The square of a function's gradient at the three corners of each cell, in its norm: (cells, 3)."""
        total = np.zeros((len(self.cells), 3))
        for term in norm:
            if term.test == term.trial and term.values.shape[:2] == (GRADIENT, GRADIENT):
                slopes = modes[term.test] @ _corner_slopes(self.enriched)
                total += np.einsum("ack,abc,bck->ck", slopes, term.values.mean(axis=-1), slopes)
        return total


def _scales(stiffness: Floats, norm: Mapping[Any, Any]) -> Scales:
    own = {
        (v.derivative, u.derivative): values
        for (_, v, u), values in norm.items()
        if v.component == u.component == 0
    }
    mass, xx, xy, yx, yy = (own.get(key, 0.0) for key in [(0, 0), (1, 1), (1, 2), (2, 1), (2, 2)])
    mass, size = (
        np.atleast_2d(each).mean(axis=1) + 0 * stiffness for each in (mass, np.sqrt(xx * yy - xy * yx))
    )
    return Scales(stiffness, mass.clip(0), np.sqrt(size))


def _wavenumbers(form: Mapping[Any, Any], stiffness: Floats) -> Floats:
    """The mean of √(−c/a) in each cell, where the coefficient c of u's own value is negative."""
    reactions = [values for (_, v, u), values in form.items() if v[2:] == u[2:] == (0, 0)]
    return np.sqrt(np.atleast_2d(-sum(reactions)).clip(0)).mean(axis=1) / np.sqrt(stiffness)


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
    return derivatives(degree) @ mode_values(degree, CORNERS)


@cache
def _reference_matrices(local: Layout, signature: Signature) -> Floats:
    """One flattened matrix for each entry of each term."""
    matrices = []
    for test, trial, test_operator, trial_operator in signature:
        rows = _operated(local.spread[:, test], test_operator)
        columns = _operated(local.spread[:, trial], trial_operator)
        matrices.append((rows[:, None] @ columns.swapaxes(1, 2)).reshape(test_operator * trial_operator, -1))
    return np.vstack(matrices)
