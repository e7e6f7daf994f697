"""Features of an expression that lie between any even samples, found by interval arithmetic.

A Python function has no bounds and no switches, so nothing is found in it.
"""

from collections.abc import Callable, Iterable

import numpy as np

from meshtailor.fields import Field, Floats

REGION = np.ones(1, dtype=int)
#: The boxes that a search starts with, the parts that it cuts a box into, and the most that it follows.
FIRST_BOXES, PARTS, MOST_BOXES = 4096, 16, 4096
#: A box may hide a peak if its bounds pass its samples by this many times as much as those of the boxes
#: beside it do. Bounds are too wide where x occurs twice, but about equally so in neighbouring boxes.
STANDS_OUT = 4.0
#: So may a box whose bounds pass its samples by this share of the field. By less than the second, none does.
LARGE, NEGLIGIBLE = 0.1, 1e-11


def switch_points(fields: Iterable[Field], bounds: tuple[float, float], finest: float) -> Floats:
    """Where the fields may change their formula: to the double, or within `finest` where those are denser."""
    levels = [switch.level for field in fields for switch in field.switches()]
    return np.unique(np.concatenate([np.empty(0), *(_zeros(level, bounds, finest) for level in levels)]))


def _zeros(level: Field, bounds: tuple[float, float], finest: float) -> Floats:
    lows, highs = np.array(bounds[:1]), np.array(bounds[1:])
    found = [np.empty(0)]
    while len(lows):
        cuts = np.linspace(lows, highs, PARTS + 1, axis=1)
        lows, highs = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        if (span := level.bounds(lows[None], highs[None], REGION)) is None:
            break
        undecided = np.flatnonzero((span[0] <= 0) & (span[1] >= 0) & (span[0] < span[1]))
        if len(undecided) > MOST_BOXES:
            # The level is zero on a whole stretch, or its bounds are too wide to tell.
            signs = np.sign(level(np.array([[lows[undecided], highs[undecided]]]), REGION))
            undecided = undecided[signs[0] != signs[1]][:MOST_BOXES]
        lows, highs = lows[undecided], highs[undecided]
        done = highs - lows <= np.maximum(np.spacing(np.maximum(-lows, highs)), finest)
        found.append(highs[done])
        lows, highs = lows[~done], highs[~done]
    return np.concatenate(found)


def peak_probes(
    field: Field, sample: Callable[[Floats], Floats], bounds: tuple[float, float], size: float, finest: float
) -> Floats:
    """Points that close in on each narrow peak of a field of this typical size, down to `finest`.

    `sample` gives its values at points (n,), with NaN where it has none.
    """
    edges = np.linspace(*bounds, FIRST_BOXES // PARTS + 1)
    lows, highs, probes = edges[:-1], edges[1:], [np.empty(0)]
    while len(lows) and highs[0] - lows[0] > PARTS * finest and not field.piecewise_constant:
        cuts = np.linspace(lows, highs, PARTS + 1, axis=1)
        lows, highs = cuts[:, :-1], cuts[:, 1:]
        if (span := field.bounds(lows[None], highs[None], REGION)) is None:
            break
        lower, upper = (np.reshape(end, lows.shape) for end in span)
        values = sample(cuts.ravel()).reshape(cuts.shape)
        least, most = np.fmin(values[:, :-1], values[:, 1:]), np.fmax(values[:, :-1], values[:, 1:])
        excess = np.nan_to_num(np.fmax(upper - most, least - lower), nan=0.0, posinf=np.inf)
        magnitude = size + np.fmax(-least, most)
        usual = np.sort(excess, axis=1)[:, PARTS // 2, None]
        suspect = (excess > NEGLIGIBLE * magnitude) & (
            excess > np.fmin(STANDS_OUT * usual, LARGE * magnitude)
        )
        followed = np.flatnonzero(suspect)
        followed = followed[np.argsort(-excess[suspect], kind="stable")[:MOST_BOXES]]
        lows, highs = lows.ravel()[followed], highs.ravel()[followed]
        probes += [lows, highs]
    return np.unique(np.concatenate(probes))
