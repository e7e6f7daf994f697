"""One step of `hp` on a mesh with strips: which cells to cut, which way, and the degrees."""

from dataclasses import replace

import numpy as np

from meshtailor.adapt.rules.layers import layers_needed
from meshtailor.adapt.rules.optimum import errors_by_degree, optimal_design
from meshtailor.adapt.triangles import design
from meshtailor.adapt.triangles.design import RefinementLimits
from meshtailor.adapt.triangles.forecast import Forecast, steadied
from meshtailor.adapt.triangles.singular import Singularities, round_vertices
from meshtailor.adapt.triangles.stretched import LEVELS, SPACING, StretchedMesh, StripPlan, build
from meshtailor.fields import Bools, Ints
from meshtailor.meshing.mapping import curved_cells, side_lengths
from meshtailor.meshing.refine import bisect, bisect_edges
from meshtailor.meshing.remesh import parents_in
from meshtailor.meshing.strips import side_heights
from meshtailor.meshing.topology import corner_vertices, labelled_sides, topology

# These were tuned on reaction layers in polygons and discs, and on NIST's layers and singular lines.
#: The degree of a new stretched cell, and the most that a degree changes in one step.
FIRST_DEGREE, MOST_CHANGE = 3, 2
#: A layer that is not resolved yet slows the decay of all cells near it, and with convection of all
#: upstream. So a degree is hoped to gain this factor, until a SLOW decay is believed.
HOPED_DECAY, SLOW = 0.3, 0.45
#: It is believed from these degrees on: in any cell, and at a singular vertex.
BELIEVED, BELIEVED_AT_TIPS = 8, 5
#: The innermost strip is cut at any degree, and from this decay on.
SLOW_INNERMOST = 0.35
#: An error varies only across a side whose share of the variations is below this.
ACROSS = 0.1
#: A cell is new, and has no forecast, if it has less than this share of the area of the cell at its place.
NEW_SHARE = 0.2


def stretch_step(
    old: StretchedMesh,
    forecast: Forecast,
    points: Singularities,
    allowed: RefinementLimits,
    aim: float,
    strength: float,
) -> StretchedMesh:
    """The next mesh, by the rule of `design_step` with two changes.

    Degrees come first: a cell may be cut only where a slow decay is believed. And it is the plan that is
    refined. A strip's error is taken to be proportional to (its depth)^`strength` where it is innermost.
    """
    mesh, degrees, cells = old.mesh, old.degrees, np.arange(len(old.degrees))
    tips = _believed_tips(old, forecast, points, allowed)
    in_tip, innermost = tips.touching(mesh), old.innermost
    strengths = tips.strengths(mesh)
    table = design.with_tips(old, forecast, in_tip, strengths[in_tip])
    # To cut one cell of a patch is to cut a whole row.
    splits = (forecast.decays > SLOW) & (degrees >= BELIEVED) & (old.centres < 0)
    outgrown = _outgrown_sides(old, forecast)
    splits |= (outgrown >= 0) | innermost & (forecast.decays > SLOW_INNERMOST) | (degrees >= allowed.highest)
    decays = np.minimum(forecast.decays, HOPED_DECAY)
    hoped = errors_by_degree(table[cells, degrees - 1], degrees, decays, allowed.highest)
    table = np.where((allowed.choices > degrees[:, None]) & ~(splits | in_tip)[:, None], hoped, table)
    table[allowed.choices < _least_degrees(old, allowed)[:, None]] = np.inf
    stuck = design.possible_rounds(mesh) == 0
    aim = max(aim, 1.1 * float(np.linalg.norm(table[stuck, -1])))
    # A cell that is about to run out of degrees must not drive up the price for all the others.
    shrinks = (splits | (degrees + MOST_CHANGE >= allowed.highest)) & ~stuck
    sizes = optimal_design(table, allowed.costs, aim, 2, allowed.orders, np.where(shrinks, 0.0, 1.0))
    wanted = design.whole_rounds(table, sizes, allowed) * (splits & ~in_tip)
    # A strip more is worth its unknowns while the innermost one's error costs more than they do.
    worth = layers_needed(np.sqrt(sizes.multiplier) * forecast.errors / degrees, strength, 0.25)
    layers = design.layer_counts(old, forecast, tips, sizes.multiplier)
    new = build(_refined(old, forecast, wanted, worth, outgrown, layers))

    origin = parents_in(mesh, new.mesh)
    shares = steadied(new.mesh.areas / mesh.areas[origin])
    shares[shares > 0.8] = 1.0  # cells that only drew back a little
    is_stretched, was_tip = new.levels >= 0, in_tip[origin]
    scales = np.where(new.sides < 0, np.sqrt(shares), shares)
    scales = np.where(is_stretched, scales, np.minimum(scales, 0.5 ** (wanted[origin] / 2)))
    factors = np.sqrt(shares)[:, None] * scales[:, None] ** allowed.orders
    factors[was_tip] = (scales[was_tip] ** strengths[origin[was_tip]])[:, None]
    table = table[origin] * factors
    is_new = is_stretched & ((shares < NEW_SHARE) | (old.levels[origin] < 0)) & ~was_tip
    fixed = is_new | tips.touching(new.mesh)
    kept = degrees[origin].clip(min(FIRST_DEGREE, allowed.highest))
    table[fixed] = np.where(allowed.choices == kept[fixed, None], 0.0, np.inf)
    chosen = design.degrees_for(table, allowed, sizes.multiplier, aim)
    return replace(new, degrees=_matched(new, np.minimum(chosen, degrees[origin] + MOST_CHANGE)))


