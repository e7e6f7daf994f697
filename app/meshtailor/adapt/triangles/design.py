"""One step towards the mesh with the fewest unknowns for a given error.

The rule of `rules.optimum` gives each cell a size, which bisection realises, and a price Λ of error
in unknowns, which sets the number of layers at each singular vertex. The same rule then gives the
degrees on the new mesh.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from meshtailor.adapt.rules.layers import layers_needed
from meshtailor.adapt.rules.optimum import Design, errors_by_degree, optimal_design
from meshtailor.adapt.triangles.forecast import Forecast
from meshtailor.adapt.triangles.singular import Singularities, Tip, round_vertices
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.layers import Layered, cut_layers
from meshtailor.meshing.mapping import EPSILON, bounds, curved_cells, side_lengths, smallest_jacobians
from meshtailor.meshing.mesh import SIDES, TriangleMesh
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.strips import flat_cells, roundings_across
from meshtailor.meshing.untangle import folded_cells

#: The ratio of one layer to the next. Triangles get too flat at the ratios that are best in 1D.
GRADING = 0.4
#: A layer's error over that of the tip that it is cut from, at strength 1, and its decay a degree.
RING_SHARE, RING_DECAY = 0.45, 0.3
#: A tip's squared error counts this many times. Layers are cheap, the estimate is least sure there,
#: and corners are where users ask for point values.
TIP_WEIGHT = 30
#: The most bisections of a cell, and the most degrees that it gains, in one step.
MAX_ROUNDS, MAX_RISE = 2, 3
#: The share of unknowns that conformity adds when a cell is bisected.
CLOSURE = 0.5
#: Each degree is taken to add this much to the order in h. The cells that are worth cutting
#: do not resolve the solution yet, and fall well short of the full order.
ORDER_SHARE = 0.55
#: The prices that are tried for the degrees, relative to that for the sizes.
PRICES = tuple(2 ** (np.arange(-24, 17) / 8))
#: A cell of a tip is bisected if the cosine of its angle there is below this.
WIDE_ANGLE = 0.2
#: A cell is at least this many roundings of its coordinates across, and this share of the domain.
LEAST_ROUNDINGS, LEAST_SHARE = 1e3, 1e-60


@dataclass(frozen=True)
class HpMesh:
    """A mesh with a degree for each cell."""

    mesh: TriangleMesh
    degrees: Ints

    def is_like(self, other: "HpMesh") -> bool:
        return np.array_equal(self.degrees, other.degrees) and np.array_equal(
            self.mesh.points, other.mesh.points
        )


@dataclass(frozen=True)
class RefinementLimits:
    """What a step may change."""

    lowest: int
    highest: int
    splits: bool = True
    lowers: bool = True

    @property
    def choices(self) -> Ints:
        """The degrees of the columns of a table."""
        return np.arange(1, self.highest + 1)

    @property
    def costs(self) -> Floats:
        """The unknowns that one cell adds to a mesh, by degree."""
        return np.square(self.choices, dtype=float) / 2

    @property
    def orders(self) -> Floats:
        """The order of convergence in h that is assumed, by degree."""
        return self.choices.astype(float) * (ORDER_SHARE if self.lowest < self.highest else 1.0)

    @property
    def most_rounds(self) -> int:
        return MAX_ROUNDS + (self.lowest == self.highest)


def room_to_shrink(mesh: TriangleMesh) -> Floats:
    """The factor, at least 1, by which floating point lets each cell shrink."""
    extent = np.ptp(bounds(mesh), axis=0).max()
    reach = np.abs(mesh.points[mesh.cells]).max(axis=2).min(axis=1)
    curved = curved_cells(mesh)
    reach[curved] = np.maximum(reach[curved], extent)
    least = np.maximum(LEAST_ROUNDINGS * EPSILON * reach, LEAST_SHARE * extent)
    room = np.sqrt(mesh.areas) / least
    if len(flat := flat_cells(mesh)):  # only the rounding across them counts
        longest = mesh.cells[flat[:, None], SIDES[side_lengths(mesh, flat).argmax(axis=1)]]
        heights = 2 * mesh.areas[flat] / side_lengths(mesh, flat).max(axis=1)
        least = LEAST_ROUNDINGS * roundings_across(mesh, longest, np.isin(flat, curved))
        room[flat] = heights / np.maximum(least, LEAST_SHARE * extent)
    return np.maximum(room, 1.0)


def possible_rounds(mesh: TriangleMesh) -> Ints:
    """How often floating point lets each cell be bisected."""
    return (2 * np.log2(room_to_shrink(mesh))).astype(int)


def most_layers(mesh: TriangleMesh, ratio: float) -> Ints:
    """How many layers, each this many times smaller, floating point allows at each vertex."""
    room = np.full(len(mesh.points), np.inf)
    np.minimum.at(room, mesh.cells, room_to_shrink(mesh)[:, None])
    return (np.log(room) / np.log(ratio)).astype(int)


def design_step(
    hp_mesh: HpMesh, forecast: Forecast, points: Singularities, allowed: RefinementLimits, aim: float
) -> HpMesh:
    """The next mesh, which would have the error `aim` if no cell had to change too much at once.

    With e(p) a cell's forecast at degree p, s its size over the present one, and r(p) the `orders`:

    1. Each cell takes the s ≤ 1 and p that minimise  p²/(2s²) + Λ (e(p) s^r(p))²,  its unknowns plus the
       price of its error, with Λ such that the squared errors add up to aim².
    2. It is bisected about −2 log₂ s times. A tip is not, but gets `layer_counts` at the price Λ.
    3. A new cell has the forecast  e(p) s^(1 + r(p)),  or  e(p) s (s GRADINGᵈ)^λ  in layer d of a tip of
       strength λ, and takes the p that minimises  p²/2 + Λ′ e(p)²,  with Λ′ near Λ set by the aim again.
    """
    mesh, degrees, orders = hp_mesh.mesh, hp_mesh.degrees, allowed.orders
    in_tip, possible = points.touching(mesh) & allowed.splits, possible_rounds(mesh) * allowed.splits
    table = with_tips(hp_mesh, forecast, in_tip, points.strengths(mesh)[in_tip])
    # An error that nothing may reduce is allowed for, or all other cells would be refined to make up for it.
    aim = max(aim, 1.1 * float(np.linalg.norm(table[possible == 0, -1])))
    least = np.where(in_tip | allowed.lowers, allowed.lowest, degrees)
    table[allowed.choices < least[:, None]] = np.inf
    design = optimal_design(table, allowed.costs, aim, 2, orders, np.where(possible == 0, 1.0, 0.0))
    if not allowed.splits:
        return HpMesh(mesh, np.minimum(design.degrees, degrees + MAX_RISE))

    if allowed.lowest == allowed.highest:  # no degree can make up for the rounding
        wanted = _enough_rounds(table[:, -1] * (possible > 0), design, allowed) * ~in_tip
    else:
        wanted = whole_rounds(table, design, allowed) * ~in_tip
    layers = layer_counts(hp_mesh, forecast, points, design.multiplier)
    rounds = np.minimum(wanted.clip(max=allowed.most_rounds) + is_wide(mesh, layers), possible)
    finer, parents = bisect(mesh, rounds)
    layered = layers_where_valid(finer, {v: GRADING ** np.arange(1.0, n + 1) for v, n in layers.items()})
    origin, shrinkage = parents[layered.parents], np.sqrt(finer.areas / mesh.areas[parents])[layered.parents]

    # A cell that is still on its way to its size gets the degree that it will need there.
    factors = np.minimum(shrinkage, 0.5 ** (wanted[origin] / 2))[:, None] ** orders
    was_tip, is_tip = in_tip[origin], points.touching(layered.mesh)
    depths = (shrinkage * GRADING**layered.depths)[was_tip]
    strengths = points.strengths(mesh)[origin[was_tip]]
    factors[was_tip] = (depths**strengths)[:, None]
    table = table[origin] * shrinkage[:, None] * factors
    # A tip keeps its degree, so that its strength can be measured.
    kept = degrees[origin[is_tip]].clip(2).clip(allowed.lowest, allowed.highest)
    table[is_tip] = np.where(
        allowed.choices == kept[:, None],
        table[is_tip] / _ring_shares(points.strengths(layered.mesh)[is_tip, None]),
        np.inf,
    )
    chosen = degrees_for(table, allowed, design.multiplier, aim)
    return HpMesh(layered.mesh, np.where(was_tip, chosen, np.minimum(chosen, degrees[origin] + MAX_RISE)))


def with_tips(hp_mesh: HpMesh, forecast: Forecast, in_tip: Bools, strengths: Floats) -> Floats:
    """Each cell's error at each degree. A cell of a tip stands for the first layer to be cut from it."""
    table, errors = forecast.by_degree.copy(), _ring_shares(strengths) * forecast.errors[in_tip]
    table[in_tip] = errors_by_degree(
        errors, hp_mesh.degrees[in_tip], np.full(len(errors), RING_DECAY), table.shape[1]
    )
    return table


