"""The errors of outputs: a reference solution gives their values, and adjoints say where errors arise.

A reference that is accurate in the norm may have no digit of a small output right. It is therefore refined
by the product of its last terms and the adjoint's, and then on halved cells until every output settles.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Floats
from meshtailor.interval.adjoint import DECAYED, adjoint_of, natural_size, output_noise
from meshtailor.interval.distance import interpolation_errors
from meshtailor.interval.outputs import output_value
from meshtailor.interval.quadrature import rules
from meshtailor.interval.reference import (
    MAX_CELLS,
    MAX_HALVINGS,
    MAX_SOLVES,
    ROUNDING,
    cut,
    cuttable,
    halved,
    last_terms,
    with_layers,
)
from meshtailor.interval.solve import IntervalSolution, solve_interval
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Output

#: The cells at singular points are widened by this factor, twice, to see what is left in them.
WIDENING = 16.0
#: An output has no finite value if its changes fall by less than this. u = x^0.01 gives 0.973.
DIVERGENT = 0.98
#: Noise above this share of an output's natural size makes it unknown, as at a resonance, and not zero.
LARGEST_ZERO = 1e-9


@dataclass(frozen=True, eq=False)
class OutputReference:
    """The arrays have one entry for each output."""

    outputs: Sequence[Output]
    solution: IntervalSolution
    adjoints: Sequence[IntervalSolution]
    values: Floats
    #: How far each value may be from the true one; infinite if there is none.
    uncertainties: Floats
    #: The size below which a value is zero.
    noise: Floats
    solves: int
    #: False if it ran out of cells or solves before it reached its accuracy.
    resolved: bool

    def errors_by_degree(self, lefts: Floats, rights: Floats, max_degree: int) -> Floats:
        """What cells of degrees 1 … max_degree would add to each error: (outputs, cells, max_degree).

        With e and ζ the interpolation errors of u and z, this is ∫ a |e′ζ′| + |b e′ζ| + |c e ζ|. Nothing
        cancels in it, and it is finite also where the energy is not. The energy output adds a(e, e).
        """
        data = self.solution.data
        table = np.empty((len(self.outputs), len(lefts), max_degree))
        edges, with_values = (
            np.union1d(data.edges, self.solution.edges),
            data.has_velocity or data.has_reaction,
        )
        for rule in rules(lefts, rights, edges, data.poles, max(max_degree, 2)):
            a, b, c, _, _ = np.abs(data.at(rule))
            fields = np.stack([field.at(rule) for field in (self.solution, *self.adjoints)], axis=1)
            misses = interpolation_errors(rule, lefts, rights, fields[0], fields[1], max_degree, with_values)
            sums = np.empty((len(rule.owners), len(self.outputs), max_degree))
            quadratic = 1 + np.flatnonzero([output.kind == "energy" for output in self.outputs])
            for column, miss in enumerate(misses):
                value, slope = np.abs(miss)
                value[quadratic] += value[0]
                slope[quadratic] += slope[0]
                density = a * slope[0] * slope[1:] + (b * slope[0] + c * value[0]) * value[1:]
                sums[..., column] = np.vecdot(density, rule.weights).T
            table[:, rule.chunk] = rule.gather(sums).swapaxes(0, 1)
        return table


def output_reference(
    start: IntervalSolution, outputs: Sequence[Output], accuracy: float, max_cells: int = MAX_CELLS
) -> OutputReference:
    """From a reference for the norm, one that gives each output to this relative accuracy."""
    solution, solves, resolved = _converged(start, outputs, accuracy, max_cells)
    adjoints = [adjoint_of(solution, output) for output in outputs]
    noise = np.array([output_noise(solution, z, output) for z, output in zip(adjoints, outputs, strict=True)])
    finer, values = solution, _values(solution, outputs)
    changes = [np.abs(values)]
    for _ in range(MAX_HALVINGS if resolved else 0):
        finer, before = halved(finer), values
        values = _values(finer, outputs)
        changes.append(np.abs(values - before))
        settled = changes[-1] <= accuracy * np.abs(values) + noise
        if settled.all() or len(finer.edges) > max_cells:
            break
    # What rounding moves about has not settled, however close the last two values are.
    change = np.where(resolved and settled, changes[-1], 3 * np.max(changes[-2:], axis=0))
    uncertainties = change + noise + _left_at_poles(solution, outputs, noise)
    if start.data.survey.missed:
        uncertainties += np.abs(values)
    solves += len(changes) - 1 + 2 * bool(len(start.data.poles))
    sizes = np.array([natural_size(solution, z, output) for z, output in zip(adjoints, outputs, strict=True)])
    noise = np.minimum(noise, LARGEST_ZERO * sizes)
    return OutputReference(outputs, solution, adjoints, values, uncertainties, noise, solves, resolved)


def _values(solution: IntervalSolution, outputs: Sequence[Output]) -> Floats:
    return np.array([output_value(out, solution.edges, solution.system, solution.state) for out in outputs])


def _converged(
    solution: IntervalSolution, outputs: Sequence[Output], accuracy: float, max_cells: int
) -> tuple[IntervalSolution, int, bool]:
    """A solution whose last terms hardly change the outputs, its solves, and whether it got there."""
    data, degree, solves = solution.data, int(solution.degrees[0]), 0
    # The adjoint of a point has a kink there, and may have layers.
    nodes = with_layers(solution.edges, data, np.clip(points_of(outputs), *data.bounds))
    while True:
        if len(nodes) > len(solution.edges):
            solution, solves = solve_interval(IntervalMesh(nodes), degree, data), solves + 1
        last, weights = last_terms(solution)
        excess = np.zeros(len(last))
        for output, value in zip(outputs, _values(solution, outputs), strict=True):
            adjoint = adjoint_of(solution, output)
            errors = weights * last * (last_terms(adjoint)[0] + last * (output.kind == "energy"))
            # An output that is zero is the sum of terms of this size.
            terms = np.abs(solution.system.apply(solution.state) * adjoint.state.coefficients).max()
            floor = ROUNDING * terms + DECAYED * natural_size(solution, adjoint, output)
            allowed = accuracy * abs(value) + floor + np.finfo(float).tiny
            with np.errstate(over="ignore"):
                excess = np.maximum(excess, errors * cuttable(nodes, data) / allowed)
        if excess.sum() <= 1 or solves == MAX_SOLVES or len(nodes) > max_cells:
            return solution, solves, bool(excess.sum() <= 1)
        nodes = cut(nodes, np.sqrt(excess) * np.sqrt(np.count_nonzero(excess)), degree)


def points_of(outputs: Sequence[Output]) -> Floats:
    return np.array([output.at[0] for output in outputs if output.kind == "point" and output.at])


def _left_at_poles(solution: IntervalSolution, outputs: Sequence[Output], noise: Floats) -> Floats:
    """What smaller cells at the singular points would still change: the rest of a geometric series."""
    data, nodes = solution.data, solution.edges
    if not len(data.poles):
        return np.zeros(len(outputs))
    distances, series = np.abs(nodes[:, None] - data.poles), [_values(solution, outputs)]
    widths = np.where(distances > 0, distances, np.inf).min(axis=0)
    for factor in (WIDENING, WIDENING**2):
        kept = ((distances == 0) | (distances >= 0.99 * factor * widths)).all(axis=1)
        kept[[0, -1]] = True
        coarser = solve_interval(IntervalMesh(nodes[kept]), int(solution.degrees[0]), data)
        series.append(_values(coarser, outputs))
    last, before = np.abs(np.diff(series, axis=0))
    with np.errstate(all="ignore"):
        ratio = last / before
        # Twice the rest, since the changes are not quite geometric.
        rest = np.where(ratio < DIVERGENT, 2 * last * ratio / (1 - ratio), np.inf)
    # Only a change well above rounding can tell that the series diverges.
    return np.where(last > noise + 1e-9 * np.abs(series[0]), rest, np.fmin(rest, last))
