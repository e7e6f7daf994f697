"""Outputs as functionals of a solution, each with its value and with its derivative as a vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fem.constraints import Constraints
from meshtailor.fem.edges import own_sides
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator, form_rule, vector_of
from meshtailor.fem.location import needs_fit, points_holding
from meshtailor.fem.lowering import Lowered, Role
from meshtailor.fem.points import Jets, Points, SidePoints
from meshtailor.fem.space import Space
from meshtailor.fem.subsets import Subset, cell_rules
from meshtailor.fields import Floats, Ints
from meshtailor.parallel import collectively, summed
from meshtailor.problem import Output


@dataclass(frozen=True, eq=False, kw_only=True)
class Equilibrium:
    """A state that solves an equation under `load_factor` times its loads, or a batch of such states."""

    space: Space
    equation: Equation
    constraints: Constraints
    state: Floats
    #: Internal less external forces, and the external ones.
    reactions: Floats
    load: Floats
    load_factor: float = 1.0
    #: Gives the load on the held dofs, if the solve left that out.
    held_load: Callable[[], Floats] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "equation", self.equation.at_load(self.load_factor))

    def support_forces(self, dofs: Ints) -> Floats:
        """The reactions at some dofs, where they are supported and this rank's own."""
        forces = self.reactions[..., dofs] - (
            self.load_factor * self.held_load()[dofs] if self.held_load else 0.0
        )
        if ties := self.constraints.ties:
            forces += self.load_factor * ties.forces[dofs]
        return forces * (self.constraints.supported[dofs] & self.space.owned[dofs])


class Integral(NamedTuple):
    """Σ weight × expression over some points, with these jets in place of the test function's."""

    expression: Lowered
    points: Points
    test: Jets | None = None
    sign: Floats | float = 1.0
    #: Whether it grows with the load factor.
    is_load: bool = False

    def weights(self, solved: Equilibrium) -> Floats:
        return self.points.weights * (self.sign * solved.load_factor**self.is_load)

    def evaluate(self, solved: Equilibrium, role: Role | None = None) -> dict[Any, Any]:
        evaluator = Evaluator(solved.equation, self.points, self.points.jets(solved.state), self.test)
        return evaluator(self.expression.by(role) if role else self.expression)


class Functional(ABC):
    """Set up for one space, it serves all its solutions, in any moved geometry. Methods are collective."""

    #: Whether it serves a batch in which each state has a geometry of its own.
    takes_moved_batches = True

    def __init__(self, space: Space, equation: Equation) -> None:
        self.space, self.equation = space, equation

    @abstractmethod
    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        """This rank's part of it."""

    def value(self, solved: Equilibrium) -> Floats:
        """A number, or one for each of a batch."""
        total = np.zeros(solved.state.shape[:-1])
        with collectively(self.space.comm):
            for part in self.integrals(solved):
                total += (part.evaluate(solved)[0,] * part.weights(solved)).sum(axis=(-2, -1))
        return summed(self.space.comm, total)

    def derivative(self, solved: Equilibrium) -> Floats:
        """∂J/∂u for each dof. It is the load of the adjoint problem, and at a point it is a point load."""
        return self._partial(solved, self.integrals(solved), Role.STATE)

    def _partial(self, solved: Equilibrium, integrals: Iterator[Integral], role: Role) -> Floats:
        total = np.zeros(self.space.size)
        with collectively(self.space.comm):
            for part in integrals:
                total += vector_of(part.points, part.evaluate(solved, role), part.weights(solved))
        return self.space.summed(total)

    def _residual(self, solved: Equilibrium, test: Floats, cells: Ints) -> Iterator[Integral]:
        """The equation's left side on some cells, less any load that follows u, for the test function."""
        equation, space = self.equation, solved.space
        for points in cell_rules(space, cells, form_rule(equation, space) - 2 * equation.degree):
            yield Integral(equation.lower(equation.form), points, points.jets(test))
        for term in equation.edges:
            if len(sides := own_sides(space, term)):
                points = SidePoints(space, sides)
                yield Integral(equation.lower(term.form), points, points.jets(test))
                if equation.lower(term.load).by(Role.STATE).entries:
                    yield Integral(equation.lower(term.load), points, points.jets(test), -1.0, is_load=True)


