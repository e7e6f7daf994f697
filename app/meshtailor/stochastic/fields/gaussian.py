"""The underlying Gaussian field g(x) = Σ ξₖ φₖ(x) on a box, with its modes in order of weight."""

from functools import cached_property

import numpy as np
from scipy import fft

from meshtailor.fields import Floats
from meshtailor.stochastic.fields.correlation import SEPARABLE, correlation
from meshtailor.stochastic.fields.covariance import needs_waves, split
from meshtailor.stochastic.fields.grid import MappedGrid
from meshtailor.stochastic.fields.modes import Family, by_weight
from meshtailor.stochastic.fields.spline import Axis, SplineGrid
from meshtailor.stochastic.fields.waves import FourierModes

MAX_MODES = 2**20
_FIRST_LISTING = 4096
_FEWEST_INTERVALS = 48
#: The box is rounded to between 128 and 256 steps a side.
_ROUNDING_STEPS = 128
#: Moves the points where rounding jumps away from the round numbers that geometries are made of.
_ROUNDING_OFFSET = 0.1372
#: A box so many times longer than wide, across which the correlation falls by no more, is a line.
_SLENDER, _FALL_ACROSS = 5000, 1e-3


class Expansion:
    """The modes of a covariance on a box around `bounds`, listed as far as they are asked for.

    The box has the coordinates `frame` @ x / `units`, in correlation lengths. No frame is the identity.
    """

    def __init__(
        self, bounds: Floats, covariance: str, lengths: Floats, smoothness: float | None, directions: Floats
    ) -> None:
        self.frame: Floats | None = None
        self.units = lengths
        if not np.array_equal(directions, np.eye(len(lengths))):
            self.frame, self.units = directions / lengths[:, None], np.ones(2)
            if covariance not in SEPARABLE:
                self.frame = _aligned(self.frame, bounds[1] - bounds[0])
            bounds = mapped_bounds(self.frame, bounds)
        self.corner, self.widths = _rounded_box(bounds / self.units)
        if _is_a_line(covariance, smoothness, self.widths):
            along = [self.widths.argmax()]
            self.frame = (np.eye(2) if self.frame is None else self.frame)[along]
            self.corner, self.widths, self.units = self.corner[along], self.widths[along], self.units[along]
        self._parts = split(covariance, smoothness, self.widths)
        self.periods = self.widths + self._parts.reach
        self._list(_FIRST_LISTING)

    def _list(self, count: int) -> None:
        parts = self._parts
        self.families: list[Family] = [parts.eigenmodes] if parts.eigenmodes else []
        if parts.spectrum:
            self.families.append(
                FourierModes(parts.spectrum, self.periods, count, parts.ripple, parts.by_length)
            )
        weights = np.concatenate([family.weights for family in self.families])
        owners = np.repeat(np.arange(len(self.families)), [len(family.weights) for family in self.families])
        order = np.arange(len(weights)) if parts.by_length else by_weight(weights)
        order = order[: count if parts.spectrum else MAX_MODES]
        self._complete = not parts.spectrum or len(order) < count or count >= MAX_MODES
        self._weights, self.owners = weights[order], owners[order]
        if not parts.by_length:
            self._weights = np.minimum.accumulate(self._weights)

    def weights(self, count: int) -> Floats:
        """The weights of the leading modes; fewer than `count` if no more exist."""
        if count > len(self._weights) and not self._complete:
            self._list(min(count, MAX_MODES))
        return self._weights[:count]

    def modes_for(self, lost: float, most: int = MAX_MODES) -> int:
        """The fewest modes that lose no more than this share of the variance, or else `most`."""
        count = min(_FIRST_LISTING, most)
        while len(weights := self.weights(count)) == count < most and 1 - weights.sum() > lost:
            count = min(4 * count, most)
        return min(int(np.searchsorted(np.cumsum(weights), 1 - lost)) + 1, len(weights))


class GaussianField:
    """The leading modes of an expansion. A sample is a spline on `grid`."""

    def __init__(self, expansion: Expansion, modes: int) -> None:
        self.weights = expansion.weights(modes)
        owners = expansion.owners[: len(self.weights)]
        used = [(family, np.flatnonzero(owners == i)) for i, family in enumerate(expansion.families)]
        used = [(family, columns) for family, columns in used if len(columns)]
        limits = [expansion.widths / _FEWEST_INTERVALS, *(family.steps(len(at)) for family, at in used)]
        axes = list(map(_axis, expansion.widths, expansion.periods, np.min(limits, axis=0)))
        self.grid = MappedGrid(
            SplineGrid(expansion.corner * expansion.units, expansion.units * [a.step for a in axes]),
            expansion.frame,
        )
        self._terms = [(family.tabulate(len(columns), axes), columns) for family, columns in used]
        self._axes = axes
        #: Spline coefficients of the variance that these modes keep.
        self.variance = self._power_of_variance(1)

    @cached_property
    def deviation(self) -> Floats:
        """Spline coefficients of the root of that variance."""
        return self._power_of_variance(0.5)

    def _power_of_variance(self, power: float) -> Floats:
        values = np.maximum(np.sum([term.variance for term, _ in self._terms], axis=0), 0) ** power
        for i, axis in enumerate(self._axes):
            values = axis.interpolate(values, i)
        return np.ascontiguousarray(values)

    def coefficients(self, xi: Floats) -> Floats:
        """Spline coefficients (batch, *sizes) of the samples with normal numbers (batch, modes)."""
        total, *others = (term.synthesise(xi.take(columns, axis=1)) for term, columns in self._terms)
        for other in others:
            total += other
        return total


def mapped_bounds(frame: Floats, bounds: Floats) -> Floats:
    """The lower and upper corner of the box around `frame` @ x, for x within the bounds."""
    centre, half = frame @ bounds.mean(axis=0), np.abs(frame) @ (bounds[1] - bounds[0]) / 2
    return np.array([centre - half, centre + half])


def _aligned(frame: Floats, sides: Floats) -> Floats:
    """The frame turned so that the longer side of the domain lies along an axis, for the smallest box."""
    spans = np.linalg.norm(frame, axis=0)
    longer = np.argmax(spans * sides * [1 + _ROUNDING_OFFSET, 1])
    cos, sin = frame[:, longer] / spans[longer]
    return np.array([[cos, sin], [-sin, cos]]) @ frame


def _is_a_line(covariance: str, smoothness: float | None, widths: Floats) -> bool:
    """Whether the field is all but constant across the box. Waves in the plane would be wasted on it."""
    if not needs_waves(covariance, widths) or widths.max() < _SLENDER * widths.min():
        return False
    return bool(correlation(covariance, smoothness, widths.min(keepdims=True)) >= 1 - _FALL_ACROSS)


def _axis(width: float, period: float, longest_step: float) -> Axis:
    """An axis that covers the width, with a number of intervals to the period that suits the FFT."""
    step = period / fft.next_fast_len(int(np.ceil(period / longest_step - 1e-9)), real=True)
    return Axis(step, int(np.ceil(width / step - 1e-9)))


def _rounded_box(bounds: Floats) -> tuple[Floats, Floats]:
    """The corner and sides of a slightly larger box, the same for all meshes of one geometry."""
    step = 2 ** np.floor(np.log2(bounds[1] - bounds[0]) + _ROUNDING_OFFSET) / _ROUNDING_STEPS
    lower, upper = np.rint(bounds / step + _ROUNDING_OFFSET)
    return step * (lower - 1), step * (upper - lower + 2)
