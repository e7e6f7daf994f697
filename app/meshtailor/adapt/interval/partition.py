"""The best choice of nodes among candidates, with a degree for each cell: a shortest path.

A cell from one candidate to a later one costs degree + Λ error², at its best degree. The cheapest path
from the first candidate to the last has the fewest unknowns for its total error, and Λ sets that error.
"""

from dataclasses import dataclass

import numpy as np

from meshtailor.adapt.rules.optimum import least_multiplier
from meshtailor.fields import Floats, Ints

#: The precision of Λ.
RESOLUTION = 0.005


@dataclass(frozen=True, eq=False)
class Partition:
    #: Indices among the candidates.
    nodes: Ints
    degrees: Ints
    error: float


def best_partition(errors: Floats, goal: float, max_degree_sum: int) -> Partition:
    """The fewest unknowns that reach the goal; if those are too many, the least error that is allowed.

    `errors[j, k, q − 1]` belongs to the cell of degree q from candidate j − k to candidate j + 1, and is
    inf where there is no such cell.
    """
    squares = (errors / goal) ** 2

    def enough(multiplier: float) -> bool:
        path = _cheapest_path(squares, multiplier)
        return path.error <= 1 or int(path.degrees.sum()) > max_degree_sum

    multiplier = least_multiplier(enough, RESOLUTION)
    path = _cheapest_path(squares, multiplier)
    if path.degrees.sum() > max_degree_sum:
        path = _cheapest_path(squares, multiplier * np.exp(-RESOLUTION))
    table = squares[path.nodes[1:] - 1, np.diff(path.nodes) - 1]
    degrees = _spend_slack(table, path.degrees)
    return Partition(
        path.nodes, degrees, goal * float(np.sqrt(table[np.arange(len(table)), degrees - 1].sum()))
    )


def _cheapest_path(squares: Floats, multiplier: float) -> Partition:
    count, window, max_degree = squares.shape
    prices = np.arange(1, max_degree + 1) + multiplier * squares
    best = prices.argmin(axis=-1)
    # A trace of bias settles the ties of a symmetric problem the same way in any units.
    prices = prices.min(axis=-1) * (1 + 1e-6 * np.sqrt(np.arange(count))[:, None] / count)
    totals, spans = np.zeros(window + count), np.empty(count, dtype=int)
    for end in range(count):
        through = totals[end : end + window][::-1] + prices[end]
        spans[end] = through.argmin()
        totals[end + window] = through[spans[end]]
    path = [count]
    while path[-1]:
        path.append(path[-1] - 1 - spans[path[-1] - 1])
    nodes = np.array(path[::-1])
    cells = (nodes[1:] - 1, np.diff(nodes) - 1)
    return Partition(nodes, best[cells] + 1, float(np.sqrt(squares[(*cells, best[cells])].sum())))


def _spend_slack(squares: Floats, degrees: Ints) -> Ints:
    """Lower the degrees that cost least, while the squares sum to at most 1."""
    cells, degrees = np.arange(len(degrees)), degrees.copy()
    while True:
        now = squares[cells, degrees - 1]
        rises = np.where(degrees > 1, squares[cells, degrees - 2] - now, np.inf)
        order = np.argsort(np.round(rises, 7), kind="stable")
        affordable = order[now.sum() + np.cumsum(rises[order]) <= 1]
        if not len(affordable):
            return degrees
        degrees[affordable] -= 1
