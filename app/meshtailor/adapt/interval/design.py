"""One design step of Novotny et al.: new sizes and degrees, layers at singular points, total remeshing."""

import numpy as np

from meshtailor.adapt.interval.estimator import IntervalEstimator, IntervalStep, Plan
from meshtailor.adapt.rules import novotny
from meshtailor.fields import Floats, Ints
from meshtailor.interval.meshes import cells_holding, midpoints, refined, remeshed


def design_step(estimator: IntervalEstimator, step: IntervalStep, tolerance: float) -> Plan:
    """The mesh that the formulas of the case's method (`h`, `p` or `hp-design`) give for this tolerance."""
    nodes, degrees, method = step.nodes, step.degrees, estimator.settings.method
    sizes = np.diff(nodes) / estimator.data.length
    excess = novotny.excess_of(estimator.own_errors(step), tolerance)
    if method == "p":
        return nodes, _affordable(
            novotny.p_design(sizes, degrees, excess, estimator.max_degree), degrees, estimator
        )
    if method == "h":
        new_sizes, new_degrees = novotny.h_design(sizes, degrees, excess), degrees
    else:
        new_sizes, new_degrees = novotny.hp_design(sizes, degrees, excess, _max_degree(estimator))
    counts = sizes / novotny.limit_growth(sizes, new_sizes)
    counts = np.minimum(
        counts, np.maximum(np.diff(nodes) / (2 * estimator.data.finest(midpoints(nodes))), 1.0)
    )

    # The cell at a singular point is kept whole, and then cut into layers.
    singular = {key: estimator.cell_at(nodes, *key) for key in _singular_sides(estimator)}
    cells = np.array(list(singular.values()), dtype=int)
    counts[cells], new_degrees = 1.0, new_degrees.copy()
    new_degrees[cells] = degrees[cells]
    counts *= min(1.0, 0.9 * estimator.max_degree_sum / float(counts @ new_degrees))
    new_nodes = remeshed(nodes, counts, np.concatenate([estimator.stops, nodes[cells], nodes[cells + 1]]))
    plan = new_nodes, new_degrees[cells_holding(nodes, midpoints(new_nodes))]
    for (point, side), cell in singular.items():
        plan = _with_layers(estimator, plan, point, side, float(excess[cell]))
    return plan


def _max_degree(estimator: IntervalEstimator) -> int:
    return estimator.settings.max_degree or novotny.MAX_DEGREE


def _affordable(new: Ints, old: Ints, estimator: IntervalEstimator) -> Ints:
    return new if new.sum() <= estimator.max_degree_sum else np.minimum(new, old)


def _singular_sides(estimator: IntervalEstimator) -> list[tuple[float, int]]:
    """The sides of the user's points, and those found to be singular in the paper's sense, s < 1."""
    ends = {(estimator.data.bounds[0], -1), (estimator.data.bounds[1], 1)}
    given = {(float(point), side) for point in estimator.given_points for side in (-1, 1)} - ends
    return sorted(given | {key for key, strength in estimator.strengths.items() if strength < 1})


def _with_layers(estimator: IntervalEstimator, plan: Plan, point: float, side: int, excess: float) -> Plan:
    """§5.2, in the cell on one side of a point."""
    nodes, degrees = plan
    cell = estimator.cell_at(nodes, point, side)
    count = int(novotny.layer_counts(np.array(excess)))
    radii: Floats = (nodes[cell + 1] - nodes[cell]) * novotny.layer_fractions(count)
    radii = radii[radii >= estimator.data.finest(point)]
    nodes, degrees = refined(nodes, degrees, point + side * radii)
    if estimator.settings.method == "hp-design" and len(radii):
        outwards = estimator.cell_at(nodes, point, side) + side * np.arange(len(radii) + 1)
        degrees[outwards] = np.minimum(novotny.layer_degrees(len(radii)), _max_degree(estimator))
    return nodes, degrees
