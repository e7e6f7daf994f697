"""The indicators of r-adaptivity. Each turns a batch of materials into motions of one mesh."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from meshtailor.adapt.motion.diffusive import DiffusiveMean
from meshtailor.adapt.motion.energy import Energy, with_minimum_principle
from meshtailor.adapt.motion.guard import Guard
from meshtailor.adapt.motion.indicator import Materials, MeanProblem
from meshtailor.adapt.motion.materials import material_of
from meshtailor.adapt.motion.mover import Mover
from meshtailor.adapt.motion.recovery import Recovery
from meshtailor.adapt.motion.sizes import check_stretch, stretches
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.adapt.settings import Motion
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import reference_nodes
from meshtailor.parallel import Comm
from meshtailor.physics.diffusion.solve import solve_diffusion
from meshtailor.problem import Diffusion, Problem
from meshtailor.solution import Solution
from meshtailor.stopwatch import compiling

#: The problem of each material in a batch.
type Problems = Callable[[int], Problem]
type Rule = Callable[[Materials, Problems], Floats]


class Strategy:
    """Motions for materials that fluctuate about that of the `mean` problem. Collective.

    `batched` says that many samples will follow. Call `close` at the end.
    """

    def __init__(self, sliding: Sliding, mean: Problem, motion: Motion, comm: Comm, batched: bool) -> None:
        check_stretch(motion.max_stretch)
        self._mean, self._motion, self._comm, self._batched = mean, motion, comm, batched
        self._mesh, self._outlined = sliding.mesh, sliding.outlined
        self._resources, self._solves = ExitStack(), 0
        self._energy: Energy | None = None
        by_model = motion.indicator in ("auto", "optimize")
        self._guard = Guard(sliding, motion.max_stretch if by_model else None)
        with self._resources:  # which frees PETSc's objects if the set-up fails
            if motion.indicator == "optimize":
                self._energy = self._keep(Energy(self._guard, with_minimum_principle(self._mesh, mean), comm))
            self._mover = self._keep(Mover(sliding, comm, batched, even=by_model))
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
                material, penalty = material_of(problems(i)), self._search.model.penalty()
                q[i] = self._energy.minimise(material, q[i], penalty, self._motion.steps)
        return q, scales

    def close(self) -> None:
        self._resources.close()

    def _by_fluctuation(self) -> Rule:
        mean = self._solve_mean()
        if mean.degree == 1:
            return lambda materials, _: self._follow(mean.laplacian(materials))
        # The Laplacian measures the error of linear elements only, and would harm those of higher degree.
        recovery = Recovery(self._outlined, mean.degree)
        return lambda materials, _: self._follow(recovery.curvature(mean.predict(materials)))

    def _by_mean(self) -> Rule:
        q = self._follow(self._curvatures([self._mean], Recovery(self._outlined, degree_of(self._mean))))
        return lambda materials, _: np.repeat(q, len(materials), axis=0)

    def _by_reference(self) -> Rule:
        recovery = Recovery(self._outlined, degree_of(self._mean))
        return lambda materials, problem: self._follow(
            self._curvatures(map(problem, range(len(materials))), recovery)
        )

    def _by_model(self) -> Rule:
        with compiling():
            from meshtailor.adapt.motion.search import Search
        self._search = Search(
            self._guard, self._mover, self._solve_mean(), material_of(self._mean), self._batched
        )
        return lambda materials, _: self._search.motions(materials)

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
