"""Outputs as functionals of a solution, each with its value and with its derivative as a vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fem.constraints import Constraints, held_labels
from meshtailor.fem.edges import own_sides
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator, form_rule, vector_of
from meshtailor.fem.location import points_holding
from meshtailor.fem.lowering import Lowered, Role
from meshtailor.fem.points import Jets, Points, SidePoints
from meshtailor.fem.space import Space, add_at
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.topology import Sides, labelled_sides
from meshtailor.parallel import collectively, summed
from meshtailor.problem import Labels, Output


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

    def support_forces(self, dofs: Ints) -> Floats:
        """The reactions at some dofs, where they are held and this rank's own."""
        forces = self.reactions[..., dofs] - (
            self.load_factor * self.held_load()[dofs] if self.held_load else 0.0
        )
        return forces * (self.constraints.held[dofs] & self.space.owned[dofs])


class Integral(NamedTuple):
    """Σ weight × expression over some points, with these jets in place of the test function's."""

    expression: Lowered
    points: Points
    test: Jets | None = None
    sign: float = 1.0
    #: Whether it grows with the load factor.
    is_load: bool = False

    def weights(self, solved: Equilibrium) -> Floats:
        return self.points.weights * (self.sign * solved.load_factor**self.is_load)

    def evaluate(self, solved: Equilibrium, role: Role | None = None) -> dict[Any, Any]:
        evaluator = Evaluator(solved.equation, self.points, self.points.jets(solved.state), self.test)
        return evaluator(self.expression.by(role) if role else self.expression)


class Functional(ABC):
    """Set up for one space, it serves all its solutions, in any moved geometry. Methods are collective."""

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
        for points in _rules(space, cells, form_rule(equation, space) - 2 * equation.degree):
            yield Integral(equation.lower(equation.form), points, points.jets(test))
        for term in equation.edges:
            if len(sides := own_sides(space, term)):
                points = SidePoints(space, sides)
                yield Integral(equation.lower(term.form), points, points.jets(test))
                if equation.lower(term.load).by(Role.STATE).entries:
                    yield Integral(equation.lower(term.load), points, points.jets(test), -1.0, is_load=True)


class PointValue(Functional):
    def __init__(self, space: Space, equation: Equation, quantity: Lowered, output: Output) -> None:
        super().__init__(space, equation)
        self._quantity, self._output = quantity, output
        self._points = self._locate(space)

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        if len(self._points.cells):
            yield Integral(self._quantity, self._points)

    def value(self, solved: Equilibrium) -> Floats:
        if self._points.space is not solved.space:
            self._points = self._locate(solved.space)
        return super().value(solved)

    def _locate(self, space: Space) -> Points:
        has_patches = any(u.kind == "multiplier" and u.continuous for u in space.unknowns)
        fitted = (
            has_patches
            and self.equation.degree == 1
            and any(leaf.derivative for leaf in self._quantity.leaves)
        )
        points = points_holding(space, self._output.at or (), fitted)
        if points is None:
            raise InputError(
                f"outputs.{self._output.name}: the point {self._output.at} lies outside the domain"
            )
        return points


class DomainIntegral(Functional):
    def __init__(
        self, space: Space, equation: Equation, quantity: Lowered, regions: Labels | None = None
    ) -> None:
        super().__init__(space, equation)
        self._quantity, self._cells = quantity, space.cells
        if regions is not None:
            self._cells = space.cells[np.isin(space.mesh.regions[space.cells], list(regions))]
        self._is_plain = not quantity.data and quantity.degree(lambda _: True) == 1
        self._weights: Floats | None = None

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        return (Integral(self._quantity, points) for points in _rules(solved.space, self._cells, 2))

    def value(self, solved: Equilibrium) -> Floats:
        """For a batch on one geometry, the integral of u itself is one product with the derivative."""
        if not (self._is_plain and solved.state.ndim > 1 and solved.space is self.space):
            return super().value(solved)
        if self._weights is None:
            partials = (
                vector_of(part.points, self._quantity.by(Role.STATE)(lambda _: 0.0))
                for part in self.integrals(solved)
            )
            self._weights = sum(partials, np.zeros(self.space.size))
        return np.vecdot(solved.state, self._weights)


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


