"""Mooney–Rivlin rubber at finite strain: W = c10 (Ī₁ − 3) + c01 (Ī₂ − 3) + bulk (J − 1)² / 2.

The pressure is p = bulk (J − 1), the mean of the three normal Cauchy stresses. In plane stress the thickness
gives J = 1 + p / bulk, and the pressure's equation is σzz = 0.
"""

from ufl import Identity, cofac, det, diff, dot, grad, inner, tr, variable

from meshtailor.equations.elements import Element
from meshtailor.equations.solid import energy_norm, solid, von_mises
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
    F, in_strain = variable(Identity(2) + grad(u)), problem.plane == "strain"

    # The dual basis makes a diagonal block only of a material that is constant in each cell.
    c10, c01, c = means if element.is_diagonal else at_point
    J = det(F) if in_strain else variable(1 + c * p)
    W = _isochoric_energy(c10, c01, F, J)
    if in_strain:
        constraint = element.pressure_equation(J - 1 - c * p, 2 * (means[0] + means[1]), means[2])
        form = inner(diff(W + p * J, F), grad(v)) + constraint
    else:
        form = inner(diff(W, F), grad(v)) - (diff(W, J) + p) / (c10 + c01) * q
    stiffness = 2 * (c10 + c01)

    c10, c01, c = at_point
    J = det(F) if in_strain else 1 + c * p
    W = _isochoric_energy(c10, c01, F, J)
    # The deviator has no trace. In plane stress the derivative is at a fixed volume, and gives σ − σzz I.
    plane = dot(diff(W, F), F.T) / J
    across = -tr(plane) if in_strain else -tr(plane) / 3
    plane += (p if in_strain else p + across) * Identity(2)
    twin = element.galerkin_twin
    return Equation(
        unknowns=element.unknowns,
        form=form,
        quantities={"u": u, "pressure": p, "von_mises": von_mises(plane, across + p if in_strain else 0)},
        energy=2 * W + c * p**2,  # twice the stored energy, which tends to a(u, u)
        orientation=det(F),
        conserved=det(F) - 1,
        stiffness=stiffness,
        energy_norm=energy_norm(2 * (c10 + c01), u, v, p, q),
        constrains=in_strain,
        twin=rubber(problem, twin) if twin else None,
        twin_multiplier=element.is_stabilized and twin is not None,
        **solid(problem, element, data, u, v, area_vector=dot(cofac(F), NORMAL)),
    )


def _isochoric_energy(c10: Expr, c01: Expr, F: Expr, J: Expr) -> Expr:
    """From F in the plane and the volume J, which sets the thickness."""
    thickness = J / det(F)
    first = inner(F, F) + thickness**2
    second = det(F) ** 2 + inner(F, F) * thickness**2
    return c10 * (J ** (-2 / 3) * first - 3) + c01 * (J ** (-4 / 3) * second - 3)
