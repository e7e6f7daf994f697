"""A mesh for each sample of a two-phase medium, with vertices on the interfaces between the phases.

Across a jump that cuts cells the energy converges at first order, whatever the degree. With no edge cut,
it converges at second order again. No equation is solved here, and every rank does the same work.
"""

import numpy as np

from meshtailor.adapt.motion import snapping
from meshtailor.adapt.motion.guard import SMALLEST_AREA, Guard
from meshtailor.adapt.motion.materials import interfaces_of
from meshtailor.adapt.motion.sizes import check_stretch
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.adapt.motion.zeros import to_zeros
from meshtailor.adapt.settings import Motion, check_two_phase
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology
from meshtailor.problem import Problem
from meshtailor.solution import Factors, Sites, phases_of

#: Evaluations of the level set along each step.
_SECANT_STEPS = 4


class PhaseMover:
    """A `Mover` for two-phase factors. A motion depends on its own sample alone."""

    def __init__(self, mesh: TriangleMesh, problem: Problem, motion: Motion) -> None:
        check_stretch(motion.max_stretch)
        check_two_phase(motion)
        self.mesh, self._sliding = mesh, Sliding(mesh, interfaces_of(mesh, problem))
        self._guard, links = Guard(self._sliding), topology(self._sliding.outlined)
        self._points, self._cells = (
            np.array(mesh.points, float, order="C"),
            np.array(mesh.cells, np.int64, order="C"),
        )
        self._sites = Sites(self._points.T, np.ones(len(mesh.points), dtype=np.int64))
        self._edges, count = np.array(links.edges, np.int64, order="C"), len(mesh.points)

        freedom, ends = self._sliding.freedom, self._edges.ravel()
        self._starts, order = _by_vertex(ends, count)
        is_open = (freedom[ends] == 2) | ((freedom[ends] == 1) & (links.rows >= 0).repeat(2))
        self._neighbours = np.column_stack([ends[order ^ 1], is_open[order]])
        x, y = (self._points[self._edges[:, 1]] - self._points[self._edges[:, 0]]).T.repeat(2, axis=1)
        xx, xy, yy = (np.bincount(ends, each, count) for each in (x * x, x * y, y * y))
        self._metrics = np.column_stack([yy, -xy, xx]) * ((freedom == 2) / (xx * yy - xy**2))[:, None]

        starts, order = _by_vertex(self._cells.ravel(), count)
        self._around = starts, order // 3
        self._limits = np.outer(2 * mesh.areas, [SMALLEST_AREA, (motion.max_stretch or np.inf) ** 2])

    def move(self, factors: Factors) -> tuple[Floats, Floats]:
        """Points (batch, vertices, 2) and edge parameters (batch, edges, 2)."""
        q = self._motions(factors)
        return self._sliding.points(q), self._sliding.edge_parameters(q)

    def moved_mesh(self, factors: Factors, index: int) -> TriangleMesh:
        """The mesh of one sample."""
        return self._sliding.moved(self._motions(factors)[index])

    def _motions(self, factors: Factors) -> Floats:
        phases = phases_of(factors)
        assert phases
        levels = np.ascontiguousarray(phases.level_set.at(self._sites))
        guesses, chosen = np.zeros((*levels.shape, 3)), np.zeros(levels.shape, dtype=np.int64)
        graph = self._points, self._edges, self._starts, self._neighbours, self._metrics
        counts = [
            snapping.choose(own, *graph, *rows) for own, *rows in zip(levels, chosen, guesses, strict=True)
        ]
        # Samples with fewer vertices than the others search for some that they then leave alone.
        chosen, rows = (
            np.ascontiguousarray(chosen[:, : max(counts, default=0)]),
            np.arange(len(levels))[:, None],
        )
        guesses, starts = guesses[rows, chosen].swapaxes(1, 2), self._points[chosen].swapaxes(1, 2)
        line = starts, guesses[:, :2], guesses[:, 2], levels[rows, chosen]
        found = (guesses[:, :2] * to_zeros(phases.level_set, *line, _SECANT_STEPS)[:, None]).swapaxes(1, 2)
        steps = np.zeros((*levels.shape, 2))
        lists = [vertices[:count] for vertices, count in zip(chosen, counts, strict=True)]
        for own, vertices, ends in zip(steps, lists, found, strict=True):
            own[vertices] = ends[: len(vertices)]
        return self._allowed(steps, lists)

    def _allowed(self, steps: Floats, chosen: list[Ints]) -> Floats:
        """The motions (batch, size) nearest to these steps that spoil no cell."""
        q, pending = np.zeros((len(steps), self._sliding.size)), np.arange(len(steps))
        while len(pending):
            for sample in pending:
                snapping.settle(
                    steps[sample], self._points, chosen[sample], self._cells, *self._around, self._limits
                )
            q[pending] = self._sliding.along(steps[pending])
            samples, cells = self._guard.folded(q[pending])
            steps[pending[samples, None], self._cells[cells]] = 0
            pending = pending[np.unique(samples)]
        return q


def _by_vertex(vertices: Ints, count: int) -> tuple[Ints, Ints]:
    """Where each vertex starts among the sorted places of these, and those places."""
    return np.append(0, np.cumsum(np.bincount(vertices, minlength=count))), np.argsort(
        vertices, kind="stable"
    )
