"""One step towards the mesh with the fewest unknowns for a given error.

The rule of `rules.optimum` gives each cell a size, which bisection realises, and a price Λ of error
in unknowns, which sets the number of layers at each singular vertex. The same rule then gives the
degrees on the new mesh.
"""

from dataclasses import dataclass

import numpy as np

from meshtailor.adapt.rules.layers import layers_needed
from meshtailor.adapt.rules.optimum import Design, errors_by_degree, optimal_design
from meshtailor.adapt.triangles.singular import Singularities, Tip, round_vertices
from meshtailor.adapt.triangles.survey import Survey
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.hp.triangles.projection import EPSILON
from meshtailor.meshing.layers import Layered, cut_layers
from meshtailor.meshing.mapping import bounds, curved_cells, smallest_jacobians
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.refine import bisect

#: The ratio of one layer to the next. Triangles get too flat at the ratios that are best in 1D.
GRADING = 0.4
#: A layer's cells have this share of the error of the tip that they replace, and this decay a degree.
RING_SHARE, RING_DECAY = 0.3, 0.3
#: The most bisections of a cell, and the most degrees that it gains, in one step.
MAX_ROUNDS, MAX_RISE = 3, 3
#: A cell is bisected once more if the design asks for at least this share of a bisection.
ROUND_UP = 0.5
#: Halving a cell of degree p is taken to divide its error by 2^(p × this).
ORDER_SHARE = 1.0
#: A cell of a tip is bisected if the cosine of its angle there is below this.
WIDE_ANGLE = 0.2
#: A cell is at least this many roundings of its coordinates across, and this share of the domain.
LEAST_ROUNDINGS, LEAST_SHARE = 1e3, 1e-60


@dataclass(frozen=True)
class Grid:
    """A mesh with a degree for each cell."""

    mesh: TriangleMesh
    degrees: Ints


@dataclass(frozen=True)
class Freedom:
    """What a step may change."""

    lowest: int
    highest: int
    splits: bool = True
    lowers: bool = True


def room_to_shrink(mesh: TriangleMesh) -> Floats:
    """The factor, at least 1, by which floating point lets each cell shrink."""
    extent, reach = (
        np.ptp(bounds(mesh), axis=0).max(),
        np.abs(mesh.points[mesh.cells]).max(axis=2).min(axis=1),
    )
    curved = curved_cells(mesh)
    reach[curved] = np.maximum(reach[curved], extent)
    least = np.maximum(LEAST_ROUNDINGS * EPSILON * reach, LEAST_SHARE * extent)
    return np.maximum(np.sqrt(mesh.areas) / least, 1.0)


def possible_rounds(mesh: TriangleMesh) -> Ints:
    """How often floating point lets each cell be bisected."""
    return (2 * np.log2(room_to_shrink(mesh))).astype(int)


def design_step(grid: Grid, survey: Survey, points: Singularities, freedom: Freedom, aim: float) -> Grid:
    """The next grid, which would have the error `aim` if no cell had to change too much at once."""
    mesh, degrees = grid.mesh, grid.degrees
    in_tip, possible = points.touching(mesh) & freedom.splits, possible_rounds(mesh) * freedom.splits
    table = survey.by_degree.copy()
    table[in_tip] = errors_by_degree(
        RING_SHARE * survey.errors[in_tip],
        degrees[in_tip],
        np.full(in_tip.sum(), RING_DECAY),
        freedom.highest,
    )
    # An error that nothing may reduce is scaled down, or all other cells would be refined to make up for it.
    stuck = possible == 0
    table[stuck] /= np.maximum(table[stuck, -1:] * np.sqrt(2 * stuck.sum()) / aim, 1)
    least = np.where(in_tip | freedom.lowers, freedom.lowest, degrees)
    design = _optimum(table, least, freedom.highest, aim, np.where(stuck, 1.0, 0.0))
    if not freedom.splits:
        return Grid(mesh, np.minimum(design.degrees, degrees + MAX_RISE))

    wanted = np.floor(1 - ROUND_UP - 2 * np.log2(design.scales)).astype(int) * ~in_tip
    layers = _layer_counts(grid, survey, points, design.multiplier)
    rounds = np.minimum(wanted.clip(0, MAX_ROUNDS) + _is_wide(mesh, layers), possible)
    finer, parents = bisect(mesh, rounds)
    layered = layers_where_valid(finer, {v: GRADING ** np.arange(1.0, n + 1) for v, n in layers.items()})
    origin, shrinkage = parents[layered.parents], np.sqrt(finer.areas / mesh.areas[parents])[layered.parents]

    # A cell that is still on its way to its size gets the degree that it will need there.
    scales = np.minimum(shrinkage, np.where(wanted > rounds, design.scales, 1)[origin])
    orders = ORDER_SHARE * np.arange(1, freedom.highest + 1)
    was_tip, is_tip = in_tip[origin], points.touching(layered.mesh)
    gains = scales[:, None] ** orders
    gains[was_tip] = (
        (shrinkage * GRADING**layered.depths)[was_tip] ** points.strengths(mesh)[origin[was_tip]]
    )[:, None]
    table = table[origin] * shrinkage[:, None] * gains
    table[is_tip] = np.minimum(table[is_tip] / RING_SHARE, aim / np.sqrt(len(table)))
    kept = degrees[origin].clip(2).clip(freedom.lowest, freedom.highest)
    final = _optimum(
        table, np.where(is_tip, kept, least[origin]), np.where(is_tip, kept, freedom.highest), aim, 1.0
    )
    ceiling = np.where(in_tip, freedom.highest, np.minimum(degrees + MAX_RISE, design.degrees + 1))
    return Grid(layered.mesh, np.minimum(final.degrees, ceiling[origin]))


