"""A linear equation for a batch of random materials, assembled and factorised in SIMD lanes."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from meshtailor.fem.batch.assembly import LaneIntegral
from meshtailor.fem.batch.forms import LaneForms
from meshtailor.fem.batch.lanes import empty_lanes, from_lanes, repeated, to_lanes
from meshtailor.fem.batch.rules import BatchPoints
from meshtailor.fem.batch.solver import LaneSolver, Saddle
from meshtailor.fem.batch.ties import TiedLaneSolver
from meshtailor.fem.constraints import Constraints, constrain
from meshtailor.fem.edges import edge_matrices, edge_vector
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator, OperatorKind, form_rule, load_rule, operator_kind
from meshtailor.fem.functionals import Equilibrium
from meshtailor.fem.lagrange.space import LagrangeSpace
from meshtailor.fem.space import CHUNK_POINTS, add_at
from meshtailor.fem.ties import tied
from meshtailor.fields import Bools, Floats

_NO_MAP = empty_lanes(1, 0)


class _Prepared(NamedTuple):
    """All of the system that depends on the geometries, but not on the random factor. Rows are weighted."""

    constraints: Constraints
    points: BatchPoints
    matrix: Floats  # lanes, without the terms that a sample changes
    load_lanes: Floats
    held_lanes: Floats | None  # unless they vanish
    load: Floats  # not weighted


def suits_lanes(equation: Equation) -> bool:
    """Whether it is linear, and a sample changes no term on edges."""
    on_edges = (equation.lower(part) for term in equation.edges for part in (term.form, term.load))
    return equation.is_linear and not any(map(equation.is_sampled, on_edges))


class BatchedSystem:
    """The equations of `LagrangeSolver`, with the same quadrature, for many samples on one rank.

    The factorisation takes the unknowns inside a cell first, so they need no condensation of their own.
    All geometries have the same ties, so a motion must leave the `roller_vertices` alone.
    """

    def __init__(self, space: LagrangeSpace, equation: Equation) -> None:
        # In DOLFINx's order, cells that follow each other have their dofs close together.
        self.space, self.equation, self._places = space, equation, np.argsort(space.cells)
        self._points = BatchPoints(space, space.cells, form_rule(equation, space))
        self._load_points = BatchPoints(space, space.cells, load_rule(equation))
        self._is_load_sampled = equation.is_sampled(equation.lower(equation.load))
        coefficients = Evaluator(equation, self._points)(equation.bilinear(equation.form))
        on_edges = [kind for *_, kind in edge_matrices(space, equation)]
        kind = max([operator_kind(equation, coefficients), *on_edges])
        self._is_saddle = bool(space.is_multiplier.any())
        self._symmetric = kind <= (OperatorKind.SYMMETRIC if self._is_saddle else OperatorKind.SPD)
        weights = np.repeat([u.weight for u in space.unknowns], [u.size for u in space.unknowns])
        self._forms = LaneForms(space, self._symmetric, weights)
        self._row_weights = None if (weights == 1).all() else weights[space.components]
        self.pattern = self._forms.pattern
        #: The entries of the tangent that do not vanish, and that no sample changes.
        self._unsampled = equation.bilinear(equation.form).where(
            lambda entry, key: not equation.is_sampled(entry) and bool(np.any(coefficients[key]))
        )
        self._sampled = equation.bilinear(equation.form).where(lambda entry, _: equation.is_sampled(entry))
        self._twin = (
            BatchedSystem(space, equation.twin) if equation.twin and equation.twin_multiplier else None
        )

    @cached_property
    def solver(self) -> LaneSolver | TiedLaneSolver:
        constraints, space, pattern = self._at_rest.constraints, self.space, self.pattern
        multipliers = space.is_multiplier[space.components] if self._is_saddle else None
        fixed = constraints.held | constraints.null_space.pins
        if constraints.ties:
            return TiedLaneSolver(pattern, fixed, constraints.ties, multipliers)
        saddle = None if multipliers is None else Saddle(multipliers, np.bincount(pattern.cell_slots.ravel()))
        return LaneSolver(pattern.rows, pattern.columns, fixed, self._symmetric, saddle)

    @property
    def entries(self) -> int:
        """Those of the factors of one sample."""
        return self.solver.entries * (2 if self._twin else 1)

    def solve(self, equation: Equation, batch: int, space: LagrangeSpace) -> tuple[Equilibrium, Bools]:
        """The solutions in the space's geometries, and whether each passed the residual check.

        `equation` is the mean one, scaled for a batch of samples.
        """
        is_moved = space is not self.space
        prepared = self._prepare(space) if is_moved else self._at_rest
        matrix, points = prepared.matrix if is_moved else repeated(prepared.matrix, batch), prepared.points
        if not is_moved and self._frozen is not None:
            assert equation.factor
            factor = {(0, 0): equation.factor(points)}
            for integral in self._frozen:
                integral.add_to(matrix, factor, _NO_MAP)
        else:
            coefficients = Evaluator(equation, points)(self._sampled)
            self._forms.add(matrix, coefficients, points.rule, points.jacobian_lanes)
        if self._is_load_sampled:  # as by a thermal strain
            load = prepared.load + self._cell_load(equation, points, batch)
            prepared = prepared._replace(load=load, load_lanes=self._weighted(load))
        self.solver.factorise(matrix)
        states, forces, load, passed = self._solved(prepared, batch)
        if self._twin and equation.twin:
            twin, twin_passed = self._twin.solve(equation.twin, batch, space)
            states = np.where(space.is_multiplier[space.components], twin.state, states)
            passed = passed & twin_passed
        solved = Equilibrium(
            space=space,
            equation=equation,
            constraints=prepared.constraints,
            state=states,
            reactions=forces - load,
            load=load,
        )
        return solved, passed & points.upright if is_moved else passed

    def _solved(self, prepared: _Prepared, batch: int) -> tuple[Floats, Floats, Floats, Bools]:
        """The states, their internal forces and their loads, from the factors that the solver holds."""
        solver, null, held = self.solver, prepared.constraints.null_space, prepared.held_lanes
        load, lanes = prepared.load, prepared.load_lanes
        if null.exists:
            lifted = 0.0 if held is None else from_lanes(solver.multiply(repeated(held, batch)), batch)
            load = load - null.spread(null.uniform_loads(load - lifted)) * null.masses
            lanes = self._weighted(load)
        solutions, products, passed = solver.solve(lanes, held)
        states = from_lanes(solutions, batch)
        if null.exists:
            states = null.centred(states)
            products = solver.multiply(to_lanes(states, batch)) if self._is_saddle else products
        return states, self._unweighted(products, batch), load, passed.ravel()[:batch]

    def _weighted(self, loads: Floats) -> Floats:
        return to_lanes(loads if self._row_weights is None else loads * self._row_weights, len(loads))

    def _unweighted(self, lanes: Floats, batch: int) -> Floats:
        values = from_lanes(lanes, batch)
        return values if self._row_weights is None else values / self._row_weights

    @cached_property
    def _frozen(self) -> list[LaneIntegral] | None:
        """The sampled terms on the unmoved mesh, if they are proportional to the factor."""
        equation, sampled = self.equation, self._sampled
        random = {
            name: datum for name, datum in equation.data.items() if datum.power and name in sampled.data
        }
        is_plain = all(datum.power == 1 and not datum.averaged for datum in random.values())
        if not is_plain or "layers" in sampled.data or sampled.degree(lambda leaf: leaf.name in random) > 1:
            return None
        without = Evaluator(equation.scaled(lambda _: np.zeros((1, 1))), self._points)(sampled)
        if any(map(np.any, without.values())):
            return None
        return self._forms.frozen(Evaluator(equation, self._points)(sampled), self._points)

    @cached_property
    def _at_rest(self) -> _Prepared:
        return self._prepare(self.space)

    def _prepare(self, space: LagrangeSpace) -> _Prepared:
        equation, is_moved, batch = self.equation, space is not self.space, space.nodes[0, ..., 0].size
        points = (
            BatchPoints(space, space.cells, self._points.rule, self._points) if is_moved else self._points
        )
        constraints = self._constraints(space)
        matrix = self._edge_matrix(space, batch)
        if self._unsampled.entries:
            self._forms.add(
                matrix, Evaluator(equation, points)(self._unsampled), points.rule, points.jacobian_lanes
            )
        load = edge_vector(space, equation, "load").reshape(batch, -1) + constraints.load
        if not self._is_load_sampled:
            load += self._cell_load(equation, points, batch)
        if not is_moved:
            load += constraints.part_loads(equation)
        given = np.atleast_2d(constraints.values)
        held = to_lanes(given, len(given)) if given.any() else None
        return _Prepared(constraints, points, matrix, self._weighted(load), held, load)

    def _constraints(self, space: LagrangeSpace) -> Constraints:
        equation, null_space = self.equation, space.null_space()
        if space is self.space:
            return tied(space, equation, constrain(space, equation, space.interpolate, null_space))
        at_rest = replace(self._at_rest.constraints, null_space=null_space)
        if all(held.value.piecewise_constant for held in equation.dirichlet):
            return at_rest
        given = constrain(space, equation, space.interpolate, null_space)
        return replace(at_rest, values=np.where(given.held, given.values, at_rest.values))

    def _edge_matrix(self, space: LagrangeSpace, batch: int) -> Floats:
        matrix = repeated(np.zeros((1, 1, 1)), batch, len(self.pattern.rows))
        for cells, matrices, _ in edge_matrices(space, self.equation):
            slots, which = np.unique(self.pattern.cell_slots[self._places[cells]], return_inverse=True)
            sums = add_at(which, matrices[..., *self._forms.pairs], len(slots))
            matrix[:, slots] += to_lanes(sums.reshape(-1, len(slots)), batch)
        return matrix

    def _cell_load(self, equation: Equation, near: BatchPoints, batch: int) -> Floats | float:
        """(batch, size). `near` has the same geometries, at the points of another rule."""
        space, factors, points = near.space, equation.linear(equation.load), self._load_points
        if not factors.entries:
            return 0.0
        if space is not self.space:
            points = BatchPoints(space, space.cells, points.rule, points)
        if space is self.space or equation.is_constant(factors):
            values = Evaluator(equation, points)(factors)
        else:  # in parts that stay in the cache
            shape = batch, len(space.cells), len(points.reference)
            values, step = (
                {key: np.empty(shape) for key in factors.entries},
                max(CHUNK_POINTS // (batch * shape[2]), 1),
            )
            for cells in (slice(start, start + step) for start in range(0, shape[1], step)):
                for key, part in Evaluator(equation, points.part(cells))(factors).items():
                    values[key][:, cells] = part
        lanes = repeated(np.zeros((1, 1, 1)), batch, space.size)
        self._forms.add(
            lanes, values, points.rule, (near if space.geometry.degree == 1 else points).jacobian_lanes
        )
        return self._unweighted(lanes, batch)
