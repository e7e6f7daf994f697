"""The indicators of r-adaptivity. Each turns a batch of materials into motions of one mesh."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from meshtailor.adapt.motion.elasticity import MeshElasticity
from meshtailor.adapt.motion.energy import Energy
from meshtailor.adapt.motion.guard import Guard
from meshtailor.adapt.motion.laplacian import laplacian
from meshtailor.adapt.motion.materials import Materials, material_of
from meshtailor.adapt.motion.predictor import Predictor
from meshtailor.adapt.motion.recovery import Recovery
from meshtailor.adapt.motion.sizes import check_stretch, stretches
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.adapt.settings import Motion
from meshtailor.equations.problems import degree_of, equation_of, solve_problem
from meshtailor.fem.batch.probes import NodalValues
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Floats
from meshtailor.parallel import Comm
from meshtailor.problem import Diffusion, Problem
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
        self.guard = Guard(sliding, motion.max_stretch if by_model else None)
        with self._resources:  # which frees PETSc's objects if the set-up fails
            if motion.indicator == "optimize":
                self._energy = self._keep(Energy(self.guard, mean, comm))
            self._mover = self._keep(MeshElasticity(sliding, comm, batched, even=by_model))
            rules = {"paper": self._by_fluctuation, "mean": self._by_mean, "reference": self._by_reference}
            self._rule = rules.get(motion.indicator, self._by_model)()
            self._resources = self._resources.pop_all()

    @property
    def solves(self) -> int:
        """Global solves of the problem so far."""
        return self._solves + (self._energy.solves if self._energy else 0)

    def motions(self, materials: Materials, problems: Problems) -> tuple[Floats, Floats]:
        """Allowed motions (batch, size), and the scale (batch,) to which each had to be cut back."""
        q, scales = self.guard.scale_back(self._rule(materials, problems))
        if self._energy is not None:
            for i in np.flatnonzero(q.any(axis=1)).tolist():  # no motion means no error to lower
                q[i] = self._energy.minimise(
                    problems(i), q[i], self._search.model.penalty(), self._motion.steps
                )
        return q, scales

    def close(self) -> None:
        self._resources.close()

    def _by_fluctuation(self) -> Rule:
        if degree_of(self._mean) == 1:
            indicator = laplacian(self._solve_mean()[1], self._mean)
            return lambda materials, _: self._follow(indicator(materials))
        # The Laplacian measures the error of linear elements only, and would harm those of higher degree.
        predictor, recovery = self._predictor(), Recovery(self._outlined, degree_of(self._mean))
        return lambda materials, _: self._follow(recovery.curvature(predictor(materials)))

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
            self.guard,
            self._mover,
            self._predictor(),
            degree_of(self._mean),
            material_of(self._mean),
            self._batched,
        )
        return lambda materials, _: self._search.motions(materials)

    def _follow(self, indicator: Floats) -> Floats:
        return self._mover.follow(stretches(indicator, self._mesh.areas, self._motion.max_stretch))

    def _solve_mean(self) -> tuple[LagrangeSolver, TriangleSolution]:
        self._solves += 1
        equation = equation_of(self._mesh, _linear(self._mean), self._comm)
        is_mixed = len(equation.unknowns) > 1  # others get a factor of their own for batches
        solver = self._keep(
            LagrangeSolver(self._mesh, equation.twin or equation, self._comm, reused=is_mixed)
        )
        return solver, solver.solve()

    def _predictor(self) -> Predictor:
        return self._keep(Predictor(*self._solve_mean(), material_of(self._mean), self._batched))

    def _curvatures(self, problems: Iterable[Problem], recovery: Recovery) -> Floats:
        """From solves on the unmoved mesh: (problems, cells)."""
        curvatures = []
        for problem in problems:
            solution = solve_problem(self._mesh, _linear(problem), self._comm)
            curvatures.append(
                recovery.curvature(NodalValues(solution.space, self._mesh)(solution.state[None]))[0]
            )
            self._solves += 1
        return np.array(curvatures)

    def _keep[T: MeshElasticity | Energy | LagrangeSolver | Predictor](self, item: T) -> T:
        self._resources.callback(item.close)
        return item


def _linear(problem: Problem) -> Problem:
    """Rubber is taken at small strain."""
    return problem if isinstance(problem, Diffusion) else replace(problem, rubber=None)
