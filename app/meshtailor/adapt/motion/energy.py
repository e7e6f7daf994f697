"""The potential energy of the discrete diffusion solution as a function of the node positions.

Π(u_h) − Π(u) is half the squared energy error, so lowering Π lowers the error. That holds only while
the discrete domain and boundary values stay the same, so the vertices that would change them are frozen.
"""

import numpy as np

from meshtailor.adapt.motion.descent import Objective, descend
from meshtailor.adapt.motion.diffusive import kind_of
from meshtailor.adapt.motion.guard import Guard
from meshtailor.adapt.motion.mover import Mover
from meshtailor.errors import InputError
from meshtailor.fields import Field, Floats, Ints
from meshtailor.meshing.mapping import determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import boundary_labels
from meshtailor.parallel import Comm, collectively
from meshtailor.physics.diffusion.checks import data_degree
from meshtailor.physics.diffusion.outputs import Solved, conduct
from meshtailor.physics.diffusion.system import DiffusionSystem, cell_data
from meshtailor.physics.lagrange import LagrangeSpace, combine, quadrature_rule, solve_two, tabulate
from meshtailor.problem import Diffusion, Problem

_DEFAULT_STEPS = 30
#: The root-mean-square strain of the first step.
_FIRST_STRAIN = 0.03
#: The weight of the penalty on distortion, in units of the energy's first slope, about the squared error.
_PENALTY = 4.0


def with_minimum_principle(mesh: TriangleMesh, problem: Problem) -> Diffusion:
    """The problem itself, or InputError if its solution minimises no energy."""
    if isinstance(problem, Diffusion) and kind_of(mesh, problem) == "spd":
        return problem
    raise InputError(
        'adapt.indicator = "optimize" needs a diffusion problem that minimises an energy: no velocity, a '
        'symmetric conductivity, and no negative reaction or Robin coefficient; use "auto"'
    )


class Energy:
    """Π = ½a(u, u) − l(u) on moved meshes, with one solve an evaluation. Collective."""

    def __init__(self, guard: Guard, problem: Diffusion, comm: Comm) -> None:
        self._guard, self._problem, self._comm = guard, problem, comm
        self._space = LagrangeSpace(guard.sliding.mesh, problem.degree)
        self._system = DiffusionSystem(self._space, problem, comm, reused=True)
        self._mover = Mover(guard.sliding, comm, even=True, frozen=self.frozen())
        self.solves = 0

    def frozen(self) -> Ints:
        """The vertices of edges that are curved, loaded, or held at values that vary."""
        mesh, problem, boundary = self._space.mesh, self._problem, self._system.boundary
        labels, values = set(mesh.curves), boundary.terms(self._space.nodes).values[0]
        labels.update(
            *(held.labels for held, rule in boundary.dirichlet if len(np.unique(values[rule.dofs])) > 1)
        )
        labels.update(*(loaded.labels for loaded in problem.neumann if not loaded.load.is_zero))
        labels.update(*(robin.labels for robin in problem.robin))
        if problem.source_flux is not None:
            labels.update(boundary_labels(mesh))
        return np.unique(mesh.edges[np.isin(mesh.edge_labels, list(labels))])

    def minimise(self, conductivity: Field, start: Floats, penalty: Objective, steps: int | None) -> Floats:
        """The motion (size,) of least energy that a descent from `start` meets.

        Without the penalty, one cell would soon reach the guard's limit and halt all the others.
        """
        energy, first = self.objective(conductivity), start[None]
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

    def objective(self, conductivity: Field) -> Objective:
        """For a batch of one motion."""
        sliding = self._guard.sliding

        def evaluate(q: Floats) -> tuple[Floats, Floats]:
            if not self._guard.allows(q)[0]:
                return np.array([np.inf]), np.zeros_like(q)
            self.solves += 1
            solved = self._system.solve(conductivity, sliding.moved(q[0]))
            with collectively(self._comm):
                forces = self._shape_gradient(solved, conductivity)
            potential = np.vecdot(solved.values, solved.reactions) - solved.energy / 2
            return potential, sliding.gradient(q, self._comm.allreduce(forces)[None])

        return evaluate

    def _shape_gradient(self, solved: Solved, conductivity: Field) -> Floats:
        """This rank's part of ∂Π/∂x (vertices, 2): ∫ L div V − ∇u·(∇V)(a∇u − F) + (∂L/∂x)·V.

        L = ½a∇u·∇u + ½cu² − fu − F·∇u, and V is the hat function of a vertex times a unit vector.
        """
        space, problem, distributed = self._space, self._problem, self._system.distributed
        cells, (reference, weights) = (
            distributed.cells[: distributed.owned],
            quadrature_rule(data_degree(space.degree)),
        )
        at = space.points(solved.nodes, reference, cells)[:, 0], space.mesh.regions[cells, None]
        u = combine(solved.values[0, space.dofs[cells]], tabulate(space.degree, reference)[0])
        slope = space.gradient(solved.nodes, solved.values, reference, cells)[:, 0]
        data = cell_data(problem) | {"conductivity": conductivity}
        terms = {
            "conductivity": lambda a: (slope * conduct(a, slope)).sum(axis=0) / 2,
            "reaction": lambda c: c * u**2 / 2,
            "source": lambda f: -f * u,
            "source_flux": lambda flux: -(flux * slope).sum(axis=0),
        }
        values = {name: field(*at) for name, field in data.items()}
        density = sum(terms[name](value) for name, value in values.items())
        explicit = np.zeros_like(slope)
        for name, field in data.items():
            if not field.piecewise_constant:
                explicit += [terms[name](field.derivative(axis)(*at)) for axis in range(2)]
        flux = conduct(values["conductivity"], slope) - values.get("source_flux", 0)

        jacobian, hats = space.jacobian(solved.nodes, reference, cells)[:, :, 0], tabulate(1, reference, 1)
        measure, forces = determinant(jacobian) * weights, np.zeros_like(space.mesh.points)
        for corner in range(3):
            hat_slope = solve_two(jacobian.swapaxes(0, 1), hats[1:, 0, corner])
            force = (
                density * hat_slope - slope * (flux * hat_slope).sum(axis=0) + explicit * hats[0, :, corner]
            )
            np.add.at(forces, space.mesh.cells[cells, corner], (force * measure).sum(axis=2).T)
        return forces

    def close(self) -> None:
        self._mover.close()
        self._system.close()
