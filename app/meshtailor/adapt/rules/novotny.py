"""The rules of Novotny et al., "A fast hp adaptive finite element mesh design", by its equation numbers.

`excess` is the paper's ξ, a cell's error over its admissible error. Eqs. 35 and 37 are not
dimensionless, so `sizes` are fractions of the domain's diameter. No rule depends on the dimension
(Theorem 4.2).
"""

import numpy as np

from meshtailor.fields import Floats, Ints

#: §5.2: the ratio Q of one geometric layer to the next, and the regularity s assumed at a singular point.
LAYER_RATIO = 4.0
SINGULAR_REGULARITY = 0.5
#: §5.3: the highest degree of a design step.
MAX_DEGREE = 8
#: Keeps the logarithm finite where a cell has no error.
LEAST_EXCESS = 1e-30


def staged_tolerance(tolerance: float, step: int, steps: int) -> float:
    """Eq. 54: the tolerance of design step 1 … `steps`."""
    return float(tolerance ** np.sqrt(step / steps))


def excess_of(errors: Floats, tolerance: float) -> Floats:
    """ξ from Eq. 48, for cell errors that are relative to the solution's norm."""
    return np.maximum(errors * np.sqrt(len(errors)) / tolerance, LEAST_EXCESS)


def h_design(sizes: Floats, degrees: Ints, excess: Floats, regularity: Floats | float = np.inf) -> Floats:
    """§4.1, Eqs. 23 and 24: new sizes at the same degrees."""
    return sizes * excess ** (-1 / np.minimum(degrees, regularity))


def size_for_degree(
    sizes: Floats,
    degrees: Ints,
    excess: Floats,
    new_degrees: Floats | Ints,
    regularity: Floats | float | None = None,
) -> Floats:
    """Eq. 20, and with it Eqs. 29–33: the size at which `new_degrees` give the admissible error.

    With no `regularity` s it takes the assumptions of Lemma 4.1, which gives Eq. 35.
    """
    if regularity is None:
        return (excess**-1.0 * (new_degrees * sizes / degrees) ** degrees) ** (1 / new_degrees)
    order, new_order = np.minimum(degrees, regularity), np.minimum(new_degrees, regularity)
    return (sizes**order / excess * (new_degrees / degrees) ** regularity) ** (1 / new_order)


def p_design(
    sizes: Floats, degrees: Ints, excess: Floats, max_degree: int, regularity: Floats | float | None = None
) -> Ints:
    """§4.2, Eqs. 25–28: the lowest degrees that give the admissible error at the same sizes."""
    new_degrees = np.full(len(sizes), max_degree)
    for degree in range(max_degree - 1, 0, -1):
        allowed = size_for_degree(sizes, degrees, excess, np.full(len(sizes), degree), regularity)
        new_degrees[allowed >= sizes * (1 - 1e-12)] = degree
    return new_degrees


def optimal_degrees(sizes: Floats, degrees: Ints, excess: Floats, tolerance: float = 1e-10) -> Floats:
    """Eqs. 37–42: the real degree that needs the fewest unknowns, or ½ if that is lower.

    The relaxation factor is 1 / (1 − φ′). No constant one converges for every cell, since φ′ = −p/pₙ.
    """
    new = degrees.astype(float)
    for _ in range(100):
        image = degrees + np.log(excess) - degrees * np.log(new * sizes / degrees)
        relaxation = new / (new + degrees)
        new, old = np.maximum((1 - relaxation) * new + relaxation * image, 0.5), new
        if np.all(np.abs(new - old) <= tolerance):
            break
    return new


def hp_design(
    sizes: Floats, degrees: Ints, excess: Floats, max_degree: int = MAX_DEGREE
) -> tuple[Floats, Ints]:
    """§4.3: new sizes and degrees. The size is that of Eq. 35 for the rounded degree."""
    new_degrees = np.clip(np.rint(optimal_degrees(sizes, degrees, excess)), 1, max_degree).astype(int)
    return size_for_degree(sizes, degrees, excess, new_degrees), new_degrees


def limit_growth(sizes: Floats, new_sizes: Floats) -> Floats:
    """Eq. 53: beyond 1.3 times the old size, the harmonic mean of old and new."""
    return np.where(new_sizes > 1.3 * sizes, 2 * sizes * new_sizes / (sizes + new_sizes), new_sizes)


def layer_counts(excess: Floats, ratio: float = LAYER_RATIO, regularity: float = SINGULAR_REGULARITY) -> Ints:
    """Eqs. 23 and 52: the number of geometric layers to cut from a cell at a singular point."""
    shrinkage = excess ** (1 / regularity)
    return np.maximum(np.rint(np.log1p(shrinkage * (ratio - 1)) / np.log(ratio) - 1), 0).astype(int)


def layer_fractions(layers: int, ratio: float = LAYER_RATIO) -> Floats:
    """Eq. 51: the distances of the cuts from the singular point, rising, as fractions of the cell."""
    ends = np.cumsum(ratio ** np.arange(-layers, 1.0))
    return ends[:-1] / ends[-1]


def layer_degrees(layers: int) -> Ints:
    """§5.2: the degrees from the singular point outwards, N + 1, 1, 2, … N."""
    return np.concatenate([[layers + 1], np.arange(1, layers + 1)])
