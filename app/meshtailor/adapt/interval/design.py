"""One design step of Novotny et al.: new sizes and degrees, layers at singular points, total remeshing."""

import numpy as np

from meshtailor.adapt.interval.guide import Guide, Plan, Step
from meshtailor.adapt.rules import novotny
from meshtailor.fields import Floats, Ints
from meshtailor.hp.interval.meshes import cells_holding, midpoints, refined, remeshed


def design_step(guide: Guide, step: Step, tolerance: float) -> Plan:
    """The mesh that the formulas of the case's method (`h`, `p` or `hp-design`) give for this tolerance."""
    nodes, degrees, method = step.nodes, step.degrees, guide.settings.method
    sizes, excess = np.diff(nodes) / guide.data.length, novotny.excess_of(guide.own_errors(step), tolerance)
    if method == "p":
        return nodes, _affordable(novotny.p_design(sizes, degrees, excess, guide.max_degree), degrees, guide)
    if method == "h":
        new_sizes, new_degrees = novotny.h_design(sizes, degrees, excess), degrees
    else:
        new_sizes, new_degrees = novotny.hp_design(sizes, degrees, excess, _max_degree(guide))
    counts = sizes / novotny.limit_growth(sizes, new_sizes)
    counts = np.minimum(counts, np.maximum(np.diff(nodes) / (2 * guide.data.finest(midpoints(nodes))), 1.0))

    # The cell at a singular point is kept whole, and then cut into layers.
    singular = {key: guide.cell_at(nodes, *key) for key in _singular_sides(guide)}
    cells = np.array(list(singular.values()), dtype=int)
    counts[cells], new_degrees = 1.0, new_degrees.copy()
    new_degrees[cells] = degrees[cells]
    counts *= min(1.0, 0.9 * guide.max_degree_sum / float(counts @ new_degrees))
    new_nodes = remeshed(nodes, counts, np.concatenate([guide.stops, nodes[cells], nodes[cells + 1]]))
    plan = new_nodes, new_degrees[cells_holding(nodes, midpoints(new_nodes))]
    for (point, side), cell in singular.items():
        plan = _with_layers(guide, plan, point, side, float(excess[cell]))
    return plan


def _max_degree(guide: Guide) -> int:
    return guide.settings.max_degree or novotny.MAX_DEGREE


def _affordable(new: Ints, old: Ints, guide: Guide) -> Ints:
    return new if new.sum() <= guide.max_degree_sum else np.minimum(new, old)


def _singular_sides(guide: Guide) -> list[tuple[float, int]]:
    """The sides of the user's points, and those found to be singular in the paper's sense, s < 1."""
    ends = {(guide.data.bounds[0], -1), (guide.data.bounds[1], 1)}
    given = {(float(point), side) for point in guide.given_points for side in (-1, 1)} - ends
    return sorted(given | {key for key, strength in guide.strengths.items() if strength < 1})


def _with_layers(guide: Guide, plan: Plan, point: float, side: int, excess: float) -> Plan:
    """§5.2, in the cell on one side of a point."""
    nodes, degrees = plan
    cell = guide.cell_at(nodes, point, side)
    count = int(novotny.layer_counts(np.array(excess)))
    radii: Floats = (nodes[cell + 1] - nodes[cell]) * novotny.layer_fractions(count)
    radii = radii[radii >= guide.data.finest(point)]
    nodes, degrees = refined(nodes, degrees, point + side * radii)
    if guide.settings.method == "hp-design" and len(radii):
        outwards = guide.cell_at(nodes, point, side) + side * np.arange(len(radii) + 1)
        degrees[outwards] = np.minimum(novotny.layer_degrees(len(radii)), _max_degree(guide))
    return nodes, degrees
