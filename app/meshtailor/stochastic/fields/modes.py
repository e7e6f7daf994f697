"""Families of modes on a box, in units of the correlation length, and their sums as splines.

A family lists its modes by falling weight, the box average of the mode's square.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np
from scipy import fft, linalg, special

from meshtailor.fields import Floats, Ints
from meshtailor.stochastic.fields.spline import Axis, gain

#: Modes lighter than this are rounding noise.
NEGLIGIBLE_WEIGHT = 1e-13
#: Spline intervals to a half wave of the fastest mode in use.
_INTERVALS_PER_EIGENMODE = 4
_INTERVALS_PER_WAVE = 2

type Kernel = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Tabulated:
    """The leading modes of a family on a spline grid."""

    #: Normal numbers (batch, modes) to spline coefficients (batch, *sizes). Rows are treated one by one.
    synthesise: Callable[[Floats], Floats]
    #: The sum of the squared modes at the grid's interpolation nodes.
    variance: Floats


class Family(Protocol):
    weights: Floats

    def steps(self, count: int) -> Floats:
        """The longest spline interval on each axis that resolves the leading modes."""

    def tabulate(self, count: int, axes: Sequence[Axis]) -> Tabulated: ...


def by_weight(weights: Floats) -> Ints:
    """Indices by falling weight. Weights that are equal but for rounding keep their order."""
    order = np.argsort(-weights.astype(np.float32), kind="stable")
    return order[weights[order] > NEGLIGIBLE_WEIGHT]


def _eigenpairs(matrix: Floats, floor: float) -> tuple[Floats, Floats]:
    """Eigenpairs above `floor`, falling, with signs that do not depend on the LAPACK build."""
    values, vectors = linalg.eigh(matrix, driver="evd")
    keep = np.flatnonzero(values > floor)[::-1]
    probe = np.cos(np.arange(1.0, len(matrix) + 1) ** 2)
    return values[keep], vectors[:, keep] * np.sign(probe @ vectors[:, keep])


class AxisBasis:
    """Orthonormal eigenfunctions of a covariance on [0, width], by Nyström's method.

    `scale` is the kernel's correlation length. The measure is 1 + tilt·s² on −1 ≤ s ≤ 1, normalised.
    """

    def __init__(
        self,
        kernel: Kernel,
        width: float,
        scale: float = 1,
        floor: float = NEGLIGIBLE_WEIGHT,
        tilt: float = 0,
    ) -> None:
        self.kernel, self.width = kernel, width
        s, measure = special.roots_legendre(int(5 * width / scale) + 24)
        measure = measure * (1 + tilt * s**2)
        self._nodes, root = width * (s + 1) / 2, np.sqrt(measure / measure.sum())[:, None]
        self.weights, vectors = _eigenpairs(root * kernel(self._nodes[:, None] - self._nodes) * root.T, floor)
        self._dual = root * vectors

    def __call__(self, x: Floats, count: int) -> Floats:
        """The leading eigenfunctions: (points, count)."""
        return self.kernel(x[:, None] - self._nodes) @ self._dual[:, :count] / self.weights[:count]

    def project(self, kernel: Kernel) -> Floats:
        """The matrix of another covariance in this basis."""
        return self._dual.T @ kernel(self._nodes[:, None] - self._nodes) @ self._dual


def _contract(tables: Sequence[Floats], amplitudes: Floats) -> Floats:
    """Σᵢⱼ amplitudes[b, i, j] X[x, i] Y[y, j], with products of one shape whatever the batch."""
    if len(tables) == 1:
        return (tables[0] @ amplitudes[..., None])[..., 0]
    return tables[0] @ amplitudes @ tables[1].T


class ProductModes:
    """The Karhunen–Loève modes of a covariance that is a product over the axes."""

    def __init__(self, bases: Sequence[AxisBasis]) -> None:
        self.bases = bases
        products = reduce(np.multiply.outer, [basis.weights for basis in bases])
        order = by_weight(products.ravel())
        self.weights = products.ravel()[order]
        self._indices = np.array(np.unravel_index(order, products.shape))

    def steps(self, count: int) -> Floats:
        sizes = self._indices[:, :count].max(axis=1) + 1
        return np.array([basis.width for basis in self.bases]) / (_INTERVALS_PER_EIGENMODE * sizes)

    def tabulate(self, count: int, axes: Sequence[Axis]) -> Tabulated:
        indices, roots = self._indices[:, :count], np.sqrt(self.weights[:count])
        sizes = indices.max(axis=1) + 1
        values = [basis(axis.nodes, n) for basis, axis, n in zip(self.bases, axes, sizes, strict=True)]
        tables = [axis.interpolate(value) for axis, value in zip(axes, values, strict=True)]

        def spread(xi: Floats) -> Floats:
            amplitudes = np.zeros((len(xi), *sizes))
            amplitudes[:, *indices] = roots * xi
            return amplitudes

        variance = _contract([value**2 for value in values], spread(roots[None]))[0]
        return Tabulated(lambda xi: _contract(tables, spread(xi)), variance)


class MixtureModes:
    """The Karhunen–Loève modes of Σ mass·kernel(dx)·kernel(dy), found in a product basis."""

    def __init__(self, bases: Sequence[AxisBasis], masses: Floats, kernels: Sequence[Kernel]) -> None:
        self.bases = bases
        self._sizes = [len(basis.weights) for basis in bases]
        terms = [np.array([basis.project(kernel) for kernel in kernels]) for basis in bases]
        rule = "t,tij->ij" if len(bases) == 1 else "t,tij,tkl->ikjl"
        matrix = np.einsum(rule, masses, *terms, optimize=True).reshape(np.prod(self._sizes), -1)
        self.weights, vectors = _eigenpairs(matrix, NEGLIGIBLE_WEIGHT)
        self._amplitudes = np.ascontiguousarray((vectors * np.sqrt(self.weights)).T)

    def steps(self, count: int) -> Floats:
        return np.array([basis.width for basis in self.bases]) / self._sizes / _INTERVALS_PER_EIGENMODE

    def tabulate(self, count: int, axes: Sequence[Axis]) -> Tabulated:
        amplitudes, sizes = self._amplitudes[:count], self._sizes
        values = [basis(axis.nodes, n) for basis, axis, n in zip(self.bases, axes, sizes, strict=True)]
        tables = [axis.interpolate(value) for axis, value in zip(axes, values, strict=True)]
        variance = sum(_contract(values, mode.reshape(1, *sizes))[0] ** 2 for mode in amplitudes)
        return Tabulated(
            lambda xi: _contract(tables, (xi[:, None] @ amplitudes).reshape(-1, *sizes)), np.asarray(variance)
        )


class FourierModes:
    """A cosine and a sine for each wave vector of a periodic box, summed by FFT.

    Their covariance is the periodic sum of the one whose Fourier transform is `spectrum`, a function
    of one array of wavenumbers an axis that falls along every axis. The heaviest `count` are listed.
    """

    def __init__(self, spectrum: Callable[..., Floats], periods: Floats, count: int) -> None:
        self.periods = periods
        reach = (count / periods.prod()) ** (1 / len(periods)) / 2
        while True:
            highest = np.ceil(reach * periods).astype(int)
            waves = _half_space(highest)
            density = spectrum(*(2 * np.pi * waves / periods[:, None])) / periods.prod()
            order = by_weight(density)
            rim = density[(np.abs(waves) == highest[:, None]).any(axis=0)].max()
            if rim <= NEGLIGIBLE_WEIGHT or 2 * np.count_nonzero(density > rim * (1 + 1e-6)) > count:
                break
            reach *= 1.25
        # The constant wave comes first, and has no sine.
        order = np.repeat(order, 2)[1 : count + 1]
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
        shape = (*lengths[:-1], waves[-1].max() + 1)
        is_sine = (np.arange(count) % 2 == 0) & waves.any(axis=0)
        slots = 2 * np.ravel_multi_index(tuple(waves), shape, mode="wrap") + is_sine
        windows = [(np.arange(axis.size) - 2) % n for axis, n in zip(axes, lengths, strict=True)]

        def synthesise(xi: Floats) -> Floats:
            parts = np.zeros((len(xi), 2 * np.prod(shape)))
            for row, normals in zip(parts, xi, strict=True):
                row[slots] = amplitudes * normals
            spectra = parts.view(complex).reshape(-1, *shape)
            if len(axes) == 2:
                spectra = fft.ifft(spectra, axis=1, norm="forward", overwrite_x=True).take(windows[0], axis=1)
            return fft.irfft(spectra, lengths[-1], norm="forward").take(windows[-1], axis=-1)

        variance = np.full([axis.size for axis in axes], weights.sum())
        if count % 2 == 0:  # the last cosine is without its sine
            turns = [n * axis.nodes / p for n, axis, p in zip(waves[:, -1], axes, self.periods, strict=True)]
            variance += weights[-1] * np.cos(4 * np.pi * reduce(np.add.outer, turns))
        return Tabulated(synthesise, variance)


def _half_space(highest: Ints) -> Ints:
    """One of each pair ±k of integer vectors up to `highest`, in lexical order: (dim, waves)."""
    ranges = [np.arange(-n, n + 1) for n in highest[:-1]] + [np.arange(highest[-1] + 1)]
    waves = np.array(np.meshgrid(*ranges, indexing="ij")).reshape(len(highest), -1)
    return waves[:, (waves[-1] > 0) | (waves[0] >= 0)]
