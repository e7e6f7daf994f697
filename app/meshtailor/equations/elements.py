"""The elements, as variations on one mixed method in displacement and pressure.

The first three are those of Lamichhane, "Stabilized Mixed Finite Element Methods for Nearly
Incompressible Elasticity Problems". With λᵢ the hat functions and Π the mean over a cell,
the pressure's equation is tested with Πq + κ(q − Πq). So κ = 1 is Galerkin's method, and κ = 4 takes the
dual basis 4λᵢ − 1, which makes the pressure's own block diagonal.
"""

from dataclasses import dataclass

from ufl import dot, grad

from meshtailor.equations.revolution import Hoop
from meshtailor.errors import InputError
from meshtailor.fem.equation import OFFSET, Unknown
from meshtailor.fem.lowering import Expr
from meshtailor.problem import Elasticity

#: The dual basis has this many times the slope of the hat functions.
DUAL_SLOPE = 4.0
DISPLACEMENT = Unknown("u", (2,))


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
    def galerkin_twin(self) -> "Element | None":
        """The element with the same unknowns and κ = 1, if this is not one."""
        return Element("mini" if self.has_bubble else "stabilized", 1) if self.is_diagonal else None

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        """u, its pressure and any bubble.

        A bubble's divergence has no mean, so the dual basis sees 4 times as much of it as the hats do.
        A linear u has a constant divergence, on which the two agree.
        """
        bubble = Unknown("bubble", (2,), "bubble", weight=DUAL_SLOPE if self.is_diagonal else 1.0)
        pressure = Unknown("p", kind="multiplier", continuous=self.is_mixed)
        return (DISPLACEMENT, pressure, bubble)[: 2 + self.has_bubble]

    def fields(self) -> tuple[Expr, Expr, Expr, Expr]:
        """u and its test function v, bubbles included, and the pressure p and its test function q."""
        (u, v), (p, q), *bubbles = (unknown.symbols for unknown in self.unknowns)
        return sum((b for b, _ in bubbles), u), sum((b for _, b in bubbles), v), p, q

    def pressure_equation(self, constraint: Expr, mu: Expr, compliance: Expr) -> Expr:
        """The integrand that makes `constraint` vanish, given the cell's mean μ and 1/λ."""
        return self._tested(constraint, constraint, mu, compliance, 1)

    def linear_pressure_equation(self, hoop: Hoop, c: Expr, mu: Expr, compliance: Expr) -> Expr:
        """The same for div u − cp, with κ only on the parts that vary in a cell: the bubble's and p's.

        In the plane that changes nothing. Under the weight r it keeps the matrix symmetric. There p's own
        term takes the radius `midway`, which makes its block the diagonal of ∫rλᵢ.
        """
        u, _, p, _ = self.fields()
        bubble = hoop.dilation(self.unknowns[2].symbols[0]) if self.has_bubble else 0
        varying = bubble - c * fluctuation(p) * hoop.midway
        return self._tested(hoop.dilation(u) - c * p, varying, mu, compliance, hoop.midway)

    def _tested(self, constraint: Expr, varying: Expr, mu: Expr, compliance: Expr, weight: Expr) -> Expr:
        _, _, p, q = self.fields()
        if self.name == "g-biorthogonal":
            kappa = DUAL_SLOPE * mu * compliance / (1 + mu * compliance)  # 4μ/(μ + λ)
        else:
            kappa = DUAL_SLOPE if self.is_diagonal else 1
        tested = constraint * q + (kappa - 1) * varying * fluctuation(q)
        return (
            tested - kappa * weight * fluctuation(p) * fluctuation(q) / mu if self.is_stabilized else tested
        )


def fluctuation(p: Expr) -> Expr:
    """p − Πp of a linear function."""
    return dot(OFFSET, grad(p))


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