def _ring_shares(strengths: Floats) -> Floats:
    """A layer's error over its tip's. The stronger a singularity, the more of the error stays inside."""
    return RING_SHARE * np.minimum(strengths, 1.0)


def whole_rounds(table: Floats, design: Design, allowed: RefinementLimits) -> Ints:
    """The cheaper of the two numbers of bisections on either side of each cell's ideal size."""
    rounds = np.floor(-2 * np.log2(design.scales) + 1e-9).astype(int)
    open_ = np.flatnonzero(design.scales < 1)
    fewer, more = (
        (
            allowed.costs * 2.0**count * (1 + CLOSURE * (count > 0))
            + design.multiplier * table[open_] ** 2 * 0.5 ** (count * allowed.orders)
        ).min(axis=1)
        for count in (rounds[open_, None], rounds[open_, None] + 1)
    )
    rounds[open_] += more < fewer
    return rounds


def _enough_rounds(errors: Floats, design: Design, allowed: RefinementLimits) -> Ints:
    """At one degree, the cheapest numbers of bisections that give the error of the ideal sizes."""
    counts, order = np.arange(16), allowed.orders[-1]
    squares = errors[:, None] ** 2 * 0.5 ** (counts * order)
    costs = allowed.costs[-1] * 2.0**counts * (1 + CLOSURE * (counts > 0))
    ideal = np.sum(errors**2 * design.scales ** (2 * order))
    return _cheapest(squares, costs, design.multiplier, ideal)


