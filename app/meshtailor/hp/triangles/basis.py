"""Polynomials on the reference interval and triangle.

A polynomial is held as its *modes*: coefficients in Basix's orthogonal polynomials, scaled here to
a mean square of 1 and ordered by degree. The hierarchical shape functions are rows of modes, so
that derivatives, integrals and restrictions are all matrix products. Cached arrays are shared.
"""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from scipy.special import eval_jacobi

from meshtailor.fem.legendre import hierarchical
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import SIDES

_CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle}
#: The corners of the reference simplex, by dimension.
CORNERS = {1: np.array([[0.0], [1.0]]), 2: np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])}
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


def barycentric(points: Floats) -> Floats:
    """The weights (q, dim + 1) of the corners at reference points (q, dim)."""
    return np.column_stack([1 - points.sum(axis=1), points])


@dataclass(frozen=True)
class Rule:
    """A quadrature rule for the mean, with the modes at its points."""

    points: Floats  # (q, dim)
    weights: Floats  # (q,), with sum 1
    barycentric: Floats  # (q, dim + 1)
    modes: Floats  # (modes, q)
    #: (q, modes): takes values at the points to modes.
    analysis: Floats


@cache
def rule(degree: int, dim: int = 2, lopsided: bool = False) -> Rule:
    """The rule for products of polynomials of this degree, with a little to spare.

    A `lopsided` one has no point on a line of symmetry of the triangle, where data may be infinite.
    """
    if lopsided and dim == 2:
        exactness = 4 * (degree // 2) + 3  # an even number of points each way
        points, weights = basix.make_quadrature(_CELLS[dim], exactness, basix.QuadratureType.gauss_jacobi)
    else:
        points, weights = basix.make_quadrature(_CELLS[dim], 2 * degree + (2 if dim == 2 else 6))
    weights = weights / weights.sum()
    modes = mode_values(degree, points)
    return Rule(points, weights, barycentric(points), modes, np.ascontiguousarray((modes * weights).T))


@cache
def restriction(degree: int, dim: int = 2) -> Floats:
    """Takes modes on a simplex to those on each of its CHILDREN: (modes, children × modes)."""
    quadrature = rule(degree, dim)
    points = quadrature.barycentric @ CHILDREN[dim] @ CORNERS[dim]
    return np.hstack([mode_values(degree, child) @ quadrature.analysis for child in points])


@cache
def derivatives(degree: int) -> Floats:
    """(2, modes, modes): `modes @ derivatives(degree)[d]` are the modes of the derivative along ξ_d."""
    quadrature, degrees = rule(degree), mode_degrees(degree)
    table = basix.polynomials.tabulate_polynomial_set(
        _CELLS[2], basix.PolysetType.standard, degree, 1, quadrature.points
    )
    return table[1:] @ quadrature.analysis / np.sqrt(2) * (degrees[:, None] > degrees)


@dataclass(frozen=True)
class Shapes:
    """The hierarchical shape functions of a triangle: 3 hats, then edge functions, then bubbles.

    An edge function of degree k is an integrated Legendre polynomial along its side, so it changes
    sign with the side's direction when k is odd. The bubbles are those of Beuchler and Schöberl.
    """

    modes: Floats  # (shapes, modes)
    degrees: Ints  # (shapes,)
    #: 0, 1, 2 for the vertices; 3, 4, 5 for the sides; 6 for the interior.
    entities: Ints


INTERIOR = 6


@cache
def shapes(degree: int) -> Shapes:
    """The shape functions up to `degree`. Those of a lower degree are among them."""
    quadrature = rule(degree)
    weights = quadrature.barycentric.T
    functions = [(weights[vertex], 1, vertex) for vertex in range(3)]
    along = []
    for side, (a, b) in enumerate(SIDES):
        width = weights[a] + weights[b]
        values = hierarchical((weights[b] - weights[a]) / width, degree)[0].T
        along.append(values * width ** np.arange(degree + 1)[:, None])
        functions += [(along[side][k], k, 3 + side) for k in range(2, degree + 1)]
    for total in range(3, degree + 1):
        for k in range(2, total):
            across = weights[2] * eval_jacobi(total - k - 1, 2 * k - 1, 0, 2 * weights[2] - 1)
            functions.append((along[2][k] * across, total, INTERIOR))
    values, degrees, entities = map(np.array, zip(*functions, strict=True))
    modes = values @ quadrature.analysis * (mode_degrees(degree) <= degrees[:, None])
    bubbles = entities == INTERIOR
    modes[bubbles] /= np.linalg.norm(modes[bubbles] @ derivatives(degree), axis=(0, 2))[:, None]
    return Shapes(modes, degrees, entities)


@cache
def traces(degree: int) -> Floats:
    """The modes on an edge of its two hats and its edge functions: (degree + 1, degree + 1)."""
    quadrature = rule(degree, 1)
    return hierarchical(2 * quadrature.points[:, 0] - 1, degree)[0].T @ quadrature.analysis


@cache
def edge_interpolation(degree: int) -> Floats:
    """Takes a function's two end values and its modes to the coefficients of the edge functions.

    This is the best fit of the derivative, so dropping the last coefficients gives the fit of a
    lower degree. Shape (degree + 3, degree − 1).
    """
    ends = mode_values(degree, CORNERS[1]).T
    # The fit keeps both end values and the modes up to degree − 2.
    conditions = np.vstack([ends, np.eye(degree + 1)[: degree - 1]]) @ traces(degree).T
    return np.vstack([np.linalg.inv(conditions).T[:, 2:], np.zeros((2, degree - 1))])
