"""−div(a∇u) + b·∇u + cu = f − div F, with u, a∇u·n = g or a∇u·n = h(u∞ − u) on edges."""

from functools import partial

from ufl import Identity, as_vector, dot, grad, max_value, outer

from meshtailor.equations.balance import check_net_loads, floating_parts
from meshtailor.equations.revolution import revolved
from meshtailor.fem.equation import NORMAL, Data, EdgeTerm, Equation, Unknown
from meshtailor.fem.lowering import Expr
from meshtailor.fields import Constant
from meshtailor.problem import Diffusion

U = Unknown("u")
_NO_VECTOR = Constant([0.0, 0.0])


def diffusion(problem: Diffusion, laminated: bool = False) -> Equation:
    (u, v), data = U.symbols, Data()
    a = data.symbol("conductivity", problem.conductivity, power=1)
    b = data.symbol("velocity", problem.velocity or _NO_VECTOR)
    c = data.symbol("reaction", problem.reaction)
    f = data.symbol("source", problem.source)
    F = data.symbol("source flux", problem.source_flux or _NO_VECTOR)

    held = problem.held_labels  # a value condition overrides any other on its edges
    edges = [EdgeTerm(None, load=-dot(F, NORMAL) * v)]
    for i, given in enumerate(problem.neumann):
        edges.append(EdgeTerm(given.labels - held, load=data.symbol(f"flux {i}", given.load) * v))
    for i, robin in enumerate(problem.robin):
        h = data.symbol(f"transfer {i}", robin.coefficient)
        ambient = data.symbol(f"ambient {i}", robin.ambient)
        edges.append(EdgeTerm(robin.labels - held, form=h * u * v, load=h * ambient * v))

    if laminated:
        a = _laminate(a, data.symbol("layers", Constant([1.0, 0.0, 0.0])))
    conduction = dot(a * grad(u), grad(v))
    equation = Equation(
        unknowns=(U,),
        data=data,
        form=conduction + dot(b, grad(u)) * v + c * u * v,
        load=f * v + dot(F, grad(v)),
        norm=conduction + (max_value(c, 0) * u * v if "reaction" in data else 0),
        edges=tuple(edges),
        quantities={"flux": a * grad(u), "gradient_x": grad(u)[0], "gradient_y": grad(u)[1]},
        fields=("flux",),
        dirichlet=problem.dirichlet,
        point_loads=problem.point_loads,
        degree=problem.degree,
        solver=problem.solver,
        for_phases=lambda _: diffusion(problem, laminated=True),
        parts=partial(floating_parts, problem=problem),
        check_net_loads=partial(check_net_loads, problem) if problem.has_velocity else None,
    )
    return revolved(equation, problem)


def _laminate(a: Expr, layers: Expr) -> Expr:
    """Of layers that are multiples of one material, with the arithmetic mean a, and the harmonic (1 − γ)a."""
    n, gamma = as_vector([layers[0], layers[1]]), layers[2]
    if not a.ufl_shape:
        return a * (Identity(2) - gamma * outer(n, n))
    return a - gamma / dot(n, a * n) * outer(a * n, a.T * n)
