"""The three solvers on triangles, each called with a problem."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from meshtailor.equations.problems import equation_of
from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.fem.hierarchical.solve import HierarchicalSolver
from meshtailor.problem import Elasticity


def solve_hp(mesh, degrees, problem, comm=MPI.COMM_SELF):
    """With a degree for each cell, and the loads integrated nearly to rounding."""
    degrees = np.broadcast_to(degrees, len(mesh.cells)).copy()
    if isinstance(problem, Elasticity):
        problem = replace(problem, element=problem.element or "taylor-hood")
    solver = HierarchicalSolver(mesh, equation_of(mesh, problem, comm, int(degrees.max())), comm)
    return solver.solve(mesh, degrees, 1e-9 * solver.load_size(mesh)).solution


def samples_of(mesh, problem, outputs, comm=MPI.COMM_SELF, mover=None, batched=True, **options):
    """A case that chooses its linear solver is solved sample by sample, by DOLFINx."""
    if not batched:
        problem = replace(problem, solver=replace(problem.solver, petsc={"ksp_type": "preonly"}))
    return TriangleSamples(mesh, equation_of(mesh, problem, comm), outputs, comm, mover, **options)
