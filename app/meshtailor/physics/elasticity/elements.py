"""The elements, as variations on one mixed method in displacement and pressure.

The first three are those of Lamichhane, "Stabilized Mixed Finite Element Methods for Nearly
Incompressible Elasticity Problems". A cell's unknowns come in this order: x and y at each Lagrange
node, the pressure at each of its nodes, and x and y of the bubble.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Floats, Ints
from meshtailor.physics.lagrange import lagrange_element, tabulate
from meshtailor.problem import Elasticity

#: The dual basis μᵢ = 4λᵢ − 1 has this many times the slope of the hat functions λᵢ.
DUAL_SLOPE = 4.0
#: ∫(λᵢ − 1/3)(λⱼ − 1/3) over a triangle of unit area.
_FLUCTUATION = np.eye(3) / 12 - 1 / 36


@dataclass(frozen=True)
class Element:
    """One of the six elements. `degree` is that of the displacement, bubbles apart."""

    name: str
    degree: int

    @property
    def has_bubble(self) -> bool:
        return self.name in ("biorthogonal", "mini")

    @property
    def is_stabilized(self) -> bool:
        return self.name in ("stabilized", "g-biorthogonal")

    @property
    def is_diagonal(self) -> bool:
        """Whether the pressure block is diagonal, given a material that is constant in each cell."""
        return self.name in ("biorthogonal", "g-biorthogonal")

    @property
    def is_mixed(self) -> bool:
        """Whether the pressure is continuous. If not, it is λ div u in each cell, and no unknown."""
        return self.name != "displacement"

    @property
    def pressure_degree(self) -> int:
        return max(self.degree - 1, 1)

    @property
    def full_degree(self) -> int:
        """The degree of the displacement with its bubble."""
        return 3 if self.has_bubble else self.degree

    @cached_property
    def pressures(self) -> slice:
        """Where the pressure is among a cell's unknowns."""
        first = 2 * lagrange_element(self.degree).dim
        return slice(first, first + lagrange_element(self.pressure_degree).dim)

    @property
    def size(self) -> int:
        """The number of a cell's unknowns."""
        return self.pressures.stop + 2 * self.has_bubble

    @cached_property
    def displacements(self) -> Ints:
        """Where x and y of each basis function are among a cell's unknowns: (functions, 2)."""
        return np.delete(np.arange(self.size), self.pressures).reshape(-1, 2)

    @cached_property
    def interior(self) -> Ints:
        """Which of a cell's unknowns it shares with no other."""
        inside = self.displacements[3 * self.degree :].ravel()
        return inside if self.is_mixed else np.append(inside, np.arange(self.size)[self.pressures])

    def displacement_basis(self, reference: Floats) -> Floats:
        """Values and two derivatives at points (..., 2): (3, ..., functions), the bubble last."""
        table = tabulate(self.degree, reference, 1)
        if not self.has_bubble:
            return table
        bubble = _bubble_element().tabulate(1, np.ascontiguousarray(reference.reshape(-1, 2)))
        return np.concatenate([table, bubble.reshape(*table.shape[:-1], 1)], axis=-1)

    def pressure_basis(self, reference: Floats) -> Floats:
        """Values at points (..., 2): (..., functions)."""
        return tabulate(self.pressure_degree, reference)[0]

    def test_slope(self, mu: Floats, compliance: Floats) -> Floats:
        """κ of each cell in the pressure's test basis 1/3 + κ(λᵢ − 1/3), for the linear triangles."""
        if self.name == "g-biorthogonal":
            return DUAL_SLOPE * mu * compliance / (1 + mu * compliance)
        return np.full(mu.shape, DUAL_SLOPE if self.name == "biorthogonal" else 1.0)


def element_of(problem: Elasticity) -> Element:
    """The element that a problem asks for: by default `biorthogonal`, or Taylor–Hood above degree 1."""
    name = problem.element or ("biorthogonal" if (problem.degree or 1) == 1 else "taylor-hood")
    lowest = 2 if name == "taylor-hood" else 1
    degree = lowest if problem.degree is None else problem.degree
    if degree < lowest:
        raise InputError(f"elasticity.degree must be at least {lowest} for '{name}', but is {degree}")
    if degree > 1 and name not in ("taylor-hood", "displacement"):
        raise InputError(
            f"elasticity.degree is {degree}, but '{name}' is a linear element; "
            "for a higher degree choose element = 'taylor-hood'"
        )
    return Element(name, degree)


def change_test_basis(rows: Floats, slope: Floats) -> None:
    """Turn rows (cells, 3, n) tested by the hats λᵢ into rows tested by 1/3 + κ(λᵢ − 1/3), in place."""
    mean = (rows[:, :1] + rows[:, 1:2] + rows[:, 2:]) / 3
    rows[...] = mean + slope[:, None, None] * (rows - mean)


def projection_matrices(weights: Floats) -> Floats:
    """(p − Πp, q − Πq), with Π the cell average, on cells of area `weights`: (cells, 3, 3)."""
    return weights[:, None, None] * _FLUCTUATION


@cache
def _bubble_element() -> Any:
    return basix.create_element(basix.ElementFamily.bubble, basix.CellType.triangle, 3)
