"""Where functions are not smooth: jumps, kinks and singular points, and the power law at the last."""

from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Floats
from meshtailor.interval import panels
from meshtailor.interval.panels import FINEST_AT_END, FINEST_INSIDE, NARROWEST, FieldRows, Panels

#: Panels that close in on a point to below this share of the domain show a kink or a mild singularity.
MILD_WIDTH = 2.0**-15
#: What grows faster than this power is the foot of a layer, not a power law.
STEEPEST = 4.0
#: A spike is this many times as large as its surroundings, which vary by less than the reciprocal.
SPIKE = 1e3


def finest_width(x: Floats | float, bounds: tuple[float, float]) -> Floats:
    """The narrowest cell that floating point allows at x."""
    share = FINEST_AT_END if 0 in bounds else FINEST_INSIDE
    return np.maximum(4 * np.spacing(np.abs(x)), share * (bounds[1] - bounds[0]))


@dataclass(frozen=True, eq=False)
class PowerLaw:
    """level + amplitude (d / radius)^exponent at a distance d, with one of each for every row."""

    radius: float
    level: Floats
    amplitude: Floats
    exponent: Floats

    @staticmethod
    def through(radius: float, values: Floats) -> "PowerLaw":
        """The law through values (rows, 3) at the radius, a quarter and a sixteenth of it."""
        outer, inner = values[:, 0] - values[:, 1], values[:, 1] - values[:, 2]
        varies = (np.sign(outer) == np.sign(inner)) & (np.abs(inner) > 1e-13 * np.abs(values[:, 1]))
        exponent = np.log(np.divide(outer, inner, out=np.full(len(values), 4.0), where=varies)) / np.log(4)
        varies &= exponent > -STEEPEST
        exponent = np.where(varies, exponent, 1.0)
        exponent = np.where(np.abs(exponent) < 1e-7, 1e-7, exponent)  # a logarithm
        amplitude = np.where(varies, outer / -np.expm1(-exponent * np.log(4)), 0.0)
        level = np.where(varies, values[:, 0] - amplitude, values[:, 2])
        vanishes = np.abs(level) < 1e-10 * np.abs(amplitude)
        return PowerLaw(radius, np.where(vanishes, 0.0, level), amplitude, exponent)

    def __call__(self, distances: Floats) -> Floats:
        level, amplitude, exponent = (
            part.reshape(-1, *[1] * distances.ndim) for part in (self.level, self.amplitude, self.exponent)
        )
        with np.errstate(over="ignore"):
            return level + amplitude * (distances / self.radius) ** exponent

    def mean(self, width: float) -> Floats:
        """The mean within `width` of the point; where that is infinite, the value at `width`."""
        value = self(np.array(width))
        return self.level + (value - self.level) / np.where(self.exponent > -1, 1 + self.exponent, 1.0)

    @property
    def order(self) -> Floats:
        """The power of d that leads as d → 0."""
        leads = (self.amplitude != 0) & ((self.exponent < 0) | (self.level == 0))
        return np.where(leads, self.exponent, 0.0)


def power_laws(sample: FieldRows, point: float, reach: float) -> tuple[PowerLaw, PowerLaw, float]:
    """The law towards `point` from the side of `reach`, a rival fitted further out, and its misfit.

    It is fitted as close to the point as rounding in the functions allows.
    """
    spacing = np.spacing(abs(point))
    least = max(min(NARROWEST * spacing, abs(reach) / 2**10), float(finest_width(0.0, sample.bounds)))
    if point:
        least = max(np.rint(least / spacing / np.sqrt(2)), 1) * spacing  # the distances are then exact
    radii = least * 2.0 ** np.arange(max(int(np.log2(abs(reach) / least)), 8), -1, -1)
    values = sample(point + np.sign(reach) * radii, strict=False)
    # For a power law, successive differences fall by a constant factor.
    first, second, third, fourth = (values[:, k : len(radii) - 6 + k] for k in (0, 2, 4, 6))
    with np.errstate(all="ignore"):
        ratio = np.where(first == second, 0.0, (second - third) / (first - second))
        miss = np.minimum(np.abs(third - fourth - ratio * (second - third)), np.abs(first - fourth))
        miss = miss / (np.abs(fourth) + 1e-3 * sample.scales[:, None] * ~sample.positive[:, None])
    misfit = np.nan_to_num(miss, nan=np.inf).max(axis=0)[2:]
    best = 2 + np.flatnonzero(misfit <= max(1e-13, 2 * misfit.min()))[-1]
    law, rival = (PowerLaw.through(radii[k], values[:, k : k + 5 : 2]) for k in (best, best - 2))
    return law, rival, float(misfit[best - 2])


