"""Functions as Legendre series on panels, which are split until the series converge."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from meshtailor.errors import InputError
from meshtailor.fem.legendre import gauss
from meshtailor.fields import Bools, Checked, Field, Floats
from meshtailor.interval.hidden import REGION, peak_probes, switch_points

TERMS = 24
#: A series has converged when its last terms are below this share of the function on the panel.
CONVERGED = 2e-14
#: Evenly spaced points at which every series is checked, so that no panel steps over a narrow feature.
PROBES, ROUND_PROBES = 2**16, 10**4
#: Off the middle, so that a jump at a round number does not fall between two panels unseen.
SPLIT = 0.4871794213
#: The narrowest panel, in spacings of the doubles.
NARROWEST = 2**12
#: The narrowest cell at x = 0, as a share of the domain. At an end, the limit keeps a singular load from
#: overflowing. Inside, rounding in the flux through a narrower cell would outweigh the gain.
FINEST_AT_END, FINEST_INSIDE = 1e-100, 1e-26
MAX_PANELS = 8000
#: A positive function varies by at most this factor on a panel, which resolves its reciprocal too.
CONTRAST = 8.0


class FieldRows:
    """Scalar fields, by name, on an interval. Their values have shape (rows, *x.shape).

    Probes also lie between each two switches of a formula, and close in on its peaks and on the `hints`.
    """

    def __init__(
        self,
        fields: dict[str, Field],
        bounds: tuple[float, float],
        positive: Sequence[str],
        hints: Sequence[float],
    ) -> None:
        self.fields = [
            Checked(field, name, "positive", lambda values: values.reshape(-1) > 0)
            if name in positive
            else Checked(field, name)
            for name, field in fields.items()
        ]
        self.positive = np.array([name in positive for name in fields])
        self.bounds, self.length = bounds, bounds[1] - bounds[0]
        even = bounds[0] + self.length * (np.arange(PROBES) + SPLIT) / PROBES
        # Users put features at round numbers. These probes are beside them, since they may be singular.
        beside = max(2e-11 * self.length, 64 * np.spacing(np.abs(bounds).max()))
        rounds = bounds[0] + self.length * np.arange(1, ROUND_PROBES) / ROUND_PROBES + beside
        ladder = beside * 1.2 ** np.arange(100)
        chosen = np.concatenate([rounds, np.add.outer(hints, np.append(ladder, -ladder)).ravel()])
        probes = np.append(even, chosen[(chosen > bounds[0]) & (chosen < bounds[1])])
        values = self(probes)
        #: A typical size of each row.
        self.scales = np.nanmean(np.abs(values[:, :PROBES]), axis=1) + 1e-290
        self.spacing = float(np.spacing(max(*np.abs(bounds), self.length)))
        with np.errstate(all="ignore"):
            found = [self._between_switches()] + [
                peak_probes(field, partial(_values_or_nan, field), bounds, scale, self.spacing / 16)
                for field, scale in zip(self.fields, self.scales, strict=True)
            ]
        #: The probes that interval arithmetic has placed.
        self.aimed = np.setdiff1d(np.concatenate(found), bounds)
        probes, values = np.append(probes, self.aimed), np.hstack([values, self(self.aimed, strict=False)])
        order = np.argsort(probes)
        self.probes, self.probed = probes[order], values[:, order]
        # A row may be zero at all the even probes.
        self.scales = np.fmax(self.scales, 1e-100 * np.fmax.reduce(np.abs(values), axis=1))

    def _between_switches(self) -> Floats:
        """A point in each stretch that has a formula of its own."""
        stops = np.union1d(switch_points(self.fields, self.bounds, FINEST_INSIDE * self.length), self.bounds)
        points = stops[:-1] + SPLIT * np.diff(stops)
        # A bad value there is bad input, unless the stretch is a singular point.
        for field in self.fields:
            field(points[None, np.diff(stops) > 64 * self.spacing], REGION)
        return points

    def __call__(self, x: Floats, strict: bool = True) -> Floats:
        """Values, with NaN where a field has none. If `strict`, more than a few of those are bad input."""
        allowed = 8 + x.size // TERMS // 8 if strict else x.size
        with np.errstate(all="ignore"):
            rows = [_values_or_nan(field, x.ravel(), min(allowed, 1000)) for field in self.fields]
        return np.reshape(rows, (len(rows), *x.shape))


def _values_or_nan(field: Field, x: Floats, allowed: float = np.inf) -> Floats:
    """A checked field refuses all points for one singular point, so that one is found by halving."""
    values, pending = np.full(len(x), np.nan), [(0, len(x))]
    while pending:
        start, stop = pending.pop()
        try:
            values[start:stop] = field(x[None, start:stop], REGION).reshape(-1)
        except InputError:
            if stop - start > 1:
                pending += [((start + stop) // 2, stop), (start, (start + stop) // 2)]
            elif (allowed := allowed - 1) < 0:
                raise
    return values


@dataclass(frozen=True, eq=False)
class Panels:
    """Panels in any order, with the series (rows, panels, TERMS) and its error (rows, panels)."""

    lefts: Floats
    rights: Floats
    series: Floats
    uncertainties: Floats
    #: Whether a panel is as narrow as allowed, and still unresolved.
    stuck: Bools

    @staticmethod
    def joined(parts: Sequence["Panels"]) -> "Panels":
        """All the panels, from left to right."""
        lefts = np.concatenate([part.lefts for part in parts])
        order = np.argsort(lefts)
        return Panels(
            lefts[order],
            np.concatenate([part.rights for part in parts])[order],
            np.concatenate([part.series for part in parts], axis=1)[:, order],
            np.concatenate([part.uncertainties for part in parts], axis=1)[:, order],
            np.concatenate([part.stuck for part in parts])[order],
        )


@cache
def _transforms() -> tuple[Floats, Floats]:
    """From values at the Gauss points to the series, and to the derivative in t at those points."""
    points = gauss(TERMS)[0]
    to_series = np.linalg.inv(legendre.legvander(points, TERMS - 1)).T.astype(float)
    return to_series, to_series @ legendre.legval(points, legendre.legder(np.eye(TERMS)))


def gauss_offsets(widths: Floats) -> Floats:
    """The distances of each panel's points from its left end: (panels, TERMS)."""
    return widths[:, None] * (gauss(TERMS)[0] + 1) / 2


