"""The terms on edges in any space, by a Gauss rule on each edge. They may follow the solution."""

from collections.abc import Iterable, Iterator

import numpy as np

from meshtailor.fem.equation import EdgeTerm, Equation
from meshtailor.fem.evaluation import Evaluator, OperatorKind, matrices_of, operator_kind, vector_of
from meshtailor.fem.points import SidePoints
from meshtailor.fem.space import Space
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.topology import Sides
from meshtailor.parallel import collectively

#: Some cells of one degree, which may repeat, their tangents (..., n, k, k), and the kind of those.
type EdgeMatrices = tuple[Ints, Floats, OperatorKind]


def own_sides(space: Space, term: EdgeTerm) -> Sides:
    """One side for each edge of a term that is this rank's to integrate."""
    sides = term.sides(space.mesh)
    return sides[space.is_mine[sides.cells]]


def edge_vector(space: Space, equation: Equation, part: str, state: Floats | None = None) -> Floats:
    """The "load" or "form" of the terms, in one geometry or in a batch. Collective."""
    total = np.zeros((*space.nodes.shape[1:-1], space.size))
    with collectively(space.comm):
        for term in equation.edges:
            factors = equation.linear(getattr(term, part))
            if factors.entries and len(sides := own_sides(space, term)):
                points = SidePoints(space, sides)
                total += vector_of(points, _evaluator(equation, points, state)(factors))
    return space.summed(total)


def edge_matrices(
    space: Space, equation: Equation, state: Floats | None = None, load_factor: float = 1.0
) -> Iterator[EdgeMatrices]:
    for term in equation.edges:
        for integrand, sign in ((term.form, 1.0), (term.load, -load_factor)):
            if (tangent := equation.bilinear(integrand)).entries and len(sides := own_sides(space, term)):
                for _, places in space.groups(sides.cells):
                    points = SidePoints(space, sides[places])
                    coefficients = _evaluator(equation, points, state)(tangent)
                    yield (
                        points.cells,
                        sign * matrices_of(points, coefficients),
                        operator_kind(equation, coefficients),
                    )


def add_edge_matrices(matrices: Floats, cells: Ints, edges: Iterable[EdgeMatrices]) -> None:
    """Add to the matrices of some cells what belongs to them."""
    for at, values, _ in edges:
        if np.isin(at, cells).any():
            side, cell = np.nonzero(at[:, None] == cells)
            np.add.at(matrices, cell, values[side])


def _evaluator(equation: Equation, points: SidePoints, state: Floats | None) -> Evaluator:
    return Evaluator(equation, points, None if state is None else points.jets(state))
