"""Adaptivity on triangles. Every rank holds the whole mesh, and makes the same designs."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from meshtailor.adapt.loop import AdaptiveLoop, OnStep
from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles import limits
from meshtailor.adapt.triangles.design import HpMesh, RefinementLimits
from meshtailor.adapt.triangles.folds import Folds
from meshtailor.adapt.triangles.forecast import steadied
from meshtailor.adapt.triangles.methods import Feedback, Optimal, TriangleMethod
from meshtailor.adapt.triangles.redesign import Redesign, follows_jumps
from meshtailor.adapt.triangles.singular import Singularities, Tip
from meshtailor.adapt.triangles.solvers import StepSolver, TriangleStep, VariableDegreeSolver, set_up
from meshtailor.adapt.triangles.thin import ThinLayers
from meshtailor.errors import InputError
from meshtailor.meshing.mapping import format_point, locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.pinning import with_vertices_at
from meshtailor.parallel import Comm
from meshtailor.problem import Problem
from meshtailor.solution import Outcome

#: How often a design is made again with another aim, to change something or to fit the unknowns allowed.
RETRIES = 6
#: A step that had to be cut down to fit is taken only if it multiplies the unknowns by this.
LEAST_GROWTH = 1.05
#: The error falls faster than designed if it fell by this power of the factor aimed at.
FASTER = 1.3


def adapt_triangles(
    mesh: TriangleMesh, problem: Problem, refinement: Refinement, comm: Comm, on_step: OnStep | None = None
) -> Outcome:
    """Collective."""
    return TriangleLoop(mesh, refinement, *set_up(mesh, problem, refinement, comm), comm).run(on_step)


class TriangleLoop(AdaptiveLoop[TriangleStep]):
    """From the same `degree` in every cell. Collective."""

    most_steps = 500

    def __init__(
        self,
        mesh: TriangleMesh,
        settings: Refinement,
        degree: int,
        allowed: RefinementLimits,
        solver: StepSolver,
        comm: Comm,
    ) -> None:
        if settings.goals and settings.tolerance:
            settings = replace(settings, tolerance=settings.tolerance**0.5)
        super().__init__(settings)
        self._allowed = allowed
        self._solver = solver
        self._method = _method(settings, allowed, mesh, solver, comm)
        mesh, self._points = _given_points(mesh, settings, allowed, solver)
        self._first, self._solves = HpMesh(mesh, np.full(len(mesh.cells), degree)), 0
        if isinstance(self._method, ThinLayers):
            self._first = self._method.first_mesh(self._first)
        self._errors: list[float] = []
        self._aim: float | None = None
        self._folds = Folds()

    def first(self) -> TriangleStep:
        return self._solve(self._first, None)

    def following(self, step: TriangleStep) -> TriangleStep | str:
        self._folds.foresee(step)
        while True:
            if limit := self._folds.limit(step, self.settings.tolerance or step.error):
                return limit
            points = deepcopy(self._points)
            found = self._designed(step)
            if isinstance(found, str) or not self._folds.note(step, found):
                return found
            self._points, self._errors, self._aim = points, self._errors[:-1], None

    def _designed(self, step: TriangleStep) -> TriangleStep | str:
        """The solve on a mesh that differs from the last and is within the unknowns allowed, or the limit."""
        tolerance = self.settings.tolerance
        max_dofs = self.settings.max_dofs
        dofs = [entry["dofs"] for entry in self.history]
        if limit := step.obstacle or limits.cell_limit(step, self._allowed, tolerance or 0.0):
            return limit
        if tolerance and (limit := limits.hopeless(step, dofs, self._errors, tolerance, max_dofs)):
            return limit
        aim, too_large = self._tempered(self._method.aim(step)), False
        for _ in range(RETRIES):
            kept = self._folds.kept_error(step)
            rest = np.sqrt(max(aim**2 - kept**2, aim**2 / 10, kept**2 / 10))
            hp_mesh = self._method.next_mesh(self._folds.held_back(step, self._points), self._points, rest)
            count = self._solver.unknowns(hp_mesh)
            if count > max_dofs:
                aim, too_large = float(np.sqrt(aim * step.error)), True
            elif too_large and count < LEAST_GROWTH * dofs[-1]:
                break
            elif hp_mesh.is_like(step.hp_mesh):
                aim /= 2
            else:
                self._points.follow(step.hp_mesh.mesh, hp_mesh.mesh)
                return self._solve(hp_mesh, aim)
        return (
            limits.unknowns_limit(step, max_dofs)
            if too_large
            else limits.refinement_limit(step, self._allowed)
        )

    def shortfall(self, step: TriangleStep) -> str | None:
        # An estimate may miss what no mesh can mend.
        is_met = step.error <= (self.settings.tolerance or 0.0)
        return step.solution.limit or (step.obstacle if is_met else None)

    def rank(self, step: TriangleStep) -> tuple[bool, float]:
        """Near a fold the estimate grows while the solution still improves, so the later step wins."""
        is_too_large, error = super().rank(step)
        return is_too_large, 0.0 if self._folds.counts else error

    def missed(self, best: TriangleStep) -> str:
        return super().missed(best) if best.output_errors is None else "not every output meets the tolerance"

    def entry(self, step: TriangleStep) -> dict[str, Any]:
        return {"estimated_error": step.estimate} | (
            {"output_error": step.error**2} if step.output_errors else {}
        )

    def outcome(self, best: TriangleStep, limit: str | None) -> Outcome:
        found = best.estimate, best.estimates, best.singular_points
        return Outcome(
            best.solution,
            self.history,
            self._solves,
            limit,
            *found,
            details=dict(best.solution.details),
            output_errors=best.output_errors
            if best.solution.limit
            else self._folds.tightened(best.output_errors),
        )

    def _tempered(self, aim: float) -> float:
        """At one degree, the error of a slender body is mostly a rotation, and falls at twice the order."""
        if self._allowed.lowest < self._allowed.highest or self._aim is None:
            return aim
        before, error = self._errors[-2:]
        gain = np.log(before / error) / np.log(before / self._aim)
        return float(error * (aim / error) ** (1 / steadied(min(gain, 2.0)))) if gain > FASTER else aim

    def _solve(self, hp_mesh: HpMesh, aim: float | None) -> TriangleStep:
        step = self._solver.solve(hp_mesh, self._points, aim)
        self._solves += step.solves
        self._errors.append(step.error)
        self._aim = aim
        return replace(step, singular_points=self._points.confirmed(hp_mesh.mesh))


def _given_points(
    mesh: TriangleMesh, settings: Refinement, allowed: RefinementLimits, solver: StepSolver
) -> tuple[TriangleMesh, Singularities]:
    """The mesh with a vertex at each singular point that the user names, and those as tips."""
    if not settings.singular_points:
        return mesh, Singularities()
    places = np.array(settings.singular_points)
    if len(outside := places[locate(mesh, places)[0] < 0]):
        raise InputError(f"adapt.singular_points: {format_point(outside[0])} is outside the mesh")
    if not allowed.splits:
        return mesh, Singularities()
    mesh, vertices = with_vertices_at(mesh, places)
    return mesh, Singularities(
        dict.fromkeys(vertices, Tip()) if isinstance(solver, VariableDegreeSolver) else {}
    )


def _method(
    settings: Refinement, allowed: RefinementLimits, mesh: TriangleMesh, solver: StepSolver, comm: Comm
) -> TriangleMethod:
    if settings.method == "hp-feedback":
        return Feedback(allowed, settings)
    if settings.method == "hp-design" and isinstance(solver, VariableDegreeSolver):
        return Redesign(allowed, settings, follows_jumps(mesh, solver.equation), comm)
    if settings.method == "hp" and isinstance(solver, VariableDegreeSolver):
        return ThinLayers(allowed, settings, mesh, solver.equation, comm)
    return Optimal(allowed, settings.tolerance)
