"""Linear elasticity: −div σ = f, with σ = 2με(u) + pI and p = λ div u.

Where λ is near or below zero, 1/λ is no use as a compliance. The unknown is then p̃ = (λ + sμ) div u for one
number s, the *shift*, and σ = 2με + (p̃ − sμ div u)I. The compliance 1/(λ + sμ) stays finite and positive,
so stabilisation always has the right sign.
"""

from ufl import Identity, div, grad, inner, sym

from meshtailor.equations.elements import DISPLACEMENT, Element
from meshtailor.equations.solid import energy_norm, moduli, solid, von_mises
from meshtailor.fem.equation import Data, Equation
from meshtailor.fem.lowering import Expr
from meshtailor.fields import ONE, Constant
from meshtailor.problem import Elasticity

#: The pressure is shifted if λ/μ falls below this anywhere.
_LEAST_RATIO = 0.01
#: Eliminating the pressure multiplies rounding errors by λ/μ, so it is not tried above this ratio.
DIAGONAL_RATIO = 1e6


def elasticity(problem: Elasticity, element: Element, ratios: tuple[float, float]) -> Equation:
    """The mixed form, for a body whose λ/μ has the range `ratios`."""
    data, (u, v, p, q), (shear, nu) = Data(), element.fields(), moduli(problem)
    # Stability needs −λ/μ < s < 1.
    shift = Constant(0.0 if ratios[0] >= _LEAST_RATIO else (1 - ratios[0]) / 2)
    gap = ONE - (nu + nu if problem.plane == "strain" else nu)
    softness = gap / (shear * (nu + nu + shift * gap))
    s = data.symbol("shift", shift)
    mu, mean_mu = (data.symbol(name, shear, 1, name != "mu") for name in ("mu", "mean mu"))
    c, mean_c = (data.symbol(name, softness, -1, name != "c") for name in ("c", "mean c"))
    # The dual basis makes a diagonal block only of a material that is constant in each cell.
    form_mu, form_c = (mean_mu, mean_c) if element.is_diagonal else (mu, c)

    stress = _stress(form_mu, u, p - s * form_mu * div(u))
    twin = element.galerkin_twin if element.is_stabilized else None
    return Equation(
        unknowns=element.unknowns,
        form=inner(stress, grad(v)) + element.pressure_equation(div(u) - form_c * p, mean_mu, mean_c),
        quantities=_quantities(problem, mu, u, p * (1 - s * mu * c)),
        stiffness=form_mu,
        energy_norm=energy_norm(mu, u, v, p, q),
        conserved=div(u),
        diagonal=element.is_diagonal and ratios[1] <= DIAGONAL_RATIO,
        symmetric=element.is_diagonal,
        # The pressure of `g-biorthogonal` has spurious modes that grow with λ, and that no filter removes.
        twin=elasticity(problem, twin, ratios) if twin else None,
        twin_multiplier=twin is not None,
        **solid(problem, element, data, u, v),
    )


def displacement_elasticity(problem: Elasticity, element: Element) -> Equation:
    """The same with p = λ div u put in."""
    data, (u, v) = Data(), DISPLACEMENT.symbols
    mu = data.symbol("mu", moduli(problem)[0], power=1)
    lam = data.symbol("lambda", problem.lame_lambda(), power=1)
    return Equation(
        unknowns=(DISPLACEMENT,),
        form=inner(_stress(mu, u, lam * div(u)), grad(v)),
        quantities=_quantities(problem, mu, u, lam * div(u)),
        stiffness=mu,
        energy_norm=inner(_stress(mu, u, lam * div(u)), grad(v)),
        **solid(problem, element, data, u, v),
    )


def _stress(mu: Expr, u: Expr, p: Expr) -> Expr:
    return 2 * mu * sym(grad(u)) + p * Identity(2)


def _quantities(problem: Elasticity, mu: Expr, u: Expr, p: Expr) -> dict[str, Expr]:
    return {
        "u": u,
        "pressure": p,
        "von_mises": von_mises(_stress(mu, u, p), p if problem.plane == "strain" else 0),
    }
