"""An equation that the package does not know: −div(a∇w) + ∂w/∂x + Kw = f for a pair w, with a random."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from ufl import as_matrix, dot, grad, inner

from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.design import RefinementLimits
from meshtailor.adapt.triangles.loop import TriangleLoop
from meshtailor.adapt.triangles.solvers import VariableDegreeSolver
from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.fem.equation import Data, Equation, Unknown
from meshtailor.fem.lagrange.solve import solve
from meshtailor.fields import ONE, Constant, Stack, divergence_of, gradient_of
from meshtailor.problem import Dirichlet, Exact, Output
from support_diffusion import SIDES, Waves, field, square

SELF = MPI.COMM_SELF
EXACT = field(["sin(3*x) * exp(y)", "1 / (1 + x + y*y)"])
OUTPUTS = [Output("energy", "energy"), Output("second", "point", at=(0.3, 0.6), component="y")]


def exchange(degree, conductivity=ONE):
    unknown, data = Unknown("w", (2,)), Data()
    source = (
        EXACT.derivative(0)
        + Stack([EXACT[0] - EXACT[1], Constant(2.0) * EXACT[1]])
        - divergence_of(gradient_of(EXACT, 2))
    )
    (w, v), a, f = unknown.symbols, data.symbol("a", conductivity, power=1), data.symbol("f", source)
    return Equation(
        unknowns=(unknown,),
        data=data,
        form=a * inner(grad(w), grad(v)) + dot(w.dx(0) + as_matrix([[1, -1], [0, 2]]) * w, v),
        load=dot(f, v),
        norm=inner(grad(w), grad(v)),
        dirichlet=tuple(Dirichlet("all", SIDES, EXACT[i], i) for i in range(2)),
        degree=degree,
    )


def test_it_converges_at_one_degree():
    coarse, fine = (
        solve(square(cells), exchange(2), SELF).errors(Exact(EXACT))["true_error"] for cells in (4, 8)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_hp_meets_its_tolerance():
    mesh, allowed = square(2), RefinementLimits(1, 12)
    solver = VariableDegreeSolver(mesh, exchange(1), allowed.highest, Refinement(tolerance=1e-6), SELF)
    outcome = TriangleLoop(mesh, Refinement(tolerance=1e-6), 1, allowed, solver, SELF).run()
    assert outcome.limit is None
    assert 0.5 < outcome.solution.errors(Exact(EXACT))["true_error"] / outcome.estimated_error < 1.2
    assert outcome.solution.dofs < 1500


def test_a_batch_equals_single_solves(monkeypatch):
    monkeypatch.setattr(TriangleSamples, "_solve_alone", None)
    mesh, factors, mean = square(4), Waves([0.3, -0.8]), field("1 + x")
    with closing(TriangleSamples(mesh, exchange(2, mean), OUTPUTS, SELF)) as samples:
        batch = samples.solve(factors, fields=False)
    for index, found in enumerate(batch.outputs):
        single = solve(mesh, exchange(2, factors[index] * mean), SELF)
        assert found == pytest.approx(list(single.outputs(OUTPUTS).values()), rel=1e-9)
