"""Given values and terms on edges, by adaptive quadrature, with the data oscillation that each leaves.

Edges are few, so every rank does all of them, at one degree, and none communicates.
"""

from collections.abc import Callable

import numpy as np

from meshtailor.fem.basis import modal_rule
from meshtailor.fem.condensation import Block
from meshtailor.fem.constraints import held_labels
from meshtailor.fem.equation import EdgeTerm, Equation
from meshtailor.fem.evaluation import Evaluator, OperatorKind, operator_kind
from meshtailor.fem.hierarchical.cells import Scales
from meshtailor.fem.hierarchical.shapes import edge_interpolation, traces
from meshtailor.fem.hierarchical.space import ENRICHMENT, HierarchicalSpace
from meshtailor.fem.lowering import Lowered
from meshtailor.fem.points import Positions
from meshtailor.fem.projection import Projection, Simplices, edge_positions, project
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.topology import Sides
from meshtailor.problem import Dirichlet

#: Extending a mode of degree k and mean square 1 from an edge takes an energy of about k times this.
EDGE_WAVENUMBER = 6.0

#: Given values jump if they differ by more than this share of the largest.
_JUMP = 1e-6


class EdgeAssembler:
    """Works in the enriched space, to an `accuracy` in the error's norm. `scales` are those of all cells."""

    def __init__(self, space: HierarchicalSpace, equation: Equation, scales: Scales, accuracy: float) -> None:
        self.space, self.equation, self._scales = space, equation, scales
        self._accuracy = accuracy / np.sqrt(max(len(space.mesh.edges), 1))
        self._simplices = Simplices.of(space.mesh, space.mesh.edges, space.box)
        #: For each cell, the squared error from data that the enriched space cannot feel.
        self.oscillation = np.zeros(len(space.degrees))
        #: For each cell, the squared jumps of the given values at its vertices, in the units of the norm.
        self.jumps = np.zeros(len(space.degrees))
        #: The size and the vertex of the largest.
        self.largest_jump = 0.0, 0
        #: For each condition: its sides, their dofs and signs, and the limits of its value at their ends.
        self._ends: list[tuple[Sides, Ints, Floats, Floats]] = []

    def fit(self, sides: Sides, condition: Dirichlet) -> tuple[Ints, Floats]:
        """A `Fit`: the best one of the value's derivative along each edge, between its values at the ends."""
        degrees, value, probe = self._degrees(sides), condition.value, not condition.value.piecewise_constant
        degree = int(degrees.max())
        weight = self._scales.norm_factor[sides.cells] * np.sqrt(EDGE_WAVENUMBER * degrees)
        data = self._project(
            sides,
            lambda at, _: np.broadcast_to(at.read(value), at.x.shape[1:])[None],
            degree,
            0.5,
            self._accuracy / weight / degree,
            probe,
        )
        at = edge_positions(self.space.mesh, sides, np.array([0.0, 1.0]))[0]
        ends = np.broadcast_to(at.read(value), sides.ends.shape)
        limits = value(at.along, at.regions) if value.on_edge else ends
        inner = np.hstack([limits, data.modes[0]]) @ edge_interpolation(degree) * probe
        numbers, signs = self.space.edge_dofs(sides, condition.component, degree)
        self._leave_out(sides, data, degrees, weight)
        self._ends.append((sides, numbers, signs, limits))
        return numbers[signs != 0], (np.hstack([ends, inner]) * signs)[signs != 0]

    def settle_jumps(self, values: Floats) -> None:
        """Given values that disagree at a vertex have infinite energy, which no mesh removes.

        The edges there are fitted again to the vertex's value, so that they keep their moments. Then
        the jump does no harm further away.
        """
        fitted = np.zeros(len(values), dtype=bool)
        for sides, numbers, signs, limits in reversed(self._ends):
            jumps = (values[numbers[:, :2]] - limits) * ~fitted[numbers[:, 2:3]]
            np.add.at(
                values, numbers[:, 2:], jumps @ edge_interpolation(numbers.shape[1] - 1)[:2] * signs[:, 2:]
            )
            np.add.at(
                self.jumps, sides.cells, (jumps**2).sum(axis=1) * self._scales.norm_factor[sides.cells] ** 2
            )
            where = int(sides.ends.flat[np.abs(jumps).argmax()])
            self.largest_jump = max(self.largest_jump, (float(np.abs(jumps).max()), where))
            fitted[numbers[:, 2]] = True
        self.has_jump = self.largest_jump[0] > _JUMP * np.abs(values).max(initial=0.0)

    def load(self, on_held: bool = False) -> Floats:
        """The load where its component is free. Or where it is held, which only the reactions need."""
        space, equation, load = self.space, self.equation, np.zeros(self.space.size)
        for term in equation.edges:
            if not (factors := equation.linear(term.load)).entries:
                continue
            sides, components = term.sides(space.mesh), _components(factors)
            labels = space.mesh.edge_labels[sides.rows]
            acts = np.array(
                [np.isin(labels, list(held_labels(equation, i))) == on_held for (i,) in components]
            )
            if not len(sides := sides[acts.any(axis=0)]):
                continue
            degrees = self._degrees(sides)
            weight = (self._scales.norm_factor / self._scales.stiffness)[sides.cells]
            data = self._moments(sides, factors, int(degrees.max()), (not on_held) * self._accuracy / weight)
            data.modes[...] *= acts[:, acts.any(axis=0), None]
            for (component,), modes in zip(components, data.modes, strict=True):
                numbers, signs = space.edge_dofs(sides, component, int(degrees.max()))
                np.add.at(load, numbers, modes @ traces(int(degrees.max())).T * signs)
            if not on_held:
                self._leave_out(sides, data, degrees - 1, weight / np.sqrt(2 * degrees))
        return load

    def blocks(self, term: EdgeTerm) -> tuple[Sides, list[Block], OperatorKind]:
        """The matrices of a term's form. Its coefficients' modes up to twice the degree give them exactly."""
        tangent, sides = self.equation.bilinear(term.form), term.sides(self.space.mesh)
        if not (tangent.entries and len(sides)):
            return sides, [], OperatorKind.ISOTROPIC_SPD
        degree, components = int(self._degrees(sides).max()), _components(tangent)
        modes = self._moments(sides, tangent, 2 * degree, np.zeros(len(sides))).modes
        quadrature = modal_rule(2 * degree, 1)
        shapes, count = traces(degree) @ quadrature.modes[: degree + 1], self.space.unknowns[0].size
        matrices = np.zeros((len(sides), count, degree + 1, count, degree + 1))
        for (i, j), values in zip(components, modes @ quadrature.modes, strict=True):
            matrices[:, i, :, j] = (shapes * (values * quadrature.weights)[:, None]) @ shapes.T
        numbers, signs = map(
            np.hstack, zip(*(self.space.edge_dofs(sides, i, degree) for i in range(count)), strict=True)
        )
        kind = operator_kind(self.equation, dict(zip(tangent.entries, modes[..., 0], strict=True)))
        return sides, [Block(numbers, signs, matrices.reshape(*numbers.shape, -1))], kind

    def _degrees(self, sides: Sides) -> Ints:
        return self.space.side_degrees[sides.cells, sides.sides] + ENRICHMENT

    def _moments(self, sides: Sides, factors: Lowered, degree: int, accuracy: Floats) -> Projection:
        """The projection of each factor times |dx/ds|, so that mode 0 is its integral over the edge."""

        def density(at: Positions, speed: Floats) -> Floats:
            return Evaluator(self.equation, at).array(factors) * speed

        return self._project(sides, density, degree, -0.5, accuracy, not self.equation.is_constant(factors))

    def _project(
        self,
        sides: Sides,
        values: Callable[[Positions, Floats], Floats],
        degree: int,
        order: float,
        accuracy: Floats,
        probe: bool,
    ) -> Projection:
        def sample(items: Ints, corners: Floats, weights: Floats) -> Floats:
            return values(*edge_positions(self.space.mesh, sides[items], corners[..., 0] @ weights.T))

        return project(sample, self._simplices[sides.rows], degree, order, accuracy, probe)

    def _leave_out(self, sides: Sides, data: Projection, felt: Ints, weight: Floats) -> None:
        beyond = np.arange(data.modes.shape[-1]) > felt[:, None]
        squares = data.rest**2 + data.quadrature_error**2 + (data.modes**2 * beyond).sum(axis=(0, 2))
        np.add.at(self.oscillation, sides.cells, squares * weight**2)


def _components(factors: Lowered) -> list[tuple[int, ...]]:
    if any(leaf.derivative for key in factors.entries for leaf in key[1:]):
        raise NotImplementedError("with a degree for each cell, terms on edges may hold no gradients")
    return [tuple(leaf.component for leaf in key[1:]) for key in factors.entries]
