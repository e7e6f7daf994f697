"""Finding the vertices where the solution is singular, and measuring how strongly.

Near such a vertex u behaves like r^λ, and λ is its *strength*. The cells that touch it are its
*tip*. Their error is proportional to (h/p²)^λ, so λ follows from two solves.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.hp.triangles.estimate import Indicators
from meshtailor.hp.triangles.space import ENRICHMENT
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import corner_vertices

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
#: The factor by which h/p² must fall between two solves for a measurement.
LEAST_SHRINKAGE = 1.8


@dataclass(frozen=True)
class Tip:
    """What is known of one singular vertex."""

    #: Whether the geometry, the materials or the user suggest a singularity here.
    expected: bool
    strength: float = FIRST_STRENGTH
    measurements: int = 0
    #: Whether the last two measurements agree.
    settled: bool = False
    #: The size, degree and gain of the tip when it was last measured.
    record: tuple[float, float, float] | None = None


def remainder(degree: Floats | float, strength: Floats | float) -> Floats:
    """The share of a tip's squared error that is left in the enriched space."""
    return np.power((degree + 0.5) / (degree + 0.5 + ENRICHMENT), 4 * strength)


def round_vertices(mesh: TriangleMesh, values: Floats) -> Floats:
    """For each vertex, the sum over its cells of values (cells,), or of values (cells, 3) by corner."""
    weights = np.repeat(values, 3) if values.ndim == 1 else values.ravel()
    return np.bincount(mesh.cells.ravel(), weights, len(mesh.points))


@dataclass
class Singularities:
    """The singular vertices of a sequence of meshes in which vertices keep their numbers."""

    tips: dict[int, Tip] = field(default_factory=dict)
    #: Vertices that were suspected wrongly, with the degree at which that showed.
    cleared: dict[int, float] = field(default_factory=dict)

    def update(
        self, mesh: TriangleMesh, degrees: Ints, found: Indicators, decays: Floats, matters: float
    ) -> None:
        """Take in a solve. Tips whose absolute error is below `matters` are not looked for."""
        squares, counts = found.gains**2, round_vertices(mesh, np.ones(len(degrees)))
        gains, sizes = np.sqrt(round_vertices(mesh, squares)), np.sqrt(round_vertices(mesh, mesh.areas))
        around = round_vertices(mesh, degrees) / counts
        corners = np.zeros(len(mesh.points), dtype=bool)
        corners[corner_vertices(mesh)] = True
        shares = found.corner_densities / (found.corner_densities.sum(axis=1, keepdims=True) + 1e-300)
        focus = round_vertices(mesh, shares * squares[:, None]) / (gains**2 + 1e-300)
        evenness = round_vertices(mesh, shares) / counts
        slow = round_vertices(mesh, decays * squares) > SLOW_DECAY * gains**2
        suspects = (np.minimum(focus, evenness + 0.1) > np.where(corners, CORNER_FOCUS, FOCUS)) & slow
        for vertex in np.flatnonzero(suspects & (gains > max(matters, found.noise))).tolist():
            if vertex not in self.tips and around[vertex] > self.cleared.get(vertex, -2) + 2:
                self.tips[vertex] = Tip(bool(corners[vertex]))
        for vertex, tip in list(self.tips.items()):
            if gains[vertex] > found.noise:
                self.tips[vertex] = tip = _measured(tip, sizes[vertex], around[vertex], gains[vertex])
            if tip.measurements and tip.strength > REGULAR_SHARE * around[vertex]:
                self.cleared[vertex] = around[vertex]
                del self.tips[vertex]

    def strengths(self, mesh: TriangleMesh) -> Floats:
        """For each cell, the strength of the tip that it belongs to, or infinity."""
        at_vertices = np.full(len(mesh.points), np.inf)
        at_vertices[list(self.tips)] = [tip.strength for tip in self.tips.values()]
        return at_vertices[mesh.cells].min(axis=1)

    def confirmed(self, mesh: TriangleMesh) -> Floats:
        """The places (n, 2) of the tips whose strength has been measured."""
        return mesh.points[sorted(vertex for vertex, tip in self.tips.items() if tip.measurements)]

    def touching(self, mesh: TriangleMesh) -> Bools:
        """Whether each cell belongs to a tip."""
        return np.isfinite(self.strengths(mesh))


def _measured(tip: Tip, size: float, degree: float, gain: float) -> Tip:
    if tip.record is None:
        return replace(tip, record=(size, degree, gain))
    old_size, old_degree, old_gain = tip.record
    shrinkage = old_size / size * ((degree + 0.5) / (old_degree + 0.5)) ** 2
    if shrinkage < LEAST_SHRINKAGE:
        return tip
    seen = (1 - remainder(old_degree, STRENGTHS)) / (1 - remainder(degree, STRENGTHS))
    predicted = STRENGTHS * np.log(shrinkage) + np.log(seen) / 2
    strength = float(STRENGTHS[np.abs(predicted - np.log(old_gain / gain)).argmin()])
    settled = tip.measurements > 0 and abs(np.log(strength / tip.strength)) < 0.4
    return Tip(tip.expected, strength, tip.measurements + 1, settled, (size, degree, gain))
