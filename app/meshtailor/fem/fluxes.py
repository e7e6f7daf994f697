"""Fluxes, forces and moments through edges, from residuals, which converge as fast as the energy."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from meshtailor.fem.constraints import supported_labels
from meshtailor.fem.edges import own_sides
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import form_rule
from meshtailor.fem.functionals import Equilibrium, Functional, Integral
from meshtailor.fem.lowering import Role
from meshtailor.fem.points import Jets, Points, SidePoints
from meshtailor.fem.space import Space, add_at
from meshtailor.fem.subsets import cell_rules
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import barycentric, cross
from meshtailor.meshing.mesh import CORNERS
from meshtailor.meshing.topology import Sides, fans, labelled_sides, marked_vertices, topology
from meshtailor.parallel import collectively, summed
from meshtailor.problem import Output

_ENDS = np.array([0.0, 1.0])
#: A load may be far from any polynomial, and the cells along a curve are few.
_LOAD_SPARE = 8


class _Resultant(Functional):
    """∫(σn)ᵢ d over the output's edges, for one component i. d is 1, or its lever about the point `at`.

    At finite strain the lever is that of the deformed body. The derivative takes it as fixed.
    """

    def __init__(self, space: Space, equation: Equation, output: Output, component: int) -> None:
        super().__init__(space, equation)
        self._output, self._component = output, component
        self._about = output.at if output.component == "moment" else None

    def _lever(self, solved: Equilibrium, points: Points) -> Any:
        if self._about is None:
            return 1.0
        other = 1 - self._component
        arm = points.x[other] - self._about[other]
        if not self.equation.is_linear:
            arm = arm + points.jets(solved.state)(other, 0)
        return arm if self._component else -arm

    def _on_labels(self, sides: Sides) -> Bools:
        return np.isin(self.space.mesh.edge_labels[sides.rows], list(self._output.labels or ()))

    def _test(self, *jets: Any) -> Jets:
        return lambda component, derivative: jets[derivative] if component == self._component else 0.0

    def _traction(self, points: SidePoints, weight: Floats) -> list[Integral]:
        """∫σn × weight, with σ from the solution's own gradient."""
        test, lower = self._test(0.0, *(weight * points.normal)), self.equation.lower
        return [
            Integral(lower(self.equation.form), points, test),
            Integral(lower(self.equation.prestress), points, test, -1.0, is_load=True),
        ]


class Flux(_Resultant):
    """Through edges that are outer ones or have a condition. An interior curve counts both its sides.

    Where the component is not held, the conditions give σn = g. Where it is, the reactions R do:

        flux = R(z) + ∫_held (σn − g)(χ − z) + ∫χg.

    χ is d on the chosen edges, and z is the piecewise linear function whose value at a vertex is d times
    their share of the length of its held edges. In a force the middle term acts only beside a vertex shared
    with other held edges, and makes the fluxes through the parts of a boundary add up to the whole.
    """

    def __init__(self, space: Space, equation: Equation, output: Output, component: int) -> None:
        super().__init__(space, equation, output, component)
        held = supported_labels(equation, component)
        mesh, sides = space.mesh, labelled_sides(space.mesh, held)
        self._vertices = np.unique(sides.ends[self._on_labels(sides)])
        self._held = sides[np.isin(sides.ends, self._vertices).any(axis=1)]
        self._near = np.flatnonzero(np.isin(mesh.cells, self._vertices).any(axis=1))
        hats = space.hats(self._near)[:, len(space.is_multiplier) * self._vertices + component]
        self._dofs = np.flatnonzero(np.diff(hats.indptr))
        self._hats = hats[self._dofs].T.tocsr()
        uneven = self._held.ends[~self._on_labels(self._held) | (self._about is not None)]
        self._beside = self._held[
            np.isin(self._held.ends, np.intersect1d(self._vertices, uneven)).any(axis=1)
            & space.is_mine[self._held.cells]
        ]
        self._loaded = []
        for term in equation.edges:
            sides = own_sides(space, term)
            sides = sides[self._on_labels(sides) | np.isin(sides.rows, self._beside.rows)]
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
        z[self._dofs] = self._placed(solved)[0] @ self._hats * solved.constraints.supported[self._dofs]
        cells = self._near[space.is_mine[self._near]]
        return super().derivative(solved) + self._partial(
            solved, self._residual(solved, z, cells), Role.STATE
        )

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        return iter(self._placed(solved)[1])

    def _placed(self, solved: Equilibrium) -> tuple[Floats, list[Integral]]:
        """z at the vertices, and the integrals, in the solution's geometry."""
        if (
            self._geometry
            and self._geometry[0] is solved.space
            and (self._about is None or self.equation.is_linear)
        ):
            return self._geometry[1:]
        space, equation, held = solved.space, self.equation, self._held
        # z is kept only at the ends of the held edges, which are few.
        vertices, ends = np.unique(held.ends, return_inverse=True)
        chords = space.nodes[..., held.ends[:, 1]] - space.nodes[..., held.ends[:, 0]]
        lengths = np.repeat(np.hypot(*chords)[..., None], 2, axis=-1)
        levers = self._lever(solved, SidePoints(space, held, _ENDS)) if self._about and len(held) else 1.0
        z = add_at(ends, lengths * levers * self._on_labels(held)[:, None], len(vertices)) / add_at(
            ends, lengths, len(vertices)
        )

        def at(some: Ints) -> Floats:
            places = np.searchsorted(vertices, some).clip(max=len(vertices) - 1)
            return z[..., places] * (vertices[places] == some) if len(vertices) else np.zeros(len(some))

        def chosen(points: SidePoints) -> Floats:
            return self._on_labels(points.sides)[:, None] * self._lever(solved, points)

        def rest(points: SidePoints) -> Floats:
            """χ − z."""
            start, end = (at(each)[..., None] for each in points.sides.ends.T)
            return chosen(points) - start - points.s * (end - start)

        integrals = []
        if len(self._beside):
            points = SidePoints(space, self._beside, inset=True)
            integrals += self._traction(points, rest(points))
        for term, sides, is_held in self._loaded:
            points = SidePoints(space, sides)
            weight = self._test(chosen(points) - is_held * rest(points), 0.0, 0.0)
            integrals.append(Integral(equation.lower(term.load), points, weight, is_load=True))
            integrals.append(Integral(equation.lower(term.form), points, weight, -1.0))
        self._geometry = space, at(self._vertices), integrals
        return self._geometry[1:]


