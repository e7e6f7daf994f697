"""Solving an equation with a degree for each triangle, and again in the enriched space for its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from meshtailor.fem.constraints import NullSpace
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import OperatorKind
from meshtailor.fem.hierarchical.assembly import Assembly
from meshtailor.fem.hierarchical.cells import CellBatch
from meshtailor.fem.hierarchical.estimate import Indicators, indicators, relaxed
from meshtailor.fem.hierarchical.nonlinear import NonlinearAssembly, transferred
from meshtailor.fem.hierarchical.space import HierarchicalSpace
from meshtailor.fem.hierarchical.waves import unresolved_waves
from meshtailor.fem.newton import Newton, equal_steps
from meshtailor.fem.outputs import functional_of
from meshtailor.fem.projection import Simplices
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fem.system import System
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, collectively
from meshtailor.problem import Output

#: The highest degree of a cell.
MAX_DEGREE = 20
#: Below this relative error, a solve is good enough to judge the balance of loads.
RESOLVED = 0.05
#: A cell is flat if it is this many times longer than high. Relaxation then misses most of the error.
#: The layers round a singular vertex stay below it.
FLAT = 12.0


@dataclass(frozen=True)
class EnrichedSolve:
    """A solution, and what the enriched space tells of it. It holds the cells' matrices."""

    assembly: Assembly
    solution: TriangleSolution
    enriched: TriangleSolution
    found: Indicators
    #: The global solves that it took, back-substitutions apart.
    solves: int
    #: For each output asked for: its derivative, and its adjoint in the space and in the enriched one.
    adjoints: Sequence[tuple[Floats, Floats, Floats]] = ()
    #: If even the enriched space misses a wave or a resonance, each cell's share of that. Their norm is 1.
    unresolved: Floats | None = None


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
        self,
        mesh: TriangleMesh,
        degrees: Ints,
        accuracy: float,
        outputs: Sequence[Output] = (),
        near: TriangleSolution | None = None,
        follows_load: bool = True,
    ) -> EnrichedSolve:
        """With data integrated to an absolute `accuracy` in the norm of the solution.

        A nonlinear equation starts from the solution `near`, at its load. If that fails it `follows_load`
        from none, or else takes one linear step. The enriched solution is always one linear step further.
        """
        assembly, start = self._assembled(mesh, degrees, accuracy)
        space, equation = assembly.space, self.equation
        if isinstance(assembly, NonlinearAssembly):
            start = _equilibrium(assembly, start, near, follows_load)
        is_flat = bool((mesh.diameters**2 > 2 * FLAT * mesh.areas).any())
        with System(equation.solver) as own, System(equation.solver) as enriched:
            own.factorise(assembly.own, assembly.constraints)
            solution, net_loads = _stepped(start, own, space)
            if assembly.own.kind == OperatorKind.ISOTROPIC_SPD and not (is_flat or outputs):
                better = replace(solution, space=space.enriched, state=relaxed(assembly, solution.state))
                return EnrichedSolve(
                    assembly, solution, better, indicators(assembly, solution.state, better.state), 1
                )
            at = replace(solution, space=space.enriched, constraints=assembly.enriched_constraints)
            # A stress norm has no derivative where it vanishes.
            loads = [
                np.nan_to_num(functional_of(at.space, equation, out).derivative(at), posinf=0, neginf=0)
                for out in outputs
            ]
            plain = [own.solve_transposed(load) for load in loads]
            if not assembly.phases.any():
                own.close()
            enriched.factorise(assembly.enriched, assembly.enriched_constraints)
            better, better_loads = _stepped(start, enriched, space.enriched)
            adjoints = [
                (load, z, enriched.solve_transposed(load)) for load, z in zip(loads, plain, strict=True)
            ]
            unresolved = unresolved_waves(assembly, own, enriched) if assembly.phases.any() else None
        found = indicators(assembly, solution.state, better.state)
        if (
            equation.check_net_loads
            and self._floats
            and np.linalg.norm(found.enrichment_norms) < RESOLVED * found.norm
        ):
            equation.check_net_loads(mesh, net_loads, better_loads)
        return EnrichedSolve(assembly, solution, better, found, 2, adjoints, unresolved)

    def follow_load(
        self, mesh: TriangleMesh, degrees: Ints, accuracy: float, final: float
    ) -> TriangleSolution:
        """A nonlinear equation from no load to the `final` one, through all its `load_steps`."""
        assembly, start = self._assembled(mesh, degrees, accuracy)
        assert isinstance(assembly, NonlinearAssembly)
        with System(self.equation.solver) as system:
            return Newton(assembly, system).follow_load(_unloaded(start), equal_steps(self.equation, final))

    def _assembled(
        self, mesh: TriangleMesh, degrees: Ints, accuracy: float
    ) -> tuple[Assembly, TriangleSolution]:
        """The assembly, and the zero state under the whole load."""
        space, equation = self.space(mesh, degrees), self.equation
        parts = equation.parts(mesh) if equation.parts and self._floats else ()
        kind = Assembly if equation.is_linear else NonlinearAssembly
        assembly = kind(space, equation, accuracy, NullSpace(space, *parts))
        return assembly, TriangleSolution(
            space=space,
            equation=equation,
            constraints=assembly.constraints,
            state=np.zeros(space.size),
            reactions=-assembly.load,
            load=assembly.load,
            held_load=partial(assembly.edges.load, on_held=True),
            mesh=mesh,
            degrees=degrees,
            dofs=int((space.own & ~assembly.constraints.held).sum()),
            details=equation.details,
        )


def _unloaded(start: TriangleSolution) -> TriangleSolution:
    return replace(start, load_factor=0.0, reactions=start.state, details={})


def _stepped(
    start: TriangleSolution, system: System, space: HierarchicalSpace
) -> tuple[TriangleSolution, Floats]:
    """The state that one linear solve brings into equilibrium, and the net loads on the floating parts."""
    given = system.constraints.misfit(start.state, start.load_factor) * system.operator.kept
    response = system.solve(-start.reactions, given)
    details = (
        {**start.details, "linear_iterations": system.iterations} if system.iterations else start.details
    )
    solution = replace(
        start,
        space=space,
        constraints=system.constraints,
        state=start.state + response.state,
        reactions=response.reactions,
        details=details,
        previous=None,
    )
    return solution, response.net_loads


def _equilibrium(
    assembly: NonlinearAssembly, unloaded: TriangleSolution, near: TriangleSolution | None, follows_load: bool
) -> TriangleSolution:
    """Where the assembly is then linearised."""
    solution, final = None, near.load_factor if near else 1.0
    with System(assembly.equation.solver) as system:
        newton = Newton(assembly, system)
        if near is not None:
            guess = transferred(near, assembly.space)
            solution = newton.from_guess(unloaded, guess, final)
            if not follows_load:
                solution = solution or replace(
                    unloaded, state=guess, reactions=assembly.residual(guess, final), load_factor=final
                )
            elif solution and "buckling_load_factor" in near.details:
                solution = replace(solution, details=near.details)
            elif solution and not newton.is_stable(solution):
                solution = None
        solution = solution or newton.follow_load(_unloaded(unloaded), [final])
    assembly.linearise(solution.state, solution.load_factor)
    return replace(solution, details={**unloaded.details, **solution.details})