def _believed_tips(
    old: StretchedMesh, forecast: Forecast, points: Singularities, allowed: RefinementLimits
) -> Singularities:
    """The tips that get layers. A point in the course of a strip is closed in on by bisection instead."""
    plan, squares = old.plan, forecast.errors**2
    slow = (forecast.decays > SLOW) & (old.degrees >= min(BELIEVED_AT_TIPS, allowed.highest))
    believed = round_vertices(old.mesh, squares * slow) > round_vertices(old.mesh, squares) / 2
    believed[len(plan.base.points) :] = False
    along = labelled_sides(plan.base).ends[plan.strips.any(axis=1)]
    believed[np.setdiff1d(along, corner_vertices(plan.base))] = False
    return Singularities({v: tip for v, tip in points.tips.items() if believed[v] or v in plan.layers})


def _least_degrees(old: StretchedMesh, allowed: RefinementLimits) -> Ints:
    least = (old.degrees - MOST_CHANGE * allowed.lowers).clip(allowed.lowest)
    # A curved cell's Jacobian counts as data, whose oscillation at a lower degree no spectrum foretells.
    curved = np.setdiff1d(curved_cells(old.mesh), np.flatnonzero(old.levels >= 0))
    least[curved] = np.maximum(least, old.degrees.clip(max=FIRST_DEGREE))[curved]
    return least


def _varies_across(old: StretchedMesh, forecast: Forecast) -> Bools:
    """Whether each cell's error varies more along its shortest side than along one of the others."""
    assert forecast.variations is not None
    shortest = steadied(side_lengths(old.mesh)).argmin(axis=1)
    variations = np.take_along_axis(forecast.variations, (shortest[:, None] + np.arange(3)) % 3, axis=1)
    return variations[:, 0] > variations[:, 1:].min(axis=1)


def _outgrown_sides(old: StretchedMesh, forecast: Forecast) -> Ints:
    """For a cell beside strips that the layer reaches, and that has room for one more, their side. Or −1."""
    assert forecast.variations is not None
    plan, sides, outgrown = old.plan, labelled_sides(old.plan.base), np.full(len(old.degrees), -1)
    has_room = plan.strips.argmax(axis=1) >= SPACING + plan.levels_at(side_heights(plan.base, sides) / 4)
    # The cells of the base come first, with their corners in order.
    reached = (forecast.variations[sides.cells, sides.sides] < ACROSS) & (forecast.decays[sides.cells] > SLOW)
    outgrown[sides.cells[has_room & reached]] = np.flatnonzero(has_room & reached)
    return outgrown


