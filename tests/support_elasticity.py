"""Problems of elasticity with known answers."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from meshtailor.case.expression import Scope, parse
from meshtailor.equations.problems import solve_problem
from meshtailor.fields import Constant, Field, Stack, divergence_of, dot, gradient_of
from meshtailor.meshing.curves import fit_curve
from meshtailor.meshing.structured import quadrilateral_mesh, rectangle_mesh
from meshtailor.problem import Dirichlet, Elasticity, Exact, MooneyRivlin, Neumann, Output, PressureLoad

BOTTOM, RIGHT, TOP, LEFT = (frozenset({label}) for label in range(1, 5))
ALL = BOTTOM | RIGHT | TOP | LEFT
LINEAR_TRIANGLES = ["biorthogonal", "stabilized", "g-biorthogonal", "mini"]
ELEMENTS = [*LINEAR_TRIANGLES, "taylor-hood", "displacement"]
TIP = Output("tip", "point", at=(48, 60), component="y")


def field(*parts):
    """A scalar or vector field from numbers, expressions or fields."""
    if len(parts) > 1:
        return Stack([field(part) for part in parts])
    (part,) = parts
    return (
        part if isinstance(part, Field) else parse(part, Scope()) if isinstance(part, str) else Constant(part)
    )


def held(labels, x=None, y=None):
    given = [(axis, value) for axis, value in enumerate((x, y)) if value is not None]
    return tuple(Dirichlet("boundary", labels, field(value), axis) for axis, value in given)


def pulled(labels, x, y):
    return (Neumann("boundary", labels, field(x, y)),)


def material(mu=1.0, nu=0.3, **others):
    return Elasticity(shear_modulus=field(mu), poisson_ratio=field(nu), **others)


def poisson_for(ratio):
    """ν for which λ/μ is `ratio` in plane strain."""
    return ratio / (2 * (1 + ratio))


def rubber(c10=0.4, c01=0.1, bulk=None, **others):
    mu = 2 * (c10 + c01)
    nu = 0.5 if bulk is None else (3 * bulk - 2 * mu) / (6 * bulk + 2 * mu)
    return material(mu, nu, rubber=MooneyRivlin(field(c10), field(c01), bulk and field(bulk)), **others)


def solve(mesh, problem):
    return solve_problem(mesh, problem, MPI.COMM_WORLD)


def value(solution, kind, component=None, at=None, labels=None, **more):
    return solution.outputs([Output("value", kind, at, labels, component, **more)])["value"]


def perturbed_square(cells, length=1.0):
    """A square whose inner vertices are moved at random, except in x on the line x = length / 2."""
    mesh = rectangle_mesh((0, 0, 1, 1), (cells, cells))
    shift = np.random.default_rng(cells).uniform(-0.2, 0.2, mesh.points.shape) / cells
    shift[np.isclose(mesh.points[:, 0], 0.5), 0] = 0
    shift[mesh.edges] = 0
    return replace(mesh, points=length * (mesh.points + shift))


def halved(mesh):
    """The unit square with the regions 1 and 2 on either side of x = 1/2, which gets the label 5."""
    regions = 1 + (mesh.points[mesh.cells, 0].mean(axis=1) > 0.5)
    middle = np.flatnonzero(np.isclose(mesh.points[:, 0], 0.5))
    middle = middle[np.argsort(mesh.points[middle, 1])]
    edges = np.vstack([mesh.edges, np.column_stack([middle[:-1], middle[1:]])])
    labels = np.append(mesh.edge_labels, np.full(len(middle) - 1, 5))
    return replace(
        mesh, regions=regions, edges=edges, edge_labels=labels, edge_parameters=np.zeros(edges.shape)
    )


def quarter_annulus(cells, inner=1.0, outer=2.0):
    """Curved cells between two arcs: LEFT is the inner one, BOTTOM lies on y = 0 and TOP on x = 0."""
    mesh = rectangle_mesh((0, 0, 1, 1), (cells, 2 * cells))

    def place(s, t):
        radius = inner * (outer / inner) ** s
        return np.column_stack([radius * np.sin(np.pi * (1 - t) / 2), radius * np.sin(np.pi * t / 2)])

    curves = {2: fit_curve(lambda t: place(1, t)), 4: fit_curve(lambda t: place(0, t))}
    return replace(
        mesh, points=place(*mesh.points.T), edge_parameters=mesh.points[mesh.edges, 1], curves=curves
    )


def inflated(problem, pressure):
    """The problem on `quarter_annulus`, with a pressure inside."""
    loads = (PressureLoad("boundary", LEFT, field(pressure)),)
    return replace(problem, dirichlet=held(BOTTOM, y=0) + held(TOP, x=0), pressure_loads=loads)


def cook(cells, element=None, nu=0.4999, **others):
    mesh = quadrilateral_mesh([(0, 0), (48, 44), (48, 60), (0, 44)], (cells, cells))
    conditions = {"dirichlet": held(LEFT, 0, 0), "neumann": pulled(RIGHT, 0, 6.25)}
    return mesh, material(250 / (2 * (1 + nu)), nu, element=element, **conditions, **others)


def manufactured(problem, u, pressure=None, free_side=False):
    """The problem on a rectangle that has the solution u, held all round or with a traction on the right."""
    pressure = problem.lame_lambda() * divergence_of(u) if pressure is None else pressure
    gradient, mu = gradient_of(u, 2), problem.shear_modulus
    stress = Stack(
        [
            Stack(
                [
                    mu * (gradient[i][j] + gradient[j][i]) + Constant(float(i == j)) * pressure
                    for j in range(2)
                ]
            )
            for i in range(2)
        ]
    )
    traction = (Neumann("boundary", RIGHT, dot(stress, Constant([1.0, 0.0]))),) if free_side else ()
    supports = held(ALL - RIGHT if free_side else ALL, u[0], u[1])
    return replace(problem, source_stress=stress, dirichlet=supports, neumann=traction), Exact(u, pressure)


def vortex(ratio, element=None, free_side=False, **others):
    """A smooth solution whose pressure does not depend on λ/μ, with data that are not zero on any side."""
    swirl = field("2*sin(1+3*x)*cos(2*y)", "-3*cos(1+3*x)*sin(2*y)")
    swell = field("exp(x*y)", "sin(3*x+2*y)")
    problem = material(1, poisson_for(ratio) if np.isfinite(ratio) else 0.5, element=element, **others)
    return manufactured(problem, swirl + Constant(1 / ratio) * swell, divergence_of(swell), free_side)
