"""Cottereau and Díez's size law: cells shrink where an indicator is large, and the total area stays."""

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Floats

#: h_max / H in the paper's two-dimensional examples.
_DEFAULT_STRETCH = 1.5
#: Added to the indicator, as a share of its mean, so that α exists even if most cells have none.
_FLOOR = 1e-3
_TOLERANCE = 1e-13
_NEWTON_STEPS = 50


def check_stretch(max_stretch: float | None) -> None:
    if max_stretch is not None and not 1 <= max_stretch < np.inf:
        raise InputError(f"adapt.max_stretch must be at least 1, not {max_stretch}")


def stretches(indicator: Floats, measures: Floats, max_stretch: float | None = None, dim: int = 2) -> Floats:
    """ε = h/H for indicators ξ (batch, cells), where 1/h = 1/(max_stretch·H) + α|ξ| (their Eq. 5).

    H is the cell's own size, so a graded mesh stays graded. α keeps Σ|K|εᵈ = Σ|K|.
    """
    shares, least = measures / measures.sum(), 1 / (max_stretch or _DEFAULT_STRETCH)
    demand = np.abs(indicator) * measures ** (1 / dim)
    average = np.vecdot(demand, shares)[..., None]
    demand = demand / np.where(average > 0, average, 1) + _FLOOR
    alpha = np.zeros_like(average)
    for _ in range(_NEWTON_STEPS):
        stretch = 1 / (least + alpha * demand)
        terms = shares * stretch**dim
        volume = terms.sum(axis=-1, keepdims=True)
        if (np.abs(volume - 1) < _TOLERANCE).all():
            break
        # Newton's method on volume^(−1/d), which is concave and nearly linear in α.
        alpha += volume * (volume ** (1 / dim) - 1) / np.vecdot(terms, stretch * demand)[..., None]
    return stretch