def degrees_for(table: Floats, allowed: RefinementLimits, price: float, aim: float) -> Ints:
    """The cheapest degrees that give the error `aim`, at about the price for which the sizes were chosen."""
    return _cheapest(table**2, allowed.costs, price, aim**2) + 1


def _cheapest(squares: Floats, costs: Floats, price: float, total: float) -> Ints:
    """The column for each cell, at the lowest of the `PRICES` that keeps their sum within the `total`."""
    cells = np.arange(len(squares))

    def columns(factor: float) -> Ints:
        return (costs + factor * price * squares).argmin(axis=1)

    index = bisect_left(
        PRICES[:-1], True, key=lambda factor: bool(squares[cells, columns(factor)].sum() <= total)
    )
    return columns(PRICES[index])


def layers_where_valid(mesh: TriangleMesh, fractions: dict[int, Floats]) -> Layered:
    """`cut_layers`, but for the vertices where a strongly curved side would turn a layer inside out."""
    layered = cut_layers(mesh, fractions)
    if mesh.curves and len(inverted := folded_cells(layered.mesh)):
        blocked = set(mesh.cells[layered.parents[inverted]].ravel().tolist())
        return cut_layers(mesh, {vertex: cuts for vertex, cuts in fractions.items() if vertex not in blocked})
    return layered


def _trusted_layers(tip: Tip) -> int:
    """Few until the strength is known, since a sharp but smooth feature looks singular from afar."""
    return 40 if tip.settled else 6 if tip.measurements else 3


def layer_counts(hp_mesh: HpMesh, forecast: Forecast, points: Singularities, price: float) -> dict[int, int]:
    """The layers at each tip, up to the last that saves more error, at this price, than it costs.

    With g = GRADING, layer n saves  TIP_WEIGHT Λ e² g^(2λ(n − 1)) (1 − g^(2λ))  and costs Σp² unknowns.
    """
    mesh = hp_mesh.mesh
    squares = round_vertices(mesh, forecast.errors**2)
    costs = round_vertices(mesh, np.square(hp_mesh.degrees))
    room = most_layers(mesh, 1 / GRADING)
    counts = {}
    for vertex, tip in points.tips.items():
        saving = TIP_WEIGHT * price * squares[vertex] * (1 - GRADING ** (2 * tip.strength))
        needed = layers_needed(np.sqrt(saving / costs[vertex]), tip.strength, GRADING)
        counts[vertex] = min(int(needed), _trusted_layers(tip), int(room[vertex]))
    return {vertex: count for vertex, count in counts.items() if count}


def is_wide(mesh: TriangleMesh, layers: dict[int, int]) -> Bools:
    """The cells that are too wide, or too strongly curved, at a vertex that gets layers."""
    cells, corner = np.nonzero(np.isin(mesh.cells, list(layers)))
    tip, left, right = (mesh.points[mesh.cells[cells, (corner + turn) % 3]] @ [1, 1j] for turn in range(3))
    wide = np.zeros(len(mesh.cells), dtype=bool)
    wide[cells[np.cos(np.angle((left - tip) / (right - tip))) < WIDE_ANGLE]] = True
    wide[cells] |= smallest_jacobians(mesh)[cells] < mesh.areas[cells]
    return wide
