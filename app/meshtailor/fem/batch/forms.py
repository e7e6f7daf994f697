"""The terms of an equation's forms in one space, as integrals on lanes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meshtailor.fem.basis import mode_table, quadrature_rule
from meshtailor.fem.batch.assembly import LaneIntegral
from meshtailor.fem.batch.rules import BatchPoints
from meshtailor.fem.condensation import Pattern
from meshtailor.fem.lagrange.space import LagrangeSpace
from meshtailor.fem.terms import GRADIENT, VALUE, TermKey, grouped_terms, pulled_terms
from meshtailor.fields import Floats

#: The most numbers that the tables of the unmoved integrals may take.
_FROZEN_LIMIT = 4_000_000


class LaneForms:
    """Assembles into the entries of a `pattern`, and into vectors, over `space.cells`.

    The rows of each component are multiplied by its entry of `row_weights`.
    """

    def __init__(self, space: LagrangeSpace, symmetric: bool, row_weights: Floats) -> None:
        self._basis, self._dofs = space.basis(space.degree), space.dofs(space.cells)[0]
        self.pattern, self._row_weights = Pattern(self._dofs, space.size, symmetric), row_weights
        #: The local test and trial function of each entry of a cell's matrix.
        self.pairs = self.pattern.pairs(len(self._basis.components))
        self._integrals: dict[tuple[int, TermKey], LaneIntegral | None] = {}

    def add(self, lanes: Floats, coefficients: Mapping[Any, Any], rule: int, jacobians: Floats) -> None:
        """Add the values of a `linear` or `bilinear` form at the points of a rule."""
        for key, entries in grouped_terms(coefficients).items():
            if integral := self._integral(rule, key):
                matrix = {(max(i - 1, 0), max(j - 1, 0)): values for i, j, values in entries}
                integral.add_to(lanes, matrix, jacobians)

    def frozen(self, coefficients: Mapping[Any, Any], points: BatchPoints) -> list[LaneIntegral] | None:
        """The integrals of a bilinear form in one geometry, to be multiplied by a factor, if they fit."""
        if len(self._dofs) * len(self.pairs[0]) * len(points.reference) > _FROZEN_LIMIT:
            return None
        found = []
        for term in pulled_terms(coefficients, points.jacobian):
            left, right = term.values.shape[:2]
            if integral := self._integral(points.rule, (term.test, term.trial, left, right)):
                metric = 2 * term.values.reshape(-1, *term.values.shape[2:])
                found.append(
                    integral.frozen(metric if len(metric) == len(integral.table[0]) else metric[[0, 1, 3]])
                )
        return found

    def _integral(self, rule: int, key: TermKey) -> LaneIntegral | None:
        if (rule, key) not in self._integrals:
            self._integrals[rule, key] = self._tabulate(rule, *key)
        return self._integrals[rule, key]

    def _tabulate(
        self, rule: int, test: int, trial: int | None, left: int, right: int
    ) -> LaneIntegral | None:
        """None for a term that lies wholly in the triangle that a symmetric pattern leaves out."""
        (reference, weights), basis = quadrature_rule(rule), self._basis
        shapes = mode_table(basis.degree, reference) @ basis.modes.T
        operators = {VALUE: shapes[:1], GRADIENT: shapes[1:]}
        tests = operators[left] * weights[:, None] * self._row_weights[test]
        if trial is None:
            mine = basis.components == test
            return LaneIntegral(self._dofs[:, mine], tests[None, ..., mine], (left, VALUE))
        mine = (basis.components[self.pairs[0]] == test) & (basis.components[self.pairs[1]] == trial)
        if not mine.any():
            return None
        rows, columns = (local[mine] for local in self.pairs)
        table = (tests[:, None, :, rows] * operators[right][..., columns]).reshape(
            -1, len(weights), len(rows)
        )
        # In a symmetric matrix the two mixed derivatives of a component have one coefficient.
        if self.pattern.symmetric and test == trial and len(table) == 4:
            table = np.stack([table[0], table[1] + table[2], table[3]])
        return LaneIntegral(self.pattern.cell_slots[:, mine], table[None], (left, right))
