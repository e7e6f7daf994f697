"""The indicators of r-adaptivity. Each turns a batch of materials into motions of one mesh."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from meshtailor.adapt.motion.descent import descend
from meshtailor.adapt.motion.diffusive import DiffusiveMean
from meshtailor.adapt.motion.energy import Energy, with_minimum_principle
from meshtailor.adapt.motion.guard import Guard
from meshtailor.adapt.motion.indicator import Materials, MeanProblem
from meshtailor.adapt.motion.materials import Material, material_of
from meshtailor.adapt.motion.mover import Mover
from meshtailor.adapt.motion.recovery import Recovery
from meshtailor.adapt.motion.sizes import check_stretch, stretches
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.adapt.settings import Motion
from meshtailor.fields import Floats
from meshtailor.meshing.mapping import cell_map
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import reference_nodes
from meshtailor.parallel import Comm
from meshtailor.physics.diffusion.solve import solve_diffusion
from meshtailor.problem import Diffusion, Problem
from meshtailor.solution import Sites, Solution
from meshtailor.stopwatch import compiling

#: Steps on the error model. Many more would fit the mesh to the faults of the recovered derivatives.
_MODEL_STEPS = 8
#: Samples start from this share of the mean problem's motion. They take fewer steps, at degree 1 and
#: above it, and then one more that is not evaluated.
_SHARED, _SAMPLE_STEPS = 0.7, (1, 3)
#: The length of the first step, for an error of 1 and a mover whose energy is the mean squared strain.
_MODEL_RATE = 0.1
#: The root-mean-square strain of the first step, at most.
_FIRST_STRAIN = 0.2

#: The problem of each material in a batch.
type Problems = Callable[[int], Problem]
type Rule = Callable[[Materials, Problems], Floats]


class Strategy:
    """Motions for materials that fluctuate about that of the `mean` problem. Collective.

    `batched` says that many samples will follow. Call `close` at the end.
    """

    def __init__(self, mesh: TriangleMesh, mean: Problem, motion: Motion, comm: Comm, batched: bool) -> None:
        check_stretch(motion.max_stretch)
        self._mesh, self._mean, self._motion, self._comm, self._batched = mesh, mean, motion, comm, batched
        self._resources, self._solves = ExitStack(), 0
        self._energy: Energy | None = None
        self.sliding, by_model = Sliding(mesh), motion.indicator in ("auto", "optimize")
        self._guard = Guard(self.sliding, motion.max_stretch if by_model else None)
        with self._resources:  # which frees PETSc's objects if the set-up fails
            if motion.indicator == "optimize":
                self._energy = self._keep(Energy(self._guard, with_minimum_principle(mesh, mean), comm))
            self._mover = self._keep(Mover(self.sliding, comm, batched, even=by_model))
            rules = {"paper": self._by_fluctuation, "mean": self._by_mean, "reference": self._by_reference}
            self._rule = rules.get(motion.indicator, self._by_model)()
            self._resources = self._resources.pop_all()

    @property
    def solves(self) -> int:
        """Global solves of the problem so far."""
        return self._solves + (self._energy.solves if self._energy else 0)

    def motions(self, materials: Materials, problems: Problems) -> tuple[Floats, Floats]:
        """Allowed motions (batch, size), and the scale (batch,) to which each had to be cut back."""
        q, scales = self._guard.scale_back(self._rule(materials, problems))
        if self._energy is not None:
            for i in np.flatnonzero(q.any(axis=1)).tolist():  # no motion means no error to lower
                q[i] = self._energy.minimise(
                    material_of(problems(i)), q[i], self._penalty(), self._motion.steps
                )
        return q, scales

    def close(self) -> None:
        self._resources.close()

    def _by_fluctuation(self) -> Rule:
        mean = self._solve_mean()
        if mean.degree == 1:
            return lambda materials, _: self._follow(mean.laplacian(materials))
        # The Laplacian measures the error of linear elements only, and would harm those of higher degree.
        recovery = Recovery(self._mesh, mean.degree)
        return lambda materials, _: self._follow(recovery.curvature(mean.predict(materials)))

    def _by_mean(self) -> Rule:
        q = self._follow(self._curvatures([self._mean], Recovery(self._mesh, degree_of(self._mean))))
        return lambda materials, _: np.repeat(q, len(materials), axis=0)

    def _by_reference(self) -> Rule:
        recovery = Recovery(self._mesh, degree_of(self._mean))
        return lambda materials, problem: self._follow(
            self._curvatures(map(problem, range(len(materials))), recovery)
        )

    def _by_model(self) -> Rule:
        with compiling():
            from meshtailor.adapt.motion.model import ErrorModel
        mesh, mean = self._mesh, self._solve_mean()
        centroids = Sites(cell_map(mesh, np.full((1, 2), 1 / 3))[0][..., 0], mesh.regions)
        material = material_of(self._mean)
        isotropic = np.multiply.outer(np.eye(2), np.ones(len(mesh.cells)))
        anisotropy = material(centroids.x, mesh.regions) if material.shape else isotropic
        model = ErrorModel(self.sliding, Recovery(mesh, mean.degree), anisotropy)
        self._penalty = model.penalty

        def search(materials: Materials, start: Floats, steps: int) -> tuple[Floats, Floats]:
            values = materials.at(centroids)
            stiffness = np.trace(values, axis1=1, axis2=2) if material.shape else values
            objective, starts = (
                model.objective(mean.predict(materials), stiffness),
                np.tile(start, (len(values), 1)),
            )
            return descend(objective, self._mover.solve, starts, steps, _FIRST_STRAIN, _MODEL_RATE)

        rest = np.zeros(self.sliding.size)
        if not self._batched:
            return lambda materials, _: search(materials, rest, _MODEL_STEPS)[0]
        shared = self._guard.scale_back(_SHARED * search(Material(material), rest, _MODEL_STEPS)[0])[0][0]

        def from_shared(materials: Materials, _: Problems) -> Floats:
            q, step = search(materials, shared, _SAMPLE_STEPS[mean.degree > 1])
            return q + step * self._guard.allows(q + step)[:, None]

        return from_shared

    def _follow(self, indicator: Floats) -> Floats:
        return self._mover.follow(stretches(indicator, self._mesh.areas, self._motion.max_stretch))

    def _solve_mean(self) -> MeanProblem:
        self._solves += 1
        if isinstance(self._mean, Diffusion):
            return self._keep(DiffusiveMean(self._mesh, self._mean, self._comm, self._batched))
        from meshtailor.adapt.motion.elastic import ElasticMean

        return self._keep(ElasticMean(self._mesh, self._mean, self._comm))

    def _curvatures(self, problems: Iterable[Problem], recovery: Recovery) -> Floats:
        """From solves on the unmoved mesh: (problems, cells). Rubber is taken at small strain."""
        nodes, numbers, curvatures = reference_nodes(2, recovery.degree), recovery.cell_nodes, []
        for problem in problems:
            linear = problem if isinstance(problem, Diffusion) else replace(problem, rubber=None)
            values = self._comm.bcast(solve(self._mesh, linear, self._comm).tabulate(nodes).get("u"))
            u = np.empty((numbers.max() + 1, *values.shape[2:]))
            u[numbers] = values
            curvatures.append(recovery.curvature(np.atleast_2d(u.T)[None])[0])
            self._solves += 1
        return np.array(curvatures)

    def _keep[T: Mover | Energy | MeanProblem](self, item: T) -> T:
        self._resources.callback(item.close)
        return item


def solve(mesh: TriangleMesh, problem: Problem, comm: Comm) -> Solution:
    """Solve a problem of either physics."""
    if isinstance(problem, Diffusion):
        return solve_diffusion(mesh, problem, comm)
    from meshtailor.physics.elasticity.solve import solve_elasticity

    return solve_elasticity(mesh, problem, comm)


def degree_of(problem: Problem) -> int:
    """The polynomial degree of u, without bubbles."""
    if isinstance(problem, Diffusion):
        return problem.degree
    from meshtailor.physics.elasticity.elements import element_of

    return element_of(problem).degree
