"""The Fourier modes of a periodic box, in units of the correlation length."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import fft

from meshtailor.fields import Floats, Ints
from meshtailor.stochastic.fields.modes import NEGLIGIBLE_WEIGHT, Tabulated, by_weight
from meshtailor.stochastic.fields.spline import Axis, gain

#: Spline intervals to a half wave of the fastest mode in use.
_INTERVALS_PER_WAVE = 2
#: Where the period is so many times the box, a matrix product takes the place of the FFT.
_LONG_PERIOD = 6


class FourierModes:
    """A cosine and a sine for each wave vector of a periodic box, summed by FFT.

    Their covariance is the periodic sum of the one whose Fourier transform is `spectrum`, a function
    of one array of wavenumbers an axis. It falls along every axis, at least from one `ripple` to the
    next. The heaviest `count` are listed, or the longest if `by_length`.
    """

    def __init__(
        self,
        spectrum: Callable[..., Floats],
        periods: Floats,
        count: int,
        ripple: float = 0.0,
        by_length: bool = False,
    ) -> None:
        self.periods = periods
        reach = (count / periods.prod()) ** (1 / len(periods)) / 2
        while True:
            highest = np.ceil(reach * periods).astype(int)
            waves = _half_space(highest)
            numbers = 2 * np.pi * waves / periods[:, None]
            rank = density = spectrum(*numbers) / periods.prod()
            if by_length:
                rank = 1 / (1 + periods.max() * np.linalg.norm(numbers, axis=0))
            inner = highest - np.ceil(ripple * periods / (2 * np.pi))
            rim = rank[(np.abs(waves) >= inner[:, None]).any(axis=0)].max()
            if rim <= NEGLIGIBLE_WEIGHT or 2 * np.count_nonzero(rank > rim * (1 + 1e-6)) > count:
                break
            reach *= 1.25
        # The constant wave comes first, and has no sine.
        order = np.repeat(by_weight(rank), 2)[1 : count + 1]
        self.weights, self._waves = density[order], waves[:, order]

    def steps(self, count: int) -> Floats:
        highest = np.abs(self._waves[:, :count]).max(axis=1) + 1
        return self.periods / (2 * highest * _INTERVALS_PER_WAVE)

    def tabulate(self, count: int, axes: Sequence[Axis]) -> Tabulated:
        """Each axis must have a whole number of intervals to the period."""
        waves, weights = self._waves[:, :count], self.weights[:count]
        lengths = np.rint(self.periods / [axis.step for axis in axes]).astype(int)
        amplitudes = np.sqrt(np.where(waves.any(axis=0), 2, 1) * weights)
        amplitudes /= gain(2 * np.pi * waves / lengths[:, None]).prod(axis=0)
        amplitudes[waves[-1] > 0] /= 2  # a real transform adds the conjugates of these
        sums = [_WaveSum(*each) for each in zip(axes, lengths, np.abs(waves).max(axis=1), strict=True)]
        shape = (*(each.slots for each in sums[:-1]), waves[-1].max() + 1)
        is_sine = (np.arange(count) % 2 == 0) & waves.any(axis=0)
        slots = 2 * np.ravel_multi_index(tuple(waves), shape, mode="wrap") + is_sine

        def synthesise(xi: Floats) -> Floats:
            parts = np.zeros((len(xi), 2 * np.prod(shape)))
            for row, normals in zip(parts, xi, strict=True):
                row[slots] = amplitudes * normals
            spectra = parts.view(complex).reshape(-1, *shape)
            return sums[-1].last(sums[0].first(spectra) if len(axes) == 2 else spectra)

        variance = np.full([axis.size for axis in axes], weights.sum())
        if count % 2 == 0:  # the last cosine is without its sine
            turns = [n * axis.nodes / p for n, axis, p in zip(waves[:, -1], axes, self.periods, strict=True)]
            variance += weights[-1] * np.cos(4 * np.pi * reduce(np.add.outer, turns))
        return Tabulated(synthesise, variance)


class _WaveSum:
    """Sums waves up to the `highest` at the coefficients of an axis with `length` intervals to the period."""

    def __init__(self, axis: Axis, length: int, highest: int) -> None:
        self._length, self._highest, knots = length, highest, np.arange(axis.size) - 2
        self._window, self._matrix = knots % length, None
        #: The length of a spectrum of both signs, with the negative waves at its end.
        self.slots = length
        if length > _LONG_PERIOD * axis.size:
            self.slots = 2 * highest + 1
            self._matrix = np.exp(2j * np.pi / length * np.outer(knots, np.r_[: highest + 1, -highest:0]))

    def first(self, spectra: Any) -> Any:
        """Along axis 1 of (batch, slots, n)."""
        if self._matrix is not None:
            return self._matrix @ spectra
        return fft.ifft(spectra, axis=1, norm="forward", overwrite_x=True).take(self._window, axis=1)

    def last(self, spectra: Any) -> Floats:
        """Along the last axis, which holds no negative waves: they are the conjugates."""
        if self._matrix is None:
            return fft.irfft(spectra, self._length, norm="forward").take(self._window, axis=-1)
        matrix = self._matrix[:, : self._highest + 1] * np.minimum(np.arange(self._highest + 1) + 1, 2)
        rows = spectra.reshape(len(spectra), -1, spectra.shape[-1]) @ matrix.T
        return np.ascontiguousarray(rows.real).reshape(*spectra.shape[:-1], len(matrix))


def _half_space(highest: Ints) -> Ints:
    """One of each pair ±k of integer vectors up to `highest`, in lexical order: (dim, waves)."""
    ranges = [np.arange(-n, n + 1) for n in highest[:-1]] + [np.arange(highest[-1] + 1)]
    waves = np.array(np.meshgrid(*ranges, indexing="ij")).reshape(len(highest), -1)
    return waves[:, (waves[-1] > 0) | (waves[0] >= 0)]
