"""Bodies of revolution, whose radius is x: the measure 2πr, and the hoop strain uᵣ/r."""

from dataclasses import replace

import numpy as np
from ufl import div, grad

from meshtailor.fem.equation import OFFSET, ON_AXIS, Data, Equation
from meshtailor.fem.lowering import Expr
from meshtailor.fields import ONE, Field, RadialPower
from meshtailor.problem import Problem

CIRCUMFERENCE = RadialPower(1, 2 * np.pi)


def measure_of(problem: Problem) -> Field:
    """The volume of the body over the area of the domain."""
    return CIRCUMFERENCE if problem.axisymmetric else ONE


def revolved(equation: Equation, problem: Problem) -> Equation:
    """The equation with its integrals taken over the whole body, if that is one of revolution."""
    if not problem.axisymmetric:
        return equation
    w = equation.data.symbol("circumference", CIRCUMFERENCE)
    names = "form", "load", "prestress", "norm", "energy_norm", "stiffness"
    return replace(
        equation,
        edges=tuple(replace(term, form=w * term.form, load=w * term.load) for term in equation.edges),
        materials=tuple(equation.rough_materials),
        measure=CIRCUMFERENCE,
        **{name: w * part for name in names if (part := getattr(equation, name)) is not None},
    )


class Hoop:
    """What the direction across the plane adds to the strain. In a plane problem it adds nothing."""

    def __init__(self, data: Data, problem: Problem) -> None:
        self._exists = problem.axisymmetric
        self._inverse_radius = data.symbol("inverse radius", RadialPower(-1) if self._exists else None)

    def strain(self, u: Expr, anywhere: bool = False) -> Expr:
        """uᵣ/r at quadrature points, or `anywhere`, which on the axis is its limit ∂uᵣ/∂r."""
        off_axis = u[0] * self._inverse_radius
        return (1 - ON_AXIS) * off_axis + ON_AXIS * grad(u)[0, 0] if anywhere and self._exists else off_axis

    def dilation(self, u: Expr, anywhere: bool = False) -> Expr:
        return div(u) + self.strain(u, anywhere)

    @property
    def midway(self) -> Expr:
        """The radius halfway to the centroid of the cell, over the radius."""
        return 1 - OFFSET[0] * self._inverse_radius / 2
