"""The hierarchical shape functions of the triangle and of its edges, as rows of modes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import eval_jacobi

from meshtailor.fem.basis import SIMPLEX, derivatives, modal_rule, mode_degrees, mode_values
from meshtailor.fem.legendre import hierarchical
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import SIDES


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
    quadrature = modal_rule(degree)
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
    quadrature = modal_rule(degree, 1)
    return hierarchical(2 * quadrature.points[:, 0] - 1, degree)[0].T @ quadrature.analysis


@cache
def edge_interpolation(degree: int) -> Floats:
    """Takes a function's two end values and its modes to the coefficients of the edge functions.

    This is the best fit of the derivative, so dropping the last coefficients gives the fit of a
    lower degree. Shape (degree + 3, degree − 1).
    """
    ends = mode_values(degree, SIMPLEX[1]).T
    # The fit keeps both end values and the modes up to degree − 2.
    conditions = np.vstack([ends, np.eye(degree + 1)[: degree - 1]]) @ traces(degree).T
    return np.vstack([np.linalg.inv(conditions).T[:, 2:], np.zeros((2, degree - 1))])
