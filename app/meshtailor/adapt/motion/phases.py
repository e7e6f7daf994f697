"""A mesh for each sample of a two-phase medium, with vertices on the interfaces between the phases.

Across a jump that cuts cells the energy converges at first order, whatever the degree. With no edge cut,
it converges at second order again. The problem is not solved here. Every rank does the same work.
"""

from functools import partial

import numpy as np

from meshtailor.adapt.motion import snapping
from meshtailor.adapt.motion.guard import SMALLEST_AREA, Guard
from meshtailor.adapt.motion.materials import interfaces_of
from meshtailor.adapt.motion.necks import Necks
from meshtailor.adapt.motion.sizes import check_stretch
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.adapt.motion.zeros import levels_at, to_zeros
from meshtailor.adapt.settings import Motion, check_two_phase
from meshtailor.fem.space import add_at
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mesh import SIDES, TriangleMesh
from meshtailor.meshing.topology import topology
from meshtailor.problem import Problem
from meshtailor.solution import Factors, Sites, SmoothSamples, phases_of

#: Evaluations of the level set along each step.
_SECANT_STEPS = 4
#: An edge whose middle is further from the interface, over its length, is no chord. Across a neck it is 1/4.
_DEEPEST = 0.15
#: A vertex is on the interface within this distance, in the measure of `snapping`: 3.5 % of a side.
_ARRIVED = 0.02

#: Samples, rising, and a vertex of each.
type Places = tuple[Ints, Ints]


