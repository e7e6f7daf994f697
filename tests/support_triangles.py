"""Cases for adaptivity on triangles. Run as a script, it prints results that ranks must agree on."""

import json

import numpy as np
from mpi4py import MPI

import meshtailor.backend  # noqa: F401
from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.loop import adapt_triangles
from meshtailor.case.expression import Scope, parse
from meshtailor.fields import Constant, Stack
from meshtailor.meshing.generate import polygon_mesh
from meshtailor.meshing.structured import quadrilateral_mesh, rectangle_mesh
from meshtailor.problem import Diffusion, Dirichlet, Elasticity, Exact, Neumann, Output

SELF = MPI.COMM_SELF
BOTTOM, RIGHT, TOP, LEFT = (frozenset({label}) for label in range(1, 5))
L_SHAPE = [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]
CORNER = "(x**2 + y**2)**(1/3) * cos(2/3 * atan2(-x - y, y - x))"
COOK_TIP = Output("tip", "point", at=(48, 60), component="y")


def field(*texts):
    parts = [parse(str(text), Scope()) for text in texts]
    return parts[0] if len(parts) == 1 else Stack(parts)


def square(cells=2):
    return rectangle_mesh((0, 0, 1, 1), (cells, cells))


def polygon(corners, size=0.5):
    return polygon_mesh(np.array(corners, dtype=float), size)


def all_round(mesh, value, component=0):
    return Dirichlet("all", frozenset(mesh.edge_labels.tolist()), value, component)


def poisson(mesh, u, **others):
    """The problem −Δu = f with the solution u, an explicit source, and u given all round."""
    u = field(u)
    source = -(u.derivative(0).derivative(0) + u.derivative(1).derivative(1))
    return Diffusion(**{"source": source, "dirichlet": (all_round(mesh, u),)} | others), Exact(u)


def adapt(mesh, problem, comm=SELF, **settings):
    return adapt_triangles(mesh, problem, Refinement(**settings), comm)


def assert_honest(outcome, exact, tolerance):
    """The run succeeded, truly met its tolerance, and its estimate is near the true error."""
    error = outcome.solution.errors(exact)["true_error"]
    assert outcome.limit is None
    assert error <= tolerance
    assert 0.8 <= outcome.estimated_error / error <= 2


def cook(cells=4, **others):
    """Cook's membrane, clamped on its fourth side and sheared on its second."""
    mesh = quadrilateral_mesh(np.array([[0.0, 0], [48, 44], [48, 60], [0, 44]]), (cells, cells))
    return mesh, Elasticity(
        shear_modulus=Constant(125 / 1.4999),
        poisson_ratio=Constant(0.4999),
        dirichlet=tuple(Dirichlet("clamped", LEFT, Constant(0.0), axis) for axis in range(2)),
        neumann=(Neumann("loaded", RIGHT, Constant([0, 6.25])),),
        **others,
    )


def shared_results(comm):
    """Runs that start from two cells, so that some ranks have none, and whose symmetry makes ties."""
    mesh = square(1)
    peak, exact = poisson(mesh, "exp(-60 * ((x - 0.5)**2 + (y - 0.5)**2)) + (x**2 + y**2)**0.3")
    outputs = [Output("energy", "energy"), Output("flux", "flux", labels=TOP), Output("sum", "integral")]
    results = []
    for outcome, wanted in (
        (adapt(mesh, peak, comm, tolerance=3e-3), outputs),
        (adapt(*cook(1), comm, tolerance=2e-2), [COOK_TIP]),
    ):
        values = list(outcome.solution.outputs(wanted).values())
        if wanted is outputs:
            values.append(outcome.solution.errors(exact)["true_error"])
            values.append(comm.allreduce(outcome.solution.function().x.array.max(initial=0), MPI.MAX))
        results.append({"dofs": [entry["dofs"] for entry in outcome.history], "values": values})
    return results


if __name__ == "__main__":
    found = shared_results(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