class Flux(Functional):
    """One component of ∫σn over labelled edges, where σ is the flux. An interior curve counts both its sides.

    Where the component is not held, the conditions give σn = g. Where it is, the reactions R do, which
    converge as fast as the energy:

        flux = R(z) + ∫_held (σn − g)(χ − z) + ∫χg.

    χ is 1 on the chosen edges, and z is the piecewise linear function whose value at a vertex is their share
    of the length of its held edges. The middle term acts only beside a vertex shared with other held edges,
    and makes the fluxes through the parts of a boundary add up to that through the whole.
    """

    def __init__(self, space: Space, equation: Equation, labels: Labels, component: int) -> None:
        super().__init__(space, equation)
        self._labels, self._component, held = labels, component, held_labels(equation, component)
        mesh, sides = space.mesh, labelled_sides(space.mesh, held)
        self._vertices = np.unique(sides.ends[self._chosen(sides)])
        self._held = sides[np.isin(sides.ends, self._vertices).any(axis=1)]
        self._near = np.flatnonzero(np.isin(mesh.cells, self._vertices).any(axis=1))
        hats = space.hats(self._near)[:, len(space.is_multiplier) * self._vertices + component]
        self._dofs = np.flatnonzero(np.diff(hats.indptr))
        self._hats = hats[self._dofs].T.tocsr()
        shared = np.intersect1d(self._vertices, self._held.ends[~self._chosen(self._held)])
        self._beside = self._held[
            np.isin(self._held.ends, shared).any(axis=1) & space.is_mine[self._held.cells]
        ]
        self._loaded = []
        for term in equation.edges:
            sides = own_sides(space, term)
            sides = sides[self._chosen(sides) | np.isin(sides.rows, self._beside.rows)]
            if term.labels is not None and len(sides):
                self._loaded.append((term, sides, np.isin(mesh.edge_labels[sides.rows], list(held))[:, None]))
        self._geometry: tuple[Space, Floats, list[Integral]] | None = None

    def value(self, solved: Equilibrium) -> Floats:
        with collectively(self.space.comm):
            at_vertices = (self._hats @ solved.support_forces(self._dofs).T).T
        reaction = np.vecdot(at_vertices, self._placed(solved)[0])
        return summed(self.space.comm, reaction) + super().value(solved)

    def derivative(self, solved: Equilibrium) -> Floats:
        space, z = self.space, np.zeros(self.space.size)
        z[self._dofs] = self._placed(solved)[0] @ self._hats * solved.constraints.held[self._dofs]
        cells = self._near[space.is_mine[self._near]]
        return super().derivative(solved) + self._partial(
            solved, self._residual(solved, z, cells), Role.STATE
        )

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        return iter(self._placed(solved)[1])

    def _chosen(self, sides: Sides) -> np.ndarray:
        return np.isin(self.space.mesh.edge_labels[sides.rows], list(self._labels))

    def _placed(self, solved: Equilibrium) -> tuple[Floats, list[Integral]]:
        """z at the vertices, and the integrals, in the solution's geometry."""
        if self._geometry and self._geometry[0] is solved.space:
            return self._geometry[1:]
        space, equation, held = solved.space, self.equation, self._held
        # z is kept only at the ends of the held edges, which are few.
        vertices, ends = np.unique(held.ends, return_inverse=True)
        chords = space.nodes[..., held.ends[:, 1]] - space.nodes[..., held.ends[:, 0]]
        lengths = np.repeat(np.hypot(*chords)[..., None], 2, axis=-1)
        z = add_at(ends, lengths * self._chosen(held)[:, None], len(vertices)) / add_at(
            ends, lengths, len(vertices)
        )

        def at(some: Ints) -> Floats:
            places = np.searchsorted(vertices, some).clip(max=len(vertices) - 1)
            return z[..., places] * (vertices[places] == some) if len(vertices) else np.zeros(len(some))

        def rest(points: SidePoints) -> Floats:
            """χ − z."""
            start, end = (at(each)[..., None] for each in points.sides.ends.T)
            return self._chosen(points.sides)[:, None] - start - points.s * (end - start)

        def test(*jets: Any) -> Jets:
            return lambda component, derivative: jets[derivative] if component == self._component else 0.0

        integrals = []
        if len(self._beside):
            points = SidePoints(space, self._beside, inset=True)
            integrals.append(
                Integral(equation.lower(equation.form), points, test(0.0, *(rest(points) * points.normal)))
            )
        for term, sides, is_held in self._loaded:
            points = SidePoints(space, sides)
            weight = test(self._chosen(sides)[:, None] - is_held * rest(points), 0.0, 0.0)
            integrals.append(Integral(equation.lower(term.load), points, weight, is_load=True))
            integrals.append(Integral(equation.lower(term.form), points, weight, -1.0))
        self._geometry = space, at(self._vertices), integrals
        return self._geometry[1:]


def functional_of(space: Space, equation: Equation, output: Output) -> Functional:
    """Collective."""
    if output.kind == "energy":
        if equation.energy is None:
            return Work(space, equation)
        return DomainIntegral(space, equation, equation.lower(equation.energy))
    is_flux, quantity = output.kind in ("flux", "reaction"), equation.quantity(output.component)
    if (
        quantity is None
        or len(quantity.entries) > 1
        or (is_flux and output.component not in (None, "x", "y"))
    ):
        names = ["x", "y"][: 2 * bool(space.unknowns[0].shape)] + [
            name for name in equation.quantities if name != "u" and not is_flux
        ]
        raise InputError(f"outputs.{output.name}.component must be one of {', '.join(names) or 'none'}")
    if is_flux:
        return Flux(space, equation, output.labels or frozenset(), int(output.component == "y"))
    if output.kind == "point":
        return PointValue(space, equation, quantity, output)
    return DomainIntegral(space, equation, quantity, output.labels)


def _rules(space: Space, cells: Ints, spare: int) -> Iterator[Points]:
    """Rules of degree 2p + spare."""
    for chunk in space.chunks(cells, 12 * space.nodes[0, ..., 0].size if space.nodes.size else 1):
        yield Points.of_rule(space, chunk, 2 * int(space.degrees[chunk[0]]) + spare)
