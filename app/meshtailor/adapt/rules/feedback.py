"""The feedback rules of Gui and Babuška, "The h, p and h-p versions of the finite element method in
1 dimension, Part 3". `errors` are e(I, p) and `next_errors` are e(I, p + 1), for each cell I.
"""

from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Bools, Floats, Ints

#: ρ₀ / γ. §5 asks only for ρ₀ ≪ γ.
FIRST_THRESHOLD = 0.1


@dataclass(frozen=True)
class Transition:
    """One step: the cells to bisect, and each cell's new degree, which its halves inherit."""

    split: Bools
    degrees: Ints


def mark(errors: Floats, theta: float) -> Bools:
    """The cells whose error is at least θ times the largest."""
    return (errors >= theta * errors.max()) & (errors > 0)


def error_ratios(errors: Floats, next_errors: Floats) -> Floats:
    """R of Definition 7, which is 0 where a cell has no error."""
    return np.divide(next_errors, errors, out=np.zeros(len(errors)), where=errors > 0)


def transition(
    degrees: Ints,
    marked: Bools,
    ratios: Floats,
    gamma: float,
    max_degree: int,
    uniform_degree: bool = False,
) -> Transition:
    """Definition 8: bisect the marked cells with R ≥ γ, and raise the degree of the other marked ones.

    γ = 0 is the h version. R ≤ 1, so any γ > 1 is the p version. Otherwise a cell that has reached
    `max_degree` is bisected. With `uniform_degree`, all degrees rise whenever one would (end of §4).
    """
    room = degrees < max_degree
    split = marked & ((ratios >= gamma) | ~room) & (gamma <= 1)
    raised = marked & ~split & room
    return Transition(split, degrees + (room & raised.any() if uniform_degree else raised))


def lowering_threshold(previous: float | None, errors: Floats, ratios: Floats, gamma: float) -> float:
    """ρ of Eq. 5.2: never above any ratio met so far, which keeps two cells from trading degrees for ever."""
    start = FIRST_THRESHOLD * min(gamma, 1.0) if previous is None else previous
    return float(ratios[errors > 0].min(initial=start))


def lowered(degrees: Ints, errors: Floats, threshold: float) -> Ints:
    """§5: one degree less where the error is below ρ times the largest."""
    return degrees - ((errors < threshold * errors.max()) & (degrees > 1))


def paper_indicator(last: Floats, predicted: Floats) -> Floats:
    """The computable indicator of §5, from the energy norms of two successive hierarchical terms.

    For e(I, p) these are the solution's term of degree p, and that of degree p + 1 from a local problem.
    """
    return np.sqrt((last**2 + predicted**2) / 2)