class SectionFlux(_Resultant):
    """Through one side of a curve, out of the output's `regions` or along its `direction`.

    With the residual r of the cells on that side alone,  flux = r(z) + ∫σn (d − z).  z is piecewise linear,
    and d at each vertex of the curve. It is 0 at an end that other unknown fluxes share: a support's, a
    point's, or that round an open end.
    """

    def __init__(self, space: Space, equation: Equation, output: Output, component: int) -> None:
        super().__init__(space, equation, output, component)
        mesh, every = space.mesh, labelled_sides(space.mesh)
        chosen = self._on_labels(every) & self._faces_out(every)
        self._sides, self._corners = (
            every[chosen & space.is_mine[every.cells]],
            np.zeros(mesh.cells.shape, dtype=bool),
        )
        if chosen.any():
            cuts = np.zeros(len(topology(mesh).edges), dtype=bool)
            cuts[topology(mesh).labelled[every.rows[chosen]]] = True
            around = fans(mesh, cuts)
            at_ends = around[every.cells[:, None], (every.sides[:, None] + np.arange(1, 3)) % 3]
            unknown = np.isin(every.rows, every.rows[chosen]) | np.isin(
                mesh.edge_labels[every.rows], list(supported_labels(equation, component))
            )
            shared = np.append(at_ends[unknown & ~chosen], around[np.isin(mesh.cells, marked_vertices(mesh))])
            self._corners = np.isin(around, np.setdiff1d(at_ends[chosen], shared))
        near = self._corners.any(axis=1) & space.is_mine
        self._cells, self._terms = np.flatnonzero(near), []
        for term in equation.edges:
            if term.labels is None:  # the remainder of an integration by parts, over these cells alone
                sides = every[every.outer | chosen]
            else:
                sides = term.sides(mesh)
                sides = sides[~np.isin(sides.rows, every.rows[chosen])]
            if near[sides.cells].any():
                self._terms.append((term, sides[near[sides.cells]]))

    def _faces_out(self, sides: Sides) -> Bools:
        mesh, output = self.space.mesh, self._output
        if output.direction is None:
            return np.isin(mesh.regions[sides.cells], list(output.regions or ()))
        chords = np.subtract(*mesh.points[sides.ends.T[::-1]]) * np.where(sides.forward, 1, -1)[:, None]
        return sides.outer | (cross(np.array(output.direction), chords) > 0)

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        space, equation, lower = solved.space, solved.equation, solved.equation.lower
        for points in cell_rules(space, self._cells, form_rule(equation, space) - 2 * equation.degree):
            yield Integral(lower(equation.form), points, self._test(*self._z(solved, points)))
        for points in (
            cell_rules(space, self._cells, _LOAD_SPARE) if equation.linear(equation.load).entries else ()
        ):
            yield Integral(
                lower(equation.load), points, self._test(*self._z(solved, points)), -1.0, is_load=True
            )
        for term, sides in self._terms:
            points = SidePoints(space, sides)
            test = self._test(*self._z(solved, points))
            yield Integral(lower(term.form), points, test)
            yield Integral(lower(term.load), points, test, -1.0, is_load=True)
        if len(self._sides):
            points = SidePoints(space, self._sides, inset=True)
            yield from self._traction(points, self._lever(solved, points) - self._z(solved, points)[0])

    def _z(self, solved: Equilibrium, points: Points) -> tuple[Floats, ...]:
        corners = self._corners[points.cells] * self._lever(
            solved, Points(solved.space, points.cells, CORNERS)
        )
        return linear_jets(points, corners)


def linear_jets(points: Points, corners: Floats) -> tuple[Floats, ...]:
    """The value and the two derivatives of the function with these values (..., cells, 3) at the corners."""
    values = (barycentric(points.reference) * corners[..., None, :]).sum(axis=-1)
    along_xi, along_eta = (corners[..., i, None] - corners[..., :1] for i in (1, 2))
    return values, *(
        along_xi * points.inverse[0, axis] + along_eta * points.inverse[1, axis] for axis in range(2)
    )


class SupportForce(Functional):
    """One component of the force that a point support exerts."""

    def __init__(self, space: Space, equation: Equation, at: Sequence[float], component: int) -> None:
        super().__init__(space, equation)
        self._dofs = space.dofs_at(at, component)
        near = np.isin(space.mesh.cells, marked_vertices(space.mesh, [at])).any(axis=1)
        self._cells = np.flatnonzero(near & space.is_mine)

    def value(self, solved: Equilibrium) -> Floats:
        with collectively(self.space.comm):
            forces = solved.support_forces(self._dofs)
        return summed(self.space.comm, forces.sum(axis=-1))

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        z = np.zeros(self.space.size)
        z[self._dofs] = solved.constraints.held[self._dofs]
        return self._residual(solved, z, self._cells)
