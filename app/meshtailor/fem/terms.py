"""A form as a sum of terms ∫ Dvᵢ · C Duⱼ, in which each D is the value or the gradient.

On the reference cell such a term is a product of small matrices, which is how the array solvers take it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from meshtailor.fields import Floats
from meshtailor.meshing.mapping import adjugate, determinant

#: The two operators D, named by their number of components.
VALUE, GRADIENT = 1, 2


class Term(NamedTuple):
    """`values` is C, of shape (VALUE or GRADIENT, the same, ..., cells, q or 1). A load has no `trial`."""

    test: int
    trial: int | None
    values: Floats


def terms_of(coefficients: Mapping[Any, Any], shape: tuple[int, ...]) -> list[Term]:
    """From the values of a `linear` or `bilinear` form, each broadcast against `shape`."""
    grouped: dict[tuple[int, int | None, int, int], dict[tuple[int, int], Any]] = {}
    for (_, test, *trial), values in coefficients.items():
        i, j = test.derivative, trial[0].derivative if trial else 0
        key = (
            test.component,
            trial[0].component if trial else None,
            GRADIENT if i else VALUE,
            GRADIENT if j else VALUE,
        )
        grouped.setdefault(key, {})[max(i - 1, 0), max(j - 1, 0)] = values
    terms = []
    for (test, trial, *operators), entries in grouped.items():
        block = np.zeros((*operators, *np.broadcast_shapes(shape, *map(np.shape, entries.values()))))
        for place, values in entries.items():
            block[place] = values
        terms.append(Term(test, trial, block))
    return terms


def pull_back(terms: list[Term], jacobian: Floats) -> list[Term]:
    """The terms in reference coordinates, each times the cell's area."""
    measure = determinant(jacobian)
    inverse, pulled = adjugate(jacobian) / measure, []
    for term in terms:
        values = term.values * (measure / 2)
        if values.shape[0] == GRADIENT:
            values = inverse[:, :1] * values[0] + inverse[:, 1:] * values[1]
        if values.shape[1] == GRADIENT:
            values = inverse[:, 0] * values[:, :1] + inverse[:, 1] * values[:, 1:]
        pulled.append(term._replace(values=values))
    return pulled
