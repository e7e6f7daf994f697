"""`hp`: the mesh with the fewest unknowns for a given total error."""

import numpy as np

from meshtailor.adapt.interval.estimator import IntervalEstimator, Plan
from meshtailor.adapt.interval.partition import best_partition
from meshtailor.adapt.interval.refine import MAX_ROUNDS, layer_nodes, reachable, refine_until
from meshtailor.adapt.rules.layers import BEST_GRADING, layers_needed
from meshtailor.adapt.rules.optimum import optimal_design
from meshtailor.fields import Floats
from meshtailor.interval.meshes import cells_holding, midpoints, remeshed

#: A cell spans at most this many gaps between candidates.
WINDOW = 7
#: Each round of the search cuts the cells of the last into this many, for new candidates.
CUTS = (3, 2, 3, 3, 3)
#: Beyond this many cells, the search gives way to the closed-form design.
MOST_SEARCHED = 600
#: A cell's equations lose as many digits as the conductivity spans in it.
MOST_CONTRAST = 1e4


def optimal_mesh(estimator: IntervalEstimator, goal: float, polish: bool) -> Plan:
    """Search among graded candidates; to `polish`, search again around the result while that pays."""
    max_degree = min(estimator.max_degree, int(8 - 2.5 * np.log10(min(goal, 1.0))))
    nodes, goal = _first_candidates(estimator, goal, max_degree)
    if len(nodes) > MOST_SEARCHED:
        return _modelled_mesh(estimator, nodes, goal, max_degree)
    best: tuple[tuple[float, int], Plan] | None = None
    for cuts in (1, *CUTS) if polish else (1,):
        candidates = _subdivided(estimator, nodes, cuts)
        found = best_partition(_cell_table(estimator, candidates, max_degree), goal, estimator.max_degree_sum)
        merit, nodes = (max(found.error, goal), int(found.degrees.sum())), candidates[found.nodes]
        if best is not None and merit >= best[0]:
            break
        best = merit, (nodes, found.degrees)
        max_degree = min(max_degree, int(1.5 * found.degrees.max()) + 3)
    assert best is not None
    return best[1]


def _first_candidates(estimator: IntervalEstimator, goal: float, max_degree: int) -> tuple[Floats, float]:
    """Nodes between which a modest degree reaches the goal, and the goal that floating point leaves."""
    degree = min(max_degree, max(max_degree // 2, 4))
    layers = [estimator.stops]
    for (point, side), strength in estimator.strengths.items():
        cell = estimator.cell_at(estimator.stops, point, side)
        ends = estimator.stops[cell : cell + 2]
        excess = 8 * estimator.errors_by_degree(ends, 1).item() / goal
        layers.append(
            layer_nodes(estimator, point, side * (ends[1] - ends[0]), int(layers_needed(excess, strength)))
        )
    nodes = np.unique(np.concatenate(layers))
    errors = estimator.errors_by_degree(nodes, degree)[:, -1]
    for _ in range(MAX_ROUNDS):
        stuck = estimator.data.too_narrow(nodes)
        aim = reachable(goal, errors[stuck])
        share = np.sqrt(max(aim**2 - float(errors[stuck] @ errors[stuck]), 0.0) / len(errors))
        split = (errors > share) & ~stuck
        if not split.any() or len(nodes) > 8 * MOST_SEARCHED:
            break
        nodes = np.union1d(nodes, midpoints(nodes)[split])
        errors, new = np.repeat(errors, 1 + split), np.repeat(split, 1 + split)
        errors[new] = estimator.errors_between(nodes[:-1][new], nodes[1:][new], degree)[:, -1]
    return nodes, aim


def _subdivided(estimator: IntervalEstimator, nodes: Floats, cuts: int) -> Floats:
    """Each cell in equal parts or, beside a singular point, in parts that grow geometrically."""
    shares = np.arange(1, cuts) / cuts
    inner = nodes[:-1, None] + np.diff(nodes)[:, None] * shares
    for point, side in estimator.strengths:
        near, far = (side * (ends - point) for ends in (nodes[:-1], nodes[1:])[::side])
        graded = (near >= 0) & (far > 2 * near)
        near = np.where(near == 0, far * BEST_GRADING**1.5, near)[graded, None]
        inner[graded] = point + side * near * (far[graded, None] / near) ** shares
    clear = np.minimum(inner - nodes[:-1, None], nodes[1:, None] - inner) >= estimator.data.finest(inner)
    return np.union1d(nodes, inner[clear])


def _cell_table(estimator: IntervalEstimator, candidates: Floats, max_degree: int) -> Floats:
    """The errors of every cell between near candidates that holds no break, for `best_partition`."""
    last = np.arange(len(candidates) - 1)[:, None] + np.zeros(WINDOW, dtype=int)
    first = last - np.arange(WINDOW)
    piece = cells_holding(estimator.stops, candidates[:-1])
    valid = (first >= 0) & (piece[np.maximum(first, 0)] == piece[last])
    lefts, widths = candidates[first[valid]], candidates[last[valid] + 1] - candidates[first[valid]]
    contrasts = np.log(estimator.data.near(lefts + 0.1 * widths).a) - np.log(
        estimator.data.near(lefts + 0.9 * widths).a
    )
    valid[valid] = (np.abs(contrasts) < np.log(MOST_CONTRAST)) | (first == last)[valid]
    table = np.full((*valid.shape, max_degree), np.inf)
    table[valid] = estimator.errors_between(candidates[first[valid]], candidates[last[valid] + 1], max_degree)
    return table


def _modelled_mesh(estimator: IntervalEstimator, nodes: Floats, goal: float, max_degree: int) -> Plan:
    """For many cells: sizes from the model error ∝ size^degree, then refinement for what it missed."""
    cost = np.arange(1.0, max_degree + 1)
    for max_scale in (4.0, 1.5):
        design = optimal_design(
            estimator.errors_by_degree(nodes, max_degree), cost, 0.97 * goal, 1, max_scale=max_scale
        )
        counts = np.where(estimator.data.too_narrow(nodes), 1.0, 1 / design.scales)
        counts *= min(1.0, 0.98 * estimator.max_degree_sum / (counts @ design.degrees))
        old, nodes = nodes, remeshed(nodes, counts, estimator.stops)
    return refine_until(
        estimator, nodes, design.degrees[cells_holding(old, midpoints(nodes))], goal, estimator.settings.gamma
    )
