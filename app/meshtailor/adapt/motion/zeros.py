"""Where lines meet the zeros of a batch of level sets."""

import numpy as np

from meshtailor.fields import Floats
from meshtailor.solution import SmoothSamples


def to_zeros(
    level_set: SmoothSamples, starts: Floats, guesses: Floats, longest: Floats, levels: Floats, steps: int
) -> Floats:
    """The multiples (batch, n) of `guesses` that lead from `starts` (batch, dim, n) to a zero.

    They are at most `longest`. `levels` are the values at the starts. Each of the `steps` is one of the
    secant method, or a bisection where that would leave the bracket.
    """
    low, high, now, old = np.zeros(levels.shape), longest, np.ones(levels.shape), levels
    before, starts, guesses = low, np.ascontiguousarray(starts), np.ascontiguousarray(guesses)
    for _ in range(steps):
        new = level_set.values(starts + now[:, None] * guesses)
        is_short = new * levels > 0
        low, high = np.where(is_short, now, low), np.where(is_short, high, now)
        ahead = now + np.divide(new * (now - before), old - new, out=np.zeros(levels.shape), where=old != new)
        before, now, old = now, np.where((low <= ahead) & (ahead <= high), ahead, (low + high) / 2), new
    return now