def _levels_below(level: int, present: Bools, count: int) -> Ints:
    """The level half way to the next one present, if there is room. Below the last, up to `count` more."""
    if len(below := LEVELS[present & (level < LEVELS)]):
        return np.setdiff1d((level + below[0]) // 2, level)
    # A layer whose width is unknown looks like a singular line until it is resolved, so go on with care.
    return level + SPACING * np.arange(1, 1 + max(min(count, int(present.sum()) // 2), 1))


def _refined(
    old: StretchedMesh, forecast: Forecast, wanted: Ints, worth: Ints, outgrown: Ints, layers: dict[int, int]
) -> StripPlan:
    """The plan with the `wanted` cells cut: by a new level where that serves, and otherwise in the base."""
    plan, base, sides = old.plan, old.plan.base, labelled_sides(old.plan.base)
    labels, in_strip, in_base = base.edge_labels[sides.rows], old.sides >= 0, wanted > 0
    strips, patches = plan.strips.copy(), dict(plan.patches)
    for cell in np.flatnonzero(in_base & (in_strip & _varies_across(old, forecast) | (old.centres >= 0))):
        side, centre, level = old.sides[cell], int(old.centres[cell]), old.levels[cell]
        if side >= 0:
            # All along the label, since a strip that ends leaves the layer to a wedge.
            alike = (labels == labels[side]) & plan.strips[:, level] | (np.arange(len(sides)) == side)
            new = _levels_below(level, plan.strips[side], worth[cell])
            strips[alike] |= np.isin(LEVELS, [level, *new])
        else:
            present = plan.patches[centre] | plan.strips[(sides.ends == centre).any(axis=1)].any(axis=0)
            new = _levels_below(level, present, 1)
            patches[centre] = patches[centre] | np.isin(LEVELS, new)
        in_base[cell] = not len(new)
    for side in np.unique(outgrown[in_base & (outgrown >= 0)]):
        outermost = plan.strips[side].argmax()
        strips[(labels == labels[side]) & plan.strips[:, outermost], outermost - SPACING] = True
    in_base &= outgrown < 0
    rounds = np.zeros(len(base.cells), dtype=int)
    counts = np.where(old.levels < 0, wanted.clip(max=design.MAX_ROUNDS), ~in_strip)
    np.maximum.at(rounds, old.parents[in_base], counts[in_base])
    rounds += design.is_wide(base, {v: count for v, count in layers.items() if v not in patches})
    layers = {v: plan.layers.get(v, 0) + layers.get(v, 0) for v in sorted({*plan.layers, *layers})}
    plan = replace(plan, strips=strips, patches=patches, layers=layers)
    plan = plan.on(*bisect(base, np.minimum(rounds, design.possible_rounds(base))))
    edges = topology(plan.base).find(sides.ends[old.sides[in_base & in_strip]])
    return plan.on(*bisect_edges(plan.base, edges[edges >= 0])) if (edges >= 0).any() else plan


def _matched(new: StretchedMesh, degrees: Ints) -> Ints:
    """Raise the degrees of small cells that would hold back an edge of a larger one.

    Strips pass on what varies along them to the cell that they lie beside. The two triangles of a strip
    share their longest side, and its shortest one, where it meets a patch, shapes it all along.
    """
    beside = np.zeros(len(new.plan.base.cells), dtype=int)
    np.maximum.at(beside, new.parents[new.levels < 0], degrees[new.levels < 0])
    degrees = np.where(new.sides >= 0, np.maximum(degrees, beside[new.parents] - 1), degrees)
    links = topology(new.mesh)
    pairs = links.edge_cells[~links.on_boundary]
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    one, other = pairs[new.sides[pairs[:, 0]] >= 0].T
    twins = (new.sides[one] == new.sides[other]) & (new.levels[one] == new.levels[other])
    for held_back in (twins, new.centres[other] >= 0):
        np.maximum.at(degrees, other[held_back], degrees[one[held_back]])
    return degrees