def sharp_points(sample: FieldRows, found: Panels) -> tuple[Floats, Floats]:
    """The jumps and the singular points, each to the nearest double, that stuck panels have closed in on."""
    lefts, rights = found.lefts[found.stuck], found.rights[found.stuck]
    if not len(lefts):
        return lefts, lefts
    start, end = sample.bounds
    margin = 4 * NARROWEST * np.spacing(max(-start, end, sample.length))
    apart = np.flatnonzero(lefts[1:] - rights[:-1] > 2 * margin)
    lows, highs = lefts[np.r_[0, apart + 1]] - margin / 2, rights[np.r_[apart, -1]] + margin / 2
    points = np.where(lows <= start + margin, start, np.where(highs >= end - margin, end, 0.0))
    at_end = (lows <= start + margin) | (highs >= end - margin)
    free = ~at_end & ((lows > 0) | (highs < 0))
    if free.any():
        points[free] = _zoom(sample, lows[free], highs[free])
    singular = at_end.copy()
    if not at_end.all():
        singular[~at_end] = _rough_beside(sample, points[~at_end], margin / 2)
    for index in np.flatnonzero(free):
        # A jump lies between two doubles, and users write the one with fewer digits.
        near = points[index] + np.spacing(points[index]) * np.array([0, -1, 1, -2, 2])
        ranked = sorted(near.tolist(), key=lambda x: min(len(f"{x!r}"), 15))
        if singular[index]:
            ranked.sort(key=lambda x: _law_misfit(sample, x, min(x - start, end - x) / 4))
        points[index] = ranked[0]
    return points[~singular], np.unique(points[singular])


def _law_misfit(sample: FieldRows, point: float, reach: float) -> float:
    return max(1e-13, *(power_laws(sample, point, side * reach)[2] for side in (-1, 1)))


def _zoom(sample: FieldRows, lows: Floats, highs: Floats) -> Floats:
    """In each bracket, the double with the largest second difference."""
    steps, each = np.arange(-32, 33), np.arange(len(lows))
    centres, gaps = (lows + highs) / 2, (highs - lows) / 64
    while True:
        gaps = np.maximum(gaps, np.spacing(np.abs(centres)))
        x = centres[:, None] + gaps[:, None] * steps
        values = sample(x, strict=False) / sample.scales[:, None, None]
        bends = np.nan_to_num(np.abs(np.diff(values, 2))).max(axis=0)
        bends[np.isnan(values[..., 1:-1]).any(axis=0)] = np.inf
        finest = np.all(gaps <= 2 * np.spacing(np.abs(centres)))
        centres, gaps = np.clip(x[each, 1 + bends.argmax(axis=1)], lows, highs), gaps / 16
        if finest:
            return centres


def _rough_beside(sample: FieldRows, points: Floats, width: float) -> Floats:
    """Whether a narrow panel on either side of each point is still unresolved."""
    inset = width / NARROWEST * 4
    lefts = np.concatenate([points - width, points + inset])
    rights = np.concatenate([points - inset, points + width])
    values, series = panels.fit(sample, lefts, rights)
    noise = 10 * panels.CONVERGED * (np.abs(values).max(axis=-1) + sample.scales[:, None])
    # Across so narrow a panel a smooth function is straight, however much rounding it carries.
    bent = np.abs(series[..., 2]) > np.maximum(noise, 0.01 * np.abs(series[..., 1]))
    return (bent | np.isnan(series[..., 0])).any(axis=0).reshape(2, -1).any(axis=0)


def mild_points(sample: FieldRows, found: Panels, known: Floats) -> Floats:
    """Kinks and mild singularities: panels close in on them, yet the functions hardly bend there."""
    widths = found.rights - found.lefts
    around = np.pad(widths, 8, constant_values=np.inf)
    dips = (widths < MILD_WIDTH * sample.length) & (np.minimum(around[:-16], around[16:]) > 8 * widths)
    (start, end), points = sample.bounds, list(known)
    for panel in sorted(np.flatnonzero(dips), key=widths.__getitem__):
        middle, reach = found.lefts[panel] + widths[panel] / 2, 16 * widths[panel]
        if np.any(np.abs(np.array(points) - middle) < 4 * reach):
            continue
        low, high = max(middle - reach, start), min(middle + reach, end)
        values, series = panels.fit(sample, np.array([low]), np.array([high]))
        if np.all(panels.tails(series) < 1e-7 * (np.abs(values).max(axis=-1) + sample.scales[:, None])):
            points.append(start if low == start else end if high == end else middle)
    return np.sort(points[len(known) :])


def spikes(sample: FieldRows) -> tuple[Floats, Floats]:
    """The probes in features that are narrower than any panel, with the values there, or else NaN: (rows, n).

    A spike has flat surroundings, and a singular point has not.
    """
    reach = 16 * NARROWEST * sample.spacing
    x = sample.aimed
    around = x + reach * np.array([-4, -1, 1, 4])[:, None]
    # Beyond an end, the other side stands in.
    around = np.where((around > sample.bounds[0]) & (around < sample.bounds[1]), around, 2 * x - around)
    values, beside = sample(x, strict=False), sample(around, strict=False)
    with np.errstate(all="ignore"):
        sizes = np.abs(beside) + (sample.scales * ~sample.positive)[:, None, None]
        flat = (SPIKE * np.abs(beside[:, ::3] - beside[:, 1:3]) <= sizes[:, 1:3]).all(axis=1)
        stands_out = np.abs(values) > SPIKE * sizes.max(axis=1)
        stands_out |= sample.positive[:, None] & (SPIKE * values < sizes.min(axis=1))
    found = flat & stands_out
    return x[found.any(axis=0)], np.where(found, values, np.nan)[:, found.any(axis=0)]
