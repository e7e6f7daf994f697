"""The fewest unknowns for a given total error: the global problem that Novotny et al. leave open.

A cell that is cut into cells `scale` times its size, of degree q, is modelled by

    unknowns = cost(q) / scale^dim,    error² = E(q)² scale^(2 order(q)).

Each cell minimises unknowns + Λ error² by itself, and Λ is found by bisection.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Floats, Ints

#: The range of log Λ that is searched, for errors in units of the target.
LOG_MULTIPLIER = (-16.0, 112.0)
#: The precision of Λ. Unknowns grow like its cube root or slower.
RESOLUTION = 0.04


@dataclass(frozen=True)
class Design:
    """For each old cell: new size over old, new degree, predicted error and predicted unknowns."""

    scales: Floats
    degrees: Ints
    errors: Floats
    unknowns: Floats
    multiplier: float


def least_multiplier(meets_target: Callable[[float], bool], resolution: float) -> float:
    """The least Λ whose design meets the target, to a relative `resolution`, or a huge one if none does.

    Λ is for errors in units of the target. It is then of the order of the unknowns.
    """
    low, high = LOG_MULTIPLIER
    middle = -low  # most targets are met by then
    while high - low > resolution:
        low, high = (low, middle) if meets_target(np.exp(middle)) else (middle, high)
        middle = (low + high) / 2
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
    squares = np.where(allowed, np.maximum(errors / target, 1e-100), 1.0) ** 2
    low, high = np.reshape(min_scale, (-1, 1)), np.reshape(max_scale, (-1, 1))
    # The best scale is that for Λ = 1 times a power of Λ, and so are the unknowns and the error.
    power = 1 / (2 * order + dim)
    free = (dim * cost / (2 * order * squares)) ** power
    with np.errstate(divide="ignore"):
        counts = [np.where(allowed, cost / scale**dim, np.inf) for scale in (free, high, low)]
    misses = [squares * scale ** (2 * order) for scale in (free, low, high)]

    def trial(multiplier: float) -> tuple[Ints, Floats, Floats]:
        """Each cell's best column, with its unknowns and its error²."""
        growth = multiplier ** (dim * power)
        unknowns = np.minimum(np.maximum(counts[0] * growth, counts[1]), counts[2])
        predicted = np.minimum(np.maximum(misses[0] * (growth / multiplier), misses[1]), misses[2])
        best = (unknowns + multiplier * predicted).argmin(axis=1)
        return best, unknowns[cells, best], predicted[cells, best]

    multiplier = least_multiplier(lambda value: bool(trial(value)[2].sum() <= 1), RESOLUTION)
    best, unknowns, predicted = trial(multiplier)
    scales = np.clip(free * multiplier**-power, low, high)[cells, best]
    return Design(scales, best + 1, target * np.sqrt(predicted), unknowns, multiplier / target**2)