class PhaseMover:
    """A `Mover` for two-phase factors. A motion depends on its own sample alone. Call `close` at the end."""

    def __init__(
        self, mesh: TriangleMesh, problem: Problem, motion: Motion, pinned: Bools | None = None
    ) -> None:
        check_stretch(motion.max_stretch)
        check_two_phase(motion)
        self.mesh, self._sliding = mesh, Sliding(mesh, interfaces_of(mesh, problem), pinned)
        self._guard, links = Guard(self._sliding, motion.max_stretch), topology(self._sliding.outlined)
        self._necks = Necks(self._guard)
        self._sites = Sites(mesh.points.T, np.ones(len(mesh.points), np.int64))
        self._cells, self._edges = (np.array(each, np.int64, order="C") for each in (mesh.cells, links.edges))

        freedom, ends = self._sliding.freedom, self._edges.ravel()
        starts, order = _by_vertex(ends, len(mesh.points))
        is_open = (freedom[ends] == 2) | ((freedom[ends] == 1) & (links.rows >= 0).repeat(2))
        self._graph = self._edges, starts, np.column_stack([ends[order ^ 1], is_open[order]]), freedom == 2
        starts, order = _by_vertex(self._cells.ravel(), len(mesh.points))
        self._rims = np.take_along_axis(self._cells[order // 3], SIDES[order % 3], axis=1), starts
        limits = np.outer(2 * mesh.areas, [SMALLEST_AREA, self._guard.largest_area])
        self._around = self._cells, starts, order // 3, limits

    def move(self, factors: Factors) -> tuple[Floats, ...]:
        """Points (batch, vertices, 2), edge parameters (batch, edges, 2), and levels (batch, vertices).

        The levels vanish at the vertices that stand for the interface.
        """
        q, levels, at, offsets, slack = self._motions(factors)
        points, phases = self._sliding.points(q), phases_of(factors)
        assert phases
        rest = levels_at(phases.level_set, len(q), at[0], points[at]) - offsets
        # At a high contrast even a sliver of the other phase would change a cell.
        levels[at] = np.where(np.abs(rest) < slack, 0.0, rest)
        return points, self._sliding.edge_parameters(q), levels

    def moved_mesh(self, factors: Factors, index: int) -> TriangleMesh:
        """The mesh of one sample."""
        return self._sliding.moved(self._motions(factors)[0][index])

    def close(self) -> None:
        self._necks.close()

    def _motions(self, factors: Factors) -> tuple[Floats, Floats, Places, Floats, Floats]:
        """The motions, the levels before the last steps, and the places of those steps.

        For each of these also the level that it aims at, and by how much it may miss that.
        """
        phases = phases_of(factors)
        assert phases
        level_set = phases.level_set
        start = self._necks.motions(np.ascontiguousarray(level_set.at(self._sites)))
        points = self._sliding.points(start)
        levels = np.ascontiguousarray(level_set.values(points.swapaxes(1, 2)))
        guesses, rows = np.zeros((*levels.shape, snapping.COLUMNS)), np.empty(levels.shape, dtype=np.int64)
        chosen = [
            row[: snapping.choose(row, *own, *self._graph, *self._rims)]
            for row, *own in zip(rows, guesses, levels, points, strict=True)
        ]
        at = np.arange(len(levels)).repeat(list(map(len, chosen))), np.concatenate(chosen)
        lines, evaluate = guesses[at], partial(levels_at, level_set, len(levels), at[0])
        multiples = to_zeros(evaluate, points[at], lines[:, :2], lines[:, 2], levels[at], _SECANT_STEPS)
        found = lines[:, :2] * multiples[:, None]
        # How far each vertex goes along its line for a unit of the level.
        rates = np.divide(-found, levels[at][:, None], out=np.zeros_like(found), where=found != 0)
        offsets = self._balancing(level_set, len(levels), at, points[at] + found, np.hypot(*rates.T))
        steps = np.zeros_like(points)
        steps[at] = found + rates * offsets[:, None]
        (x, y), (xx, xy, yy) = rates.T, lines[:, 3:6].T
        slack = _ARRIVED / np.sqrt(xx * x * x + 2 * xy * x * y + yy * y * y + 1e-300)
        return self._allowed(start, points, steps, guesses, chosen), levels, at, offsets, slack

    def _balancing(
        self, level_set: SmoothSamples, batch: int, at: Places, x: Floats, rates: Floats
    ) -> Floats:
        """For vertices at x on the interface, the levels at which their chords give each phase its true area.

        A chord's mean level is 2/3 of that at its middle. Without this, every convex part would shrink.
        """
        places = np.full((batch, len(self.mesh.points)), -1, dtype=np.int32)
        places[at] = np.arange(len(x))
        first, second = (places.take(ends, axis=1) for ends in self._edges.T)
        samples, edges = np.nonzero((first | second) >= 0)
        ends = np.stack([first[samples, edges], second[samples, edges]])
        middles = levels_at(level_set, batch, samples, x[ends].mean(axis=0))
        lengths = np.hypot(*(x[ends[1]] - x[ends[0]]).T)
        weights = lengths * (np.abs(middles) * rates[ends].max(axis=0) < _DEEPEST * lengths)
        sums, totals = (add_at(ends, np.stack([each, each]), len(x)) for each in (weights * middles, weights))
        return np.divide(-2 / 3 * sums, totals, out=np.zeros(len(x)), where=totals > 0)

    def _allowed(
        self, start: Floats, points: Floats, steps: Floats, guesses: Floats, chosen: list[Ints]
    ) -> Floats:
        """The motions (batch, size) that go on from `start` by as much of the steps as spoils no cell."""
        q, pending = start.copy(), np.arange(len(steps))
        while len(pending):
            for sample in pending:
                snapping.settle(steps[sample], guesses[sample], points[sample], chosen[sample], *self._around)
            q[pending] = start[pending] + self._sliding.along(steps[pending])
            samples, cells = self._guard.folded(q[pending])
            corners = pending[samples, None], self._cells[cells]
            pending = np.unique(pending[samples[steps[corners].any(axis=(1, 2))]])
            steps[corners] = 0
        return q


def _by_vertex(vertices: Ints, count: int) -> tuple[Ints, Ints]:
    """Where each vertex starts among the sorted places of these, and those places."""
    ends = np.cumsum(np.bincount(vertices, minlength=count))
    return np.append(0, ends), np.argsort(vertices, kind="stable")
