"""Solving an equation at one degree. Only rank 0 needs the whole mesh."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Self

import numpy as np

from meshtailor.errors import SolveError, warn
from meshtailor.fem.constraints import constrain
from meshtailor.fem.edges import edge_vector
from meshtailor.fem.equation import Equation
from meshtailor.fem.lagrange.assembly import (
    LagrangeLinearisation,
    assemble_load,
    assemble_operator,
    condensed,
)
from meshtailor.fem.lagrange.space import LagrangeSpace
from meshtailor.fem.newton import Newton, equal_steps
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fem.system import Response, System
from meshtailor.fem.ties import tied
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, on_root

#: Eliminating a diagonal multiplier couples each bubble to a dozen cells. On Cook's membrane that is
#: 6 to 8 times slower than eliminating the bubbles, so it is done only up to this many cells.
DIAGONAL_CELLS = 5_000


def solve(mesh: TriangleMesh, equation: Equation, comm: Comm) -> TriangleSolution:
    """One solve, on the mesh of rank 0. Collective."""
    with LagrangeSolver(mesh, equation, comm, reused=not equation.is_linear) as solver:
        solution, net_loads = solver.solve(), solver.net_loads
    if (check := equation.check_net_loads) and solution.constraints.null_space.exists:
        # An imbalance that is only discretisation error shrinks with the degree; a true one stays.
        with LagrangeSolver(mesh, replace(equation, degree=equation.degree + 1), comm) as finer:
            finer.solve()
        on_root(comm, lambda: check(mesh, net_loads, finer.net_loads))
    return solution


class LagrangeSolver:
    """The space of an equation, and the `system` of its last solve, whose factor is kept. Collective.

    `reused` says that it will solve for other data or on moved meshes. Use it in `with`, or call `close`.
    """

    def __init__(self, mesh: TriangleMesh, equation: Equation, comm: Comm, reused: bool = False) -> None:
        self.equation, self._reused, self.cell_count = equation, reused, comm.bcast(len(mesh.cells))
        self.system = System(equation.solver, reused)
        self._is_factorised = False
        self._place(mesh, LagrangeSpace(mesh, equation, comm))
        space, free = self.space, self.space.owned & ~self.constraints.held
        # A multiplier of a cell's own only stands for a function of u.
        counted = np.repeat(
            [unknown.continuous for unknown in space.unknowns], [u.size for u in space.unknowns]
        )
        self.dofs: int = comm.allreduce(int(counted[space.components[free]].sum()))
        self.net_loads = np.zeros(0)

    def move(self, mesh: TriangleMesh) -> None:
        """Go on with a moved copy of the whole mesh, which every rank has."""
        self._place(mesh, self.space.moved(mesh))

    def restate(self, equation: Equation, same_matrix: bool) -> None:
        """Go on with an equation that has other data, but the same unknowns, held dofs and null space."""
        keeps_factor = same_matrix and self._is_factorised and not equation.twin_multiplier
        self.equation = equation
        self._place(self.mesh, self.space)
        self._keeps_factor = self._is_factorised = keeps_factor

    def solve(self, equation: Equation | None = None, guess: Floats | None = None) -> TriangleSolution:
        """Solve the equation, or one that differs from it in its material.

        If a nonlinear one has a stable equilibrium near the `guess`, its load is not followed in steps.
        """
        equation = equation or self.equation
        solution = self._solve(equation, equal_steps(equation), guess)
        if not (equation.twin and equation.twin_multiplier and solution.load_factor):
            return solution
        twin = self._solve(equation.twin, [step.load_factor for step in solution.path])
        if twin.limit:
            warn("no clean pressure was found for this element: its pressure and stresses oscillate")
            return solution
        states, cleaned = {step.load_factor: step.state for step in twin.path}, None
        for step in solution.path:
            state = np.where(
                self.space.is_multiplier[self.space.components], states[step.load_factor], step.state
            )
            cleaned = replace(step, state=state, previous=cleaned)
        assert cleaned
        return cleaned

    def close(self) -> None:
        self.system.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _place(self, mesh: TriangleMesh, space: LagrangeSpace) -> None:
        self.mesh, self.space = mesh, space
        self.constraints = tied(
            space, self.equation, constrain(space, self.equation, space.interpolate, space.null_space())
        )
        self._part_loads = self.constraints.part_loads(self.equation)
        self._load: np.ndarray | None = None
        self._keeps_factor = self._is_factorised = False

    def _solve(
        self, equation: Equation, stops: Sequence[float], guess: Floats | None = None
    ) -> TriangleSolution:
        space, constraints = self.space, self.constraints
        if self._load is None or equation.is_sampled(equation.lower(equation.load)):
            self._load = assemble_load(space, equation) + self._part_loads + constraints.load
        zero = np.zeros(space.size)
        unloaded = TriangleSolution(
            space=space,
            equation=equation,
            constraints=constraints,
            state=zero,
            reactions=zero,
            load=self._load,
            load_factor=0.0,
            mesh=self.mesh,
            degrees=np.broadcast_to(space.degree, self.cell_count),
            dofs=self.dofs,
        )
        if not equation.is_linear:
            newton = Newton(LagrangeLinearisation(space, equation, self._load), self.system)
            near = None if guess is None else newton.from_guess(unloaded, guess, stops[-1])
            return self._described(
                near if near and newton.is_stable(near) else newton.follow_load(unloaded, stops)
            )
        load = self._load + edge_vector(space, equation, "load")
        response = (
            self.system.solve(load, constraints.values)
            if self._keeps_factor
            else self._factorised_solve(equation, load)
        )
        self.net_loads, self._is_factorised = response.net_loads, True
        return self._described(
            replace(unloaded, state=response.state, reactions=response.reactions, load=load, load_factor=1.0)
        )

    def _factorised_solve(self, equation: Equation, load: Floats) -> Response:
        operator, constraints = assemble_operator(self.space, equation), self.constraints
        if self._eliminates_multiplier(equation):
            with suppress(SolveError):
                self.system.factorise(operator, constraints)
                return self.system.solve(load, constraints.values)
        self.system.factorise(condensed(self.space, operator), constraints)
        return self.system.solve(load, constraints.values)

    def _eliminates_multiplier(self, equation: Equation) -> bool:
        is_cheap = self.cell_count <= DIAGONAL_CELLS and equation.solver.method != "iterative"
        has_bubble = any(unknown.kind == "bubble" for unknown in equation.unknowns)
        return equation.diagonal and not self._reused and (is_cheap or not has_bubble)

    def _described(self, solution: TriangleSolution) -> TriangleSolution:
        details, system = dict(solution.equation.details), self.system
        if details and system.solver:
            is_diagonal = not system.operator.condensed and self.space.is_multiplier.any()
            details["condensed"] = "pressure" if is_diagonal else "cell interiors"
        if system.iterations:
            details["linear_iterations"] = system.iterations
        return replace(solution, details=details | dict(solution.details))
