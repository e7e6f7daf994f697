"""The potential energy of the discrete diffusion solution as a function of the node positions.

Π(u_h) − Π(u) is half the squared energy error, so lowering Π lowers the error. That holds only while
the discrete domain and boundary values stay the same, so the vertices that would change them are frozen.
"""

import numpy as np

from meshtailor.adapt.motion.descent import Objective, descend
from meshtailor.adapt.motion.elasticity import MeshElasticity
from meshtailor.adapt.motion.guard import Guard
from meshtailor.equations.diffusion import diffusion
from meshtailor.errors import InputError
from meshtailor.fem.evaluation import Evaluator, OperatorKind, form_rule, load_rule
from meshtailor.fem.lagrange.assembly import assemble_operator
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.fem.lowering import Expr, Role
from meshtailor.fem.points import Points
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fem.space import add_at
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import barycentric
from meshtailor.meshing.topology import boundary_labels, edge_sides
from meshtailor.parallel import Comm, collectively, summed
from meshtailor.problem import Diffusion, Problem

_DEFAULT_STEPS = 30
#: The root-mean-square strain of the first step.
_FIRST_STRAIN = 0.03
#: The weight of the penalty on distortion, in units of the energy's first slope, about the squared error.
_PENALTY = 4.0
_NO_MINIMUM = (
    'adapt.indicator = "optimize" needs a diffusion problem that minimises an energy: no velocity, a '
    'symmetric conductivity, and no negative reaction or Robin coefficient; use "auto"'
)


class Energy:
    """Π = ½a(u, u) − l(u) on moved meshes, with one solve an evaluation. Collective."""

    def __init__(self, guard: Guard, problem: Problem, comm: Comm) -> None:
        if not isinstance(problem, Diffusion):
            raise InputError(_NO_MINIMUM)
        self._guard, self._problem, self._comm, self.solves = guard, problem, comm, 0
        self._solver = LagrangeSolver(guard.sliding.mesh, diffusion(problem), comm, reused=True)
        if assemble_operator(self._solver.space, self._solver.equation).kind > OperatorKind.SPD:
            raise InputError(_NO_MINIMUM)
        self._mover = MeshElasticity(guard.sliding, comm, even=True, frozen=self.frozen())

    def frozen(self) -> Ints:
        """The vertices of edges that are curved, loaded, or held at values that vary."""
        mesh, problem, space = self._guard.sliding.mesh, self._problem, self._solver.space
        labels = set(mesh.curves)
        for held in problem.dirichlet:
            sides = edge_sides(space.mesh, held.labels)
            values = (
                self._solver.constraints.values[space.interpolate(sides, held)[0]]
                if len(sides)
                else np.zeros(0)
            )
            if len(set().union(*self._comm.allgather(np.unique(values)[:2]))) > 1:
                labels.update(held.labels)
        labels.update(*(loaded.labels for loaded in problem.neumann if not loaded.load.is_zero))
        labels.update(*(robin.labels for robin in problem.robin))
        if problem.source_flux is not None:
            labels.update(boundary_labels(mesh))
        return np.unique(mesh.edges[np.isin(mesh.edge_labels, list(labels))])

    def minimise(self, problem: Problem, start: Floats, penalty: Objective, steps: int | None) -> Floats:
        """The motion (size,) of least energy that a descent from `start` meets.

        Without the penalty, one cell would soon reach the guard's limit and halt all the others.
        """
        energy, first = self.objective(problem), start[None]
        known = energy(first)
        least, best = known[0][0], start
        weight = _PENALTY * np.sqrt(abs(np.vdot(known[1], self._mover.solve(known[1]))))

        def penalised(q: Floats) -> tuple[Floats, Floats]:
            nonlocal least, best
            (value, gradient), (cost, slope) = known if q is first else energy(q), penalty(q)
            if value[0] < least:
                least, best = value[0], q[0].copy()
            return value + weight * cost, gradient + weight * slope

        if weight > 0:
            descend(
                penalised, self._mover.solve, first, _DEFAULT_STEPS if steps is None else steps, _FIRST_STRAIN
            )
        return best

    def objective(self, problem: Problem) -> Objective:
        """For a batch of one motion, and a problem that differs from the first in its material."""
        assert isinstance(problem, Diffusion)
        sliding, equation = self._guard.sliding, diffusion(problem)

        def evaluate(q: Floats) -> tuple[Floats, Floats]:
            if not self._guard.allows(q)[0]:
                return np.array([np.inf]), np.zeros_like(q)
            self.solves += 1
            self._solver.move(sliding.moved(q[0]))
            solved, space = self._solver.solve(equation), self._solver.space
            forces = np.zeros(sliding.mesh.points.shape)
            with collectively(self._comm):
                forces[space.vertices] = _shape_gradient(solved).T
            potential = (solved.state * space.owned) @ (solved.reactions - solved.load) / 2
            return np.array([summed(self._comm, potential)]), sliding.gradient(
                q, summed(self._comm, forces)[None]
            )

        return evaluate

    def close(self) -> None:
        self._mover.close()
        self._solver.close()


def _shape_gradient(solved: TriangleSolution) -> Floats:
    """This rank's part of ∂Π/∂x (2, its vertices): ∫ L div V − ∇u·(∇V)(∂L/∂∇u) + (∂L/∂x)·V.

    L = ½ form(u; u) − load(u), and V is the hat function of a vertex times a unit vector.
    """
    space, equation = solved.space, solved.equation
    total = np.zeros((2, len(space.mesh.points)))
    for integrand, share, sign, rule in (
        (equation.form, 0.5, 1, form_rule(equation, space)),
        (equation.load, 1.0, -1, load_rule(equation)),
    ):
        for cells in space.chunks(space.cells, 12) if equation.linear(integrand).entries else ():
            forces = _cell_forces(solved, integrand, share, Points.of_rule(space, cells, rule))
            total += sign * add_at(space.mesh.cells[cells], forces, total.shape[1])
    return total


def _cell_forces(solved: TriangleSolution, integrand: Expr, share: float, points: Points) -> Floats:
    """(2, cells, corners), for the part `share` × integrand(u; u) of L."""
    equation, jets = solved.equation, points.jets(solved.state)
    evaluator, lowered = Evaluator(equation, points, jets, jets), equation.lower(integrand)
    stress, explicit = np.zeros((2, *points.x.shape)), np.zeros(points.x.shape)
    stress[0, 0] = stress[1, 1] = share * evaluator.scalar(lowered)
    for (_, test), flux in evaluator(equation.linear(integrand)).items():
        if test.derivative:
            stress[:, test.derivative - 1] -= (
                np.stack([jets(test.component, 1), jets(test.component, 2)]) * flux
            )
    for (_, datum), slope in evaluator(lowered.by(Role.DATA)).items():
        if not (field := equation.data[datum.name].field).piecewise_constant:
            gradient = field.gradient(points.x, points.regions).reshape(-1, *points.x.shape)
            explicit += share * slope * gradient[datum.component]
    pulled = np.einsum(
        "ijcq,rjcq,cq->icr", stress, np.broadcast_to(points.inverse, stress.shape), points.weights
    )
    return pulled @ np.array([[-1.0, 1, 0], [-1, 0, 1]]) + (explicit * points.weights) @ barycentric(
        points.reference
    )
