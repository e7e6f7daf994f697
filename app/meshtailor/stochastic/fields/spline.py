"""Quintic splines on a uniform grid: a sample costs the same to evaluate whatever its number of modes."""

from dataclasses import dataclass
from functools import cache
from math import comb, factorial

import numba
import numpy as np
from scipy.interpolate import make_interp_spline

from meshtailor.fields import Field, Floats, Ints

DEGREE = 5
_ORDER = DEGREE + 1
#: Points whose weights are computed together, so that the compiler can vectorise over them.
_BLOCK = 128


@dataclass(frozen=True)
class Axis:
    """Knots 0, step, ..., intervals·step. Coefficient i belongs to the B-spline centred on knot i − 2."""

    step: float
    intervals: int

    @property
    def size(self) -> int:
        return self.intervals + DEGREE

    @property
    def nodes(self) -> Floats:
        """Interpolation points, one a coefficient: the knots, and two midpoints at each end."""
        n = self.intervals
        return self.step * np.sort(np.r_[np.arange(n + 1), 0.5, 1.5, n - 1.5, n - 0.5])

    def interpolate(self, values: Floats, axis: int = 0) -> Floats:
        """Coefficients of the splines that take these values at `nodes`."""
        knots = self.step * np.arange(-DEGREE, self.intervals + _ORDER)
        return np.moveaxis(make_interp_spline(self.nodes, values, DEGREE, knots, axis=axis).c, 0, axis)


def gain(phase: Floats) -> Floats:
    """Values at the knots over coefficients, for a wave that advances by `phase` an interval."""
    return (66 + 52 * np.cos(phase) + 2 * np.cos(2 * phase)) / 120


@dataclass(frozen=True, eq=False)
class SplineGrid:
    """One or two axes laid in space, where knot i of an axis lies at origin + i·spacing."""

    origin: Floats
    spacing: Floats

    def evaluate(self, coefficients: Floats, x: Floats, orders: tuple[int, ...] = (0, 0)) -> Floats:
        """Derivatives of these orders of splines (batch, *sizes) at points (batch or 1, dim, n): (batch, n).

        Beyond the grid a spline keeps the value at its edge.
        """
        origin, spacing = self.origin, self.spacing
        if len(origin) == 1:  # constant along a second axis
            coefficients = np.repeat(coefficients[..., None], _ORDER, axis=-1)
            origin, spacing = np.r_[origin, 0.0], np.r_[spacing, 1.0]
        pieces = np.array([_pieces(order) / step**order for order, step in zip(orders, spacing, strict=True)])
        values = np.empty((len(coefficients), x.shape[-1]))
        arrays = (np.require(array, float, ["C", "W"]) for array in (coefficients, x))
        _evaluate(*arrays, origin, spacing, pieces, values)
        return values


class Spline(Field):
    """One spline, or one of its derivatives, as a field."""

    def __init__(self, grid: SplineGrid, coefficients: Floats, orders: tuple[int, ...] = (0, 0)) -> None:
        self.grid, self.coefficients, self.orders = grid, coefficients, orders

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        values = self.grid.evaluate(self.coefficients[None], x.reshape(1, len(x), -1), self.orders)
        return values.reshape(x.shape[1:])

    def derivative(self, axis: int) -> Field:
        orders = tuple(order + (i == axis) for i, order in enumerate(self.orders))
        return Spline(self.grid, self.coefficients, orders)


@cache
def _pieces(order: int) -> Floats:
    """[i, k]: the coefficient of tᵏ in a derivative of the i-th B-spline that is alive on 0 ≤ t ≤ 1."""
    pieces = np.zeros((_ORDER, _ORDER))
    for i in range(_ORDER):
        for j in range(_ORDER - i):
            power = np.polynomial.Polynomial([DEGREE - i - j, 1]) ** DEGREE
            terms = (-1) ** j * comb(_ORDER, j) * power.deriv(order).coef
            pieces[i, : len(terms)] += terms
    return pieces / factorial(DEGREE)


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy")
def _evaluate(
    coefficients: Floats, x: Floats, origin: Floats, spacing: Floats, pieces: Floats, values: Floats
) -> None:
    weights = np.empty((2, _ORDER, _BLOCK))
    offsets = np.empty(_BLOCK)
    first = np.empty((2, _BLOCK), np.uint32)
    row = np.uint64(coefficients.shape[2])
    for sample in range(len(values)):
        table = coefficients[sample].ravel()
        for start in range(0, values.shape[1], _BLOCK):
            count = min(_BLOCK, values.shape[1] - start)
            for axis in range(2):
                along = x[min(sample, len(x) - 1), min(axis, x.shape[1] - 1), start : start + count]
                end = float(coefficients.shape[axis + 1] - DEGREE)
                low, scale = origin[axis], 1 / spacing[axis]
                for p in range(count):
                    t = (along[p] - low) * scale
                    t = min(t, end) if t > 0 else 0.0  # NaN too must give a valid index
                    knot = min(np.floor(t), end - 1)
                    first[axis, p], offsets[p] = np.int32(knot), t - knot
                for i in range(_ORDER):
                    c, weight = pieces[axis, i], weights[axis, i]
                    c0, c1, c2, c3, c4, c5 = c[0], c[1], c[2], c[3], c[4], c[5]
                    for p in range(count):
                        t = offsets[p]
                        weight[p] = c0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * c5))))
            out = values[sample, start : start + count]
            for p in range(count):
                corner, total = first[0, p] * row + first[1, p], 0.0
                for i in range(_ORDER):
                    line = table[corner] * weights[1, 0, p]
                    for j in range(1, _ORDER):
                        line += table[corner + np.uint64(j)] * weights[1, j, p]
                    total += line * weights[0, i, p]
                    corner += row
                out[p] = total
