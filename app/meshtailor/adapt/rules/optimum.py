"""The fewest unknowns for a given total error: the global problem that Novotny et al. leave open.

A cell that is cut into cells `scale` times its size, of degree q, is modelled by

    unknowns = cost(q) / scale^dim,    error² = E(q)² scale^(2 order(q)).

Each cell minimises unknowns + Λ error² by itself, and Λ is found by bisection.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Floats, Ints

#: The range of log Λ that is searched, and the bisections that narrow it to about 1e-4.
LOG_MULTIPLIER = (-50.0, 250.0)
BISECTIONS = 22


@dataclass(frozen=True)
class Design:
    """For each old cell: new size over old, new degree, predicted error and predicted unknowns."""

    scales: Floats
    degrees: Ints
    errors: Floats
    unknowns: Floats
    multiplier: float


def least_multiplier(meets_target: Callable[[float], bool]) -> float:
    """The least Λ whose design meets the target, or a huge one if none does."""
    low, high = LOG_MULTIPLIER
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if meets_target(np.exp(middle)) else (middle, high)
    return float(np.exp(high))


def errors_by_degree(errors: Floats, degrees: Ints, decay: Floats, max_degree: int) -> Floats:
    """E(q) = e r^(q − p) for q = 1 … max_degree, from the decay r a degree: (cells, max_degree)."""
    return errors[:, None] * decay[:, None] ** (np.arange(1, max_degree + 1) - degrees[:, None])


def optimal_design(
    errors: Floats,
    cost: Floats,
    target: float,
    dim: int,
    orders: Floats | None = None,
    min_scale: Floats | float = 0.0,
    max_scale: Floats | float = 1.0,
) -> Design:
    """The design with the fewest unknowns whose predicted error is at most `target`, or else the best one.

    `errors[k, q − 1]` is E(q) of cell k; inf forbids that degree. `cost[q − 1]` is the unknowns of one
    cell, and `orders`, q by default, the rate in h; both broadcast against `errors`. The bounds on
    the scale are numbers or arrays (cells,).
    """
    cells = np.arange(len(errors))
    order = np.arange(1.0, errors.shape[1] + 1) if orders is None else orders
    allowed = np.isfinite(errors)
    squares = np.where(allowed, np.maximum(errors, 1e-100 * target), 1.0) ** 2
    low, high = np.reshape(min_scale, (-1, 1)), np.reshape(max_scale, (-1, 1))
    balance = np.log(dim * cost / (2 * order)) - np.log(squares)

    def design(multiplier: float) -> Design:
        scales = np.clip(np.exp((balance - np.log(multiplier)) / (2 * order + dim)), low, high)
        unknowns, predicted = cost / scales**dim, squares * scales ** (2 * order)
        best = np.where(allowed, unknowns + multiplier * predicted, np.inf).argmin(axis=1)
        at = (cells, best)
        return Design(scales[at], best + 1, np.sqrt(predicted[at]), unknowns[at], multiplier)

    return design(least_multiplier(lambda value: bool(np.linalg.norm(design(value).errors) <= target)))
