"""An equation for a batch of random materials, assembled and factorised in SIMD lanes."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from meshtailor.fem.basis import mode_table, quadrature_rule
from meshtailor.fem.batch.assembly import LaneIntegral
from meshtailor.fem.batch.lanes import from_lanes, repeated, to_lanes
from meshtailor.fem.batch.solver import LaneSolver
from meshtailor.fem.condensation import Pattern
from meshtailor.fem.constraints import Constraints, constrain
from meshtailor.fem.edges import edge_matrices, edge_vector
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator, OperatorKind, form_rule, load_rule, operator_kind
from meshtailor.fem.functionals import Equilibrium
from meshtailor.fem.lagrange.space import LagrangeSpace
from meshtailor.fem.lowering import Lowered
from meshtailor.fem.points import Points, Positions
from meshtailor.fem.space import add_at
from meshtailor.fem.terms import GRADIENT, VALUE, Term, pulled_terms
from meshtailor.fields import Bools, Floats
from meshtailor.meshing.mapping import determinant
from meshtailor.solution import Factors

_ONE = np.ones((1, 1, 1))


class _Prepared(NamedTuple):
    """All of the system that depends on the geometries, but not on the random factor."""

    constraints: Constraints
    #: Where the factor is needed, and the integrals that it multiplies, each with its metric.
    points: Points
    sampled: list[tuple[LaneIntegral, Floats]]
    upright: Bools  # (batch,): no cell is inverted
    matrix: Floats  # lanes, without those integrals
    load: Floats
    load_lanes: Floats
    held_lanes: Floats | None  # unless they vanish


def suits_lanes(equation: Equation) -> bool:
    """Whether there is one unknown, and the matrix is A₀ + A₁ with A₁ linear in the factor."""
    if len(equation.unknowns) > 1 or not equation.is_linear:
        return False
    elsewhere = [equation.load, *(part for term in equation.edges for part in (term.form, term.load))]
    if any(equation.is_sampled(equation.lower(integrand)) for integrand in elsewhere):
        return False
    powers = {name: datum.power for name, datum in equation.data.items() if datum.power or datum.averaged}
    return (
        set(powers.values()) <= {1}
        and equation.lower(equation.form).degree(lambda leaf: leaf.name in powers) <= 1
    )


class BatchedSystem:
    """The equations of `LagrangeSolver`, with the same quadrature, for many samples on one rank."""

    def __init__(self, space: LagrangeSpace, equation: Equation) -> None:
        # In DOLFINx's order, cells that follow each other have their dofs close together.
        self.space, self.equation, self._cells = space, equation, space.cells
        self._places = np.argsort(self._cells)
        self._rule, self._tangent = form_rule(equation, space), equation.bilinear(equation.form)
        self._points = Points(space, self._cells, quadrature_rule(self._rule)[0])
        coefficients, (scaled, rest) = self._coefficients(self._points)
        kinds = [
            operator_kind(equation, coefficients),
            *(kind for *_, kind in edge_matrices(space, equation)),
        ]
        self.definite = max(kinds) <= OperatorKind.SPD
        #: The entries of A₁ and of A₀ that do not vanish.
        self._keys = [[key for key, values in part.items() if np.any(values)] for part in (scaled, rest)]
        self.pattern = Pattern(space.dofs(self._cells)[0], space.size, self.definite)
        self._pairs = self.pattern.pairs(len(space.basis(space.degree).components))
        self._integrals: dict[tuple[object, ...], LaneIntegral] = {}

    @cached_property
    def solver(self) -> LaneSolver:
        constraints = self._at_rest.constraints
        return LaneSolver(
            self.pattern.rows,
            self.pattern.columns,
            constraints.held | constraints.null_space.pins,
            self.definite,
        )

    def solve(self, factors: Factors, space: LagrangeSpace) -> tuple[Equilibrium, Bools]:
        """The solutions in the space's geometries, and whether each passed the residual check."""
        batch, is_moved = len(factors), space is not self.space
        prepared = (
            self._prepare(Points(space, self._cells, self._points.reference)) if is_moved else self._at_rest
        )
        matrix = prepared.matrix if is_moved else repeated(prepared.matrix, batch)
        factor = partial(_factor_at, factors)
        scale = factor(prepared.points)
        for integral, metric in prepared.sampled:
            integral.add_to(matrix, metric, scale)
        self.solver.factorise(matrix)
        answers = self.solver.solve(prepared.load_lanes, prepared.held_lanes)
        states, null = from_lanes(answers.solutions, batch), prepared.constraints.null_space
        solved = Equilibrium(
            space=space,
            equation=self.equation.scaled(factor),
            constraints=prepared.constraints,
            state=null.centred(states) if null.exists else states,
            reactions=from_lanes(answers.products, batch) - prepared.load,
            load=prepared.load,
        )
        return solved, answers.passed.ravel()[:batch] & prepared.upright

    @cached_property
    def _at_rest(self) -> _Prepared:
        prepared = self._prepare(self._points)
        return prepared._replace(sampled=[integral.frozen(metric) for integral, metric in prepared.sampled])

    def _prepare(self, points: Points) -> _Prepared:
        space, equation = points.space, self.equation
        assert isinstance(space, LagrangeSpace)
        batch = space.nodes[0, ..., 0].size
        if space is not self.space and all(held.value.piecewise_constant for held in equation.dirichlet):
            constraints = replace(self._at_rest.constraints, null_space=space.null_space())
        else:
            constraints = constrain(space, equation, space.interpolate, space.null_space())
        scaled, rest = (
            self._integrated({key: part[key] for key in keys}, points.jacobian, self._rule)
            for keys, part in zip(self._keys, self._coefficients(points)[1], strict=True)
        )
        on_edges = np.zeros((1, len(self.pattern.rows)))
        for cells, matrices, _ in edge_matrices(space, equation):
            on_edges = on_edges + add_at(
                self.pattern.cell_slots[self._places[cells]], matrices[..., *self._pairs], on_edges.shape[1]
            )
        matrix = to_lanes(on_edges, batch) if len(on_edges) > 1 else repeated(to_lanes(on_edges, 1), batch)
        for integral, metric in rest:
            integral.add_to(matrix, metric, _ONE)
        lanes = to_lanes(edge_vector(space, equation, "load").reshape(batch, -1), batch)
        if (factors := equation.linear(equation.load)).entries:
            self._add_load(lanes, points, factors)
        load, null = from_lanes(lanes, batch), constraints.null_space
        if null.exists:
            load = load - null.spread(null.uniform_loads(load)) * null.masses
            lanes = to_lanes(load, batch)
        given = np.atleast_2d(constraints.values)
        held = to_lanes(given, len(given)) if given.any() else None
        upright = determinant(points.jacobian).reshape(batch, -1).min(axis=1) > 0
        return _Prepared(constraints, points, scaled, upright, matrix, load, lanes, held)

    def _add_load(self, lanes: Floats, near: Points, factors: Lowered) -> None:
        """`near` has the same geometries, at the points of another rule."""
        space, rule = near.space, load_rule(self.equation)
        assert isinstance(space, LagrangeSpace)
        reference, batch = quadrature_rule(rule)[0], space.nodes[0, ..., 0].size
        values = np.empty((len(factors.entries), batch, len(self._cells), len(reference)))
        for cells in space.chunks(self._cells, batch * len(reference)):
            found = Evaluator(
                self.equation,
                Positions(space.geometry.positions(reference, cells), space.mesh.regions[cells, None]),
            )(factors)
            for row, part in zip(values, found.values(), strict=True):
                row[:, self._places[cells[0]] : self._places[cells[-1]] + 1] = part
        jacobian = near.jacobian if near.jacobian.shape[-1] == 1 else space.map(reference, self._cells)[1]
        for key, scale in zip(factors.entries, values, strict=True):
            ((integral, metric),) = self._integrated({key: 1.0}, jacobian, rule)
            integral.add_to(lanes, metric, scale)

    def _coefficients(self, points: Points) -> tuple[dict, tuple[dict, dict]]:
        """Those of the mean matrix, and of its two parts."""
        whole, rest = Evaluator(self.equation, points), Evaluator(self.equation, points)
        coefficients = whole(self._tangent)
        sampled = {
            name: np.zeros(len(values))
            for name, values in whole.data.items()
            if self.equation.data[name].power
        }
        rest.data = whole.data | sampled
        fixed = rest(self._tangent)
        scaled = {
            key: values - fixed[key] if np.any(fixed[key]) else values for key, values in coefficients.items()
        }
        return coefficients, (scaled, fixed)

    def _integrated(
        self, coefficients: dict, jacobian: Floats, rule: int
    ) -> list[tuple[LaneIntegral, Floats]]:
        """Each term's integral, and its metric (batch, operator pairs, cells, q or 1)."""
        found = []
        for term in pulled_terms(coefficients, jacobian) if coefficients else ():
            values = term.values.reshape(-1, *[1] * (5 - term.values.ndim), *term.values.shape[2:])
            # In a symmetric matrix the two mixed derivatives of a component have one coefficient.
            merged = self.definite and term.test == term.trial and len(values) == 4
            if merged:
                values[1] = values[0]
            key = rule, term.test, term.trial, *term.values.shape[:2]
            if key not in self._integrals:
                self._integrals[key] = self._integral(term, rule, merged)
            found.append((self._integrals[key], (values[1:] if merged else values).swapaxes(0, 1)))
        return found

    def _integral(self, term: Term, rule: int, merged: bool) -> LaneIntegral:
        """The reference tables of one term."""
        (reference, weights), basis = quadrature_rule(rule), self.space.basis(self.space.degree)
        shapes = mode_table(basis.degree, reference) @ basis.modes.T
        operators = {VALUE: shapes[:1], GRADIENT: shapes[1:]}
        test = operators[term.values.shape[0]] * 2 * weights[:, None]
        if term.trial is None:
            mine = basis.components == term.test
            return LaneIntegral(self.space.dofs(self._cells)[0][:, mine], test[..., mine])
        mine = (basis.components[self._pairs[0]] == term.test) & (
            basis.components[self._pairs[1]] == term.trial
        )
        rows, columns = (local[mine] for local in self._pairs)
        table = (test[:, None, :, rows] * operators[term.values.shape[1]][..., columns]).reshape(
            -1, len(weights), len(rows)
        )
        return LaneIntegral(
            self.pattern.cell_slots[:, mine],
            np.stack([table[0], table[1] + table[2], table[3]]) if merged else table,
        )


def _factor_at(factors: Factors, at: Positions) -> Floats:
    """The samples' factors (batch, cells, q), in one geometry or each in its own."""
    if at.x.ndim == 3:
        values = factors.at(at.sites)
    else:
        x = np.ascontiguousarray(at.inside.swapaxes(0, 1)).reshape(len(factors), 2, -1)
        values = factors.at_moved(x, at.regions.repeat(at.x.shape[-1]))
    return values.reshape(len(factors), *at.x.shape[-2:])
