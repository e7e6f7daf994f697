"""Linear elasticity: −div σ = f, with σ = 2μ(ε(u) − θI) + pI and p = λ(div u − nθ).

θ is the thermal strain, and n is 3, or 2 in plane stress. Where λ is near or below zero, 1/λ is no use as a
compliance. The unknown is then p̃ = p + sμ(div u − nθ) for one number s, the *shift*. Its compliance
1/(λ + sμ) stays finite and positive, so stabilisation always has the right sign.
"""

from functools import partial
from typing import Any

from ufl import Identity, grad, inner, sym, tr

from meshtailor.equations.elements import DISPLACEMENT, Element
from meshtailor.equations.fracture import StressIntensity
from meshtailor.equations.revolution import Hoop, revolved
from meshtailor.equations.solid import energy_norm, moduli, solid, stresses
from meshtailor.fem.equation import Data, Equation
from meshtailor.fem.lowering import Expr
from meshtailor.fields import ONE, Constant
from meshtailor.problem import Elasticity

#: The pressure is shifted if λ/μ falls below this anywhere.
_LEAST_RATIO = 0.01
#: Eliminating the pressure multiplies rounding errors by λ/μ, so it is not tried above this ratio.
DIAGONAL_RATIO = 1e6
#: Where the material jumps, each cell keeps this share of λ, but at most this many times μ. Tuned on two
#: phases of contrast 100 at degree 2, where more would lock. Linear elements gain nothing.
_OWN_SHARE, _OWN_RATIO = 0.9, 3.0


def elasticity(
    problem: Elasticity, element: Element, ratios: tuple[float, float], jumps: bool = False
) -> Equation:
    """The mixed form, for a body whose λ/μ has the range `ratios`.

    Where the material `jumps` and the pressure cannot, the stiffer side loses much of its λ. A negative shift
    then leaves part of λ to each cell.
    """
    data, (u, v, p, q), (shear, nu) = Data(), element.fields(), moduli(problem)
    hoop, theta, n = (
        Hoop(data, problem),
        data.symbol("thermal strain", problem.thermal_strain),
        _axes(problem),
    )
    # Stability needs −λ/μ < s < 1, and in three directions s < 2/3.
    least, most = -ratios[0], 2 / 3 if problem.axisymmetric else 1.0
    shift = Constant(0.0 if ratios[0] >= _LEAST_RATIO else (least + most) / 2)
    if jumps and ratios[0] >= _LEAST_RATIO:
        shift = Constant(-min(_OWN_SHARE * ratios[0], _OWN_RATIO))
    gap = ONE - (nu + nu if problem.plane == "strain" else nu)
    softness = gap / (shear * (nu + nu + shift * gap))
    s = data.symbol("shift", shift)
    mu, mean_mu = (data.symbol(name, shear, 1, name != "mu") for name in ("mu", "mean mu"))
    c, mean_c = (data.symbol(name, softness, -1, name != "c") for name in ("c", "mean c"))
    # The dual basis makes a diagonal block only of a material that is constant in each cell.
    form_mu, form_c = (mean_mu, mean_c) if element.is_diagonal else (mu, c)

    work = _work(hoop, form_mu, u, p - s * form_mu * hoop.dilation(u), v)
    if problem.axisymmetric and element.is_diagonal and element.has_bubble:
        # Under the weight r a linear u does work on the bubble, whose equation has a weight of its own.
        linear, bubble = DISPLACEMENT.symbols[0], element.unknowns[2]
        coupling = _work(hoop, form_mu, linear, -s * form_mu * hoop.dilation(linear), bubble.symbols[1])
        work -= (1 - 1 / bubble.weight) * coupling
    prestress = (2 - n * s) * form_mu * theta * hoop.dilation(v)
    twin = element.galerkin_twin if element.is_stabilized else None
    equation = Equation(
        unknowns=element.unknowns,
        form=work + element.linear_pressure_equation(hoop, form_c, mean_mu, mean_c),
        prestress=prestress,
        stiffness=form_mu,
        energy_norm=energy_norm(hoop, mu, u, v, p, q),
        conserved=hoop.dilation(u),
        diagonal=element.is_diagonal and ratios[1] <= DIAGONAL_RATIO,
        symmetric=element.is_diagonal,
        # The pressure of `g-biorthogonal` has spurious modes that grow with λ, and that no filter removes.
        twin=elasticity(problem, twin, ratios) if twin else None,
        twin_multiplier=twin is not None,
        for_phases=partial(elasticity, problem, element, ratios) if element.degree > 1 else None,
        **_results(problem, hoop, mu, theta, u, p * (1 - s * mu * c)),
        **solid(problem, element, data, hoop, u, v, load=prestress + n * theta * q),
    )
    return revolved(equation, problem)


def displacement_elasticity(problem: Elasticity, element: Element) -> Equation:
    """The same with p put in."""
    data, (u, v) = Data(), DISPLACEMENT.symbols
    hoop, theta, n = (
        Hoop(data, problem),
        data.symbol("thermal strain", problem.thermal_strain),
        _axes(problem),
    )
    mu = data.symbol("mu", moduli(problem)[0], power=1)
    lam = data.symbol("lambda", problem.lame_lambda(), power=1)
    work, prestress = (
        _work(hoop, mu, u, lam * hoop.dilation(u), v),
        (2 * mu + n * lam) * theta * hoop.dilation(v),
    )
    equation = Equation(
        unknowns=(DISPLACEMENT,),
        form=work,
        prestress=prestress,
        definite=True,
        stiffness=mu,
        energy_norm=work,
        **_results(problem, hoop, mu, theta, u, lam * (hoop.dilation(u, anywhere=True) - n * theta)),
        **solid(problem, element, data, hoop, u, v, load=prestress),
    )
    return revolved(equation, problem)


def _axes(problem: Elasticity) -> int:
    return 3 if problem.plane == "strain" else 2


def _stress(mu: Expr, u: Expr, hoop_strain: Expr, p: Expr) -> tuple[Expr, Expr]:
    """2με + pI in the plane, and across it."""
    return 2 * mu * sym(grad(u)) + p * Identity(2), 2 * mu * hoop_strain + p


def _work(hoop: Hoop, mu: Expr, u: Expr, p: Expr, v: Expr) -> Expr:
    plane, across = _stress(mu, u, hoop.strain(u), p)
    return inner(plane, grad(v)) + across * hoop.strain(v)


def _results(problem: Elasticity, hoop: Hoop, mu: Expr, theta: Expr, u: Expr, p: Expr) -> dict[str, Any]:
    """What outputs may ask for. With a thermal strain, the energy is twice the stored one."""
    strain = hoop.strain(u, anywhere=True)
    plane, across = _stress(mu, u, strain, p - 2 * mu * theta)
    across = across if problem.plane == "strain" else 0
    stored = inner(plane, grad(u)) + across * strain - theta * (tr(plane) + across)
    return {
        "quantities": {"u": u, "pressure": p, **stresses(plane, across)},
        "energy": None if problem.thermal_strain is None else stored,
        "functionals": {"stress_intensity": partial(StressIntensity, problem)},
    }
