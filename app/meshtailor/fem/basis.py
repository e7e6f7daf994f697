"""Polynomials on the reference interval and triangle.

A polynomial is held as its *modes*: coefficients in Basix's orthogonal polynomials, scaled here to
a mean square of 1 and ordered by degree. Shape functions of any kind are rows of modes, so that
derivatives, integrals and restrictions are all matrix products. Cached arrays are shared.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import basix
import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import barycentric
from meshtailor.meshing.mesh import CORNERS

_CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle}
#: The corners of the reference simplex, by dimension.
SIMPLEX = {1: np.array([[0.0], [1.0]]), 2: CORNERS}
#: Tables at up to this many coordinates are kept, since every batch asks for the same few.
_REMEMBERED_SIZE = 256
#: The children of a simplex that is halved in size: [child, its corner, weight of the parent's corner].
CHILDREN = {
    1: np.eye(2)[[[[0, 0], [0, 1]], [[0, 1], [1, 1]]]].mean(axis=2),
    2: np.eye(3)[
        [
            [[0, 0], [0, 1], [0, 2]],
            [[0, 1], [1, 1], [1, 2]],
            [[0, 2], [1, 2], [2, 2]],
            [[1, 2], [0, 2], [0, 1]],
        ]
    ].mean(axis=2),
}


def mode_count(degree: int, dim: int = 2) -> int:
    """The dimension of the polynomials of this degree."""
    return degree + 1 if dim == 1 else (degree + 1) * (degree + 2) // 2


@cache
def mode_degrees(degree: int) -> Ints:
    """The degree of each mode on the triangle."""
    return np.repeat(np.arange(degree + 1), np.arange(1, degree + 2))


def mode_values(degree: int, points: Floats) -> Floats:
    """The modes at points (q, dim): (modes, q)."""
    dim = points.shape[1]
    points = np.ascontiguousarray(points, dtype=float)
    values = basix.tabulate_polynomials(basix.PolynomialType.legendre, _CELLS[dim], degree, points)
    return values / np.sqrt(dim)


def mode_table(degree: int, reference: Floats) -> Floats:
    """The modes and their derivatives in ξ and η at points (*n, 2): (3, *n, modes). Do not write to it."""
    reference = np.ascontiguousarray(reference, dtype=float)
    tabulate = _remembered if reference.size <= _REMEMBERED_SIZE else _remembered.__wrapped__
    return tabulate(degree, reference.tobytes(), reference.shape)


@lru_cache(maxsize=128)
def _remembered(degree: int, points: bytes, shape: tuple[int, ...]) -> Floats:
    flat = np.frombuffer(points).reshape(-1, 2)
    if not len(flat):
        return np.zeros((3, *shape[:-1], mode_count(degree)))
    table = basix.polynomials.tabulate_polynomial_set(_CELLS[2], basix.PolysetType.standard, degree, 1, flat)
    return (table / np.sqrt(2)).swapaxes(1, 2).reshape(3, *shape[:-1], -1)


def combine(coefficients: Floats, table: Floats) -> Floats:
    """Sum coefficients (..., cells, k) over a table (q, k) or (cells, q, k), giving (..., cells, q)."""
    if table.ndim == 3:
        if coefficients.ndim == 2:
            return np.einsum("ck,cqk->cq", coefficients, table)
        return (coefficients.swapaxes(-3, -2) @ table.swapaxes(1, 2)).swapaxes(-3, -2)
    flat = coefficients.reshape(-1, table.shape[1]) @ table.T
    return flat.reshape(*coefficients.shape[:-1], len(table))


@cache
def lagrange_element(degree: int, dim: int = 2) -> Any:
    """Basix's element on Gauss–Lobatto points, which DOLFINx uses by default."""
    return basix.create_element(basix.ElementFamily.P, _CELLS[dim], degree, basix.LagrangeVariant.gll_warped)


def element_modes(element: Any) -> Floats:
    """The shape functions of a scalar Basix element on the triangle: (shapes, modes)."""
    return element.coefficient_matrix * np.sqrt(2)


@cache
def quadrature_rule(degree: int, dim: int = 2) -> tuple[Floats, Floats]:
    """Points (q, dim) and weights (q,) on the reference cell, exact to this degree. FFCx takes the same."""
    return basix.make_quadrature(_CELLS[dim], degree)


@dataclass(frozen=True)
class ModalRule:
    """A quadrature rule for the mean, with the modes at its points."""

    points: Floats  # (q, dim)
    weights: Floats  # (q,), with sum 1
    barycentric: Floats  # (q, dim + 1)
    modes: Floats  # (modes, q)
    #: (q, modes): takes values at the points to modes.
    analysis: Floats


@cache
def modal_rule(degree: int, dim: int = 2, lopsided: bool = False) -> ModalRule:
    """The rule for products of polynomials of this degree, with a little to spare.

    A `lopsided` one has no point on a line of symmetry of the triangle, where data may be infinite.
    """
    if lopsided and dim == 2:
        exactness = 4 * (degree // 2) + 3  # an even number of points each way
        points, weights = basix.make_quadrature(_CELLS[dim], exactness, basix.QuadratureType.gauss_jacobi)
    else:
        points, weights = quadrature_rule(2 * degree + (2 if dim == 2 else 6), dim)
    weights = weights / weights.sum()
    modes = mode_values(degree, points)
    return ModalRule(points, weights, barycentric(points), modes, np.ascontiguousarray((modes * weights).T))


@cache
def restriction(degree: int, dim: int = 2) -> Floats:
    """Takes modes on a simplex to those on each of its CHILDREN: (modes, children × modes)."""
    quadrature = modal_rule(degree, dim)
    points = quadrature.barycentric @ CHILDREN[dim] @ SIMPLEX[dim]
    degrees = mode_degrees(degree) if dim == 2 else np.arange(degree + 1)
    exact = degrees[:, None] >= degrees  # rounding in the higher modes would show in a small child's gradient
    return np.hstack([mode_values(degree, child) @ quadrature.analysis * exact for child in points])


@cache
def derivatives(degree: int) -> Floats:
    """(2, modes, modes): `modes @ derivatives(degree)[d]` are the modes of the derivative along ξ_d."""
    quadrature, degrees = modal_rule(degree), mode_degrees(degree)
    slopes = mode_table(degree, quadrature.points)[1:].swapaxes(1, 2)
    return slopes @ quadrature.analysis * (degrees[:, None] > degrees)
