"""A batch of level sets at points of which each sample has its own number, and their zeros along lines."""

from collections.abc import Callable

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.solution import SmoothSamples


def levels_at(level_set: SmoothSamples, batch: int, samples: Ints, x: Floats) -> Floats:
    """The values (n,) at points (n, dim), each of which belongs to one of the rising `samples`."""
    if not len(samples):
        return np.zeros(0)
    places = np.arange(len(samples)) - np.searchsorted(samples, np.arange(batch))[samples]
    padded = np.zeros((batch, x.shape[1], places.max() + 1))
    padded[samples, :, places] = x
    return level_set.values(padded)[samples, places]


def to_zeros(
    evaluate: Callable[[Floats], Floats],
    starts: Floats,
    guesses: Floats,
    longest: Floats,
    levels: Floats,
    steps: int,
) -> Floats:
    """The multiples (n,) of `guesses` that lead from `starts` (n, dim) to a zero.

    They are at most `longest`. `levels` are the values at the starts. Each of the `steps` is one of the
    secant method, or a bisection where that would leave the bracket.
    """
    low, high, now, old = np.zeros(levels.shape), longest, np.ones(levels.shape), levels
    before = low
    for _ in range(steps):
        new = evaluate(starts + now[:, None] * guesses)
        is_short = new * levels > 0
        low, high = np.where(is_short, now, low), np.where(is_short, high, now)
        ahead = now + np.divide(new * (now - before), old - new, out=np.zeros(levels.shape), where=old != new)
        before, now, old = now, np.where((low <= ahead) & (ahead <= high), ahead, (low + high) / 2), new
    return now
