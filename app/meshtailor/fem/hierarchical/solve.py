"""Solving a linear equation with a degree for each triangle."""

from functools import partial

import numpy as np

from meshtailor.fem.condensation import Operator
from meshtailor.fem.constraints import NullSpace
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import OperatorKind
from meshtailor.fem.hierarchical.assembly import Assembly
from meshtailor.fem.hierarchical.cells import CellBatch
from meshtailor.fem.hierarchical.estimate import Indicators, indicators, relaxed
from meshtailor.fem.hierarchical.space import HierarchicalSpace
from meshtailor.fem.projection import Simplices
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fem.system import Response, System
from meshtailor.fields import Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, collectively

#: The highest degree of a cell.
MAX_DEGREE = 20
#: Below this relative error, a solve is good enough to judge the balance of loads.
RESOLVED = 0.05


class HierarchicalSolver:
    """Solves one equation on a mesh and its refinements. Collective; every rank has the whole mesh."""

    def __init__(self, mesh: TriangleMesh, equation: Equation, comm: Comm) -> None:
        self.equation, self.comm = equation, comm
        # The fit of given values keeps their means, so only a part that floats needs attention.
        self._floats = bool(equation.parts and any(part.floats for part in equation.parts(mesh)[1]))
        self.lowest_degree = 1 + any(unknown.kind == "multiplier" for unknown in equation.unknowns)

    def space(self, mesh: TriangleMesh, degrees: Ints) -> HierarchicalSpace:
        return HierarchicalSpace(mesh, degrees, self.equation, self.comm)

    def load_size(self, mesh: TriangleMesh) -> float:
        """A first idea of the norm of the solution that the load in the cells causes."""
        space, total = self.space(mesh, np.full(len(mesh.cells), self.lowest_degree)), 0.0
        simplices = Simplices.of(mesh, mesh.cells, space.box)
        with collectively(self.comm):
            for batch in (CellBatch(space, self.equation, *each) for each in space.batches):
                loads, (oscillation, _, _) = batch.loads(simplices, np.inf)
                felt = np.linalg.norm(loads, axis=1) * batch.scales.norm_factor / batch.scales.stiffness
                total += felt @ felt + oscillation @ oscillation
        return float(np.sqrt(self.comm.allreduce(total)))

    def solve(
        self, mesh: TriangleMesh, degrees: Ints, accuracy: float
    ) -> tuple[TriangleSolution, Indicators, int]:
        """The solution, its error indicators, and the number of global solves that they took.

        Data are integrated to an absolute `accuracy` in the norm of the solution.
        """
        space, equation = self.space(mesh, degrees), self.equation
        parts = equation.parts(mesh) if equation.parts and self._floats else ()
        assembly = Assembly(space, equation, accuracy, NullSpace(space, *parts))
        own, iterations = self._solve(assembly, assembly.own)
        if assembly.own.kind == OperatorKind.ISOTROPIC_SPD:
            found, solves = indicators(assembly, own.state, relaxed(assembly, own.state)), 1
        else:
            better = self._solve(assembly, assembly.enriched)[0]
            found, solves = indicators(assembly, own.state, better.state), 2
            if (
                equation.check_net_loads
                and self._floats
                and np.linalg.norm(found.enrichment_norms) < RESOLVED * found.norm
            ):
                equation.check_net_loads(space.mesh, own.net_loads, better.net_loads)
        solution = TriangleSolution(
            space=space,
            equation=equation,
            constraints=assembly.constraints,
            state=own.state,
            reactions=own.reactions,
            load=assembly.load,
            held_load=partial(assembly.edges.load, on_held=True),
            mesh=space.mesh,
            degrees=space.degrees,
            dofs=space.unknown_count,
            details={"linear_iterations": iterations} if iterations else {},
        )
        return solution, found, solves

    def _solve(self, assembly: Assembly, operator: Operator) -> tuple[Response, int]:
        given = assembly.constraints.values * operator.kept
        with System(self.equation.solver) as system:
            system.factorise(operator, assembly.constraints)
            return system.solve(assembly.load, given), system.iterations
