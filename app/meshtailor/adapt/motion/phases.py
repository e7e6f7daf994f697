"""A mesh for each sample of a two-phase medium, with vertices on the interfaces between the phases.

Across a jump that cuts cells the energy converges at first order, whatever the degree. With no edge cut,
it converges at second order again. No equation is solved here, and every rank does the same work.
"""

import numpy as np

from meshtailor.adapt.motion import snapping
from meshtailor.adapt.motion.guard import SMALLEST_AREA, Guard
from meshtailor.adapt.motion.materials import interfaces_of
from meshtailor.adapt.motion.necks import Necks
from meshtailor.adapt.motion.sizes import check_stretch
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.adapt.motion.zeros import to_zeros
from meshtailor.adapt.settings import Motion, check_two_phase
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology
from meshtailor.problem import Problem
from meshtailor.solution import Factors, Sites, SmoothSamples, phases_of

#: Evaluations of the level set along each step.
_SECANT_STEPS = 4


class PhaseMover:
    """A `Mover` for two-phase factors. A motion depends on its own sample alone. Call `close` at the end."""

    def __init__(self, mesh: TriangleMesh, problem: Problem, motion: Motion) -> None:
        check_stretch(motion.max_stretch)
        check_two_phase(motion)
        self.mesh, self._sliding = mesh, Sliding(mesh, interfaces_of(mesh, problem))
        self._guard, links = Guard(self._sliding, motion.max_stretch), topology(self._sliding.outlined)
        self._necks, self._sites = (
            Necks(self._guard),
            Sites(mesh.points.T, np.ones(len(mesh.points), np.int64)),
        )
        self._cells, self._edges = (np.array(each, np.int64, order="C") for each in (mesh.cells, links.edges))

        freedom, ends = self._sliding.freedom, self._edges.ravel()
        starts, order = _by_vertex(ends, len(mesh.points))
        is_open = (freedom[ends] == 2) | ((freedom[ends] == 1) & (links.rows >= 0).repeat(2))
        self._graph = self._edges, starts, np.column_stack([ends[order ^ 1], is_open[order]]), freedom == 2
        starts, order = _by_vertex(self._cells.ravel(), len(mesh.points))
        limits = np.outer(2 * mesh.areas, [SMALLEST_AREA, self._guard.largest_area])
        self._around = self._cells, starts, order // 3, limits

    def move(self, factors: Factors) -> tuple[Floats, Floats]:
        """Points (batch, vertices, 2) and edge parameters (batch, edges, 2)."""
        q = self._motions(factors)
        return self._sliding.points(q), self._sliding.edge_parameters(q)

    def moved_mesh(self, factors: Factors, index: int) -> TriangleMesh:
        """The mesh of one sample."""
        return self._sliding.moved(self._motions(factors)[index])

    def close(self) -> None:
        self._necks.close()

    def _motions(self, factors: Factors) -> Floats:
        phases = phases_of(factors)
        assert phases
        start = self._necks.motions(np.ascontiguousarray(phases.level_set.at(self._sites)))
        points = self._sliding.points(start)
        return self._allowed(start, points, *self._steps(phases.level_set, points))

    def _steps(self, level_set: SmoothSamples, points: Floats) -> tuple[Floats, list[Ints]]:
        """Steps (batch, vertices, 2) from the points to the interface, and the vertices that take one."""
        levels = np.ascontiguousarray(level_set.values(points.swapaxes(1, 2)))
        guesses, chosen = np.zeros((*levels.shape, snapping.COLUMNS)), np.zeros(levels.shape, dtype=np.int64)
        counts = [
            snapping.choose(*each, *self._graph) for each in zip(chosen, guesses, levels, points, strict=True)
        ]
        # Samples with fewer vertices than the others search for some that they then leave alone.
        at = np.arange(len(levels))[:, None], chosen[:, : max(counts, default=0)]
        starts, lines = points[at].swapaxes(1, 2), guesses[at].swapaxes(1, 2)
        multiples = to_zeros(level_set, starts, lines[:, :2], lines[:, 2], levels[at], _SECANT_STEPS)
        steps, lists = np.zeros_like(points), [row[:count] for row, count in zip(chosen, counts, strict=True)]
        for own, vertices, found in zip(steps, lists, lines[:, :2] * multiples[:, None], strict=True):
            own[vertices] = found.T[: len(vertices)]
        return steps, lists

    def _allowed(self, start: Floats, points: Floats, steps: Floats, chosen: list[Ints]) -> Floats:
        """The motions (batch, size) that go on from `start` by as much of the steps as spoils no cell."""
        q, pending = start.copy(), np.arange(len(steps))
        while len(pending):
            for sample in pending:
                snapping.settle(steps[sample], points[sample], chosen[sample], *self._around)
            q[pending] = start[pending] + self._sliding.along(steps[pending])
            samples, cells = self._guard.folded(q[pending])
            corners = pending[samples, None], self._cells[cells]
            pending = np.unique(pending[samples[steps[corners].any(axis=(1, 2))]])
            steps[corners] = 0
        return q


def _by_vertex(vertices: Ints, count: int) -> tuple[Ints, Ints]:
    """Where each vertex starts among the sorted places of these, and those places."""
    return np.append(0, np.cumsum(np.bincount(vertices, minlength=count))), np.argsort(
        vertices, kind="stable"
    )