def series_of(values: Floats) -> Floats:
    """The series that interpolates values at the Gauss points. That of a constant is exact."""
    level = values[..., TERMS // 2, None]
    series = (values - level) @ _transforms()[0]
    series[..., :1] += level
    return series


def fit(sample: FieldRows, lefts: Floats, rights: Floats) -> tuple[Floats, Floats]:
    """The values (rows, panels, TERMS) on each panel, and their series."""
    offsets = gauss_offsets(rights - lefts)
    x = lefts[:, None] + offsets
    values = sample(x)
    # The points were rounded to doubles. The slope takes the values back to where they belong.
    shifts = ((x - lefts[:, None]) - offsets) * (2 / (rights - lefts))[:, None]
    values = values - shifts * ((values - values[..., :1]) @ _transforms()[1])
    return values, series_of(values)


def tails(series: Floats) -> Floats:
    """The size of the last terms, infinite where a value is missing."""
    return np.nan_to_num(np.abs(series[..., -3:]).max(axis=-1), nan=np.inf)


def rounding_noise(values: Floats, widths: Floats, spacings: Floats) -> Floats:
    """What rounding x inside an expression can do to its values: (rows, panels)."""
    slopes = np.abs(np.diff(values)) / np.diff(gauss_offsets(widths))
    return 4 * spacings * np.sort(slopes)[..., TERMS // 2]


def resolve(sample: FieldRows, lefts: Floats, rights: Floats, least_coordinate: float) -> Panels:
    """Split panels until each series has converged, or has reached the noise of its function.

    The doubles count as no denser than they are at `least_coordinate`.
    """
    done: list[Panels] = []
    before = np.full((len(sample.fields), len(lefts)), np.inf)
    streak, count = np.zeros(len(lefts), dtype=int), 0
    while len(lefts):
        widths = rights - lefts
        spacings = np.spacing(np.maximum(np.maximum(-lefts, rights), least_coordinate))
        values, series = fit(sample, lefts, rights)
        tail, size, scales = tails(series), np.abs(values).max(axis=-1), sample.scales[:, None]
        strict = CONVERGED * (size + ~sample.positive[:, None] * scales / 10)
        noise = rounding_noise(values, widths, spacings)
        # Noise, unlike a jump or a kink, stays in both halves of a panel, split after split.
        slight = (tail <= 1e-7 * np.maximum(size, scales)) | (tail * widths <= 1e-10 * scales * sample.length)
        level = (tail > before / 8) & ((tail <= noise) | (slight & (streak >= 3)))
        good = ((tail <= strict) | level).all(axis=0)
        good &= (size <= CONTRAST * values.min(axis=-1))[sample.positive].all(axis=0)
        misfit = np.zeros_like(tail)
        misfit[:, good] = _misfit(sample, lefts[good], rights[good], series[:, good], 8 * spacings[good])
        good &= (misfit <= 50 * np.maximum(np.maximum(strict, noise), tail)).all(axis=0)

        stuck = ~good & (widths <= NARROWEST * spacings)
        keep = good | stuck | (count + 2 * len(lefts) > MAX_PANELS)
        uncertainties = np.where(good, tail, np.maximum(4 * tail, misfit))
        done.append(Panels(lefts[keep], rights[keep], series[:, keep], uncertainties[:, keep], stuck[keep]))
        count += int(keep.sum())
        if len(done) > 1:  # the panels are pairs of halves
            worst = (tail / scales).max(axis=0).reshape(-1, 2)
            alike = ~good[::2] & ~good[1::2] & (worst.max(axis=1) < 100 * worst.min(axis=1))
            streak = np.where(np.repeat(alike, 2), streak + 1, 0)
        middles = (lefts + SPLIT * widths)[~keep]
        lefts = np.column_stack([lefts[~keep], middles]).ravel()
        rights = np.column_stack([middles, rights[~keep]]).ravel()
        before, streak = np.repeat(tail[:, ~keep], 2, axis=1), np.repeat(streak[~keep], 2)
    return Panels.joined(done)


def _misfit(sample: FieldRows, lefts: Floats, rights: Floats, series: Floats, inset: Floats) -> Floats:
    """The largest miss of each series at the probes, and just inside its ends, where no Gauss point is."""
    if not len(lefts):
        return series[..., 0]
    widths = rights - lefts
    ends = np.column_stack([lefts + inset, rights - inset])
    fitted = evaluate(series, 2 * (ends - lefts[:, None]) / widths[:, None] - 1)
    worst = np.nan_to_num(np.abs(fitted - sample(ends, strict=False))).max(axis=-1)
    first, last = np.searchsorted(sample.probes, ends.T)
    for panel in np.flatnonzero(last > first):
        inside = slice(first[panel], last[panel])
        t = 2 * (sample.probes[inside] - lefts[panel]) / widths[panel] - 1
        miss = series[:, panel] @ legendre.legvander(t, TERMS - 1).T - sample.probed[:, inside]
        worst[:, panel] = np.fmax(worst[:, panel], np.fmax.reduce(np.abs(miss), axis=1))
    return worst


def evaluate(series: Floats, t: Floats) -> Floats:
    """Series (rows, panels, terms) at reference points (panels, q): (rows, panels, q)."""
    terms = TERMS if series[..., 1:].any() else 1
    return np.einsum("rpk,pqk->rpq", series[..., :terms], legendre.legvander(t, terms - 1))
