"""One solve of −div(a∇u) + b·∇u + cu = f, and what can be asked of its solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.physics.diffusion.checks import (
    check_problem,
    floating_parts,
    has_velocity,
    load_balance,
    refuse_imbalance,
)
from meshtailor.physics.diffusion.outputs import Gauges, Solved, conduct
from meshtailor.physics.diffusion.system import DiffusionSystem
from meshtailor.physics.integration import integrate
from meshtailor.physics.lagrange import LagrangeSpace, combine, tabulate
from meshtailor.problem import Diffusion, Exact, Output

#: The relative accuracy to which the square of the true error is integrated.
_ERROR_TOLERANCE = 1e-4


def solve_diffusion(
    mesh: TriangleMesh, problem: Diffusion, comm: Comm = MPI.COMM_WORLD
) -> "DiffusionSolution":
    """Solve with isoparametric elements of the problem's degree. Collective."""
    check_problem(mesh, problem)
    with DiffusionSystem(LagrangeSpace(mesh, problem.degree), problem, comm) as system:
        solution = DiffusionSolution(system, system.solve())
    if system.floating.count and has_velocity(problem):
        _check_advected_balance(system)
    return solution


def _check_advected_balance(system: DiffusionSystem) -> None:
    """An imbalance that is only discretisation error shrinks with the degree; a true one stays."""
    mesh, richer = system.space.mesh, replace(system.problem, degree=system.problem.degree + 1)
    with DiffusionSystem(LagrangeSpace(mesh, richer.degree), richer, system.comm) as second:
        second.solve()
    parts = floating_parts(mesh, system.problem)
    allowed = load_balance(mesh, richer, parts)[1] + 3 * np.abs(second.imbalance - system.imbalance)
    refuse_imbalance(mesh, parts, second.imbalance, allowed)


class DiffusionSolution:
    """A `Solution`. Every rank holds all of `values`, the coefficients in `space`, vertices first."""

    def __init__(self, system: DiffusionSystem, solved: Solved) -> None:
        self.space, self.problem, self.comm = system.space, system.problem, system.comm
        self.mesh, self.values = system.space.mesh, solved.values[0]
        self.degrees: Ints = np.full(len(self.mesh.cells), self.space.degree)
        self.dofs = int((~system.boundary.fixed).sum())
        self._solved, self._boundary = solved, system.boundary
        self._function_space, self._numbers = system.function_space, system.numbers
        self._owned_cells = system.distributed.cells[: system.distributed.owned]

    def outputs(self, outputs: Sequence[Output]) -> dict[str, float]:
        values = Gauges(self._boundary, outputs).read(self._solved)[0]
        return {output.name: float(value) for output, value in zip(outputs, values, strict=True)}

    def errors(self, exact: Exact) -> dict[str, float]:
        """`true_error`, relative to the exact solution's energy norm unless that is zero."""
        squares, _ = integrate(
            self.mesh,
            lambda cells, reference: self._energy_densities(exact, cells, reference),
            self._owned_cells,
            2 * self.space.degree + 2,
            _ERROR_TOLERANCE,
            self.comm,
        )
        error, norm = self.comm.allreduce(squares.sum(axis=1)) + self._robin_energies(exact)
        return {"true_error": float(np.sqrt(error / (norm or 1.0)))}

    def _energy_densities(self, exact: Exact, cells: Ints, reference: Floats) -> Floats:
        """Those of the error and of the exact solution, times det J: (2, cells, q)."""
        space, nodes, regions = self.space, self.space.nodes, self.mesh.regions[cells, None]
        x = space.points(nodes, reference, cells)[:, 0]
        true, a = exact.solution.gradient(x, regions), self.problem.conductivity(x, regions)
        miss = true - space.gradient(nodes, self._solved.values, reference, cells)[:, 0]
        densities = np.stack([(slope * conduct(a, slope)).sum(axis=0) for slope in (miss, true)])
        if self.problem.reaction is not None:
            u = exact.solution(x, regions)
            found = combine(self.values[space.dofs[cells]], tabulate(space.degree, reference)[0])
            densities += self.problem.reaction(x, regions).clip(0) * np.stack([u - found, u]) ** 2
        return densities * determinant(space.jacobian(nodes, reference, cells))

    def _robin_energies(self, exact: Exact) -> Floats:
        energies = np.zeros(2)
        for robin, rule in self._boundary.robin:
            points = rule.place(self.space.nodes)
            u, found = (
                exact.solution(points.inside, rule.regions),
                combine(self.values[rule.dofs], rule.basis),
            )
            weights = robin.coefficient(points.x, rule.regions).clip(0) * points.weights
            energies += [(weights * (u - found) ** 2).sum(), (weights * u**2).sum()]
        return energies

    def tabulate(self, reference: Floats) -> dict[str, Floats]:
        if self.comm.rank != 0:
            return {}
        return {"u": combine(self.values[self.space.dofs], tabulate(self.space.degree, reference)[0])}

    def gradient(self, reference: Floats) -> Floats:
        """∇u (2, cells, q) at points (q, 2) of the reference cell, on every rank."""
        return self.space.gradient(self.space.nodes, self._solved.values, reference)[:, 0]

    def function(self) -> Any:
        function = dolfinx.fem.Function(self._function_space, name="u")
        function.x.array[:] = self.values[self._numbers]
        return function
