"""Corners where a finer mesh would let rubber fold over itself.

At a clamped corner in compression the strain is unbounded, and any space that is rich enough there inverts.
The rest of the body hardly feels it, so the cells of such a corner are held back.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from meshtailor.adapt.triangles.singular import Singularities
from meshtailor.adapt.triangles.solvers import TriangleStep
from meshtailor.fields import Bools
from meshtailor.meshing.mapping import format_point
from meshtailor.meshing.pinning import nearest_vertex
from meshtailor.meshing.topology import corner_vertices

#: Bisecting a corner's cells gains as much as it would for a smooth error of this share of theirs.
_GAIN = 0.5
#: The cells that are kept may have this share of the tolerance.
_KEPT_SHARE = 0.9


@dataclass
class Folds:
    """After its first fold a corner's cells are only bisected, and after the second they are kept."""

    counts: dict[tuple[float, float], int] = field(default_factory=dict)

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
        if max(self.counts.values(), default=0) <= 2 and self.kept_error(step) <= _KEPT_SHARE * tolerance:
            return None
        places = " and ".join(format_point(np.array(place)) for place in self.counts)
        return f"on a finer mesh the material folds over itself at {places}; round that corner"


def _cells_at(step: TriangleStep, place: tuple[float, float]) -> Bools:
    mesh = step.hp_mesh.mesh
    return np.any(mesh.cells == nearest_vertex(mesh, np.array(place)), axis=1)
