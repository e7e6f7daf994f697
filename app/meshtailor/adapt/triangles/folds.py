"""Corners where a finer mesh would let rubber fold over itself.

At a clamped corner in compression the strain is unbounded, and any space that is rich enough there inverts.
The rest of the body hardly feels it, so the cells of such a corner are held back.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from meshtailor.adapt.triangles.forecast import steadied
from meshtailor.adapt.triangles.singular import Singularities
from meshtailor.adapt.triangles.solvers import TriangleStep
from meshtailor.fem.basis import quadrature_rule
from meshtailor.fields import Bools
from meshtailor.meshing.mapping import format_point
from meshtailor.meshing.mesh import CORNERS
from meshtailor.meshing.pinning import nearest_vertex
from meshtailor.meshing.topology import corner_vertices
from meshtailor.solution import OutputError

#: Bisecting a corner's cells gains as much as it would for a smooth error of this share of theirs.
_GAIN = 0.5
#: The cells that are kept may have the first share of the tolerance, or the second of the error.
_KEPT_SHARE, _DOMINANT = 0.9, 0.7
#: A corner is on its way to a fold if its volume ratio falls short of its cell's mean by the first share, and
#: halving its cells would fold it from the second on. Set on a sheared pad and a laminated bearing.
_STRAINED, _FOLDING = 0.15, 0.75


@dataclass
class Folds:
    """At stage 1 a corner's cells are only bisected, and at stage 2 they are kept.

    A corner gains a stage with each fold. Since a failed solve is dear, its distortion foretells them.
    """

    counts: dict[tuple[float, float], int] = field(default_factory=dict)
    _output_errors: list[dict[str, OutputError]] = field(default_factory=list)
    _distortions: dict[tuple[float, float], float] = field(default_factory=dict)

    def tightened(self, errors: dict[str, OutputError] | None) -> dict[str, OutputError] | None:
        """Near a fold the estimates grow. An earlier step's, plus the change since then, holds as well."""
        if errors is None or not self.counts:
            return errors
        found = {}
        for name, each in errors.items():
            bounds = (step[name].error + abs(step[name].value - each.value) for step in self._output_errors)
            least = min(bounds, default=np.inf)
            found[name] = each
            if least < each.error < np.inf and each.cells is not None:
                found[name] = replace(each, error=least, cells=each.cells * least / each.error)
        return found

    def foresee(self, step: TriangleStep) -> None:
        """Take in a step that carried the load. Collective."""
        solution, mesh = step.solution, step.hp_mesh.mesh
        if solution.equation.orientation is None:
            return
        self._output_errors += [step.output_errors] if step.output_errors else []
        volume, reference = (
            solution.equation.lower(solution.equation.orientation),
            np.vstack([CORNERS, quadrature_rule(2)[0]]),
        )
        ratios = solution.gathered(
            solution.evaluate(volume, reference, solution.space.cells)[0].T, everywhere=True
        ).T
        shortfalls = np.zeros(len(mesh.points))
        np.maximum.at(
            shortfalls, mesh.cells, steadied(1 - ratios[:, :3] / ratios[:, 3:].mean(axis=1, keepdims=True))
        )
        for vertex in corner_vertices(mesh):
            key, now = (
                (float(mesh.points[vertex, 0]), float(mesh.points[vertex, 1])),
                float(shortfalls[vertex]),
            )
            # A coarse cell is distorted too, but less so as it is refined.
            before, self._distortions[key] = self._distortions.get(key, np.inf), now
            if now > _STRAINED:
                self.counts[key] = max(self.counts.get(key, 0), 1 + (now > max(_FOLDING, before)))

    def note(self, good: TriangleStep, failed: TriangleStep) -> bool:
        """Whether the step after the `good` one failed by a fold at a corner."""
        mesh, place = good.hp_mesh.mesh, failed.solution.details.get("inverted_at")
        if place is None:
            return False
        corners = corner_vertices(mesh)
        distances = np.linalg.norm(mesh.points[corners] - place, axis=1)
        vertex = corners[distances.argmin()]
        if distances.min() > mesh.diameters[(mesh.cells == vertex).any(axis=1)].max():
            return False
        key = (float(mesh.points[vertex, 0]), float(mesh.points[vertex, 1]))
        self.counts[key] = self.counts.get(key, 0) + 1
        return True

    def held_back(self, step: TriangleStep, points: Singularities) -> TriangleStep:
        """The step with a forecast that asks no more of those cells. They cease to be tips."""
        if not self.counts:
            return step
        table, errors = step.forecast.by_degree.copy(), step.forecast.errors.copy()
        for place, count in self.counts.items():
            points.tips.pop(nearest_vertex(step.hp_mesh.mesh, np.array(place)), None)
            cells = _cells_at(step, place)
            present = step.forecast.by_degree[cells, step.hp_mesh.degrees[cells] - 1, None]
            table[cells] = np.maximum(table[cells], present) * (_GAIN if count < 2 else 1e-30)
            errors[cells] *= count < 2
        return replace(step, forecast=replace(step.forecast, errors=errors, by_degree=table))

    def kept_error(self, step: TriangleStep) -> float:
        kept = [_cells_at(step, place) for place, count in self.counts.items() if count >= 2]
        return float(np.linalg.norm(step.forecast.errors[np.any(kept, axis=0)])) if kept else 0.0

    def limit(self, step: TriangleStep, tolerance: float) -> str | None:
        """The other cells are refined for as long as they have most of the error."""
        allowed = max(_KEPT_SHARE * tolerance, _DOMINANT * step.error)
        if max(self.counts.values(), default=0) <= 2 and self.kept_error(step) <= allowed:
            return None
        places = " and ".join(
            format_point(np.array(place)) for place, count in self.counts.items() if count >= 2
        )
        return f"on a finer mesh the material folds over itself at {places}; round that corner"


def _cells_at(step: TriangleStep, place: tuple[float, float]) -> Bools:
    mesh = step.hp_mesh.mesh
    return np.any(mesh.cells == nearest_vertex(mesh, np.array(place)), axis=1)
