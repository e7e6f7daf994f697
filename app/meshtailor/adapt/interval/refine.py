"""Steps that only refine, planned on the errors that each cell would have, and so without a solve."""

import numpy as np

from meshtailor.adapt.interval.estimator import IntervalEstimator, Plan
from meshtailor.adapt.rules import feedback
from meshtailor.adapt.rules.layers import BEST_GRADING, layers_needed
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.interval.meshes import midpoints, refined

#: A bound on the rounds of one plan. Each round halves cells, so this passes the range of the doubles.
MAX_ROUNDS = 400
#: Next to an error that no refinement can remove, the rest is worth reducing to this share of it.
WORTHWHILE = 0.3


def stuck_cells(estimator: IntervalEstimator, nodes: Floats, degrees: Ints, gamma: float) -> Bools:
    """The cells that cannot be refined, by the p version (γ > 1) or by any other."""
    return degrees >= estimator.max_degree if gamma > 1 else estimator.data.too_narrow(nodes)


def reachable(goal: float, stuck_errors: Floats) -> float:
    """The goal, or a little more than the errors that cannot be removed if they exceed it."""
    floor = float(np.linalg.norm(stuck_errors))
    return goal if floor < 0.999 * goal else floor * np.hypot(1, WORTHWHILE)


def refine_until(
    estimator: IntervalEstimator, nodes: Floats, degrees: Ints, goal: float, gamma: float
) -> Plan:
    """Gui and Babuška's transition, repeated until the goal or a limit is reached.

    Each round marks only as many cells as the goal needs, and cuts layers at singular points at once.
    """
    for _ in range(MAX_ROUNDS):
        errors, next_errors = estimator.current_and_next(nodes, degrees)
        stuck = stuck_cells(estimator, nodes, degrees, gamma)
        surplus = float(errors @ errors) - reachable(goal, errors[stuck]) ** 2
        room = estimator.max_degree_sum - int(degrees.sum())
        marked = _fewest(
            np.where(stuck, 0.0, errors), surplus, np.ones_like(degrees) if gamma > 1 else degrees, room
        )
        if not marked.any():
            break
        change = feedback.transition(
            degrees, marked, feedback.error_ratios(errors, next_errors), gamma, estimator.max_degree
        )
        cuts = np.where(change.split, midpoints(nodes), np.nan)
        layers = []
        for (point, side), strength in estimator.strengths.items():
            cell = estimator.cell_at(nodes, point, side)
            if change.split[cell] and strength < degrees[cell]:
                count = max(int(layers_needed(errors[cell] * np.sqrt(len(errors)) / goal, strength)), 1)
                layers.append(layer_nodes(estimator, point, side * (nodes[cell + 1] - nodes[cell]), count))
                cuts[cell] = np.nan
        plan = refined(nodes, change.degrees, np.concatenate([cuts[~np.isnan(cuts)], *layers]))
        if plan[1].sum() > estimator.max_degree_sum:
            plan = refined(nodes, change.degrees, midpoints(nodes)[change.split])
        nodes, degrees = plan
    return nodes, degrees


def layer_nodes(
    estimator: IntervalEstimator, point: float, reach: float, count: int, grading: float = BEST_GRADING
) -> Floats:
    """The nodes of geometric layers within `reach` (signed) of a point, down to the finest cell at most."""
    finest = float(estimator.data.finest(point))
    radii = abs(reach) * grading ** np.arange(1, min(count, 400) + 1)
    return point + np.sign(reach) * np.unique(np.where(radii < 2 * finest, finest, radii))


def _fewest(errors: Floats, surplus: float, costs: Ints, room: int) -> Bools:
    """The largest errors, no more than would remove the surplus of error² and than there is room for."""
    # Rounded, so that the two cells of a symmetric pair are taken in the same order in any units.
    order = np.argsort(-np.round(errors / (errors.max() or 1.0), 9), kind="stable")
    squares = errors[order] ** 2
    chosen = (np.cumsum(squares) - squares < surplus) & (np.cumsum(costs[order]) <= room)
    marked = np.zeros(len(errors), dtype=bool)
    marked[order[chosen]] = True
    return marked & feedback.mark(errors, 0.25)
