"""Mooney–Rivlin rubber at finite strain: W = c10 (Ī₁ − 3) + c01 (Ī₂ − 3) + bulk (J − 1)² / 2.

The pressure is p = bulk (J − 1), the mean of the three normal Cauchy stresses. In plane stress the thickness
gives J = 1 + p / bulk, and the pressure's equation is σzz = 0. A thermal strain θ swells the free material by
g = (1 + θ)³. J is then measured from that volume, and the energy is gW.
"""

from ufl import Identity, cofac, det, diff, dot, grad, inner, min_value, tr, variable

from meshtailor.equations.elements import Element
from meshtailor.equations.revolution import Hoop, revolved
from meshtailor.equations.solid import energy_norm, solid, stresses
from meshtailor.fem.equation import NORMAL, Data, Equation
from meshtailor.fem.lowering import Expr
from meshtailor.fields import ONE, ZERO
from meshtailor.problem import Elasticity


def rubber(problem: Elasticity, element: Element) -> Equation:
    assert problem.rubber
    data, (u, v, p, q), law = Data(), element.fields(), problem.rubber
    fields = {
        "c10": (law.c10, 1),
        "c01": (law.c01, 1),
        "c": (ZERO if law.bulk is None else ONE / law.bulk, -1),
    }
    at_point, means = (
        [data.symbol("mean " * averaged + name, *field, averaged) for name, field in fields.items()]
        for averaged in (False, True)
    )
    hoop, g = (
        Hoop(data, problem),
        (1 + data.symbol("thermal strain", problem.thermal_strain, ramped=True)) ** 3,
    )
    F, in_strain = variable(Identity(2) + grad(u)), problem.plane == "strain"

    # The dual basis makes a diagonal block only of a material that is constant in each cell.
    c10, c01, c = means if element.is_diagonal else at_point
    stretch = variable(1 + hoop.strain(u)) if problem.axisymmetric else 1
    J = det(F) * stretch if in_strain else variable(g * (1 + c * p))
    W = g * _isochoric_energy(c10, c01, F, J)
    if in_strain:
        constraint = element.pressure_equation(J - g - g * c * p, 2 * (means[0] + means[1]), means[2])
        form = inner(diff(W + p * J, F), grad(v)) + constraint
        form += diff(W + p * J, stretch) * hoop.strain(v) if problem.axisymmetric else 0
    else:
        form = inner(diff(W, F), grad(v)) - (diff(W, J) + p) / (c10 + c01) * q
    stiffness, area_vector = 2 * (c10 + c01), stretch * dot(cofac(F), NORMAL)

    c10, c01, c = at_point
    stretch = 1 + hoop.strain(u, anywhere=True)
    J = det(F) * stretch if in_strain else g * (1 + c * p)
    W = g * _isochoric_energy(c10, c01, F, J)
    # The deviator has no trace. In plane stress the derivative is at a fixed volume, and gives σ − σzz I.
    plane = dot(diff(W, F), F.T) / J
    across = -tr(plane) if in_strain else -tr(plane) / 3
    plane += (p if in_strain else p + across) * Identity(2)
    twin = element.galerkin_twin
    equation = Equation(
        unknowns=element.unknowns,
        form=form,
        quantities={"u": u, "pressure": p, **stresses(plane, across + p if in_strain else 0)},
        energy=2 * W + g * c * p**2,  # twice the stored energy, which tends to a(u, u)
        orientation=min_value(det(F), stretch) if problem.axisymmetric else det(F),
        conserved=det(F) * stretch - g,
        stiffness=stiffness,
        energy_norm=energy_norm(hoop, 2 * (c10 + c01), u, v, p, q),
        constrains=in_strain,
        load_steps=problem.load_steps,
        twin=rubber(problem, twin) if twin else None,
        twin_multiplier=element.is_stabilized and twin is not None,
        **solid(problem, element, data, hoop, u, v, area_vector=area_vector),
    )
    return revolved(equation, problem)


def _isochoric_energy(c10: Expr, c01: Expr, F: Expr, J: Expr) -> Expr:
    """From F in the plane and the volume J, which sets the thickness."""
    thickness = J / det(F)
    first = inner(F, F) + thickness**2
    second = det(F) ** 2 + inner(F, F) * thickness**2
    return c10 * (J ** (-2 / 3) * first - 3) + c01 * (J ** (-4 / 3) * second - 3)
