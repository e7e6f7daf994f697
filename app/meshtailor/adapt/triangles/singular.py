"""Finding the vertices where the solution is singular, and measuring how strongly.

Near such a vertex u behaves like r^λ, and λ is its *strength*. The cells that touch it are its
*tip*. Their error is proportional to (h/p²)^λ, so λ follows from two solves.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from meshtailor.adapt.triangles.forecast import remainder, steadied
from meshtailor.fem.hierarchical.estimate import Indicators
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.pinning import nearest_vertex
from meshtailor.meshing.strips import BENT
from meshtailor.meshing.topology import corner_vertices, labelled_sides, topology
from meshtailor.problem import Labels

#: A vertex is suspected if this share of the highest degrees' gradient sits at it, rather than at
#: the other corners of its cells: less is asked where labels meet.
FOCUS, CORNER_FOCUS = 0.8, 0.6
#: Its cells must also gain no more than this factor from a degree.
SLOW_DECAY = 0.3
#: The strength that is assumed until it is measured, and the strengths that can be measured.
FIRST_STRENGTH = 0.5
STRENGTHS = np.geomspace(0.03, 24, 400)
#: A strength above this share of the degree is only the ordinary rate of convergence.
REGULAR_SHARE = 0.8
#: Singularities are STRONG below one strength, and not worth layers above the other.
STRONG, WEAKEST = 1.6, 3.0
#: A tip with less than this share of a cell's mean squared error is not looked for.
NEGLIGIBLE = 0.01
#: The material jumps across an edge if it changes by this factor.
JUMP = 3.0
#: A cleared vertex is suspected again once h/p² has fallen by this factor.
SECOND_LOOK = 6.0
#: The factor by which h/p² must fall between two solves for a measurement.
LEAST_SHRINKAGE = 1.8
#: Only the strips of a singular line are flatter than this, and a patch hides their corner.
FLATTEST = 1e4


@dataclass(frozen=True)
class Tip:
    """What is known of one singular vertex."""

    strength: float = FIRST_STRENGTH
    measurements: int = 0
    #: Whether the last two measurements agree.
    settled: bool = False
    #: The h/p², degree and enrichment norm of the tip when it was last measured.
    record: tuple[float, float, float] | None = None


def round_vertices(mesh: TriangleMesh, values: Floats | Ints) -> Floats:
    """For each vertex, the sum over its cells of values (cells,), or of values (cells, 3) by corner."""
    weights = np.asarray(np.repeat(values, 3) if values.ndim == 1 else values.ravel(), dtype=float)
    return np.bincount(mesh.cells.ravel(), weights, len(mesh.points))


def _junctions(mesh: TriangleMesh, stiffness: Floats, held: Labels | None = None) -> tuple[Bools, Floats]:
    """The vertices where labels meet or a jump in the material turns, and each one's least likely strength.

    That strength is the one of a checkerboard with the same contrast (Kellogg). Given the `held` edges, it is
    milder where only two sectors of material meet and neither is held.
    """
    links, count = topology(mesh), len(mesh.points)
    contrasts = np.abs(np.log(np.divide(*stiffness[links.edge_cells.T]))) * ~links.on_boundary
    jumps = contrasts > np.log(JUMP)
    ends = links.edges[jumps]
    directions = np.subtract(*mesh.points[ends.T]) @ np.array([1, 1j])
    turns, largest = np.zeros(count, dtype=complex), np.zeros(count)
    np.add.at(turns, ends, (directions / np.abs(directions))[:, None] * [1, -1])
    np.maximum.at(largest, ends, contrasts[jumps, None])
    corners = (np.abs(turns) > 0.5) | (np.bincount(ends.ravel(), minlength=count) > 2)
    if held is not None:
        sectors = (
            np.bincount(ends.ravel(), minlength=count)
            + np.bincount(links.edges[links.on_boundary].ravel(), minlength=count) // 2
        )
        sectors[labelled_sides(mesh, held).ends] = 3
        largest[sectors <= 2] = 0
    real = mesh.edge_labels < BENT
    edges = {name: getattr(mesh, name)[real] for name in ("edges", "edge_labels", "edge_parameters")}
    corners[corner_vertices(replace(mesh, **edges))] = True
    return corners, steadied(np.clip(4 / np.pi * np.arctan(np.exp(-largest / 2)), 0.1, FIRST_STRENGTH))


def _suspects(mesh: TriangleMesh, found: Indicators, decays: Floats, corners: Bools) -> Bools:
    """The vertices at which a sizeable error is concentrated, and falls slowly with the degree."""
    squares = found.enrichment_norms**2
    totals, counts = round_vertices(mesh, squares), round_vertices(mesh, np.ones(len(squares)))
    shares = found.corner_densities / (found.corner_densities.sum(axis=1, keepdims=True) + 1e-300)
    by_error = round_vertices(mesh, shares * squares[:, None]) / (totals + 1e-300)
    focus = np.minimum(by_error, round_vertices(mesh, shares) / counts + 0.1)
    slow = round_vertices(mesh, decays * squares) > SLOW_DECAY * totals
    sizeable = totals > max(NEGLIGIBLE * squares.mean(), found.noise**2)
    return (focus > np.where(corners, CORNER_FOCUS, FOCUS)) & slow & sizeable


@dataclass
class Singularities:
    """The singular vertices of a sequence of meshes.

    A suspect where labels meet becomes a tip at once. Any other is watched until its strength is
    known, since a peak or a front looks singular from afar.
    """

    tips: dict[int, Tip] = field(default_factory=dict)
    watched: dict[int, Tip] = field(default_factory=dict)
    #: Vertices that were taken for tips wrongly, with the h/p² at which that showed.
    cleared: dict[int, float] = field(default_factory=dict)

    def update(self, mesh: TriangleMesh, degrees: Ints, found: Indicators, decays: Floats) -> None:
        """Take in a solve."""
        norms = np.sqrt(round_vertices(mesh, found.enrichment_norms**2))
        around = round_vertices(mesh, degrees) / round_vertices(mesh, np.ones(len(degrees)))
        reaches = np.sqrt(round_vertices(mesh, mesh.areas)) / (around + 0.5) ** 2
        corners, guesses = _junctions(mesh, found.stiffness)
        watched, self.watched = self.watched, {}
        for vertex in np.flatnonzero(_suspects(mesh, found, decays, corners)).tolist():
            if vertex in self.tips or SECOND_LOOK * reaches[vertex] > self.cleared.get(vertex, np.inf):
                continue
            tip = watched.get(vertex, Tip(float(guesses[vertex])))
            if not corners[vertex]:
                tip = _measured(tip, reaches[vertex], around[vertex], norms[vertex])
            is_tip = corners[vertex] or (tip.settled and tip.strength < STRONG)
            (self.tips if is_tip else self.watched)[vertex] = tip
        for vertex, tip in list(self.tips.items()):
            if norms[vertex] > found.noise:
                self.tips[vertex] = tip = _measured(tip, reaches[vertex], around[vertex], norms[vertex])
            if tip.measurements and tip.strength > min(REGULAR_SHARE * around[vertex], WEAKEST):
                self.cleared[vertex] = reaches[vertex]
                del self.tips[vertex]

    def follow(self, old: TriangleMesh, new: TriangleMesh) -> None:
        """Carry the tips over to the next mesh, which may have numbered its vertices anew."""
        known = [*self.tips, *self.watched, *self.cleared]
        if max(known, default=0) >= len(new.points) or (old.points[known] != new.points[known]).any():
            self.tips = {nearest_vertex(new, old.points[vertex]): tip for vertex, tip in self.tips.items()}
            self.watched, self.cleared = {}, {}

    def strengths(self, mesh: TriangleMesh) -> Floats:
        """For each cell, the strength of the tip that it belongs to, or infinity."""
        at_vertices = np.full(len(mesh.points), np.inf)
        at_vertices[list(self.tips)] = [tip.strength for tip in self.tips.values()]
        return at_vertices[mesh.cells].min(axis=1)

    def least_strengths(self, mesh: TriangleMesh, stiffness: Floats, held: Labels) -> Floats:
        """The same, with the worst taken for each corner that has not been measured.

        A flat cell sees less of what happens at its corner.
        """
        corners, guesses = _junctions(mesh, stiffness, held)
        corners[[*self.cleared, *(vertex for vertex, tip in self.tips.items() if tip.measurements)]] = False
        flatness = np.clip(mesh.diameters**2 / (4 * mesh.areas), 1.0, FLATTEST)
        guessed = np.where(corners, guesses, np.inf)[mesh.cells].min(axis=1) / np.sqrt(flatness)
        return np.minimum(guessed, self.strengths(mesh))

    def confirmed(self, mesh: TriangleMesh) -> Floats:
        """The places (n, 2) of the tips that were measured to be strong."""
        return mesh.points[
            sorted(vertex for vertex, tip in self.tips.items() if tip.measurements and tip.strength < STRONG)
        ]

    def touching(self, mesh: TriangleMesh) -> Bools:
        """Whether each cell belongs to a tip."""
        return np.isfinite(self.strengths(mesh))


def _measured(tip: Tip, reach: float, degree: float, norm: float) -> Tip:
    if tip.record is None:
        return replace(tip, record=(reach, degree, norm))
    old_reach, old_degree, old_norm = tip.record
    shrinkage = old_reach / reach
    if shrinkage < LEAST_SHRINKAGE:
        return tip
    seen = (1 - remainder(old_degree, STRENGTHS)) / (1 - remainder(degree, STRENGTHS))
    predicted = STRENGTHS * np.log(shrinkage) + np.log(seen) / 2
    strength = float(STRENGTHS[np.abs(predicted - np.log(old_norm / norm)).argmin()])
    settled = tip.measurements > 0 and abs(np.log(strength / tip.strength)) < 0.4
    return Tip(strength, tip.measurements + 1, settled, (reach, degree, norm))
