"""An output's derivative, and the transposed solve that turns it into the output's sensitivity to loads."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from meshtailor.equations.problems import equation_of
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.fem.outputs import functional_of
from meshtailor.problem import Diffusion, Output, SolverOptions
from support_core import solve_hp
from support_diffusion import BOTTOM, LEFT, OUTPUTS, field, manufactured, square
from support_elasticity import held, material, pulled

SELF = MPI.COMM_SELF
SOLID = {"dirichlet": held(LEFT, 0, 0) + held(BOTTOM, y=0), "neumann": pulled(frozenset({2}), 1, "y")}
STRESSES = [
    Output("energy", "energy"),
    Output("stress", "point", at=(0.5, 0.5), component="von_mises"),
    Output("pressure", "integral", component="pressure"),
    Output("force", "reaction", labels=LEFT, component="y"),
]
CASES = {
    "convection": (manufactured(field("sin(2*x + y)"), 3), OUTPUTS),
    "floating": (Diffusion(velocity=field([1, "x"]), source=field("1 - 2*x"), degree=2), OUTPUTS[:3]),
    "Taylor–Hood": (material(1, 0.5, degree=2, **SOLID), STRESSES),
    "biorthogonal": (material(1, 0.49, **SOLID), STRESSES),
    "biorthogonal saddle point": (material(1, 0.5, **SOLID), STRESSES),
}


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("name", CASES)
def test_the_adjoint_predicts_what_a_load_does_to_each_output(name, method):
    (problem, outputs), mesh = CASES[name], square(4, shake=0.2)
    equation = equation_of(mesh, replace(problem, solver=SolverOptions(method)), SELF)
    with LagrangeSolver(mesh, equation, SELF) as solver:
        solved, factor = solver.solve(), solver.system.solver
        primal = ~solved.space.is_multiplier[solved.space.components]
        load = 1e-7 * np.random.default_rng(0).normal(size=len(primal)) * primal * ~solved.constraints.held
        response = solver.system.solve(load)
        more, less = (
            replace(
                solved,
                state=solved.state + sign * response.state,
                reactions=solved.reactions + sign * response.reactions,
                load=solved.load + sign * load,
            )
            for sign in (1, -1)
        )
        for output in outputs:
            functional = functional_of(solved.space, equation, output)
            change, derivative = (
                (functional.value(more) - functional.value(less)) / 2,
                functional.derivative(solved),
            )
            assert derivative @ response.state == pytest.approx(change, rel=1e-4, abs=1e-13), output.name
            adjoint = solver.system.solve_transposed(derivative)
            assert adjoint @ load == pytest.approx(change, rel=1e-4, abs=1e-13), output.name
        assert solver.system.solver is factor


def test_the_derivative_at_a_point_is_a_point_load_for_mixed_degrees():
    mesh, (problem, _) = square(4), CASES["convection"]
    solved = solve_hp(mesh, np.random.default_rng(0).integers(1, 6, len(mesh.cells)), problem)
    for output in OUTPUTS[1:3]:
        functional = functional_of(solved.space, solved.equation, output)
        assert functional.derivative(solved) @ solved.state == pytest.approx(functional.value(solved))