def _optimum(table: Floats, least: Ints, most: Ints | int, aim: float, smallest: Floats | float) -> Design:
    """The best design with each cell's degree between `least` and `most`, and its scale above `smallest`."""
    choices = np.arange(1, table.shape[1] + 1)
    allowed = (choices >= least[:, None]) & (choices <= np.reshape(most, (-1, 1)))
    return optimal_design(
        np.where(allowed, table, np.inf), choices**2 / 2, aim, 2, ORDER_SHARE * choices, smallest
    )


def layers_where_valid(mesh: TriangleMesh, fractions: dict[int, Floats]) -> Layered:
    """`cut_layers`, but for the vertices where a strongly curved side would turn a layer inside out."""
    layered = cut_layers(mesh, fractions)
    if mesh.curves and len(inverted := np.flatnonzero(smallest_jacobians(layered.mesh) <= 0)):
        blocked = set(mesh.cells[layered.parents[inverted]].ravel().tolist())
        return cut_layers(mesh, {vertex: cuts for vertex, cuts in fractions.items() if vertex not in blocked})
    return layered


def _most_layers(tip: Tip) -> int:
    """Few until the strength is known, since a sharp but smooth feature looks singular from afar."""
    return 40 if tip.settled else 8 if tip.expected and tip.measurements else 3 if tip.expected else 2


def _layer_counts(grid: Grid, survey: Survey, points: Singularities, price: float) -> dict[int, int]:
    """The layers at each tip, up to the last that saves more error, at this price, than it costs."""
    mesh = grid.mesh
    squares, costs = round_vertices(mesh, survey.errors**2), round_vertices(mesh, grid.degrees**2.0)
    room = np.full(len(mesh.points), np.inf)
    np.minimum.at(room, mesh.cells, room_to_shrink(mesh)[:, None])
    counts = {}
    for vertex, tip in points.tips.items():
        saving = price * squares[vertex] * (1 - GRADING ** (2 * tip.strength))
        needed = layers_needed(np.sqrt(saving / costs[vertex]), tip.strength, GRADING)
        counts[vertex] = min(int(needed), _most_layers(tip), int(np.log(room[vertex]) / -np.log(GRADING)))
    return {vertex: count for vertex, count in counts.items() if count}


def _is_wide(mesh: TriangleMesh, layers: dict[int, int]) -> Bools:
    """The cells that are too wide, or too strongly curved, at a vertex that gets layers."""
    cells, corner = np.nonzero(np.isin(mesh.cells, list(layers)))
    tip, left, right = (mesh.points[mesh.cells[cells, (corner + turn) % 3]] @ [1, 1j] for turn in range(3))
    wide = np.zeros(len(mesh.cells), dtype=bool)
    wide[cells[np.cos(np.angle((left - tip) / (right - tip))) < WIDE_ANGLE]] = True
    wide[cells] |= smallest_jacobians(mesh)[cells] < mesh.areas[cells]
    return wide
