"""A mesh with stretched cells, and the plan from which it is built anew in every step.

The plan has a *base* mesh of well-shaped cells, with strips along some of its labelled edges. Only the base
is ever bisected, so refining along a layer cuts all its strips alike, and keeps them.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from meshtailor.adapt.triangles.design import (
    GRADING,
    LEAST_ROUNDINGS,
    HpMesh,
    layers_where_valid,
    most_layers,
)
from meshtailor.adapt.triangles.forecast import steadied
from meshtailor.errors import SolveError
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import EPSILON, format_point, smallest_jacobians
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.refine import bisect, bisect_edges
from meshtailor.meshing.strips import WIDEST, Sectors, Stripped, insert_strips, side_roundings
from meshtailor.meshing.topology import labelled_sides, topology

#: Depths are *levels* of one scale, on which this many make a factor of 4, the usual ratio of two strips.
SPACING = 16
#: All levels. The last is 1e-60 of the first.
LEVELS = np.arange(100 * SPACING)
#: Strips meet in a mitre only where their edges turn by less than this.
MITRE = np.radians(35)
#: A curved strip's Jacobian is at least this share of the straight one's, or its edge is halved.
LEAST_JACOBIAN = 0.75
#: How often the base is bisected for that.
ATTEMPTS = 12


@dataclass(frozen=True)
class StripPlan:
    base: TriangleMesh
    #: The depth of each of the LEVELS.
    depths: Floats
    #: (labelled sides of the base, LEVELS): where strips end.
    strips: Bools
    #: The length of strip whose energy is negligible.
    negligible: float
    #: By vertex: the levels that its patch has beyond those of its strips, and its geometric layers.
    patches: dict[int, Bools] = field(default_factory=dict)
    layers: dict[int, int] = field(default_factory=dict)

    @staticmethod
    def empty(base: TriangleMesh, deepest: float, negligible: float) -> "StripPlan":
        strips = np.zeros((len(labelled_sides(base)), len(LEVELS)), dtype=bool)
        return StripPlan(base, deepest * 0.25 ** (LEVELS / SPACING), strips, negligible)

    def levels_at(self, depths: Floats) -> Ints:
        """The nearest ones."""
        levels = steadied(SPACING * np.log(self.depths[0] / depths) / np.log(4))
        return np.round(levels).clip(0, LEVELS[-1]).astype(int)

    def on(self, finer: TriangleMesh, parents: Ints) -> "StripPlan":
        """The same on a refinement of the base."""
        old, new = labelled_sides(self.base), labelled_sides(finer)
        count = int(finer.edge_labels.max()) + 1
        keys = old.cells * count + self.base.edge_labels[old.rows]
        order = np.argsort(keys)
        sides = order[np.searchsorted(keys[order], parents[new.cells] * count + finer.edge_labels[new.rows])]
        return replace(self, base=finer, strips=self.strips[sides])

    def with_corners(self) -> "StripPlan":
        """With a patch wherever strips turn, end at a corner, or meet a singular vertex.

        A corner has a layer of its own, which is thin both ways, so that no estimate would show it missed.
        Within the depth d, it has about the energy of the length  d × turn²  of a strip. The patch has the
        levels of all its strips down to where that is `negligible`.
        """
        sectors, patches = Sectors(self.base), dict(self.patches)
        labels, following = self.base.edge_labels[sectors.sides.rows], sectors.following
        used, levels = self.strips.any(axis=1), self.strips | self.strips[following]
        ends = (used != used[following]) & (labels != labels[following])
        turns = np.where(ends | np.isin(sectors.vertices, list(self.layers)), 1.0, sectors.turns.clip(max=1))
        needed = levels & (self.depths * turns[:, None] ** 2 > self.negligible)
        needed &= self.depths > LEAST_ROUNDINGS * EPSILON * np.abs(self.base.points).max()
        # Strips that cross are a patch for their corner already.
        needed[used & used[following] & (np.angle(sectors.outgoing / sectors.incoming) > np.pi - WIDEST)] = (
            False
        )
        for sector in np.flatnonzero(needed.any(axis=1) | levels.any(axis=1) & (turns > MITRE)):
            vertex = int(sectors.vertices[sector])
            patches[vertex] = patches.get(vertex, False) | needed[sector]
        return replace(self, patches=patches)


@dataclass(frozen=True)
class StretchedMesh(HpMesh):
    """A mesh with its plan. The other arrays are those of `Stripped`, with levels of the plan."""

    plan: StripPlan
    parents: Ints
    sides: Ints
    centres: Ints
    levels: Ints

    @property
    def innermost(self) -> Bools:
        """Whether each cell is in the first strip of its side."""
        last = LEVELS[-1] - self.plan.strips[:, ::-1].argmax(axis=1)
        return (self.sides >= 0) & (self.levels == last[self.sides])


def build(plan: StripPlan) -> StretchedMesh:
    """The plan's mesh, at degree 1. The base is bisected where it must be. Raises SolveError."""
    finest = LEAST_ROUNDINGS * side_roundings(plan.base, labelled_sides(plan.base))
    plan = replace(plan, strips=plan.strips & (plan.depths > finest[:, None])).with_corners()
    for _ in range(ATTEMPTS):
        base, links = plan.base, topology(plan.base)
        spokes = Sectors(base).spokes(np.array(list(plan.patches), dtype=int))
        if len(blocked := spokes[np.isin(spokes[:, 1], base.edges)]):
            place = base.points[blocked[0, 0]]
            plan = plan.on(*bisect_edges(base, links.find(blocked)))
            continue
        used = np.flatnonzero(np.any([*plan.strips, *plan.patches.values()], axis=0) | (LEVELS == 0))[::-1]
        patches = {vertex: levels[used] for vertex, levels in plan.patches.items()}
        stripped = insert_strips(base, plan.depths[used], plan.strips[:, used], patches)
        if not len(poor := _poor_cells(base, stripped)):
            return _with_layers(plan, stripped, used)
        place, sides = stripped.mesh.points[stripped.mesh.cells[poor[0], 0]], stripped.sides[poor]
        if (sides >= 0).any():
            plan = plan.on(*bisect_edges(base, links.labelled[labelled_sides(base).rows[sides[sides >= 0]]]))
        else:
            plan = plan.on(*bisect(base, np.isin(np.arange(len(base.cells)), stripped.parents[poor])))
    raise SolveError(f"stretched cells would fold near {format_point(place)}")


def _poor_cells(base: TriangleMesh, stripped: Stripped) -> Ints:
    least = 2 * np.abs(stripped.mesh.areas) * np.where(stripped.sides < 0, 0, LEAST_JACOBIAN)
    # In a cusp of the geometry the base has a Jacobian of zero too.
    in_cusp = (smallest_jacobians(base) <= 0)[stripped.parents] & (stripped.levels < 0)
    return np.flatnonzero((smallest_jacobians(stripped.mesh) <= least) & ~in_cusp)


def _with_layers(plan: StripPlan, stripped: Stripped, used: Ints) -> StretchedMesh:
    room = most_layers(stripped.mesh, 1 / GRADING)
    fractions = {v: GRADING ** np.arange(1.0, min(count, room[v]) + 1) for v, count in plan.layers.items()}
    layered = layers_where_valid(stripped.mesh, fractions)
    facts = stripped.parents, stripped.sides, stripped.centres, np.append(used, -1)[stripped.levels]
    degrees = np.ones(len(layered.parents), dtype=int)
    return StretchedMesh(layered.mesh, degrees, plan, *(each[layered.parents] for each in facts))
