"""Geometric layers at a singular point, from its measured strength.

Where u behaves like r^α, the error of the cell at the point is proportional to h^s, with the
*strength* s = α + dim/2 − 1.
"""

import numpy as np

from meshtailor.fields import Floats, Ints

#: The best ratio of one layer to the next, whatever the strength (Gui and Babuška).
BEST_GRADING = (np.sqrt(2) - 1) ** 2


def measured_strength(radii: Floats, norms: Floats) -> float:
    """s, fitted to norms ∝ radius^s: errors or energy norms over neighbourhoods of the point."""
    return float(np.polyfit(np.log(radii), np.log(norms), 1)[0])


def exponent_of(strength: float, dim: int) -> float:
    """α, for a strength s."""
    return strength + 1 - dim / 2


def layers_needed(excess: Floats | float, strength: Floats | float, grading: float = BEST_GRADING) -> Ints:
    """The layers that divide the error of the innermost cell by `excess`."""
    return np.ceil(np.log(np.maximum(excess, 1.0)) / (-strength * np.log(grading))).astype(int)


def linear_degrees(layers: int, strength: float, grading: float = BEST_GRADING, first: int = 1) -> Ints:
    """Degrees of the innermost cell and of each layer outwards, which give all about the same error.

    A degree more divides a layer's error by (1 + √grading) / (1 − √grading). At the best grading
    the slope is 2s.
    """
    root = np.sqrt(grading)
    slope = strength * np.log(grading) / np.log((1 - root) / (1 + root))
    return first + np.floor(slope * np.arange(layers + 1) + 1e-9).astype(int)
