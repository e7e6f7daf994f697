"""A form as a sum of terms ∫ Dvᵢ · C Duⱼ, in which each D is the value or the gradient.

On the reference cell such a term is a product of small matrices, which is how the array solvers take it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from meshtailor.fields import Floats
from meshtailor.meshing.mapping import determinant

#: The two operators D, named by their number of components.
VALUE, GRADIENT = 1, 2


class Term(NamedTuple):
    """`values` is C, of shape (VALUE or GRADIENT, the same, ..., cells, q or 1). A load has no `trial`."""

    test: int
    trial: int | None
    values: Floats


#: The components of the test and the trial function, and their operators.
type TermKey = tuple[int, int | None, int, int]


def grouped_terms(coefficients: Mapping[Any, Any]) -> dict[TermKey, list[tuple[int, int, Any]]]:
    """The values of a `linear` or `bilinear` form by term, each with the derivatives that it multiplies."""
    grouped: dict[TermKey, list[tuple[int, int, Any]]] = {}
    for (_, test, *trial), values in coefficients.items():
        i, j = test.derivative, trial[0].derivative if trial else 0
        key = (
            test.component,
            trial[0].component if trial else None,
            GRADIENT if i else VALUE,
            GRADIENT if j else VALUE,
        )
        grouped.setdefault(key, []).append((i, j, values))
    return grouped


def pulled_terms(coefficients: Mapping[Any, Any], jacobian: Floats) -> list[Term]:
    """The values of a `linear` or `bilinear` form as terms in reference coordinates, times the cell's area.

    A gradient is J⁻ᵀ times that on the reference cell, and J⁻¹ is the adjugate over det J.
    """
    measure, terms = determinant(jacobian), []
    # The columns of the adjugate, by the derivative that they serve. Its signs go with the coefficients.
    columns = {0: [1.0], 1: [jacobian[1, 1], jacobian[1, 0]], 2: [jacobian[0, 1], jacobian[0, 0]]}
    for (test, trial, *operators), entries in grouped_terms(coefficients).items():
        gradients = operators.count(GRADIENT)
        scale = 0.5 if gradients == 1 else 0.5 / measure if gradients else 0.5 * measure
        block = np.zeros(
            (*operators, *np.broadcast_shapes(measure.shape, *(np.shape(each[2]) for each in entries)))
        )
        for i, j, values in entries:
            scaled = values * scale
            for r, left in enumerate(columns[i]):
                part = scaled * left if i else scaled
                for s, right in enumerate(columns[j]):
                    is_negative = ((i > 0) & (i - 1 != r)) != ((j > 0) & (j - 1 != s))
                    (np.subtract if is_negative else np.add)(
                        block[r, s], part * right if j else part, out=block[r, s]
                    )
        terms.append(Term(test, trial, block))
    return terms
