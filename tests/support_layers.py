"""A problem with thin layers. As a script, it prints the steps that the ranks take on it."""

import json

from mpi4py import MPI

from meshtailor.fields import Constant
from meshtailor.problem import Diffusion
from support_triangles import adapt, all_round, square

WIDTH = 1e-4


def reaction(width=WIDTH, **conditions):
    """−width² Δu + u = 1."""
    return Diffusion(
        conductivity=Constant(width**2), reaction=Constant(1.0), source=Constant(1.0), **conditions
    )


def steps(comm):
    mesh = square(2)
    outcome = adapt(mesh, reaction(dirichlet=(all_round(mesh, Constant(0.0)),)), comm, tolerance=1e-4)
    return [entry["dofs"] for entry in outcome.history]


if __name__ == "__main__":
    found = steps(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
