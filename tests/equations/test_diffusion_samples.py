from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from meshtailor.equations.problems import solve_problem
from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.fields import ONE, ZERO, ByRegion, Constant
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.meshing.refine import refine_uniformly
from meshtailor.problem import Diffusion, Dirichlet, Output, Robin
from support_core import samples_of
from support_diffusion import (
    LEFT,
    MIDDLE,
    OUTPUTS,
    RIGHT,
    UPPER_RIGHT,
    Slide,
    Waves,
    field,
    manufactured,
    square,
)
from support_mesh import fan_disc

RIM = frozenset({1})


class Turn(Slide):
    """Turns the nodes of a disc about its centre, by up to several cells."""

    def move(self, factors):
        turned = (self.mesh.points @ [1, 1j]) * np.exp(1j * factors.t[:, None])
        parameters = self.mesh.edge_parameters + factors.t[:, None, None] / (2 * np.pi)
        return np.stack([turned.real, turned.imag], axis=-1), parameters


def disc():
    """Its circle is defined for any parameter."""

    def circle(t, derivative=0):
        z = (2j * np.pi) ** derivative * np.exp(2j * np.pi * t)
        return np.stack([z.real, z.imag], axis=-1)

    return replace(refine_uniformly(fan_disc())[0], curves={1: circle})


U = field("sin(2*x + 1) * exp(y)")
LAYERS = Diffusion(
    conductivity=ByRegion({1: ONE, 2: Constant(30.0)}),
    source=field("x**2 - 1/3"),
    dirichlet=(Dirichlet("ends", LEFT | RIGHT | UPPER_RIGHT, ZERO), Dirichlet("wire", MIDDLE, field("y"))),
)
CURVED = Diffusion(source=ONE, robin=(Robin("rim", RIM, field("2 + x"), U),), degree=3)
CASES = {
    "every term, linear": (square(4, shake=0.2), manufactured(U, 1, weakly=True), OUTPUTS, Slide),
    "every term, cubic": (square(2), manufactured(U, 3), OUTPUTS, Slide),
    "layers": (square(8), LAYERS, (*OUTPUTS, Output("wire", "flux", labels=MIDDLE)), Slide),
    "floating": (square(4), Diffusion(conductivity=field("1 + x"), source=field("1 - 2*x")), OUTPUTS, Slide),
    "curved": (
        disc(),
        CURVED,
        (*OUTPUTS[:2], Output("all", "integral"), Output("rim", "flux", labels=RIM)),
        Turn,
    ),
}


def solver_for(name, moved, comm=MPI.COMM_SELF, **options):
    mesh, problem, outputs, mover = CASES[name]
    return samples_of(mesh, problem, outputs, comm, mover(mesh) if moved else None, **options)


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_batches_equal_the_dolfinx_path(name, moved, monkeypatch):
    factors = Waves([0.3, -1.0, 0.8])
    plain = solver_for(name, moved, batched=False).solve(factors, True)
    monkeypatch.setattr(TriangleSamples, "_solve_alone", None)
    batched = solver_for(name, moved).solve(factors, True)
    assert not batched.failures
    assert batched.outputs == pytest.approx(plain.outputs, rel=1e-9, abs=1e-12)
    assert batched.fields == pytest.approx(plain.fields, abs=1e-10)


@pytest.mark.parametrize("name", ["every term, cubic", "curved"])
def test_a_moved_sample_is_a_solve_on_its_own_mesh_read_at_the_unmoved_nodes(name):
    (mesh, problem, outputs, mover), factors = CASES[name], Waves([0.9])
    batch = solver_for(name, True).solve(factors, True)
    (points,), (parameters,) = mover(mesh).move(factors)
    moved = replace(mesh, points=points, edge_parameters=parameters)
    solution = solve_problem(moved, problem.scaled(factors[0]), MPI.COMM_SELF)
    assert batch.outputs[0] == pytest.approx(list(solution.outputs(outputs).values()), rel=1e-9)
    nodes = [Output(str(i), "point", at=tuple(at)) for i, at in enumerate(lagrange_nodes(mesh, 3)[0])]
    assert batch.fields[0] == pytest.approx(list(solution.outputs(nodes).values()), abs=1e-9)


def test_points_between_a_circle_and_its_polygon_are_extrapolated():
    mesh, u = disc(), field("1 + x - 2*y")
    solver = samples_of(mesh, Diffusion(dirichlet=(Dirichlet("rim", RIM, u),)), (), MPI.COMM_SELF, Turn(mesh))
    solver.mover.move = lambda _: Turn(mesh).move(Waves([0.2, 1.5]))
    assert solver.solve(Waves([0, 0]), True).fields == pytest.approx(np.tile(u(mesh.points.T), (2, 1)))


@pytest.mark.parametrize("moved", [False, True])
def test_a_sample_does_not_depend_on_its_batch_even_if_others_fail(moved):
    solver, t = solver_for("layers", moved), np.linspace(-1, 1, 11)
    alone = np.array([solver.solve(Waves([each]), False).outputs[0] for each in t])
    t[[2, 9]] = np.nan, 1e4
    with np.errstate(all="ignore"):
        batch = solver.solve(Waves(t), True)
    assert sorted(batch.failures) == [2, 9]
    assert np.isnan(batch.outputs[[2, 9]]).all() and np.isnan(batch.fields[[2, 9]]).all()
    assert np.delete(batch.outputs, [2, 9], 0) == pytest.approx(
        np.delete(alone, [2, 9], 0), rel=1e-12, abs=1e-15
    )


def test_an_inverted_cell_fails_its_sample():
    solver = solver_for("layers", True)
    points, parameters = solver.mover.move(Waves([0, 0]))
    points[1, np.argmin(np.abs(points[1] - 0.25).sum(axis=1))] += 0.2
    solver.mover.move = lambda _: (points, parameters)
    (failure,) = solver.solve(Waves([0, 0]), False).failures.items()
    assert failure[0] == 1 and "inverted" in failure[1]


@pytest.mark.parametrize("batched", [True, False])
def test_a_floating_conductor_is_solved_or_reported(batched):
    """The right half is held only through the left, so its level is lost in rounding as it stiffens."""

    def solved(contrast):
        problem = Diffusion(
            conductivity=ByRegion({1: ONE, 2: Constant(contrast)}),
            source=ONE,
            dirichlet=(Dirichlet("end", LEFT, ZERO),),
        )
        flux = [Output("flux", "flux", labels=LEFT)]
        solver = samples_of(square(8, shake=0.2), problem, flux, MPI.COMM_SELF, batched=batched)
        return solver.solve(Waves([0]), False)

    assert solved(1e8).outputs[0] == pytest.approx(-1, rel=1e-5)
    with pytest.warns(MeshtailorWarning, match="correct digits"):
        assert solved(1e12).outputs[0] == pytest.approx(-1, rel=1e-2)
    assert "ill-conditioned" in solved(1e16).failures[0]


def test_problems_that_cannot_be_sampled_are_refused():
    with pytest.raises(InputError, match="balance"):
        samples_of(square(2), Diffusion(source=ONE), OUTPUTS, MPI.COMM_SELF)
    with pytest.raises(InputError, match="velocity"):
        samples_of(square(2), Diffusion(velocity=field([1, 0])), OUTPUTS, MPI.COMM_SELF)
