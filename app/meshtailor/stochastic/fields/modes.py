"""Families of modes on a box, in units of the correlation length, and their sums as splines.

A family lists its modes by falling weight, the box average of the mode's square.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np
from scipy import linalg, special

from meshtailor.fields import Floats, Ints
from meshtailor.stochastic.fields.spline import Axis

#: Modes lighter than this are rounding noise.
NEGLIGIBLE_WEIGHT = 1e-13
#: Spline intervals to a half wave of the fastest mode in use.
_INTERVALS_PER_EIGENMODE = 4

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
