"""A nonlinear equation with a degree for each cell."""

from dataclasses import replace

import numpy as np

from meshtailor.fem.basis import modal_rule, mode_table
from meshtailor.fem.condensation import Block, Operator, eliminate
from meshtailor.fem.constraints import NullSpace
from meshtailor.fem.edges import add_edge_matrices, edge_matrices, edge_vector
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator, OperatorKind, vector_of
from meshtailor.fem.hierarchical.assembly import Assembly
from meshtailor.fem.hierarchical.cells import CellBatch
from meshtailor.fem.hierarchical.space import HierarchicalSpace
from meshtailor.fem.newton import for_stability
from meshtailor.fem.points import Points
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fem.space import add_at
from meshtailor.fields import Floats
from meshtailor.meshing.mapping import determinant, locate
from meshtailor.parallel import collectively

#: How far outside its cell, in heights, a point of a later mesh may lie.
_SLACK = 0.25


class NonlinearAssembly(Assembly):
    """A `Linearisation`. It has its two operators once it is told where to `linearise`. Collective."""

    def __init__(
        self, space: HierarchicalSpace, equation: Equation, accuracy: float, null_space: NullSpace
    ) -> None:
        followers = tuple(term for term in equation.edges if equation.follows(term))
        fixed = tuple(term for term in equation.edges if term not in followers)
        super().__init__(space, replace(equation, edges=fixed), accuracy, null_space)
        self._followers = replace(equation, edges=followers)
        self.constraints.part_loads(equation)  # refuses given values that change an incompressible volume
        self._points = [
            Points(space.enriched, batch.cells, modal_rule(batch.enriched).points) for batch in self.batches
        ]

    def residual(self, state: Floats, load_factor: float) -> Floats:
        total, enriched = np.zeros(self.space.size), self.space.enriched
        equation = self.equation.at_load(load_factor)
        with collectively(self.space.comm):
            for batch, points in zip(self.batches, self._points, strict=True):
                forces = Evaluator(equation, points, points.jets(state))(
                    self.equation.linear(self.equation.form)
                )
                total += vector_of(
                    points, forces, determinant(points.jacobian) * modal_rule(batch.enriched).weights / 2
                )
        total = self.space.summed(total) + edge_vector(enriched, self._followers, "form", state)
        return total - load_factor * (self.load + edge_vector(enriched, self._followers, "load", state))

    def tangent(self, state: Floats, load_factor: float, stability: bool = False) -> Operator:
        """In the space itself, which is several times cheaper than `linearise`."""
        blocks = []
        with collectively(self.space.comm):
            for batch, matrices in self._matrices(state, load_factor, enriched=False):
                local, (numbers, signs) = batch.layout, self.space.dofs(batch.cells)
                if stability:
                    for_stability(
                        matrices, self.space.is_multiplier[local.components[local.own]], self.equation
                    )
                matrices, way_back = eliminate(matrices, local.own_skeleton, symmetric=False)
                blocks.append(Block(numbers[:, local.own], signs[:, local.own], matrices, (way_back,)))
        return Operator(self.space, OperatorKind.GENERAL, blocks, None, self.scales.stiffness, self.space.own)

    def linearise(self, state: Floats, load_factor: float) -> None:
        with collectively(self.space.comm):
            blocks = [self._condensed(*each) for each in self._matrices(state, load_factor, enriched=True)]
        self._make_operators(blocks, OperatorKind.GENERAL)

    def _matrices(self, state: Floats, load_factor: float, enriched: bool) -> list[tuple[CellBatch, Floats]]:
        edges, found = list(edge_matrices(self.space.enriched, self._followers, state, load_factor)), []
        equation = self.equation.at_load(load_factor)
        for batch, points in zip(self.batches, self._points, strict=True):
            batch.linearise(
                Evaluator(equation, points, points.jets(state))(self.equation.bilinear(self.equation.form)),
                points.jacobian,
            )
            shapes = np.arange(len(batch.layout.components)) if enriched else batch.layout.own
            matrices = batch.matrices(shapes)
            mine = [each for each in edges if self.space.degrees[each[0][0]] == batch.degree]
            add_edge_matrices(
                matrices, batch.cells, [(at, m[:, shapes[:, None], shapes], kind) for at, m, kind in mine]
            )
            found.append((batch, matrices))
        return found


def transferred(solution: TriangleSolution, space: HierarchicalSpace) -> Floats:
    """A state near a solution on another mesh or space, for Newton's method to start from. Collective.

    Each cell takes its best fit, and cells that share a dof take the mean. Bubbles are left out.
    """
    old, count = solution.space, len(space.is_multiplier)
    degree = old.basis(int(solution.degrees.max())).degree
    modes = solution.gathered(
        old.modes(solution.state, old.cells, degree)[:count].swapaxes(1, 2), everywhere=True
    )
    sums = np.zeros((2, space.size))
    for cells in space.chunks(space.cells, 400):
        local = space.basis(int(space.degrees[cells[0]]))
        rule, (numbers, signs) = modal_rule(local.degree), (each[:, local.own] for each in space.dofs(cells))
        x = space.map(rule.points, cells)[0]
        hosts, reference = locate(solution.mesh, x.reshape(2, -1).T, _SLACK)
        values = np.einsum("imn,nm->in", modes[..., hosts], mode_table(degree, reference)[0])
        fitted = (
            (values.reshape(count, len(cells), -1) @ rule.analysis).swapaxes(0, 1).reshape(len(cells), -1)
        )
        shapes = local.spread[local.own, :, : len(rule.modes)].reshape(len(local.own), -1)
        parts = np.stack([fitted @ np.linalg.pinv(shapes) * signs, np.abs(signs)])
        sums += add_at(numbers.astype(np.int64), parts, space.size)
    total, counts = space.summed(sums)
    return total / counts.clip(1) * space.own