class PointValue(Functional):
    takes_moved_batches = False

    def __init__(self, space: Space, equation: Equation, quantity: Lowered, output: Output) -> None:
        super().__init__(space, equation)
        self._quantity, self._output = quantity, output
        self._points = self._locate(space)

    def by_cell(self, solved: Equilibrium) -> tuple[Points, Floats]:
        """The point in each of this rank's cells that hold it, and the value there."""
        part = Integral(self._quantity, self._points)
        return self._points, (part.evaluate(solved)[0,] + 0 * part.points.weights)[:, 0] if len(
            part.points.cells
        ) else np.zeros(0)

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        if len(self._points.cells):
            yield Integral(self._quantity, self._points)

    def value(self, solved: Equilibrium) -> Floats:
        if self._points.space is not solved.space:
            self._points = self._locate(solved.space)
        return super().value(solved)

    def _locate(self, space: Space) -> Points:
        fitted = needs_fit(self.equation, self._quantity)
        points = points_holding(space, self._output.at or (), fitted, self._output.regions)
        if points is None:
            raise InputError(
                f"outputs.{self._output.name}: the point {self._output.at} lies outside the domain"
            )
        return points


class SubsetIntegral(Functional):
    """∫quantity over a subset of the body, or with `averaged` that over the subset's size."""

    def __init__(self, equation: Equation, quantity: Lowered, subset: Subset, averaged: bool = False) -> None:
        super().__init__(subset.space, equation)
        self._quantity, self._subset, self._averaged = quantity, subset, averaged
        self._is_plain = not quantity.data and quantity.degree(lambda _: True) == 1
        self._weights: Floats | None = None
        self._sizes: tuple[Space, Floats] | None = None

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        for points in self._subset.rules(solved.space):
            yield Integral(self._quantity, points, sign=points.read(self.space.measure))

    def value(self, solved: Equilibrium) -> Floats:
        """For a batch on one geometry, the integral of u itself is one product with the derivative."""
        if not (self._is_plain and solved.state.ndim > 1 and solved.space is self.space):
            return super().value(solved) / self._size(solved)
        if self._weights is None:
            self._weights = self.derivative(replace(solved, state=solved.state[0]))
        return np.vecdot(solved.state, self._weights)

    def derivative(self, solved: Equilibrium) -> Floats:
        return super().derivative(solved) / self._size(solved)

    def _size(self, solved: Equilibrium) -> Floats | float:
        if not self._averaged:
            return 1.0
        if self._sizes is None or self._sizes[0] is not solved.space:
            total = np.zeros(solved.space.nodes.shape[1:-1])
            with collectively(self.space.comm):
                for points in self._subset.rules(solved.space):
                    total += points.volumes.sum(axis=(-2, -1))
            self._sizes = solved.space, summed(self.space.comm, total)
        return self._sizes[1]


class Work(Functional):
    """a(u, u) of a linear equation: the work of the internal forces on u, the multiplier apart."""

    def value(self, solved: Equilibrium) -> Floats:
        state = self._primal(solved) * self.space.owned if self.space.comm.size > 1 else self._primal(solved)
        work = np.vecdot(state, solved.reactions) + np.vecdot(state, solved.load)
        return summed(self.space.comm, work)

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        return self._residual(solved, self._primal(solved), self.space.cells)

    def derivative(self, solved: Equilibrium) -> Floats:
        forces = self._partial(solved, self.integrals(solved), Role.TEST)
        return super().derivative(solved) + forces * ~self.space.is_multiplier[self.space.components]

    def _primal(self, solved: Equilibrium) -> Floats:
        is_multiplier = self.space.is_multiplier
        return solved.state * ~is_multiplier[self.space.components] if is_multiplier.any() else solved.state
